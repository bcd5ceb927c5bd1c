"""Finding, between two orbits of a branch, where a multiplier crosses the unit circle."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.continuation.orbits import Orbit, OrbitVector, PeriodicProblem

Test = Callable[[Orbit], float]
_CHATTER = 0.01  # crossings farther apart than this share of the parameter are never merged


@dataclass(frozen=True)
class ContinuationPoint:
    """An orbit on a branch. A bifurcation has a `kind`, and a `precision` where it was found."""

    orbit: Orbit
    kind: str = ""
    precision: float = 0.0
    multiplier: complex = 0j
    doubt: float = 0.0  # the error of that multiplier


class Arc:
    """The branch between two orbits on one mesh, measured along `normal`."""

    def __init__(
        self, family: PeriodicProblem, normal: OrbitVector, first: Orbit, last: Orbit
    ) -> None:
        self._family = family
        self._normal = normal
        self._origin = first.point
        self.length = self.position(last)
        self._chord = last.point.plus(-1, first.point)
        self._known = {0.0: first, self.length: last}

    def position(self, orbit: Orbit) -> float:
        """How far along the arc an orbit on the same mesh lies."""
        return self._normal.dot(orbit.point.plus(-1, self._origin))

    def at(self, s: float) -> Orbit:
        """The orbit at a position."""
        if s not in self._known:
            below = max(known for known in self._known if known < s)
            above = min(known for known in self._known if known > s)
            a = self._known[below].point
            b = self._known[above].point
            guess = a.plus((s - below) / (above - below), b.plus(-1, a))
            self._known[s] = self._family.correct(guess, self._normal)
        return self._known[s]

    def root(self, test: Test, low: float, high: float) -> tuple[float, float]:
        """Where `test` changes sign, and how far the parameter there may be from the root's."""
        with contextlib.suppress(SolveFailed):  # at a branch point the equations are singular
            brentq(lambda s: test(self.at(s)), low, high, xtol=1e-8 * self.length, disp=False)
        tried = sorted(s for s in self._known if low <= s <= high)
        values = np.array([test(self._known[s]) for s in tried])
        k = np.flatnonzero(np.sign(values[:-1]) != np.sign(values[1:]))[0]
        best = k + int(abs(values[k + 1]) < abs(values[k]))
        across = abs(self._known[tried[k + 1]].p - self._known[tried[k]].p)
        return tried[best], across * min(4 * abs(values[best] / (values[k + 1] - values[k])), 1.0)

    def _sharpened(self, test: Test, s: float) -> tuple[Orbit, float, float]:
        """The root near s on a mesh of twice the intervals, its uncertainty, and the test's error.

        The error is the test's value at s on that mesh. If no root is found, the orbit at s stands.
        """
        family = self._family
        orbit = self._known[s]
        mesh = orbit.point.mesh.split(2)
        point, normal, chord = (v.on(mesh) for v in (orbit.point, self._normal, self._chord))
        errors = []
        for reach in (1e-3, 1e-1, 1.0):
            with contextlib.suppress(SolveFailed):
                a, b = (family.correct(point.plus(way * reach, chord), normal) for way in (-1, 1))
                errors.append(abs(test(a) + test(b)) / 2)
                if test(a) * test(b) < 0:
                    arc = Arc(family, normal, a, b)
                    found, across = arc.root(test, 0.0, arc.length)
                    return arc.at(found), across, errors[0]
        return orbit, abs(chord.p), errors[0] if errors else 0.0

    def _crossing(self, rank: int, turns: bool) -> tuple[float, ContinuationPoint]:
        def growth(orbit: Orbit) -> float:
            return float(orbit.growth[min(rank, len(orbit.growth) - 1)])

        s, across = self.root(growth, 0.0, self.length)
        orbit, bracket, error = self._sharpened(growth, s)
        doubt = error + abs(growth(orbit))
        precision = abs(orbit.p - self.at(s).p) + max(across, bracket) + orbit.noise
        precision += (1e-9 + error**2) * orbit.p
        multiplier = complex(orbit.multipliers[min(rank, len(orbit.growth) - 1)])
        if abs(multiplier.imag) > 1e-6:
            kind = "torus"
        elif multiplier.real < 0:
            kind = "period-doubling"
        elif turns:
            kind = "fold"
        else:  # two branches cross here, so the equations give no one tangent
            kind = "branch-point"
            orbit = replace(orbit, tangent=self._chord.on(orbit.point.mesh))
        return s, ContinuationPoint(orbit, kind, float(precision), multiplier, doubt)

    def bifurcations(self) -> list[tuple[float, ContinuationPoint]]:
        """The crossings and their positions, in order.

        The modulus of the k-th largest multiplier is continuous along the branch, even where
        multipliers collide, so it serves as the test function for every kind.
        """
        first = self._known[0.0]
        last = self._known[self.length]
        turns = first.tangent.p * last.tangent.p < 0
        rank, stop = sorted([first.n_unstable, last.n_unstable])
        found: list[tuple[float, ContinuationPoint]] = []
        while rank < stop:
            s, station = self._crossing(rank, turns)
            rank += 2 if station.kind == "torus" else 1
            if not any(
                other.kind == station.kind and abs(s - at) < 1e-6 * self.length
                for at, other in found
            ):  # symmetry can make a multiplier double
                found.append((s, station))
        return sorted(found, key=lambda item: item[0])

    def landing(self, p: float, low: float, high: float) -> tuple[float, ContinuationPoint]:
        """The orbit between two positions whose parameter is exactly p."""
        s, _ = self.root(lambda orbit: orbit.p - p, low, high)
        orbit = self.at(s)
        point = replace(orbit.point, p=p)
        exact = self._family.correct(point, point.parameter_axis())
        return s, ContinuationPoint(replace(exact, tangent=orbit.tangent))


