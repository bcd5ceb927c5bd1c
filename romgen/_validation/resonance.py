"""The frequency response at full amplitude, of the surrogate beside the full model's."""

from dataclasses import dataclass

import numpy as np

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
from romgen._validation.curve_distance import WrongStability, curve_errors
from surrogates import RomgenError, Surrogate
from surrogates._internal import parts_of

_MAX_OUTPUTS = 48  # that are compared, spread evenly over a field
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
    wrong_stability: WrongStability | None = None  # the worst case, if that sets the error

    @property
    def error(self) -> float:
        """That of the worst output."""
        return float(self.errors.max())

    def notices(self, tolerance: float) -> list[str]:
        """Sentences on what the surrogate gets wrong, besides the curve's shape."""
        opening = f"Under a sine of {self.inputs}"
        if self.failure:
            return [f"{opening}, {self.failure}."]
        notices = []
        if self.wrong_stability is not None and self.error > tolerance:
            frequency, is_stable = self.wrong_stability
            true, false = ("stable", "unstable") if is_stable else ("unstable", "stable")
            notices.append(
                f"{opening}, an orbit near the frequency {frequency:.4g} is {true} in the full "
                f"model, but {false} in the surrogate."
            )
        true_folds = sum(len(curve.folds) for curve in self.full)
        own_folds = sum(len(curve.folds) for curve in self.surrogate)
        if own_folds != true_folds:
            notices.append(
                f"{opening}, the surrogate's frequency response has {own_folds} fold(s) and the "
                f"full model's has {true_folds}. The report lists them."
            )
        return notices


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
    rest = parts.rest_output[outputs]
    comparisons = []
    references = experiment.resonances.full_responses
    for done, full in enumerate(references):
        report_progress(_STAGE, done, len(references))
        balance = Balance(forced.along(full.balance.system.direction), full.balance.offset)
        own = frequency_response(balance, 1.0, band, forced.spectrum())
        curves = full.curves(in_model), own.curves(outputs)
        inputs = _sine_text(surrogate, balance)
        if failure := _failure(surrogate, full, own, band):
            errors = np.full(len(outputs), np.inf)
            comparisons.append(ResponseComparison(inputs, outputs, *curves, errors, failure))
            continue
        errors, wrong_stability = curve_errors((full, own), curves, rest, noise)
        comparisons.append(
            ResponseComparison(inputs, outputs, *curves, errors, "", wrong_stability)
        )
    report_progress(_STAGE, 1, 1)
    return comparisons
