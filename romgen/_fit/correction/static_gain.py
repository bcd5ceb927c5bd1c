"""The steady response to a small constant input, which a surrogate matches exactly."""

from dataclasses import dataclass

import numpy as np

from romgen._fit.correction.terms import SparseEquations, degrees

_MATCHED = 1e-9  # of the gain: a smaller misfit is not worth a term


@dataclass(frozen=True)
class SteadyState:
    """The linearisation's steady state for each input. Integrators are left out of it."""

    points: np.ndarray  # (input, variable)
    compliance: np.ndarray  # (state, state): −A⁻¹, the steady state for a push on each rate
    output_slopes: np.ndarray  # (output, variable)

    @classmethod
    def of(cls, equations: SparseEquations) -> "SteadyState | None":
        """None if the linearisation is not stable."""
        layout = equations.layout
        n = layout.n_states
        dynamic = slice(layout.n_dynamic)
        slopes = equations.polynomial.slopes_at_zero()
        if not (np.linalg.eigvals(slopes[dynamic, dynamic]).real < 0).all():
            return None
        compliance = np.zeros((n, n))
        compliance[dynamic, dynamic] = -np.linalg.inv(slopes[dynamic, dynamic])
        states = compliance @ slopes[:n, n:]
        return cls(np.hstack([states.T, np.eye(layout.n_inputs)]), compliance, slopes[n:])

    @property
    def gain(self) -> np.ndarray:
        """(output, input)."""
        return self.output_slopes @ self.points.T

    def features(self, powers: np.ndarray) -> np.ndarray:
        """The terms' first-order values: (input, term). A fitted term in q alone is never used."""
        return self.points @ (powers.T * (degrees(powers) == 1))


def with_exact_gain(equations: SparseEquations, gain: np.ndarray | None) -> SparseEquations:
    """The least change to the outputs' linear terms that gives this gain, (output, input)."""
    steady = None if gain is None else SteadyState.of(equations)
    if gain is None or steady is None:
        return equations
    layout = equations.layout
    inputs = np.eye(layout.n_inputs, layout.n_variables, layout.n_states, dtype=int)
    is_input = (equations.powers[:, None] == inputs).all(axis=2).any(axis=1)
    equations = equations.among(np.vstack([equations.powers[~is_input], inputs]))
    weights = equations.weights.copy()
    features = steady.features(equations.powers)
    for output in np.flatnonzero(~layout.accumulating_outputs):
        row = weights[layout.n_states + output]
        misfit = gain[output] - steady.gain[output]
        own = features * (row != 0)
        change = np.linalg.lstsq(own, misfit, rcond=1e-3)[0] * (row != 0)
        misfit -= own @ change
        row += change
        row[-len(inputs) :] += np.where(
            np.abs(misfit) > _MATCHED * np.abs(gain[output]).max(), misfit, 0
        )
    return equations.keeping(weights != 0, weights)
