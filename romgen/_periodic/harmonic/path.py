"""Following a branch of orbits in one parameter, by pseudo-arclength continuation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.harmonic.balance import RESOLVED, SAMPLE_COUNTS, Balance
from romgen._periodic.harmonic.samples import LOG_FREQUENCY, Harmonic
from romgen._support import check_deadline

# A step is measured against the orbit's own size, so the steps shrink towards a resonance.
_FIRST_STEP = 0.1
_MAX_STEP = 0.3
_MIN_STEP = 1e-4
_RANGE_LENGTH = 2.5  # of the parameter's whole range, in the same measure
_MAX_TURN = 0.45  # radians in one step; after a sharper turn the corrector may be on another branch
_KINKED_STEP = 0.01  # a turn that a step this short does not resolve is a kink in the equations
_CORNER_STEP = 0.002  # and a step that fails at this length may be at a corner
_MAX_STEPS = 600
_TO_POLE = 0.7  # of the distance to a mode's frequency, which no step passes: it may show little
_STAGE = "Following the frequency response"


@dataclass(frozen=True)
class Path:
    """Orbits along a branch, with its tangent at each."""

    orbits: list[Harmonic]
    tangents: list[Harmonic]
    lengths: list[float]  # from each orbit to the next, in units of the tangents
    is_whole: bool  # it went on to an end of the range, or to the branch that it was born from

    def between(self, index: int, share: float) -> Harmonic:
        """The orbit this far from one to the next, by cubic interpolation."""
        count = max(len(orbit.x) for orbit in self.orbits[index : index + 2])
        first = self.orbits[index].resampled(count)
        chord = self.orbits[index + 1].resampled(count).plus(-1, first)
        length = self.lengths[index]
        rest = 1 - share
        return (
            first.plus(share**2 * (1 + 2 * rest), chord)
            .plus(length * share * rest**2, self.tangents[index])
            .plus(-length * share**2 * rest, self.tangents[index + 1])
        )


@dataclass(frozen=True)
class Continuation:
    """The orbits along the parameter `free`, between two values of it."""

    balance: Balance
    free: int
    low: float
    high: float

    def _normalised(self, direction: Harmonic, at: Harmonic) -> tuple[Harmonic, Harmonic]:
        """The direction at unit length near an orbit, and the normal that measures along it."""
        x = direction.x / self.balance.sizes(at) ** 2 * at.x.any()
        normal = replace(
            direction, x=x, p=direction.p * (_RANGE_LENGTH / (self.high - self.low)) ** 2
        )
        length = np.sqrt(normal.dot(direction))
        return direction.times(1 / length), normal.times(1 / length)

    def _longest_step(self, orbit: Harmonic, tangent: Harmonic) -> float:
        if not tangent.p[LOG_FREQUENCY]:
            return _MAX_STEP
        poles = self.balance.system.eigenvalues
        distance = np.abs(1j * orbit.frequency - poles).min() / orbit.frequency
        return min(_MAX_STEP, _TO_POLE * distance / abs(tangent.p[LOG_FREQUENCY]))

    def _sample_counts(self, orbit: Harmonic) -> list[int]:
        """A kink does not show in the harmonics until a sample has passed it."""
        counts = SAMPLE_COUNTS[-1:] if self.balance.system.has_kinks else SAMPLE_COUNTS
        return [orbit.cycles * (count - 1) + 1 for count in counts]

    def resolved(self, guess: Harmonic, normal: Harmonic) -> tuple[Harmonic, Harmonic]:
        """`Balance.correct`, with as many samples as the orbit needs, up to the most."""
        guess = guess.resampled(max(len(guess.x), self._sample_counts(guess)[0]))
        while True:
            guess, tangent = self.balance.correct(guess, normal, self.free)
            more = [count for count in self._sample_counts(guess) if count > len(guess.x)]
            if not more or self.balance.tails(guess)[-1] <= RESOLVED:
                return guess, tangent
            guess = guess.resampled(more[0])

    def _step(self, orbit: Harmonic, tangent: Harmonic, length: float) -> tuple[Harmonic, Harmonic]:
        """The next orbit and its tangent. No step passes an end of the range."""
        guess = self.balance.thinned(orbit, self._sample_counts(orbit)).plus(length, tangent)
        normal = self._normalised(tangent, orbit)[1]
        if self.low < guess.p[self.free] < self.high:
            following, direction = self.resolved(guess, normal)
            if self.low < following.p[self.free] < self.high:
                return following, direction
            guess = following
        end = np.clip(guess.p[self.free], self.low, self.high)
        chord = guess.plus(-1, orbit)
        guess = guess.plus((end - guess.p[self.free]) / chord.p[self.free], chord)
        guess.p[self.free] = end
        return self.resolved(guess, guess.axis(self.free).times(np.sign(chord.p[self.free])))

    def follow(
        self,
        start: Harmonic,
        tangent: Harmonic,
        has_ended: Callable[[Harmonic, Harmonic], bool] | None = None,
    ) -> Path:
        """The branch from an orbit, until it leaves the range, stalls, or `has_ended` in a step."""
        orbits = [start]
        tangents = [self._normalised(tangent, start)[0]]
        lengths: list[float] = []
        length = _FIRST_STEP
        for _ in range(_MAX_STEPS):
            check_deadline(_STAGE)
            orbit = orbits[-1]
            tangent = tangents[-1]
            if length < _CORNER_STEP and tangent.x.any():
                # At a kink the parameter may turn back at once, while the states go on.
                tangent = self._normalised(replace(tangent, p=np.zeros(2)), orbit)[0]
            length = min(length, self._longest_step(orbit, tangent))
            try:
                following, direction = self._step(orbit, tangent, length)
                normal = self._normalised(tangent, orbit)[1]
                chord = following.plus(-1, orbit)
                cosine = min(normal.dot(self._normalised(d, orbit)[0]) for d in (direction, chord))
            except SolveFailed:
                cosine = -1.0
            turn = np.arccos(np.clip(cosine, -1, 1))
            if not (turn <= _MAX_TURN or (length < _KINKED_STEP and cosine > 0)):
                length /= 2.5
                if length < _MIN_STEP:
                    break
                continue
            if has_ended is not None and has_ended(orbit, following):
                return Path(orbits, tangents, lengths, is_whole=True)
            orbits.append(following)
            tangents.append(self._normalised(direction, following)[0])
            lengths.append(self._normalised(chord, orbit.plus(0.5, chord))[1].dot(chord))
            if following.p[self.free] in (self.low, self.high):
                return Path(orbits, tangents, lengths, is_whole=True)
            length = max(
                length * min(2, 0.7 * _MAX_TURN / (turn + 1e-9)), min(length, _KINKED_STEP)
            )
        return Path(orbits, tangents, lengths, is_whole=False)
