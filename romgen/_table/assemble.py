"""From a manifold and its runs to the table."""

import json
import operator
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray
from scipy import sparse
from scipy.sparse.linalg import splu

from romgen._manifold import (
    GOOD_DEFECT,
    CheckedManifold,
    Eigenfunctions,
    Fibres,
    ManifoldGraph,
    solve_eigenfunctions,
    solve_fibres,
)
from romgen._model import Model, units_of
from romgen._numerics import TOLERANCE
from romgen._runs import (
    INPUT_PERTURBATION,
    SENSITIVE,
    TEST,
    TRAIN,
    DrivenSystem,
    Experiment,
    Run,
    Runs,
    column_basis,
)
from romgen._support import on_spare_cores
from romgen._table.format import (
    BALANCED,
    FORMAT_VERSION,
    INTEGRATOR,
    OWN,
    PSI_SERIES,
    grid_names,
    layout,
)
from romgen._table.grid import NODE_VARIABLES, fixed_point_node, grid_axes, node_values
from romgen._table.lags import Distance, Lags, find_lags
from surrogates._internal import Attempt

_FAST_EIGENVALUES = 12
_GOOD_PSI = 3e-3  # relative errors that need no caveat
_GOOD_FIBRES = 1e-2
_UNRESOLVED_PSI = 1.0

Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Findings:
    """What the search has to say of a table."""

    method: str
    notices: list[str]
    shortfalls: list[str]  # what was asked for and is not delivered
    restrictions: list[str]  # the options that held the search back
    narrowed_because: str
    attempts: list[Attempt]


def _manifold_caveats(defect: float, psi_error: float, fibre_residual: float) -> list[str]:
    caveats = []
    if defect > GOOD_DEFECT:
        caveats.append(
            f"Near the edge of the region the manifold is invariant only to {defect:.1g} of the "
            "states' range. A narrower input range would improve it."
        )
    if psi_error > _UNRESOLVED_PSI:
        caveats.append(
            "ψ is not resolved over this region: its phase winds too often, as it does at light "
            "damping. Do not rely on x(ψ), i(ψ), rhs or a response's psi. Simulations, sweeps and "
            "exports do not use ψ, and expected_error holds for them."
        )
    elif psi_error > _GOOD_PSI:
        caveats.append(
            f"ψ varies too sharply over this region to be resolved better than {psi_error:.1g} of "
            "its size, and so are x(ψ), i(ψ) and rhs. This does not enter expected_error, which is "
            "measured on simulations. A narrower range would help."
        )
    if fibre_residual > _GOOD_FIBRES:
        caveats.append(
            f"I is resolved only to about {fibre_residual:.1g} of its size, which affects the "
            "uncorrected model and starts from a full state. A narrower range would help."
        )
    return caveats


def _test_caveats(tests: Runs) -> list[str]:
    sensitive = len(tests.having(SENSITIVE))
    if not sensitive:
        return []
    return [
        f"In {sensitive} of {sensitive + len(tests.having(TEST))} test runs, changing the input by "
        f"{INPUT_PERTURBATION:.1%} changes the full model's own response by over {TOLERANCE:.0%}, "
        "as happens near a bifurcation. expected_error leaves such inputs out, and may not hold "
        "for them."
    ]


def _complex_parts(**values: np.ndarray) -> Values:
    real = {f"{name}_re": value.real for name, value in values.items()}
    return real | {f"{name}_im": value.imag for name, value in values.items()}


def _manifold_values(
    system: DrivenSystem, manifold: CheckedManifold, psi: Eigenfunctions, fibres: Fibres
) -> tuple[Values, list[np.ndarray], dict[str, float]]:
    """The variables and the grid's axes, and measures of their quality."""
    graph = manifold.graph
    chart = graph.chart
    axes = grid_axes(chart, max(part.degree for part in (psi.parts, graph.h)))
    tangent = chart.scale[:, None] * chart.right
    by_state = system.equations.output_jacobians(system.x, system.u)[0][:, : system.n_dynamic]
    values = node_values(system, fibres, psi, axes) | {
        "centre": chart.centre,
        "normals": chart.region.normals,
        "x_slope": (system.equilibrium.link_matrix @ tangent).T,
        "y_slope": (by_state @ tangent).T,
        "velocity_slope": chart.linear_flow.T,
    }
    values |= _complex_parts(eigenvalue=chart.modes.eigenvalues, psi_slope=chart.linear_psi.T)
    quality = {
        "spectral_gap": chart.modes.gap,
        "manifold_defect": manifold.defect,
        "psi_error": psi.error,
        "fibre_residual": fibres.residual,
    }
    return values, axes, quality


