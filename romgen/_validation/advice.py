"""What would help a surrogate that failed: only options that exist and have not been tried."""

from romgen._support import short_list
from romgen._validation.comparison import FULL, LINEARISATION, SURROGATE, Comparison
from surrogates import Surrogate
from surrogates._internal import BuildRecord, Parts, parts_of

# With the most promising first.
_RESTRICTIONS = {
    "lags": "Leave out `lags` (--lags), so that romgen chooses their number.",
    "max_states": "Allow more states with `max_states` (--max-states).",
    "accuracy": "Ask for a smaller `accuracy` (--accuracy).",
    "time_limit": "Allow more time with `time_limit` (--time-limit).",
    "estimator": "Leave out `estimator`, so that the fit is refined on whole runs.",
    "dimension": "Leave out `dimension` (--dimension), so that romgen chooses the manifold.",
    "modes": "Leave out `modes` (--modes), so that romgen chooses the manifold.",
    "method": "Leave out `method` (--method): the default reaches farther.",
}
_OTHER_MODEL = 3  # times the expected error: a small sine further off suggests another model
_MOSTLY_NONLINEAR = 0.5  # of the surrogate's error, if the linearisation's is this large
_NEGLIGIBLE = 0.05  # of the tolerance: a fit that stopped at this error did not stop too soon

STEADY_STATE_HOLDS = (
    "The frequency response is within the tolerance, so the surrogate serves for sweeps as it is. "
    "Its errors are in transients."
)
_UNCORRECTED = "This is the uncorrected model. Use the surrogate that `plain()` was taken from."
_NARROWER_RANGE = "Build for a narrower input range, which leaves less nonlinearity to capture."
_NARROWER_BAND = "Build for a narrower band, so that there are fewer time scales to follow."


def _is_uncorrected(parts: Parts) -> bool:
    """Whether it came from `plain()`, which keeps none of the fit's candidates."""
    if parts.record is not None:
        return not parts.record.candidates
    plain = parts.plain
    has_no_lags = parts.dynamics.n_states == parts.dimension
    return has_no_lags and plain is not None and parts.accuracy.worst == plain.accuracy.worst


def _lifted_restrictions(record: BuildRecord | None, tolerance: float) -> list[str]:
    """A sentence for each option that held the build back."""
    if record is None:
        return ["Build it again: an earlier release did not fit each output on its own."]
    names = [name for name in _RESTRICTIONS if name in record.restrictions]
    if all(c.error <= _NEGLIGIBLE * tolerance for c in record.candidates if c.is_chosen):
        names = [name for name in names if name != "accuracy"]
    return [_RESTRICTIONS[name] for name in names]


def _narrower_inputs(comparisons: list[Comparison], tolerance: float) -> list[str]:
    """Whether to ask less of the range or of the band, with the likelier cause first."""
    if any(FULL not in case.traces for case in comparisons):
        return [_NARROWER_RANGE]  # the full model itself fails in this range
    if all(case.errors[SURROGATE] <= tolerance for case in comparisons):
        return [_NARROWER_RANGE, _NARROWER_BAND]  # only the largest responses are wrong
    if all(case.errors[LINEARISATION] <= tolerance for case in comparisons):
        return [_NARROWER_BAND]  # the model is as good as linear over the range
    # The linearisation has every time scale and no nonlinearity, so its error tells them apart.
    worst = max(comparisons, key=lambda case: case.errors[SURROGATE]).errors
    if worst[LINEARISATION] > _MOSTLY_NONLINEAR * min(worst[SURROGATE], 1):
        return [_NARROWER_RANGE, _NARROWER_BAND]
    return [_NARROWER_BAND, _NARROWER_RANGE]


def advice(
    surrogate: Surrogate,
    comparisons: list[Comparison],
    output_errors: dict[str, float],
    tolerance: float,
) -> list[str]:
    """Sentences, the most promising first. `output_errors` has each output's worst of all tests."""
    parts = parts_of(surrogate)
    if _is_uncorrected(parts):
        return [_UNCORRECTED]
    sentences = []
    small_sine = comparisons[0]
    if small_sine.errors[SURROGATE] > _OTHER_MODEL * surrogate.expected_error + tolerance:
        sentences.append("Check that the model has the parameters of the surrogate's build.")
    sentences += _lifted_restrictions(parts.record, tolerance)
    good = [name for name, error in output_errors.items() if error <= tolerance]
    if 0 < len(good) < len(output_errors):
        sentences.append(
            f"These outputs are within the tolerance: {short_list(good)}. If they are all that you "
            "need, keep them with `select`, or name them with --output."
        )
    return sentences + _narrower_inputs(comparisons, tolerance)
