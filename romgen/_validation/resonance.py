"""The frequency response at full amplitude, of the surrogate beside the full model's."""

from dataclasses import dataclass

import numpy as np

from romgen._numerics import least_spread
from romgen._periodic import (
    Balance,
    ForcedSurrogate,
    FrequencyResponse,
    ResponseCurve,
    frequency_response,
    quiet_sweep,
)
from romgen._runs import Experiment
from romgen._support import report_progress
from surrogates import RomgenError, Surrogate
from surrogates._internal import parts_of

_MAX_OUTPUTS = 48  # that are compared, spread evenly over a field
_RESONANT_PART = 1 / 3  # of the peak: the frequencies at which a curve is higher give its width
_SWEEP_POINTS = 2000
_SWEEP_TOLERANCE = 1e-3  # enough to see where it goes
_CENTRED = 1e-9  # of the amplitude: a smaller offset from the nominal input is rounding error
_STAGE = "Comparing the frequency responses"


@dataclass(frozen=True)
class ResponseComparison:
    """The curves under one sine. `outputs` are the surrogate's that they hold."""

    inputs: str  # the sine in words
    outputs: list[int]
    full: list[ResponseCurve]
    surrogate: list[ResponseCurve]
    errors: np.ndarray  # (output,): infinite if a curve is cut short
    failure: str  # why it is, as a clause

    @property
    def error(self) -> float:
        """That of the worst output."""
        return float(self.errors.max())


def _points(curve: ResponseCurve, output: int, rest: float) -> np.ndarray:
    """Rows of frequency, swing, and offset of the middle. Mirror images give the same."""
    middle = (curve.maximum + curve.minimum)[:, output] / 2
    return np.column_stack([curve.frequency, curve.swing[:, output], np.abs(middle - rest)])


def _farthest(curves: list[np.ndarray], others: list[np.ndarray]) -> float:
    """The largest distance from a point of some polygonal curves to the nearest of the others."""
    starts = np.vstack(others)
    chords = np.vstack([np.diff(points, axis=0, append=points[-1:]) for points in others])
    offsets = np.vstack(curves)[::2, None] - starts
    shares = np.sum(offsets * chords, axis=2) / (np.sum(chords**2, axis=1) + 1e-300)
    misses = offsets - np.clip(shares, 0, 1)[..., None] * chords
    return float(np.linalg.norm(misses, axis=2).min(axis=1).max())


def curve_errors(
    full: list[ResponseCurve], own: list[ResponseCurve], rest: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """For each output, the Hausdorff distance between two sets of curves.

    Amplitudes are in units of the full model's peak, and frequencies in units of its width.
    """
    frequency = np.concatenate([curve.frequency for curve in full])
    errors = np.zeros(len(rest))
    for output, level in enumerate(rest):
        true, found = ([_points(curve, output, level) for curve in each] for each in (full, own))
        heights = np.vstack(true)[:, 1:].sum(axis=1)
        peak = max(heights.max(), least_spread(heights.max(), noise[output]))
        width = np.ptp(frequency[heights >= _RESONANT_PART * heights.max()]) or np.ptp(frequency)
        true, found = ([points / [width, peak, peak] for points in each] for each in (true, found))
        errors[output] = max(_farthest(true, found), _farthest(found, true))
    return errors


def _sweep_is_complete(surrogate: Surrogate, balance: Balance, band: tuple[float, float]) -> bool:
    """Whether a user's own sweep would be, with every doubling. True if it has no such sine."""
    moved = np.flatnonzero(balance.system.direction)
    if len(moved) > 1 or abs(balance.offset) > _CENTRED:
        return True
    amplitude = float(balance.system.direction[moved[0]])
    name = surrogate.input_names[moved[0]]
    try:
        return quiet_sweep(
            surrogate, amplitude, band, name, _SWEEP_POINTS, _SWEEP_TOLERANCE
        ).complete
    except RomgenError:
        return False


def _failure(
    surrogate: Surrogate, full: FrequencyResponse, own: FrequencyResponse, band: tuple[float, float]
) -> str:
    """Why the curves cannot be compared, as a clause; or nothing."""
    if any(own.balance.system.level(orbit.x) > 1 for orbit in own.orbits):
        return "the surrogate's frequency response leaves its region"
    if not full.is_whole:
        return "the full model's frequency response could not be followed to its end"
    if not (own.is_whole and _sweep_is_complete(surrogate, own.balance, band)):
        return "the surrogate's frequency response is cut short"
    return ""


def _sine_text(surrogate: Surrogate, balance: Balance) -> str:
    pairs = zip(surrogate.input_names, balance.system.direction, strict=True)
    return " and ".join(f"{amplitude:.4g} in {name}" for name, amplitude in pairs if amplitude)


def compare_responses(
    surrogate: Surrogate, experiment: Experiment, columns: list[int]
) -> list[ResponseComparison]:
    """One for each of the sines that drive the band's resonances hardest. There may be none.

    `columns` finds the surrogate's outputs among the model's.
    """
    system = experiment.system
    parts = parts_of(surrogate)
    if parts.accumulates or not experiment.resonances:
        return []
    assert system.forced is not None
    outputs = list(range(0, len(columns), -(-len(columns) // _MAX_OUTPUTS)))
    in_model = [system.forced.output_names.index(surrogate.output_names[k]) for k in outputs]
    forced = ForcedSurrogate(surrogate, surrogate.input_names[0])
    band = experiment.resonances.band
    noise = experiment.output_noise[columns][outputs]
    comparisons = []
    references = experiment.resonances.full_responses
    for done, full in enumerate(references):
        report_progress(_STAGE, done, len(references))
        balance = Balance(forced.along(full.balance.system.direction), full.balance.offset)
        own = frequency_response(balance, 1.0, band, forced.spectrum())
        curves = full.curves(in_model), own.curves(outputs)
        failure = _failure(surrogate, full, own, band)
        errors = np.full(len(outputs), np.inf)
        if not failure:
            errors = curve_errors(*curves, parts.rest_output[outputs], noise)
        inputs = _sine_text(surrogate, balance)
        comparisons.append(ResponseComparison(inputs, outputs, *curves, errors, failure))
    report_progress(_STAGE, 1, 1)
    return comparisons