def _no_manifold_values(system: DrivenSystem) -> tuple[Values, list[np.ndarray], dict[str, float]]:
    """`_manifold_values` in dimension 0, where the manifold is the fixed point."""
    values = fixed_point_node(system)
    values |= {
        "centre": np.zeros(0),
        "normals": np.zeros((0, 0)),
        "x_slope": np.zeros((0, len(values["x"]))),
        "y_slope": np.zeros((0, len(values["y"]))),
        "velocity_slope": np.zeros((0, 0)),
    }
    values |= _complex_parts(eigenvalue=np.zeros(0), psi_slope=np.zeros((0, 0)))
    measures = "spectral_gap", "manifold_defect", "psi_error", "fibre_residual"
    return values, [], dict.fromkeys(measures, 0.0)


def _padded(arrays: list[np.ndarray]) -> np.ndarray:
    """Arrays of different lengths in one, with zeros after the end of each."""
    result = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]))
    for row, array in zip(result, arrays, strict=True):
        row[: len(array)] = array
    return result


def _run_outputs(runs: list[Run]) -> Values:
    """The runs' outputs in one basis."""
    dual, basis = column_basis(np.concatenate([run.output_basis for run in runs]))
    y = _padded([run.y @ (run.output_basis @ dual) for run in runs])
    return {"run_y": y, "output_basis": basis}


