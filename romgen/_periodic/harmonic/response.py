"""The frequency response across a band, with its overhanging parts and its subharmonics."""

from dataclasses import dataclass

import numpy as np

from romgen._numerics import Spectrum, at_phases, phases
from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.harmonic.balance import SAMPLE_COUNTS, Balance
from romgen._periodic.harmonic.parametric import born_branches
from romgen._periodic.harmonic.path import Continuation, Path
from romgen._periodic.harmonic.samples import LOG_FREQUENCY, SIZE, Harmonic

_FIRST_SIZES = 4.0 ** -np.arange(12)  # of the input: the first that acts linearly starts a branch
_LINEAR = 0.1  # of the orbit: how far it may be from the linearisation's
_SAME_ORBIT = 1e-2  # of each state's swing
_SUBDIVISIONS = 12  # of a step, which places a fold or a peak to a few parts in 100,000
_FINE_SAMPLES = 256  # in one period, at which an output's extremes are sought


@dataclass(frozen=True)
class ResponseCurve:
    """One branch, finely sampled: the frequency, and each output's extremes in a period."""

    frequency: np.ndarray  # (point,)
    maximum: np.ndarray  # (point, output)
    minimum: np.ndarray
    cycles: int

    @property
    def solved(self) -> np.ndarray:
        """The points that are the branch's own orbits. The others are interpolated."""
        return np.arange(0, len(self.frequency), _SUBDIVISIONS)

    @property
    def swing(self) -> np.ndarray:
        """Half the distance between each output's extremes."""
        return (self.maximum - self.minimum) / 2

    @property
    def folds(self) -> np.ndarray:
        """The frequencies at which the branch turns back."""
        rises = np.diff(self.frequency) > 0
        return self.frequency[1:-1][rises[1:] != rises[:-1]]


@dataclass(frozen=True)
class FrequencyResponse:
    """The branches of orbits under sines of one size."""

    balance: Balance
    paths: list[Path]
    is_whole: bool  # every branch was followed to its end

    @property
    def orbits(self) -> list[Harmonic]:
        """Those of all the branches."""
        return [orbit for path in self.paths for orbit in path.orbits]

    def curves(self, outputs: list[int]) -> list[ResponseCurve]:
        """The branches, as these outputs show them."""
        return [self._curve(path, outputs) for path in self.paths]

    def _curve(self, path: Path, outputs: list[int]) -> ResponseCurve:
        steps = range(len(path.lengths))
        shares = np.arange(_SUBDIVISIONS) / _SUBDIVISIONS
        orbits = [*(path.between(k, share) for k in steps for share in shares), path.orbits[-1]]
        extremes = []
        for orbit in orbits:
            y = at_phases(self.balance.outputs(orbit)[:, outputs], phases(_FINE_SAMPLES))
            extremes.append([y.max(axis=0), y.min(axis=0)])
        frequency = np.array([orbit.frequency for orbit in orbits])
        maximum, minimum = np.swapaxes(extremes, 0, 1)
        return ResponseCurve(frequency, maximum, minimum, orbits[0].cycles)


def _rising(continuation: Continuation, frequency: float) -> Path:
    """The orbits at one frequency, from a small input to the full one."""
    balance = continuation.balance
    states = np.zeros((SAMPLE_COUNTS[0], len(balance.system.equilibrium)))
    rest = Harmonic(states, np.array([0.0, np.log(frequency)]))
    slope = balance.linear_response(rest)
    if not slope.x.any():  # the input acts parametrically, if at all
        return continuation.follow(rest, slope)
    for size in continuation.high * _FIRST_SIZES:
        guess = rest.plus(size, slope)
        try:
            orbit, tangent = continuation.resolved(guess, guess.axis(SIZE))
        except SolveFailed:
            continue
        distance = np.abs(orbit.plus(-1, guess).x).max(axis=0) / balance.sizes(orbit)
        if np.linalg.norm(distance) > _LINEAR:
            continue
        if size == continuation.high:
            return Path([orbit], [tangent], [], is_whole=True)
        return continuation.follow(orbit, tangent)
    raise SolveFailed


def _is_an_end(balance: Balance, orbit: Harmonic, paths: list[Path]) -> bool:
    """Whether a branch begins or ends at this orbit, or at its mirror image."""
    for end in (path.orbits[k] for path in paths for k in (0, -1)):
        if end.cycles == orbit.cycles and np.array_equal(end.p, orbit.p):
            difference = (end.x.std(axis=0) - orbit.x.std(axis=0)) / balance.sizes(orbit)
            if np.linalg.norm(difference) < _SAME_ORBIT:
                return True
    return False


@np.errstate(all="ignore")
def frequency_response(
    balance: Balance, size: float, band: tuple[float, float], spectrum: Spectrum
) -> FrequencyResponse:
    """Raise the input at each end of the band, and follow the orbits inwards from there."""
    raising = Continuation(balance, SIZE, 0.0, size)
    sweeping = Continuation(balance, LOG_FREQUENCY, *np.log(band))
    paths: list[Path] = []
    is_whole = True
    for frequency, inwards in zip(band, (1, -1), strict=True):
        try:
            rising = _rising(raising, frequency)
            for path in [rising, *born_branches(raising, rising, spectrum)]:
                top = path.orbits[-1]
                is_whole &= path.is_whole
                if top.p[SIZE] != size or _is_an_end(balance, top, paths):
                    continue
                inward = top.axis(LOG_FREQUENCY).times(inwards)
                paths.append(sweeping.follow(*sweeping.resolved(top, inward)))
                if path is rising:
                    paths += born_branches(sweeping, paths[-1], spectrum)
        except SolveFailed:
            is_whole = False
    return FrequencyResponse(balance, paths, is_whole and all(path.is_whole for path in paths))
