"""Finding, between two orbits of a branch, where a multiplier crosses the unit circle."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.continuation.orbits import (
    MULTIPLIER_NOISE,
    Orbit,
    OrbitVector,
    PeriodicProblem,
)

TestFunction = Callable[[Orbit], float]

_MAX_SPURIOUS_SPREAD = (
    0.01  # crossings farther apart than this share of the parameter are never merged
)
_SPURIOUS_WITHIN = 4  # times a multiplier's estimated error, from the unit circle
_ROOT_TOLERANCE = 1e-8  # of an arc's length
_SAME_POSITION = 1e-6  # of an arc's length; well above the error of a root
_SECANT_MARGIN = 4  # on the secant's estimate of the distance to a root
_BRACKETS = (1e-3, 1e-1, 1.0)  # shares of the arc within which a root is sought on a finer mesh
_BEST_PRECISION = 1e-9  # relative; no bifurcation is said to be known better


@dataclass(frozen=True)
class ContinuationPoint:
    """An orbit on a branch. A bifurcation has a `kind`, and a `precision` where it was found."""

    orbit: Orbit
    kind: str = ""
    precision: float = 0.0
    multiplier: complex = 0j
    multiplier_error: float = 0.0  # an estimate, from a finer mesh


class Arc:
    """The branch between two orbits on one mesh, measured along `normal`."""

    def __init__(
        self, problem: PeriodicProblem, normal: OrbitVector, first: Orbit, last: Orbit
    ) -> None:
        self._problem = problem
        self._normal = normal
        self._origin = first.vector
        self.length = self.position(last)
        self._chord = last.vector.plus(-1, first.vector)
        self._known = {0.0: first, self.length: last}

    def position(self, orbit: Orbit) -> float:
        """How far along the arc an orbit on the same mesh lies."""
        return self._normal.dot(orbit.vector.plus(-1, self._origin))

    def at(self, s: float) -> Orbit:
        """The orbit at a position."""
        if s not in self._known:
            below = max(known for known in self._known if known < s)
            above = min(known for known in self._known if known > s)
            a = self._known[below].vector
            b = self._known[above].vector
            guess = a.plus((s - below) / (above - below), b.plus(-1, a))
            self._known[s] = self._problem.correct(guess, self._normal)
        return self._known[s]

    def root(self, test: TestFunction, low: float, high: float) -> tuple[float, float]:
        """Where `test` changes sign, and how far the parameter there may be from the root's."""
        with contextlib.suppress(SolveFailed):  # at a branch point the equations are singular
            brentq(
                lambda s: test(self.at(s)),
                low,
                high,
                xtol=_ROOT_TOLERANCE * self.length,
                disp=False,
            )
        tried = sorted(s for s in self._known if low <= s <= high)
        values = np.array([test(self._known[s]) for s in tried])
        k = np.flatnonzero(np.sign(values[:-1]) != np.sign(values[1:]))[0]
        best = k + 1 if abs(values[k + 1]) < abs(values[k]) else k
        bracket = abs(self._known[tried[k + 1]].p - self._known[tried[k]].p)
        share_to_root = abs(values[best] / (values[k + 1] - values[k]))
        return tried[best], bracket * min(_SECANT_MARGIN * share_to_root, 1.0)

    def _refined(self, test: TestFunction, s: float) -> tuple[Orbit, float, float]:
        """The root near s on a mesh of twice the intervals, its uncertainty, and the test's error.

        The error is the test's value at s on that mesh. If no root is found, the orbit at s stands.
        """
        problem = self._problem
        orbit = self._known[s]
        mesh = orbit.vector.mesh.split(2)
        middle = orbit.vector.on(mesh)
        normal = self._normal.on(mesh)
        chord = self._chord.on(mesh)
        errors = []
        for share in _BRACKETS:
            with contextlib.suppress(SolveFailed):
                before = problem.correct(middle.plus(-share, chord), normal)
                after = problem.correct(middle.plus(share, chord), normal)
                errors.append(abs(test(before) + test(after)) / 2)
                if test(before) * test(after) < 0:
                    arc = Arc(problem, normal, before, after)
                    position, uncertainty = arc.root(test, 0.0, arc.length)
                    return arc.at(position), uncertainty, errors[0]
        return orbit, abs(chord.p), errors[0] if errors else 0.0

    def _crossing(self, rank: int, turns: bool) -> tuple[float, ContinuationPoint]:
        """Where the multiplier of this rank crosses. `turns` is whether the branch turns back."""

        def growth(orbit: Orbit) -> float:
            return float(orbit.growth[min(rank, len(orbit.growth) - 1)])

        s, coarse_uncertainty = self.root(growth, 0.0, self.length)
        orbit, fine_uncertainty, error = self._refined(growth, s)
        multiplier_error = error + abs(growth(orbit))
        between_meshes = abs(orbit.p - self.at(s).p)
        precision = between_meshes + max(coarse_uncertainty, fine_uncertainty) + orbit.noise
        # At a fold, the parameter varies as the square of the multiplier's distance from 1.
        precision += (_BEST_PRECISION + error**2) * orbit.p
        multiplier = complex(orbit.multipliers[min(rank, len(orbit.growth) - 1)])
        if abs(multiplier.imag) > MULTIPLIER_NOISE:
            kind = "torus"
        elif multiplier.real < 0:
            kind = "period-doubling"
        elif turns:
            kind = "fold"
        else:  # two branches cross here, so the equations give no one tangent
            kind = "branch-point"
            orbit = replace(orbit, tangent=self._chord.on(orbit.vector.mesh))
        return s, ContinuationPoint(orbit, kind, float(precision), multiplier, multiplier_error)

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
            s, point = self._crossing(rank, turns)
            rank += 2 if point.kind == "torus" else 1
            # Symmetry can make a multiplier double, and its crossing counts once.
            same_kind = [position for position, other in found if other.kind == point.kind]
            if all(abs(s - position) >= _SAME_POSITION * self.length for position in same_kind):
                found.append((s, point))
        return sorted(found, key=lambda item: item[0])

    def at_parameter(self, p: float, low: float, high: float) -> ContinuationPoint:
        """The orbit between two positions whose parameter is exactly p."""
        s, _ = self.root(lambda orbit: orbit.p - p, low, high)
        orbit = self.at(s)
        vector = replace(orbit.vector, p=p)
        exact = self._problem.correct(vector, vector.parameter_axis())
        return ContinuationPoint(replace(exact, tangent=orbit.tangent))


