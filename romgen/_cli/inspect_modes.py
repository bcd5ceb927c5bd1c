"""What `romgen inspect` says of the modes: their shares, and those that a build would choose."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from romgen._cli.tables import MAX_ROWS, table
from romgen._equilibrium import CLEAR_GAP, Modes, eigenvalue_text
from romgen._manifold import ranked_modes, why_no_modes
from romgen._model import Model, equilibrium_of, spectrum_of
from romgen._runs import (
    VISIBLE_SHARE,
    DrivenSystem,
    LinearResponse,
    Range,
    driven_system,
    requested_ranges,
)
from surrogates._internal import band_text

_HUGE_SHARE = 100  # beyond it the modes all but cancel, and the figure tells nothing more


@dataclass(frozen=True)
class Forecast:
    """The choices that a build would make from the linear response."""

    system: DrivenSystem
    response: LinearResponse
    band: Range
    is_default_band: bool
    modes: Modes | None


def forecast(
    model: Model, ranges: dict[str, Range], band: Range | None, limits: dict[str, Range] | None
) -> Forecast:
    """The choices for these options of the build."""
    system = driven_system(model, limits)
    ends = requested_ranges(model, ranges)
    assert ends is not None
    input_scale = np.abs(ends - system.u[:, None]).max(axis=1)
    response = LinearResponse(system, spectrum_of(model), input_scale)
    used_band = band or response.default_band()
    choices = ranked_modes(system.equilibrium, response, used_band)
    return Forecast(system, response, used_band, band is None, choices[0] if choices else None)


def _share_text(share: float) -> str:
    if np.isnan(share):
        return ""
    return f"{share:.1%}" if share < _HUGE_SHARE else f"over {_HUGE_SHARE:.0%}"


def _mode_row(value: complex, next_rate: float) -> list[str]:
    """The eigenvalue, its time constant, its period and the gap to the next decay rate."""
    rate = -value.real
    time_constant = f"{1 / rate:.4g}" if rate else "infinite"
    period = f"{2 * np.pi / value.imag:.4g}" if value.imag else ""
    gap = f"{next_rate / rate:.3g}" if rate and next_rate else ""
    return [eigenvalue_text(value), time_constant, period, gap]


def spectrum_lines(model: Model, plan: Forecast | None) -> Iterator[str]:
    """One row for each of the slowest modes, and for any later one that the outputs see."""
    spectrum = spectrum_of(model)
    values = spectrum.eigenvalues
    listed = np.flatnonzero(values.imag >= 0)  # a complex pair takes one row
    next_rates = np.append(-values.real[listed[1:]], 0)
    shares = plan.response.shares(plan.band) if plan else np.full(len(values), np.nan)
    chosen = plan.modes.positions if plan and plan.modes else np.zeros(0)
    rows = [["mode", "eigenvalue", "time constant", "period", "gap", "share" if plan else "", ""]]
    for position, k in enumerate(listed):
        if position < MAX_ROWS or shares[k] >= VISIBLE_SHARE:
            notes = {"chosen": k in chosen, "defective": k in spectrum.defective}
            note = ", ".join(word for word, applies in notes.items() if applies)
            cells = _mode_row(values[k], next_rates[position])
            rows.append([str(position), *cells, _share_text(shares[k]), note])
    is_whole = len(values) == len(equilibrium_of(model).x)
    yield "\nSpectrum, slowest first" if is_whole else f"\nSpectrum: the {len(values)} slowest"
    yield from table(rows, len(listed) + 1)
    moduli = np.abs(values[values != 0])
    if is_whole and moduli.size:
        yield f"  stiffness {moduli.max() / moduli.min():.3g}"


def _gap_text(modes: Modes) -> str:
    if modes.is_neutral:
        return "The manifold is the line of equilibria."
    if modes.gap == np.inf:
        return "No other mode has a share of the response."
    if modes.gap <= 1:
        return "The lags stand in for the slower modes."
    caveat = "" if modes.gap >= CLEAR_GAP else " That gap is narrow."
    return f"The next mode with a share decays {modes.gap:.3g} times faster.{caveat}"


def manifold_lines(plan: Forecast) -> Iterator[str]:
    """The band, the modes of the manifold, and what becomes of outputs that accumulate."""
    label = "Default band" if plan.is_default_band else "Band"
    yield f"\n{label}: {band_text(np.array(plan.band))}."
    if plan.modes is None:
        reason = why_no_modes(plan.response, plan.band)
        yield f"Dimension 0: {reason}. The lags will carry the whole response."
    else:
        listed = np.flatnonzero(plan.response.spectrum.eigenvalues.imag >= 0)
        positions = np.flatnonzero(np.isin(listed, plan.modes.positions))
        noun = "mode" if len(positions) == 1 else "modes"
        named = ", ".join(map(str, positions))
        yield f"Dimension {plan.modes.dimension}: {noun} {named}. {_gap_text(plan.modes)}"
    if plan.system.dropped:
        yield plan.system.dropped