def _state_values(
    experiment: Experiment, graph: ManifoldGraph | None, fitting: Runs, tests: Runs
) -> Values:
    """The lags and the integrators, and every run in those coordinates and the manifold's."""
    system = experiment.system
    equilibrium = system.equilibrium
    integrators = system.integrators
    n = system.n_dynamic
    count = len(integrators.states)
    training = fitting.having(TRAIN)
    runs = fitting.runs + tests.runs
    distance = Distance(experiment, graph, training)
    offsets = list(map(distance.along, runs))
    of_training = [offsets[k] for k in np.flatnonzero(fitting.roles == TRAIN)]
    balanced, own = find_lags(experiment, distance, training, of_training)
    lags = Lags(*map(np.vstack, zip(astuple(balanced), astuple(own), strict=True)))
    sizes = np.max([run.excursion[n:] for run in training], axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    to_integrators = np.eye(count, n + count, n) / sizes[:, None]

    z = []
    z_rate = []
    for run, each in zip(runs, offsets, strict=True):
        z.append(np.hstack([each.values(lags.projection), run.states(to_integrators)]))
        z_rate.append(np.hstack([each.rates(lags.projection), run.rates_of(to_integrators)]))

    n_lags = len(lags.projection)
    projection, directions = np.zeros((2, n_lags + count, len(equilibrium.offset)))
    projection[:n_lags, equilibrium.independent] = lags.projection / distance.scale
    directions[:n_lags] = (lags.directions * distance.scale) @ equilibrium.link_matrix.T
    projection[n_lags + np.arange(count), integrators.states] = 1 / sizes
    directions[n_lags + np.arange(count), integrators.states] = sizes
    state_scale = abs(equilibrium.link_matrix) @ distance.scale
    state_scale[integrators.states] = sizes
    return {
        "run_q": _padded([each.q for each in offsets]),
        "run_velocity": _padded([each.velocity for each in offsets]),
        "run_z": _padded(z),
        "run_z_rate": _padded(z_rate),
        "lag_projection": projection,
        "lag_directions": directions,
        "lag_kind": np.repeat(
            [BALANCED, OWN, INTEGRATOR], [len(balanced.projection), len(own.projection), count]
        ),
        "integrator_linear": integrators.linear.astype(int),
        "integrator_rate": integrators.coefficients[:count] * sizes / sizes[:, None],
        "integrator_output": integrators.coefficients[count:] * sizes,
        "integrator_bounds": integrators.bounds / sizes[:, None],
        "output_accumulates": integrators.outputs.astype(int),
        "state_scale": np.where(state_scale > 0, state_scale, 1.0),
    }


def _static_gain(experiment: Experiment) -> np.ndarray:
    """D − C J⁻¹ B, without the integrators; zero on a line of equilibria, which has none."""
    system = experiment.system
    n = system.n_dynamic
    by_state, by_input = system.equations.output_jacobians(system.x, system.u)
    if experiment.response.spectrum.eigenvalues[0] == 0:
        return np.zeros(by_input.shape)
    forces = system.equations.forces
    jacobian = sparse.csc_array(forces.jacobian(system.x, system.u)[:n, :n])
    forcing = forces.input_jacobian(system.x[None], system.u)[0][:n]
    return by_input - by_state[:, :n] @ splu(jacobian).solve(forcing)


def _output_scale(experiment: Experiment, training: list[Run], nodes: np.ndarray) -> np.ndarray:
    """How far each output goes, in the runs or on the manifold."""
    system = experiment.system
    start = system.equations.output(system.x[None], system.u)[0]
    on_manifold = np.nanmax(np.abs(nodes.reshape(-1, len(start)) - start), axis=0)
    in_runs = [np.abs(run.y[::4] @ run.output_basis).max(axis=0) for run in training]
    scale = np.max([on_manifold, *in_runs, 1e3 * experiment.output_noise], axis=0)
    return np.where(scale > 0, scale, 1.0)


def assemble_table(
    model: Model,
    experiment: Experiment,
    manifold: CheckedManifold | None,
    fitting: Runs,
    tests: Runs,
    findings: Findings,
) -> xarray.Dataset:
    """Find ψ, I and the lags, and lay them out with the runs. Only training runs choose."""
    system = experiment.system
    envelope = experiment.envelope
    graph = None if manifold is None else manifold.graph
    find_states = partial(_state_values, experiment, graph, fitting, tests)
    series = {}
    if manifold is None:
        values, axes, quality = _no_manifold_values(system)
        of_states = find_states()
    else:
        find_psi = partial(solve_eigenfunctions, manifold.graph, manifold.decays, manifold.defect)
        stages: list[Any] = [find_psi, partial(solve_fibres, manifold.graph), find_states]
        each = on_spare_cores if system.equations.suits_threads else map
        psi, fibres, of_states = each(operator.call, stages)
        values, axes, quality = _manifold_values(system, manifold, psi, fibres)
        series[PSI_SERIES] = ("part", "term"), psi.parts.coefficients
    training = fitting.having(TRAIN)
    runs = fitting.runs + tests.runs
    values |= of_states | _run_outputs(runs)
    kept = np.zeros(0, dtype=int) if graph is None else graph.chart.modes.positions
    left_out = np.delete(experiment.response.spectrum.eigenvalues, kept)[:_FAST_EIGENVALUES]
    laws = system.equilibrium.laws.tocoo()
    values |= _complex_parts(fast_eigenvalue=left_out) | {
        "nominal_input": system.u,
        "input_range": np.column_stack([envelope.low, envelope.high]),
        "band": np.array(envelope.band),
        "output_scale": _output_scale(experiment, training, values["y"]),
        "output_noise": experiment.output_noise,
        "static_gain": _static_gain(experiment),
        "law_entry": np.column_stack([laws.row, laws.col]),
        "law_weight": laws.data,
        "run_role": np.append(fitting.roles, tests.roles),
        "run_length": np.array([len(run.t) for run in runs]),
        "run_time": _padded([run.t for run in runs]),
        "run_u": _padded([run.u for run in runs]),
    }
    fibre_residual = quality.pop("fibre_residual")
    caveats = _manifold_caveats(quality["manifold_defect"], quality["psi_error"], fibre_residual)
    attributes = {
        "format_version": FORMAT_VERSION,
        "name": model.name,
        "method": findings.method,
        "dimension": len(axes),
        "n_independent": system.n_dynamic,
        "model_operations": system.equations.operations or 0,
        "has_states": 1,
        "units": units_of(model),
        "restrictions": json.dumps(findings.restrictions),
        "n_escaped": tests.n_escaped,
        "narrowed_because": findings.narrowed_because,
        "notices": json.dumps(findings.notices + caveats + _test_caveats(tests)),
        "shortfalls": json.dumps(findings.shortfalls),
        "limits": json.dumps([(name, *ends) for name, ends in system.named_limits.items()]),
        "attempts": json.dumps(findings.attempts),
        "kink": system.kink_crossed(
            (system.x + run.x @ run.state_basis, system.u + run.inputs) for run in fitting.runs
        ),
    }
    names = {"state": model.state_names, "input": model.input_names, "output": system.output_names}
    fresh = NODE_VARIABLES if axes else ()
    return xarray.Dataset(
        {  # the nodes are not copied, so that a large table is not held twice
            name: (dims, values[name] if name in fresh else np.array(values[name], order="C"))
            for name, dims in layout(len(axes)).items()
        }
        | series,
        dict(zip(grid_names(len(axes)), axes, strict=True)) | names,
        attributes | quality | ({} if graph is None else graph.attributes),
    )