def _crosses_at(first: Orbit, last: Orbit, side: int) -> bool:
    """Whether an odd number of multipliers cross at +1, or at −1, between two orbits."""
    outside = np.concatenate([orbit.multipliers[orbit.growth > 0] for orbit in (first, last)])
    return bool(np.count_nonzero(side * outside.real > 0) % 2)


def turns_without_fold(first: Orbit, last: Orbit) -> bool:
    """Whether the branch passes through a pitchfork from one side to the other."""
    return first.tangent.p * last.tangent.p < 0 and not _crosses_at(first, last, 1)


def is_simple(first: Orbit, last: Orbit) -> bool:
    """Whether at most one crossing accounts for all that differs between two orbits."""
    change = abs(first.n_unstable - last.n_unstable)
    real_crossings = [side for side in (1, -1) if _crosses_at(first, last, side)]
    return change <= 2 and len(real_crossings) == change % 2 and not turns_without_fold(first, last)


def _is_one_crossing(run: list[ContinuationPoint], error: float) -> bool:
    """Whether the crossings at the two ends of these points may be a single one."""
    first = run[0]
    last = run[-1]
    same_side = first.multiplier.real * last.multiplier.real > 0
    both_real_or_complex = (first.kind == "torus") == (last.kind == "torus")
    stays_on_circle = all(np.abs(point.orbit.growth).min() < error for point in run)
    is_close = np.ptp([point.orbit.p for point in run]) < _MAX_SPURIOUS_SPREAD * first.orbit.p
    return bool(same_side and both_real_or_complex and stays_on_circle and is_close)


def _merged(crossings: list[ContinuationPoint]) -> list[ContinuationPoint]:
    """The one crossing that an odd number amount to. An even number cancel."""
    if len(crossings) % 2 == 0:
        return []
    spread = np.ptp([crossing.orbit.p for crossing in crossings])
    precision = float(spread + max(crossing.precision for crossing in crossings))
    middle = crossings[len(crossings) // 2]
    folds = [crossing for crossing in crossings if crossing.kind == "fold"]
    kind = "fold" if len(folds) % 2 else middle.kind
    return [replace(middle, kind=kind, precision=precision)]


def without_spurious_crossings(points: list[ContinuationPoint]) -> list[ContinuationPoint]:
    """Merge the crossings between which a multiplier stays within its error of the unit circle.

    A kink in the equations makes the multipliers jump a little whenever it passes a collocation
    point, so that one crossing shows as several. Their spread becomes its precision.
    """
    crossings = [k for k, point in enumerate(points) if point.precision]
    error = _SPURIOUS_WITHIN * max((points[k].multiplier_error for k in crossings), default=0.0)
    groups: list[list[int]] = []
    for k in crossings:
        if groups and _is_one_crossing(points[groups[-1][-1] : k + 1], error):
            groups[-1].append(k)
        else:
            groups.append([k])
    points = list(points)
    for group in reversed(groups):
        if len(group) > 1:
            points[group[0] : group[-1] + 1] = _merged([points[k] for k in group])
    return points
