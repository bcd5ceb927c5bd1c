"""Finding, between two orbits of a branch, where a multiplier crosses the unit circle."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from romgen.analysis._monodromy import SolveFailed
from romgen.analysis._orbits import Family, Orbit, Vector

Test = Callable[[Orbit], float]


@dataclass(frozen=True)
class Station:
    """An orbit on a branch. A bifurcation has a `kind`, and a `precision` where it was found."""

    orbit: Orbit
    kind: str = ""
    precision: float = 0.0
    multiplier: complex = 0j


class Arc:
    """The branch between two orbits on one mesh, measured along `normal`."""

    def __init__(self, family: Family, normal: Vector, first: Orbit, last: Orbit) -> None:
        self._family, self._normal, self._origin = family, normal, first.point
        self.length = self.position(last)
        self._known = {0.0: first, self.length: last}

    def position(self, orbit: Orbit) -> float:
        """How far along the arc an orbit on the same mesh lies."""
        return self._normal.dot(orbit.point.plus(-1, self._origin))

    def at(self, s: float) -> Orbit:
        """The orbit at a position."""
        if s not in self._known:
            below = max(known for known in self._known if known < s)
            above = min(known for known in self._known if known > s)
            a, b = self._known[below].point, self._known[above].point
            guess = a.plus((s - below) / (above - below), b.plus(-1, a))
            self._known[s] = self._family.correct(guess, self._normal)
        return self._known[s]

    def root(self, test: Test, low: float, high: float) -> tuple[float, float]:
        """Where `test` changes sign, and the change in the parameter across the last bracket."""
        with contextlib.suppress(SolveFailed):  # at a branch point the equations are singular
            brentq(lambda s: test(self.at(s)), low, high, xtol=1e-8 * self.length, disp=False)
        tried = sorted(s for s in self._known if low <= s <= high)
        values = np.array([test(self._known[s]) for s in tried])
        k = np.flatnonzero(np.sign(values[:-1]) != np.sign(values[1:]))[0]
        best = k + int(abs(values[k + 1]) < abs(values[k]))
        across = abs(self._known[tried[k + 1]].p - self._known[tried[k]].p)
        return tried[best], across if values[best] else 0.0

    def _sharpened(self, test: Test, s: float) -> tuple[Orbit, float] | None:
        """The root near s on a mesh of twice the intervals, and the width of its bracket."""
        family, orbit = self._family, self._known[s]
        mesh = orbit.point.mesh.split(2)
        point, normal = orbit.point.on(mesh), self._normal.on(mesh)
        chord = self._known[self.length].point.plus(-1, self._origin).on(mesh)
        for reach in (1e-3, 1e-1, 1.0):
            with contextlib.suppress(SolveFailed):
                a, b = (family.correct(point.plus(way * reach, chord), normal) for way in (-1, 1))
                if test(a) * test(b) < 0:
                    arc = Arc(family, normal, a, b)
                    found, across = arc.root(test, 0.0, arc.length)
                    return arc.at(found), across
        return None

    def _crossing(self, rank: int, turns: bool) -> tuple[float, Station]:
        def growth(orbit: Orbit) -> float:
            return float(orbit.growth[min(rank, len(orbit.growth) - 1)])

        s, across = self.root(growth, 0.0, self.length)
        coarse = self.at(s)
        whole = abs(self.at(self.length).p - self._origin.p)
        orbit, bracket = self._sharpened(growth, s) or (coarse, whole)
        precision = abs(orbit.p - coarse.p) + max(across, bracket) + orbit.noise + 1e-9 * orbit.p
        multiplier = complex(orbit.multipliers[rank])
        if abs(multiplier.imag) > 1e-6:
            kind = "torus"
        elif multiplier.real < 0:
            kind = "period-doubling"
        else:
            kind = "fold" if turns else "branch-point"
        return s, Station(orbit, kind, float(precision), multiplier)

    def bifurcations(self) -> list[tuple[float, Station]]:
        """The crossings and their positions, in order.

        The modulus of the k-th largest multiplier is continuous along the branch, even where
        multipliers collide, so it serves as the test function for every kind.
        """
        first, last = self._known[0.0], self._known[self.length]
        turns = first.tangent.p * last.tangent.p < 0
        rank, stop = sorted([first.n_unstable, last.n_unstable])
        found: list[tuple[float, Station]] = []
        while rank < stop:
            s, station = self._crossing(rank, turns)
            rank += 2 if station.kind == "torus" else 1
            if not any(
                other.kind == station.kind and abs(s - at) < 1e-6 * self.length
                for at, other in found
            ):  # symmetry can make a multiplier double
                found.append((s, station))
        return sorted(found, key=lambda item: item[0])

    def landing(self, p: float, low: float, high: float) -> tuple[float, Station]:
        """The orbit between two positions whose parameter is exactly p."""
        s, _ = self.root(lambda orbit: orbit.p - p, low, high)
        orbit = self.at(s)
        point = replace(orbit.point, p=p)
        exact = self._family.correct(point, point.parameter_axis())
        return s, Station(replace(exact, tangent=orbit.tangent))


def is_simple(first: Orbit, last: Orbit) -> bool:
    """Whether at most one crossing accounts for all that differs between two orbits."""

    def flips(side: int) -> bool:
        outside = [orbit.multipliers[orbit.growth > 0] for orbit in (first, last)]
        return bool(sum(np.count_nonzero(side * values.real > 0) for values in outside) % 2)

    change = abs(first.n_unstable - last.n_unstable)
    turns = first.tangent.p * last.tangent.p < 0
    return change <= 2 and flips(1) + flips(-1) == change % 2 and (flips(1) or not turns)