def _flips(first: Orbit, last: Orbit, side: int) -> bool:
    """Whether an odd number of multipliers cross at +1, or at −1, between two orbits."""
    outside = np.concatenate([orbit.multipliers[orbit.growth > 0] for orbit in (first, last)])
    return bool(np.count_nonzero(side * outside.real > 0) % 2)


def turns_without_fold(first: Orbit, last: Orbit) -> bool:
    """Whether the branch passes through a pitchfork from one prong to the other."""
    return first.tangent.p * last.tangent.p < 0 and not _flips(first, last, 1)


def is_simple(first: Orbit, last: Orbit) -> bool:
    """Whether at most one crossing accounts for all that differs between two orbits."""
    change = abs(first.n_unstable - last.n_unstable)
    real = _flips(first, last, 1) + _flips(first, last, -1)
    return change <= 2 and real == change % 2 and not turns_without_fold(first, last)


def without_chatter(stations: list[ContinuationPoint]) -> list[ContinuationPoint]:
    """Merge the crossings between which a multiplier stays within its error of the unit circle.

    A kink in the equations makes the multipliers jump a little whenever it passes a collocation
    point, so that one crossing shows as several. Their spread becomes its precision.
    """
    found = [k for k, station in enumerate(stations) if station.precision]
    doubt = 4 * max((stations[k].doubt for k in found), default=0.0)
    groups: list[list[int]] = []
    for k in found:
        between = stations[groups[-1][-1] : k + 1] if groups else []
        if (
            between
            and between[0].multiplier.real * between[-1].multiplier.real > 0
            and (between[0].kind == "torus") == (between[-1].kind == "torus")
            and all(np.abs(station.orbit.growth).min() < doubt for station in between)
            and np.ptp([station.orbit.p for station in between]) < _CHATTER * between[0].orbit.p
        ):
            groups[-1].append(k)
        else:
            groups.append([k])
    stations = list(stations)
    for group in reversed(groups):
        first = group[0]
        last = group[-1]
        members = [stations[k] for k in group]
        if len(group) == 1:
            continue
        spread = np.ptp([member.orbit.p for member in members])
        precision = float(spread + max(member.precision for member in members))
        merged = replace(members[len(group) // 2], precision=precision)
        if sum(member.kind == "fold" for member in members) % 2:
            merged = replace(merged, kind="fold")
        stations[first : last + 1] = [merged] * (len(group) % 2)
    return stations
