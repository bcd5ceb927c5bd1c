"""One periodic orbit, by collocation at evenly spaced phases and Newton's method.

    ω E dx/dθ = F(x, s (offset + sin θ))

The size s of the input and the logarithm of ω are the two parameters. The cost does not depend on
the damping, nor on how fast the modes outside the band are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from romgen._numerics import harmonics
from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.harmonic.linearised import Linearised
from romgen._periodic.harmonic.samples import SIZE, Harmonic
from romgen._periodic.system import ForcedSystem

SAMPLE_COUNTS = (9, 15, 21, 31, 45, 65)  # in one cycle of the input
RESOLVED = 2e-5  # of the orbit's size: the last two harmonics, whose square is about the error

_MAX_ITERATIONS = 7  # where more are needed, a shorter step is cheaper
_CONVERGED = 5e-5  # Newton's last change, relative to the orbit; the error is near its square
_NOISE = 1e-3  # rounding in a fine mesh can stop Newton's method this far from the solution
_SENSITIVITY_TAIL = 3e-3  # smaller harmonics do not change the sensitivity's first three digits
_SHARE_OF_MOTION = 0.03  # of the largest swing: the floor under each state's size


@dataclass(frozen=True)
class Balance:
    """The equations of a system's orbits."""

    system: ForcedSystem
    offset: float = 0.0  # of the sine's middle, in amplitudes

    def inputs(self, orbit: Harmonic) -> np.ndarray:
        """w at the samples."""
        return orbit.p[SIZE] * (self.offset + orbit.wave)

    def outputs(self, orbit: Harmonic) -> np.ndarray:
        """y at the samples."""
        return self.system.output(self.system.equilibrium + orbit.x, self.inputs(orbit))

    def sizes(self, orbit: Harmonic) -> np.ndarray:
        """A size for each state, such that the orbit has about unit length in these units."""
        scale = self.system.scale
        swing = np.abs(orbit.x).max(axis=0)
        motion = (swing / scale).max()
        if not motion:
            return scale
        sizes = swing + _SHARE_OF_MOTION * motion * scale
        return sizes * np.linalg.norm(orbit.x / sizes) / np.sqrt(len(orbit.x))

    def tails(self, orbit: Harmonic) -> np.ndarray:
        """For each harmonic, the larger of it and the one before, relative to the orbit."""
        lengths = np.linalg.norm(harmonics(orbit.x / self.sizes(orbit)), axis=1)
        return np.maximum(lengths, np.roll(lengths, 1))

    def thinned(
        self, orbit: Harmonic, counts: Sequence[int], tail: float = RESOLVED / 4
    ) -> Harmonic:
        """With the first of these numbers of samples that leaves out less than `tail`."""
        tails = self.tails(orbit)
        fewer = (count for count in counts if count < len(orbit.x))
        enough = (count for count in fewer if tails[count // 2 :].max() < tail)
        return orbit.resampled(next(enough, len(orbit.x)))

    def correct(self, guess: Harmonic, normal: Harmonic, free: int) -> tuple[Harmonic, Harmonic]:
        """The orbit on the plane through `guess`, and its branch's tangent, with normal · it = 1.

        `free` is the parameter that may change.
        """
        orbit = guess
        last_change = np.inf
        earlier = None
        for _ in range(_MAX_ITERATIONS):
            linear = Linearised(self, orbit, normal, free, earlier)
            step = linear.solve(linear.residual, 0.0)
            earlier = linear.reusable
            orbit = orbit.plus(1, step)
            length = np.linalg.norm(step.x / linear.sizes) / np.sqrt(len(step.x))
            change = max(length, abs(step.p[free]))
            if change < _CONVERGED or last_change / 2 < change < _NOISE:
                return orbit, linear.solve(np.zeros_like(orbit.x), 1.0)
            if not change < min(2 * last_change, 2):  # diverging, or NaN
                break
            last_change = change
        raise SolveFailed

    def linear_response(self, rest: Harmonic) -> Harmonic:
        """The slope of the orbit by the input's size, at the fixed point."""
        return Linearised(self, rest, rest.axis(SIZE), SIZE).solve(rest.x, 1.0)

    def sensitivity(self, orbit: Harmonic) -> float:
        """The orbit's relative change for a relative change of the input. It is large at a fold."""
        orbit = self.thinned(orbit, range(SAMPLE_COUNTS[0], len(orbit.x), 2), _SENSITIVITY_TAIL)
        linear = Linearised(self, orbit, orbit.axis(SIZE), SIZE)
        try:
            change = linear.solve(np.zeros_like(orbit.x), orbit.p[SIZE])
        except SolveFailed:
            return np.inf
        return float(np.linalg.norm(change.x / linear.sizes) / np.sqrt(len(orbit.x)))
