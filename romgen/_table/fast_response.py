"""What the slow modes leave out of the linearisation's frequency response."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from romgen._manifold import Chart
from romgen._numerics import leading_rows
from romgen._runs import InputEnvelope

_DIRECTIONS = 6


@dataclass(frozen=True)
class FastResponse:
    """Responses to inputs of unit size, at zero frequency and across the band and beyond it."""

    frequencies: np.ndarray  # (frequency,)
    outputs: np.ndarray  # (frequency, output, input), with the direct feedthrough
    states: np.ndarray  # (frequency, direction, input): the leading directions of the scaled state


def fast_response(chart: Chart, envelope: InputEnvelope) -> FastResponse:
    """C (iω − J)⁻¹ (1 − V W) B + D."""
    equilibrium = chart.equilibrium
    (low, high) = envelope.band
    slowest = min(-chart.modes.eigenvalues[0].real / 4, high / 20)
    inside = np.linspace(low, high, 25) if low else np.geomspace(slowest, high, 25)
    frequencies = np.concatenate([[0], inside, high * np.geomspace(1.4, 20, 8)])
    forcing = (
        equilibrium.equations.input_jacobian(equilibrium.x[None], equilibrium.u)[0].T / chart.scale
    )
    fast = chart.fast_part(forcing).T.astype(complex)
    eye = sparse.eye_array(len(equilibrium.x))
    solves = [splu((1j * w * eye - chart.jacobian).tocsc()).solve(fast).T for w in frequencies]
    states = chart.fast_part(np.concatenate(solves))
    by_state, by_input = equilibrium.equations.output_jacobians(equilibrium.x, equilibrium.u)
    shape = len(frequencies), len(equilibrium.u), -1
    outputs = (by_state @ (states * chart.scale).T).T.reshape(shape).swapaxes(1, 2) + by_input
    leading = leading_rows(np.vstack([states.real, states.imag]), _DIRECTIONS, 1e-6)
    padded = np.vstack([leading, np.zeros((_DIRECTIONS - len(leading), len(equilibrium.x)))])
    return FastResponse(frequencies, outputs, (states @ padded.T).reshape(shape).swapaxes(1, 2))
