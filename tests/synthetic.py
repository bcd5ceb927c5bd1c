"""Surrogates written down from known polynomial equations, with no build."""

import numpy as np

from surrogates import Surrogate
from surrogates._expansion import ChebyshevExpansion
from surrogates._parts import Dynamics, IsostableMap, Parts, Region, StateMap


def expansion(function, centre, monomials, degrees):
    """The expansion that equals function(q, v), which must lie in its span."""
    random = np.random.default_rng(0)
    monomials = np.array(monomials, dtype=np.int64).reshape(len(degrees), -1)
    q = random.uniform(-1, 1, (800, len(centre)))
    v = random.uniform(-1, 1, (800, monomials.shape[1]))
    features = ChebyshevExpansion(centre, monomials, np.array(degrees), np.zeros((0, 0))).features(
        q, v
    )
    coefficients = np.linalg.lstsq(features, function(q, v))[0].T
    coefficients[np.abs(coefficients) < 1e-12] = 0
    return ChebyshevExpansion(
        centre, monomials, np.array(degrees), np.ascontiguousarray(coefficients)
    )


def synthetic(eigenvalues=(-0.2 + 1j,), n_inputs=1, name="toy", inputs=None, outputs=("a", "b")):
    """Modes that are linear without input, with ψ = q, one lag, and two outputs.

    Each input has the nominal value 2 and the range 1.5 to 2.5.
    """
    eigenvalues = np.array(eigenvalues, dtype=complex)
    d = len(eigenvalues) + np.count_nonzero(eigenvalues.imag)
    modes = len(eigenvalues)
    centre = np.linspace(0.1, -0.05, d)
    eye = np.eye(n_inputs + 1, dtype=int)
    gain = 0.06 * np.cos(np.arange(d * n_inputs)).reshape(d, n_inputs)
    modal = np.zeros((modes, d), dtype=complex)
    axis = 0
    for mode, value in enumerate(eigenvalues):
        width = 2 if value.imag else 1
        modal[mode, axis : axis + width] = [1, 1j][:width]
        axis += width
    linear = (modal.conj().T @ (eigenvalues[:, None] * modal)).real

    def plain_flow(q, v):
        return q @ linear.T + (1 + 0.3 * q[:, :1]) * (v[:, :n_inputs] @ gain.T)

    def flow(q, v):
        return plain_flow(q, v) + 0.05 * q[:, :1] * v[:, -1:] + 0.02 * v[:, :1] * v[:, -1:]

    def manifold(q, v):
        return np.column_stack([q[:, 0] + 0.2 * q[:, -1] ** 3, q[:, -1] - 0.5 * q[:, 0] ** 2])

    def readout(q, v):
        return manifold(q, v) + np.column_stack([0.1 * v[:, -1], 0.05 * v[:, 0] * (1 + q[:, 0])])

    def of_chart(function, degree):
        return expansion(lambda q, v: function(q), centre, [], [degree])

    terms = [0 * eye[0], *eye, eye[0] + eye[-1]], [3] + [1] * (n_inputs + 1) + [0]
    plain_terms = [0 * eye[0, :-1], *eye[:-1, :-1]], [3] + [1] * n_inputs
    parts = Parts(
        name=name,
        input_names=tuple(inputs or [f"u{k + 1}" for k in range(n_inputs)]),
        output_names=tuple(outputs),
        notices=(),
        nominal=np.full(n_inputs, 2.0),
        input_range=np.tile([1.5, 2.5], (n_inputs, 1)),
        band=np.array([0.0, 2.0]),
        rest_output=np.array([10.0, -1.0]),
        decay_rates=eigenvalues.real.copy(),
        frequencies=eigenvalues.imag.copy(),
        fastest_rate=3.0,
        expected_error=0.001,
        plain_error=0.1,
        region=Region(np.vstack([np.diag(1 / (1 + centre)), np.diag(-1 / (1 - centre))])),
        dynamics=Dynamics(
            expansion(flow, centre, *terms),
            expansion(readout, centre, *terms),
            np.array([[-3.0]]),
            np.full((1, n_inputs), 3.0 / n_inputs),
        ),
        plain=Dynamics(
            expansion(plain_flow, centre, *plain_terms),
            expansion(manifold, centre, *plain_terms),
            np.zeros((0, 0)),
            np.zeros((0, n_inputs)),
        ),
        isostables=IsostableMap(
            of_chart(lambda q: np.hstack([q @ modal.real.T, q @ modal.imag.T]), 1),
            np.vstack([np.zeros(d), 0.8 * np.eye(d)]),
            0.0,
        ),
        state_map=StateMap(
            np.ones(d + 1),
            of_chart(lambda q: np.column_stack([q, q[:, 0] ** 2]), 2),
            of_chart(lambda q: np.tile(np.eye(d, d + 1).ravel(), (len(q), 1)), 0),
        ),
    )
    return Surrogate(parts)
