"""From a manifold and its runs to the table."""

import json

import numpy as np
import xarray

from romgen._manifold import GOOD_DEFECT, ManifoldSolution, solve_eigenfunctions, solve_fibres
from romgen._model import Model
from romgen._numerics import TOLERANCE, triangle_of
from romgen._runs import INPUT_PERTURBATION, SENSITIVE, TEST
from romgen._table.fast_response import fast_response
from romgen._table.format import FORMAT_VERSION, grid_names, layout
from romgen._table.grid import grid_axes, node_values

_FAST_EIGENVALUES = 12
_GOOD_PSI = 3e-3
_GOOD_FIBRES = 1e-2


def _caveats(manifold: ManifoldSolution, psi_error: float, fibre_residual: float) -> list[str]:
    simulation = "This does not enter expected_error, which is measured on simulations."
    sensitive, tested = (np.sum(manifold.runs.role == role) for role in (SENSITIVE, TEST))
    checks = [
        (
            sensitive > 0,
            f"In {sensitive} of {sensitive + tested} test runs, changing the input by "
            f"{INPUT_PERTURBATION:.1%} changes the full model's own response by over "
            f"{TOLERANCE:.0%}, as happens near a bifurcation. "
            "expected_error leaves such inputs out, and may not hold for them.",
        ),
        (
            manifold.defect > GOOD_DEFECT,
            f"Near the edge of the region the manifold is invariant only to "
            f"{manifold.defect:.1g} of the states' range. "
            "A narrower input range or another dimension would improve it.",
        ),
        (
            psi_error > _GOOD_PSI,
            f"ψ varies too sharply over this region to be resolved better than {psi_error:.1g} of "
            f"its size, and so are x(ψ), i(ψ) and rhs. {simulation} A narrower range would help.",
        ),
        (
            fibre_residual > _GOOD_FIBRES,
            f"I is resolved only to about {fibre_residual:.1g} of its size, which affects the "
            "plain surrogate and starts from a full state. A narrower range would help.",
        ),
    ]
    return [text for applies, text in checks if applies]


def assemble_table(
    model: Model, manifold: ManifoldSolution, method: str, notices: list[str]
) -> xarray.Dataset:
    """Find ψ and I on the cover's surface, and lay everything out as a table."""
    graph = manifold.graph
    runs = manifold.runs
    envelope = manifold.envelope
    chart = graph.chart
    equilibrium = graph.chart.equilibrium
    d = graph.chart.dimension
    fibres = solve_fibres(graph)
    psi = solve_eigenfunctions(graph, manifold.decays)
    axes = grid_axes(chart, max(int(part.degrees[0]) for part in (psi.parts, graph.h)))
    values = node_values(fibres, psi, axes)
    fast = fast_response(chart, envelope)
    tangent = chart.scale[:, None] * chart.right
    by_state = equilibrium.equations.output_jacobians(equilibrium.x, equilibrium.u)[0]
    rest_output = equilibrium.equations.output(equilibrium.x[None], equilibrium.u)[0]
    flat = runs.y.reshape(-1, runs.y.shape[-1])
    rms = np.linalg.norm(triangle_of(flat) @ runs.output_basis, axis=0) / len(flat) ** 0.5
    on_manifold = np.nanmax(np.abs(values["y"] - rest_output), axis=tuple(range(d)))
    floor = 1e-3 * abs(by_state) @ chart.scale + 1e-9 * np.abs(rest_output)
    output_scale = np.max([3 * rms, on_manifold, floor], axis=0)
    state_scale = abs(equilibrium.link_matrix) @ chart.scale
    values |= {
        "nominal_input": equilibrium.u,
        "input_range": np.column_stack([envelope.low, envelope.high]),
        "band": np.array(envelope.band),
        "centre": chart.centre,
        "normals": chart.region.normals,
        "state_scale": np.where(state_scale > 0, state_scale, 1.0),
        "output_scale": np.where(output_scale > 0, output_scale, 1.0),
        "x_slope": (equilibrium.link_matrix @ tangent).T,
        "y_slope": (by_state @ tangent).T,
        "velocity_slope": chart.linear_flow.T,
        "frequency": fast.frequencies,
        "time": runs.t,
        "run_role": runs.role,
        "run_u": runs.u,
        "run_q": runs.modal @ chart.mixing.T,
        "run_velocity": runs.velocity @ chart.mixing.T,
        "run_y": runs.y,
        "output_basis": runs.output_basis,
    }
    complex_values = {
        "eigenvalue": chart.modes.eigenvalues,
        "fast_eigenvalue": model.eigenvalues[d : d + _FAST_EIGENVALUES],
        "psi_slope": chart.linear_psi.T,
        "fast_output": fast.outputs,
        "fast_state": fast.states,
    }
    for name, value in complex_values.items():
        values |= {f"{name}_re": value.real, f"{name}_im": value.imag}
    names = {
        "state": model.state_names,
        "input": model.input_names,
        "output": [model.output_names[k] for k in equilibrium.outputs],
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        "name": model.name,
        "method": method,
        "dimension": d,
        "n_independent": len(equilibrium.x),
        "narrowed_because": manifold.reason,
        "spectral_gap": chart.modes.gap,
        "manifold_defect": manifold.defect,
        "psi_error": psi.error,
        "notices": json.dumps(notices + _caveats(manifold, psi.error, fibres.residual)),
    }
    return xarray.Dataset(
        {name: (dims, np.ascontiguousarray(values[name])) for name, dims in layout(d).items()},
        dict(zip(grid_names(d), axes, strict=True)) | names,
        attributes | graph.attributes,
    )
