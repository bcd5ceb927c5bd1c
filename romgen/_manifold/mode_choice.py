"""The modes that span the manifold: the slowest of those that the inputs excite and outputs see."""

from typing import Any

import numpy as np

from romgen._equilibrium import (
    MAX_DIMENSIONS,
    MAX_SLOW_DIMENSIONS,
    USABLE_GAP,
    Equilibrium,
    Modes,
    chosen_modes,
    dimensions_by_gap,
    eigenvalue_text,
)
from romgen._manifold.internal_resonance import ringing_modes
from romgen._numerics import Spectrum, is_resonant
from romgen._runs import VISIBLE_SHARE, LinearResponse, Range, Run
from romgen._support import whole_number
from surrogates._internal import ArgumentError

_MIN_SHARE = 0.1  # of the response, for a set of modes to be worth a manifold
# Modes with a larger share all but cancel, as in transport. Their eigenvectors are nearly parallel,
# and so are useless as coordinates.
_MAX_SHARE = 8.0
_RESONANT_SHARE = 0.5  # with this much, the modes that ring in the band are kept whatever is slower


def _modes(
    equilibrium: Equilibrium, spectrum: Spectrum, members: np.ndarray, visible: np.ndarray
) -> Modes:
    """The modes of these eigenvalues. Their gap is to the slowest visible one that is left out."""
    decays = -spectrum.eigenvalues.real
    left_out = np.delete(decays, np.union1d(members, np.flatnonzero(~visible)))
    with np.errstate(divide="ignore"):
        gap = left_out.min(initial=np.inf) / abs(decays[members].max())
    return chosen_modes(equilibrium, spectrum, members, float(gap))


def ranked_modes(equilibrium: Equilibrium, response: LinearResponse, band: Range) -> list[Modes]:
    """The sets of modes that are worth a manifold, best first. There may be none."""
    spectrum = response.spectrum
    eigenvalues = spectrum.eigenvalues
    shares = response.shares(band)
    visible = ~(shares < VISIBLE_SHARE)  # a mode whose share is unknown may matter
    if eigenvalues[0] == 0:
        return [_modes(equilibrium, spectrum, np.flatnonzero(eigenvalues == 0), visible)]

    def is_worthwhile(members: np.ndarray, least_share: float) -> bool:
        return (
            0 < len(members) <= MAX_DIMENSIONS
            and bool(shares[members].max() <= _MAX_SHARE)
            and not set(members) & set(spectrum.defective)
            and response.share(members, band) >= least_share
        )

    candidates = np.flatnonzero(visible)
    options = [candidates[:size] for size in dimensions_by_gap(eigenvalues[candidates])]
    options = [members for members in options if is_worthwhile(members, _MIN_SHARE)]
    frequencies = np.abs(eigenvalues.imag)
    in_band = np.flatnonzero(visible & (frequencies >= band[0]) & (frequencies <= band[1]))
    fits = len(in_band) <= MAX_SLOW_DIMENSIONS or is_resonant(eigenvalues[in_band]).all()
    if band[0] and fits and is_worthwhile(in_band, _RESONANT_SHARE):
        options = [in_band, *(members for members in options if set(members) > set(in_band))]
    return [_modes(equilibrium, spectrum, members, visible) for members in options]


def with_internal_resonances(
    choices: list[Modes],
    equilibrium: Equilibrium,
    response: LinearResponse,
    band: Range,
    orbits: list[Run],
) -> list[Modes]:
    """The choices again, with the modes that ring in these periodic orbits.

    Under a band around a resonance those modes are the whole choice, whatever their decay rates.
    """
    spectrum = response.spectrum
    driven, crossed, near = ringing_modes(equilibrium, spectrum, orbits)
    if not driven or not (band[0] or (choices and crossed + near)):
        return choices
    first = [] if band[0] else choices[0].positions.tolist()
    visible = ~(response.shares(band) < VISIBLE_SHARE)
    options: dict[tuple[int, ...], None] = {}
    for modes in (driven + crossed, driven + crossed + near):
        members = set(first)
        for mode in modes:  # with its conjugate and its repeats, for as long as there is room
            value = spectrum.eigenvalues[mode]
            own = np.flatnonzero(np.isin(spectrum.eigenvalues, [value, value.conjugate()]))
            if len(members.union(own)) <= MAX_DIMENSIONS and own.max() < len(spectrum.right):
                members.update(own.tolist())
        if members and not members & set(spectrum.defective):
            options[tuple(sorted(members))] = None
    resonant = [_modes(equilibrium, spectrum, np.array(each), visible) for each in options]
    return resonant or choices


def named_modes(
    equilibrium: Equilibrium, response: LinearResponse, band: Range, positions: Any
) -> Modes:
    """The modes at these positions in the list that `romgen inspect` prints."""
    spectrum = response.spectrum
    eigenvalues = spectrum.eigenvalues
    listed = np.flatnonzero(eigenvalues[: len(spectrum.right)].imag >= 0)
    remedy = "`romgen inspect` lists the modes."
    chosen = [whole_number(p, "A mode's position", 0, len(listed) - 1, remedy) for p in positions]
    if len(set(chosen)) < len(chosen):
        raise ArgumentError(f"modes is {positions!r}. Name each mode once.")
    first = np.sort(listed[chosen])
    members = np.union1d(first, first[eigenvalues[first].imag > 0] + 1)
    if len(members) > MAX_DIMENSIONS:
        raise ArgumentError(
            f"These modes span {len(members)} dimensions, and a manifold has at most "
            f"{MAX_DIMENSIONS}. Name fewer: the lags stand in for the others."
        )
    for value in eigenvalues[first]:
        if np.sum(eigenvalues == value) > np.sum(eigenvalues[members] == value):
            raise ArgumentError(
                f"The eigenvalue {eigenvalue_text(value)} is repeated, so no manifold belongs to "
                "only some of its modes. Name them all, or none."
            )
    return _modes(equilibrium, spectrum, members, ~(response.shares(band) < VISIBLE_SHARE))


def why_no_modes(response: LinearResponse, band: Range) -> str:
    """The reason that `ranked_modes` found none, as a clause."""
    shares = response.shares(band)
    eigenvalues = response.spectrum.eigenvalues[~(shares < VISIBLE_SHARE)]
    if response.spectrum.defective or np.nanmax(shares, initial=0) > _MAX_SHARE:
        return "the slow modes all but cancel one another, as in transport"
    if eigenvalues.size and not dimensions_by_gap(eigenvalues):
        return (
            f"there is no spectral gap of {USABLE_GAP} or more within {MAX_SLOW_DIMENSIONS} "
            "dimensions"
        )
    return f"no few slow modes give {_MIN_SHARE:.0%} of any output's response"
