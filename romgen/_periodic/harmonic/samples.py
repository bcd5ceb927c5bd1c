"""A periodic orbit, held by its states at evenly spaced phases."""

from dataclasses import dataclass, replace

import numpy as np

from romgen._numerics import at_phases, phases

SIZE, LOG_FREQUENCY = 0, 1  # the parameters: the input's size, and the logarithm of its frequency


@dataclass(frozen=True)
class Harmonic:
    """States at evenly spaced phases, less the fixed point, and the parameters; or their change."""

    x: np.ndarray  # (sample, state)
    p: np.ndarray  # (2,)
    cycles: int = 1  # of the input, in one period

    @property
    def frequency(self) -> float:
        """That of the input."""
        return float(np.exp(self.p[LOG_FREQUENCY]))

    @property
    def wave(self) -> np.ndarray:
        """sin θ at the samples."""
        return np.sin(self.cycles * phases(len(self.x)))

    def plus(self, factor: float, other: "Harmonic") -> "Harmonic":
        """self + factor · other, at the samples of self."""
        change = other.resampled(len(self.x)).x
        return replace(self, x=self.x + factor * change, p=self.p + factor * other.p)

    def times(self, factor: float) -> "Harmonic":
        """factor · self."""
        return replace(self, x=factor * self.x, p=factor * self.p)

    def dot(self, other: "Harmonic") -> float:
        """The mean over the samples of the states' products, plus the parameters' products."""
        return float(
            np.vdot(self.x, other.resampled(len(self.x)).x) / len(self.x) + self.p @ other.p
        )

    def resampled(self, count: int) -> "Harmonic":
        """The same functions at another number of samples."""
        return self if count == len(self.x) else replace(self, x=at_phases(self.x, phases(count)))

    def doubled(self) -> "Harmonic":
        """The same orbit, taken over two of its periods."""
        return Harmonic(at_phases(self.x, 2 * phases(2 * len(self.x) - 1)), self.p, 2 * self.cycles)

    def axis(self, parameter: int) -> "Harmonic":
        """The direction in which only one parameter grows."""
        return replace(self, x=np.zeros_like(self.x), p=np.eye(2)[parameter])
