"""Newton's method for g(z) = 0, to the last digit, so that its result can be differenced."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_MAX_ITERATIONS = 100  # on an exponential, each one comes back by only one e-fold
NEGLIGIBLE = 1e-4  # of a variable's size: below it, the variable counts as zero
CONVERGED = 1e-10  # a relative step after which the error is below rounding
ROUNDING = 1e-7  # a relative step that may be all rounding error, if it improves nothing
SOLVED = 1e-6  # a residual over the size of its terms, above which a small step shows no root
ZERO = 1e-13  # of a variable's size: what rounding may leave of a root at zero
MIN_DAMPING = 1e-12  # of a step; an exponential can overshoot by nearly so much
_DIFFERENCE_STEP = 1e-7  # relative; near the square root of the rounding error


@dataclass(frozen=True)
class Constraints:
    """g as a function of z alone, with its Jacobian if that is known. NaN marks its domain."""

    residual: Callable[[np.ndarray], np.ndarray]
    size: np.ndarray  # of each variable
    exact_jacobian: Callable[[np.ndarray], np.ndarray] | None = None

    def scale(self, z: np.ndarray) -> np.ndarray:
        """What a change of each variable is measured against."""
        return np.abs(z) + NEGLIGIBLE * self.size

    def jacobian(self, z: np.ndarray, value: np.ndarray) -> np.ndarray:
        """∂g/∂z, where g(z) is `value`."""
        if self.exact_jacobian is not None:
            return self.exact_jacobian(z)
        steps = np.diag(_DIFFERENCE_STEP * (self.scale(z) + np.sqrt(NEGLIGIBLE) * self.size))
        changes = [self.residual(z + step) - value for step in steps]
        return np.transpose(changes) / steps.diagonal()

    @np.errstate(all="ignore")
    def solve(self, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """A root and the Jacobian there, or None.

        A step is shortened until the next one would be smaller, which needs no scale for g.
        """
        z = guess
        value = self.residual(z)
        jacobian = self.jacobian(z, value)
        first_terms = np.abs(jacobian) @ self.size
        for _ in range(_MAX_ITERATIONS):
            try:
                inverse = np.linalg.inv(jacobian)
            except np.linalg.LinAlgError:
                return None
            step = inverse @ value
            has_converged = (np.abs(step) <= CONVERGED * self.scale(z)).all()
            if has_converged or (improved := self._damped(z, step, inverse)) is None:
                break
            z, value = improved
            jacobian = self.jacobian(z, value)
        # An infinite slope makes the step small where the residual is not.
        terms = np.abs(jacobian) @ np.abs(z) + first_terms
        is_root = self._is_rounding(z, step) and (np.abs(value) <= SOLVED * terms).all()
        return (self._with_exact_zeros(z - step), jacobian) if is_root else None

    def _with_exact_zeros(self, z: np.ndarray) -> np.ndarray:
        """Zero where that is as good a root. Otherwise a fixed point at zero would not be one."""
        rounded = np.where(np.abs(z) < ZERO * self.size, 0.0, z)
        if (rounded == z).all():
            return z
        return rounded if (np.abs(self.residual(rounded)) <= np.abs(self.residual(z))).all() else z

    def _is_rounding(self, z: np.ndarray, step: np.ndarray) -> bool:
        return bool((np.abs(step) <= ROUNDING * (np.abs(z) + self.size)).all())

    def _damped(
        self, z: np.ndarray, step: np.ndarray, inverse: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The next z and its residual, or None if no part of the step is an improvement."""
        scale = self.scale(z)
        length = np.abs(step / scale).max()
        damping = 1.0
        while damping >= MIN_DAMPING and np.isfinite(length):
            trial = z - damping * step
            value = self.residual(trial)
            if np.abs(inverse @ value / scale).max() < length:
                return trial, value
            if self._is_rounding(z, step):
                break
            damping /= 2
        return None
