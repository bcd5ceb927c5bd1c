"""Validation: how good a surrogate is, and what would make it better."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from romgen._equilibrium import higher_dimensions, slow_modes
from romgen._model import (
    Model,
    at_nominal_input,
    equations_of,
    equilibrium_of,
    linearize,
    spectrum_of,
)
from romgen._numerics import TOLERANCE, check_tolerance, percent
from romgen._periodic import Branch, sweep
from romgen._runs import InputEnvelope, main_frequency, resolved_sizes, run_times, standard_inputs
from romgen._support import (
    check_replaceable,
    parallel_map,
    report_progress,
    require_known,
    true_or_false,
    working_on,
)
from romgen._validation.comparison import Comparison, ValidationSetup
from surrogates import RomgenError, RomgenWarning, Surrogate
from surrogates._internal import user_path

_MAX_SWEPT_STATES = 120
_SWEEP_POINTS = 150


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `validate`."""

    surrogate: Surrogate
    tolerance: float
    eigenvalues: np.ndarray  # the full model's
    n_states: int  # the full model's
    _comparisons: list[Comparison]
    branches: dict[str, Branch]  # amplitude sweeps of the "full model" and the "surrogate"
    notices: list[str]

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        """For each input, the NRMSE of the "surrogate", the "plain" one and the "linearisation"."""
        return {case.name: dict(case.errors) for case in self._comparisons}

    @property
    def nrmse(self) -> float:
        """The surrogate's worst NRMSE under these inputs; infinite if a run failed."""
        return max(case.errors["surrogate"] for case in self._comparisons)

    @property
    def expected_error(self) -> float:
        """The surrogate's own figure: its worst NRMSE on held-out random runs."""
        return self.surrogate.expected_error

    @property
    def passed(self) -> bool:
        """Whether both `nrmse` and `expected_error` are within the tolerance."""
        return bool(max(self.nrmse, self.expected_error) <= self.tolerance)

    @property
    def advice(self) -> list[str]:
        """What would help, if the validation failed."""
        if self.passed:
            return []
        small = self._comparisons[0].errors["surrogate"]
        d = self.surrogate.dimension
        higher = [str(option) for option in higher_dimensions(self.eigenvalues, d)]
        narrower = "Build for a narrower input range, which leaves less nonlinearity to capture."
        advice = [
            f"Try another dimension: {' or '.join(higher)} takes in more of the slow modes."
            if higher
            else "No higher dimension has a usable spectral gap, so that will not help.",
            "Build for a narrower band, so that the lags have less of the fast response to match.",
        ]
        advice.insert(0 if small <= self.tolerance / 2 else len(advice), narrower)
        if small > 3 * self.expected_error + self.tolerance:
            advice.insert(0, "Check that the model has the parameters of the surrogate's build.")
        return advice

    @property
    def verdict(self) -> str:
        """The outcome in one line."""
        worst = percent(self.nrmse) if np.isfinite(self.nrmse) else "unbounded, as a run failed"
        return (
            f"{'Passed' if self.passed else 'Failed'}: expected error "
            f"{percent(self.expected_error)}, worst validation error {worst}, "
            f"tolerance {percent(self.tolerance)}."
        )

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *self.advice])

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the self-contained report.html in `folder`, and return its path.

        A report.html that romgen did not write is replaced only with `overwrite`.
        """
        from romgen._validation.page import write_page

        path = user_path(folder) / "report.html"
        check_replaceable(path, true_or_false(overwrite, "overwrite"))
        return write_page(self, path)


def validate(
    surrogate: Surrogate,
    model: Model,
    tolerance: float = TOLERANCE,
    *,
    sweeps: bool = True,
    workers: int | None = None,
    cluster: Any = None,
) -> Report:
    """Compare a surrogate with its model and the linearisation, under sines, a chirp and steps.

    It passes if the worst NRMSE and the surrogate's expected error are both within `tolerance`.
    With `sweeps`, periodic orbits are also followed in amplitude, for the bifurcation diagram.
    """
    if not isinstance(surrogate, Surrogate) or not isinstance(model, Model):
        raise RomgenError(
            f"Cannot validate {surrogate!r} against {model!r}. Give a Surrogate, then its Model."
        )
    check_tolerance(tolerance)
    if surrogate.input_names != model.input_names:
        raise RomgenError(
            f"The surrogate's inputs are {surrogate.input_names}, but the model's are "
            f"{model.input_names}. Load the model with the inputs that the surrogate was built for."
        )
    model = at_nominal_input(model, surrogate.nominal_input)
    equilibrium = equilibrium_of(model)
    position = {model.output_names[k]: column for column, k in enumerate(equilibrium.outputs)}
    require_known(surrogate.output_names, position, "output of the model")
    low, high = np.array(list(surrogate.input_range.values())).T
    envelope = InputEnvelope(surrogate.nominal_input, low, high, surrogate.band)
    t = run_times(surrogate.eigenvalues, surrogate.band, len(equilibrium.x))
    contest = ValidationSetup(
        surrogate,
        equilibrium,
        equations_of(linearize(model)),
        [position[name] for name in surrogate.output_names],
        resolved_sizes(
            equilibrium, slow_modes(equilibrium, spectrum_of(model), surrogate.dimension), envelope
        ),
    )
    cases = list(standard_inputs(envelope, surrogate.eigenvalues, t).items())
    with working_on(workers, cluster):
        comparisons = parallel_map(contest.compare, cases, "Validating")
    notices = [*surrogate.notices, *_findings(surrogate, comparisons, tolerance)]
    branches = _sweeps(surrogate, model, envelope, notices) if sweeps else {}
    return Report(
        surrogate,
        tolerance,
        model.eigenvalues,
        len(model.state_names),
        comparisons,
        branches,
        notices,
    )


def _findings(surrogate: Surrogate, comparisons: list[Comparison], tolerance: float) -> list[str]:
    findings = [f"Under the {case.name}, {case.failure}." for case in comparisons if case.failure]
    worst = np.fmax.reduce([case.output_errors for case in comparisons])
    poor = [k for k in np.argsort(-worst) if worst[k] > tolerance]
    if poor and len(worst) > 1:
        listed = ", ".join(f"{surrogate.output_names[k]} ({percent(worst[k])})" for k in poor[:5])
        findings.append(
            "The NRMSE pools all outputs, so the large ones dominate it. Taken alone, these "
            f"exceed the tolerance: {listed}{', …' * (len(poor) > 5)}. If one matters, build with "
            "it as the output."
        )
    return findings


def _sweeps(
    surrogate: Surrogate, model: Model, envelope: InputEnvelope, notices: list[str]
) -> dict[str, Branch]:
    """Amplitude sweeps of the first input. What cannot be swept is added to `notices`."""
    reach = min(envelope.high[0] - envelope.nominal[0], envelope.nominal[0] - envelope.low[0])
    if reach <= 0:
        notices.append("There is no amplitude sweep: no sine about the nominal input is in range.")
        return {}
    systems: dict[str, Model | Surrogate] = {"full model": model, "surrogate": surrogate}
    if len(equilibrium_of(model).x) > _MAX_SWEPT_STATES:
        notices.append("The full model is too large to sweep on every build. Use `romgen sweep`.")
        del systems["full model"]
    frequency = main_frequency(surrogate.eigenvalues, surrogate.band)
    branches = {}
    for done, (label, system) in enumerate(systems.items()):
        report_progress("Sweeping the amplitude", done, len(systems))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RomgenWarning)
                branches[label] = sweep(
                    system, (0.0, reach), frequency,
                    input=surrogate.input_names[0], max_points=_SWEEP_POINTS,
                )  # fmt: skip
            notices += [f"Sweep of the {label}: {text}" for text in branches[label].notices]
        except RomgenError as error:
            notices.append(f"The {label} could not be swept: {error}")
    report_progress("Sweeping the amplitude", 1, 1)
    return branches
