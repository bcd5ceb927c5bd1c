"""Validation: a surrogate against its full model, under standard inputs and in a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from romgen._model import Model, at_nominal_input, equations_of, linearize, spectrum_of
from romgen._numerics import TOLERANCE, check_tolerance, least_spread
from romgen._periodic import Branch, quiet_sweep
from romgen._runs import (
    Experiment,
    InputEnvelope,
    LinearResponse,
    driven_system,
    is_on_kink,
    spectrum_for,
    standard_inputs,
)
from romgen._support import parallel_map, report_progress, require_known, working_on
from romgen._validation.comparison import FULL, SURROGATE, Comparison, ValidationSetup
from romgen._validation.measured import validate_measured
from romgen._validation.report import Report
from romgen._validation.resonance import compare_responses
from surrogates import RomgenError, Surrogate
from surrogates._internal import check_flag, parts_of

_MAX_SWEPT_STATES = 120  # a larger model's sweep would take longer than its build
_SWEEP_POINTS = 150


def validate(
    surrogate: Surrogate,
    model: Model | list[Any],
    tolerance: float = TOLERANCE,
    *,
    sweeps: bool = True,
    workers: int | None = None,
    cluster: Any = None,
    hold: bool = False,
) -> Any:
    """Compare a surrogate with its full model and the linearisation, or with measured runs.

    The inputs are sines and a chirp and, if the band starts at zero, staircases on each of its
    time scales. If the band holds a resonance, the frequency responses at full amplitude are
    compared too. Every output is judged on its own.

    Parameters
    ----------
    surrogate : Surrogate
        What to validate.
    model : Model or list of (t, u, y)
        The full model, with the same inputs and at least the surrogate's outputs. Or measured
        runs, as `identify` takes them, whose inputs then replace the standard ones.
    tolerance : float, default 0.05
        The surrogate passes if its worst NRMSE here, the error of its frequency response and its
        `expected_error` are all within this.
    sweeps : bool, default True
        Also follow periodic orbits in amplitude, for the report's bifurcation diagram.
    workers : int, optional
        The number of local cores for the runs. The default is all of them.
    cluster : dask.distributed.Client, cluster or address, optional
        Where to do the runs instead.
    hold : bool, default False
        In measured runs, each sample of the input was held until the next.

    Returns
    -------
    Report or MeasuredReport
        The second is for measured runs.

    Raises
    ------
    RomgenError
        If the model's inputs or outputs are not the surrogate's.

    Examples
    --------
    >>> import romgen
    >>> import surrogates
    >>> report = romgen.validate(surrogates.load("planar"), romgen.load_model("planar"))
    >>> report.verdict[:6]
    'Passed'
    """
    if isinstance(surrogate, Surrogate) and isinstance(model, list | tuple):
        return validate_measured(surrogate, model, tolerance, hold)
    if not isinstance(surrogate, Surrogate) or not isinstance(model, Model):
        raise RomgenError(
            f"Cannot validate {surrogate!r} against {model!r}. Give a Surrogate, then its Model "
            "or a list of measured runs."
        )
    check_tolerance(tolerance)
    sweeps = check_flag(sweeps, "sweeps")
    if surrogate.input_names != model.input_names:
        raise RomgenError(
            f"The surrogate's inputs are {surrogate.input_names}, but the model's are "
            f"{model.input_names}. Load the model with the inputs that the surrogate was built for."
        )
    model = at_nominal_input(model, surrogate.nominal_input)
    experiment = _experiment(surrogate, model)
    with working_on(workers, cluster):
        comparisons = _comparisons(surrogate, model, experiment)
    columns = _positions(surrogate.output_names, experiment.system.output_names)
    responses = compare_responses(surrogate, experiment, columns)
    failures = [f"Under the {case.name}, {case.failure}." for case in comparisons if case.failure]
    failures += [notice for case in responses for notice in case.notices(tolerance)]
    if any(case.error > tolerance for case in responses):
        failures += _kink_on_curves(experiment, surrogate.notices)
    branches, remarks = _sweeps(surrogate, model, experiment) if sweeps else ({}, [])
    notices = [*surrogate.notices, *failures, *remarks]
    n_states = len(model.state_names)
    return Report(
        surrogate, tolerance, model.eigenvalues, n_states, comparisons, branches, notices, responses
    )


def _experiment(surrogate: Surrogate, model: Model) -> Experiment:
    parts = parts_of(surrogate)
    limits = () if parts.record is None else parts.record.limits
    known = {*model.state_names, *model.output_names}
    system = driven_system(
        model, {name: (low, high) for name, low, high in limits if name in known}
    )
    require_known(surrogate.output_names, system.output_names, "output of the model")
    low, high = parts.input_range.T
    envelope = InputEnvelope(parts.nominal, low, high, surrogate.band)
    spectrum = spectrum_for(system, spectrum_of(model), envelope.band)
    return Experiment(system, LinearResponse(system, spectrum, envelope.scale), envelope)


def _kink_on_curves(experiment: Experiment, known: Sequence[str]) -> list[str]:
    """The sentence on a kink that the full model's orbits cross, unless the build gave one."""
    system = experiment.system
    kink = system.kink_crossed(
        (system.equilibrium.x + orbit.x, found.balance.system.inputs(found.balance.inputs(orbit)))
        for found in experiment.resonances.full_responses
        for orbit in found.orbits
    )
    return [kink] if kink and not any(map(is_on_kink, known)) else []


