"""Intervals in which an orbit crosses a kink of the equations, such as a contact.

Collocation would see the kink only as it passed a stage, and the multipliers would jump each time.
So in such an interval F is projected on to the polynomials instead, by a quadrature that is split
at the kink. The equations then change smoothly as the kink moves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from romgen._periodic.continuation.mesh import RADAU, STAGES, Mesh, interpolation_weights, starts

_PROBES = np.linspace(-1, 1, 17)  # in each interval, between which a crossing is sought
_SECANT_STEPS = 3  # from two probes, which places a crossing to about rounding error
_NODES, _WEIGHTS = legendre.leggauss(STAGES + 1)
_AT_STAGES = legendre.legvander(RADAU, STAGES - 1) * (np.arange(STAGES) + 0.5)

Switches = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of states and times, in cycles


@dataclass(frozen=True)
class Quadrature:
    """The points of one interval at which F is taken."""

    interval: int
    times: np.ndarray  # (point,), in cycles
    x: np.ndarray  # (point, state)
    interpolation: np.ndarray  # (point, 1 + STAGES): from the start and the stages to the points
    projection: np.ndarray  # (STAGES, point): from F at the points to its value at the stages


def kinked_intervals(mesh: Mesh, values: np.ndarray, switches: Switches) -> list[Quadrature]:
    """A quadrature for each interval in which a switch changes its sign."""
    nodes = np.concatenate([starts(values), values], axis=1)

    def times(interval: int | np.ndarray, local: np.ndarray) -> np.ndarray:
        return mesh.edges[interval] + mesh.widths[interval] * (local + 1) / 2

    count = len(nodes)
    probed = (interpolation_weights(_PROBES) @ nodes).reshape(count * len(_PROBES), -1)
    levels = switches(probed, times(np.arange(count)[:, None], _PROBES).ravel())
    levels = levels.reshape(count, len(_PROBES), -1)
    interval, probe, which = np.nonzero(levels[:, :-1] * levels[:, 1:] < 0)
    if not len(interval):
        return []
    ends = np.array([_PROBES[probe], _PROBES[probe + 1]])
    at_ends = np.array([levels[interval, probe, which], levels[interval, probe + 1, which]])
    crossings = np.arange(len(interval))
    for _ in range(_SECANT_STEPS):
        root = ends[0] - at_ends[0] * (ends[1] - ends[0]) / (at_ends[1] - at_ends[0])
        x = np.einsum("ks,ksn->kn", interpolation_weights(root), nodes[interval])
        level = switches(x, times(interval, root))[crossings, which]
        side = (level * at_ends[0] <= 0).astype(int)
        ends[side, crossings] = root
        at_ends[side, crossings] = level

    quadratures = []
    for k in np.unique(interval):
        cuts = np.sort([-1.0, *root[interval == k], 1.0])[:, None]
        halves = np.diff(cuts, axis=0) / 2
        local = (cuts[:-1] + halves * (1 + _NODES)).ravel()
        projection = (
            _AT_STAGES @ legendre.legvander(local, STAGES - 1).T * (halves * _WEIGHTS).ravel()
        )
        weights = interpolation_weights(local)
        quadratures.append(Quadrature(k, times(k, local), weights @ nodes[k], weights, projection))
    return quadratures
