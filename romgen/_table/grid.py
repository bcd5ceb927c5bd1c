"""The table's regular grid on the chart, and the values at its nodes."""

import functools

import numpy as np

from romgen._manifold import Chart, Eigenfunctions, Fibres
from romgen._model import full_gradient
from romgen._runs import DrivenSystem
from romgen._support import parallel_map

# Each variable's dimensions after those of the grid.
NODE_VARIABLES = {
    "psi_re": ("mode",),
    "psi_im": ("mode",),
    "x": ("state",),
    "I_re": ("mode", "state"),
    "I_im": ("mode", "state"),
    "y": ("output",),
    "i_re": ("mode", "input"),
    "i_im": ("mode", "input"),
    "velocity": ("axis",),
    "gain": ("axis", "input"),
    "projection": ("axis", "state"),
}
_VALUES_PER_TASK = 400_000


def grid_axes(chart: Chart, degree: int) -> list[np.ndarray]:
    """Evenly spaced axes through q = 0, fine enough to determine polynomials of this degree."""
    d = chart.dimension
    steps = {
        1: max(60, min(degree**2 // 4, 6 * degree)),
        2: max(40, 7 * degree // 4),
        3: max(18, degree + 8),
        4: max(12, degree + 5),
        5: 8,  # the nodes grow as a power of the dimension
        6: 6,
    }
    step = 2 / steps[d]
    return [
        step * np.arange(np.ceil((centre - 1) / step), np.floor((centre + 1) / step) + 1)
        for centre in chart.centre
    ]


def fixed_point_node(system: DrivenSystem) -> dict[str, np.ndarray]:
    """Each of NODE_VARIABLES in dimension 0."""
    x = system.equilibrium.expand(system.equilibrium.x)
    y = system.equations.output(system.x[None], system.u)[0]
    sizes = {"mode": 0, "axis": 0, "state": len(x), "output": len(y), "input": len(system.u)}
    empty = {name: np.zeros([sizes[dim] for dim in dims]) for name, dims in NODE_VARIABLES.items()}
    return empty | {"x": x, "y": y}


def _values(
    system: DrivenSystem, fibres: Fibres, psi: Eigenfunctions, q: np.ndarray
) -> dict[str, np.ndarray]:
    graph = fibres.graph
    chart = fibres.graph.chart
    equilibrium = chart.equilibrium
    x = chart.states(graph.xi(q))
    slope = np.stack([psi(q, axis) for axis in range(chart.dimension)], axis=-1)
    projection = fibres.projection(q) / chart.scale
    with np.errstate(all="ignore"):
        gain = projection @ equilibrium.equations.input_jacobian(x, equilibrium.u)
    projection = np.ascontiguousarray(full_gradient(equilibrium, projection).real)
    integrators = np.tile(system.x[system.n_dynamic :], (len(x), 1))
    values = {
        "x": equilibrium.expand(x),
        "y": system.equations.output(np.hstack([x, integrators]), system.u),
        "velocity": graph.velocity(q),
        "gain": gain,
        "projection": projection,
    }
    for name, value in (("psi", psi(q)), ("I", slope @ projection), ("i", slope @ gain)):
        values |= {f"{name}_re": value.real, f"{name}_im": value.imag}
    values["velocity"][~q.any(axis=1) | chart.modes.is_neutral] = 0
    return values


def _defined(values: dict[str, np.ndarray]) -> np.ndarray:
    finite = [np.isfinite(value).reshape(len(value), -1).all(axis=1) for value in values.values()]
    return np.all(finite, axis=0)


def node_values(
    system: DrivenSystem, fibres: Fibres, psi: Eigenfunctions, axes: list[np.ndarray]
) -> dict[str, np.ndarray]:
    """Each of NODE_VARIABLES on the grid: NaN outside the region, and where F is undefined."""
    chart = fibres.graph.chart
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    nodes = grid.reshape(-1, chart.dimension)
    inside = np.flatnonzero(chart.region.level(nodes) <= 1)
    size = max(1, min(500, _VALUES_PER_TASK // len(chart.scale)))
    chunks = [inside[start : start + size] for start in range(0, len(inside), size)]
    task = functools.partial(_values, system, fibres, psi)
    points = [nodes[chunk] for chunk in chunks]
    results = parallel_map(task, points, "Filling the table", system.equations.suits_threads)
    defined = np.concatenate([_defined(values) for values in results])
    table = {}
    for name in NODE_VARIABLES:
        shape = results[0][name].shape[1:]
        filled = np.full((len(nodes), *shape), np.nan)
        for chunk, values in zip(chunks, results, strict=True):
            filled[chunk] = values.pop(name)  # popped, so that a large table is not held twice
        filled[inside[~defined]] = np.nan
        table[name] = filled.reshape(*grid.shape[:-1], *shape)
    return table