def _positions(wanted: list[str], names: list[str]) -> list[int]:
    position = {name: k for k, name in enumerate(names)}
    return [position[name] for name in wanted]


def _comparisons(surrogate: Surrogate, model: Model, experiment: Experiment) -> list[Comparison]:
    system = experiment.system
    linear = linearize(model)
    scale = np.abs(model.fixed_point) + experiment.simulator.scale.min()
    scale[system.equilibrium.independent] = experiment.simulator.scale[: system.n_dynamic]
    setup = ValidationSetup(
        surrogate=surrogate,
        simulator=experiment.simulator,
        columns=_positions(surrogate.output_names, system.output_names),
        linear=equations_of(linear),
        linear_start=linear.initial_state,
        linear_scale=scale[_positions(linear.state_names, model.state_names)],
        linear_columns=_positions(surrogate.output_names, linear.output_names),
    )
    inputs = standard_inputs(experiment.envelope, experiment.time_scales, len(system.x))
    comparisons = parallel_map(setup.compare, list(inputs.items()), "Validating")
    largest = np.max([case.spreads for case in comparisons], axis=0)
    floor = least_spread(largest, experiment.output_noise[setup.columns])
    return [case.with_floor(floor) for case in comparisons]


def _sweeps(
    surrogate: Surrogate, model: Model, experiment: Experiment
) -> tuple[dict[str, Branch], list[str]]:
    """Amplitude sweeps of the first input, and remarks on what could not be swept."""
    envelope = experiment.envelope
    reach = min(envelope.high[0] - envelope.nominal[0], envelope.nominal[0] - envelope.low[0])
    if reach <= 0:
        return {}, ["There is no amplitude sweep: no sine about the nominal input is in range."]
    if parts_of(surrogate).accumulates:
        return {}, ["There is no amplitude sweep, since a state accumulates and so may drift."]
    systems: dict[str, Model | Surrogate] = {FULL: model, SURROGATE: surrogate}
    remarks = []
    if experiment.system.n_dynamic > _MAX_SWEPT_STATES:
        remarks.append("The full model is too large to sweep on every build. Use `romgen sweep`.")
        del systems[FULL]
    frequency = experiment.time_scales[0].main_frequency
    branches = {}
    for done, (label, system) in enumerate(systems.items()):
        report_progress("Sweeping the amplitude", done, len(systems))
        try:
            branch = quiet_sweep(
                system, (0.0, reach), frequency, surrogate.input_names[0], _SWEEP_POINTS
            )
        except RomgenError as error:
            remarks.append(f"The {label} could not be swept: {error}")
        else:
            branches[label] = branch
            remarks += [f"Sweep of the {label}: {text}" for text in branch.notices]
    report_progress("Sweeping the amplitude", 1, 1)
    return branches, remarks
