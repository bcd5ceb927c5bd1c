"""A surrogate as CasADi functions. They are polynomials, and so are smooth everywhere."""

import math
from typing import Any

import numpy as np

from surrogates._adapters.optional import optional_library
from surrogates._expansion import ChebyshevExpansion, graded_powers
from surrogates._parts import Parts

_MAX_SCALAR_PRODUCTS = 50_000  # a larger matrix product stays one operation of the graph


def _symbolic_features(expansion: ChebyshevExpansion, q: list[Any], v: list[Any]) -> list[Any]:
    """`ChebyshevExpansion.features` on scalar symbols."""
    degree = int(expansion.degrees.max())
    axes = []
    for x, c in zip(q, expansion.centre.tolist(), strict=True):
        shifted = [0.0, x]
        origin = [1.0, -c]
        for _ in range(degree - 1):
            shifted.append(2 * (x - c) * shifted[-1] + 2 * origin[-1] * x - shifted[-2])
            origin.append(-2 * c * origin[-1] - origin[-2])
        axes.append([1.0, *shifted[1:]])
    basis = [
        math.prod(axis[n] for axis, n in zip(axes, powers, strict=True))
        for powers in graded_powers(len(q), degree).tolist()
    ]
    features = []
    for powers, size in zip(expansion.monomials.tolist(), expansion.sizes.tolist(), strict=True):
        weight = math.prod(drive**n for drive, n in zip(v, powers, strict=True) if n)
        features += [weight * term for term in basis[:size]]
    return features


def casadi_functions(parts: Parts) -> tuple[Any, Any]:
    """d(state)/dt and y, as functions of (state, u)."""
    casadi = optional_library("casadi")
    dynamics = parts.dynamics
    d = parts.dimension
    sizes = {"state": dynamics.n_states, "u": len(parts.nominal)}
    state, u = (casadi.SX.sym(*item) for item in sizes.items())
    w = (u - casadi.DM(parts.nominal)) / casadi.DM(parts.input_scale)
    q = casadi.vertsplit(state)[:d]
    v = casadi.vertsplit(w) + casadi.vertsplit(state)[d:]

    def affine(name: str, result: str, offset: np.ndarray, matrix: np.ndarray, terms: Any) -> Any:
        arguments = [state, u]
        vector = casadi.SX(casadi.vertcat(*terms))
        if np.count_nonzero(matrix) > _MAX_SCALAR_PRODUCTS:
            inner = casadi.Function("terms", arguments, [vector])
            arguments = [casadi.MX.sym(*item) for item in sizes.items()]
            vector = inner(*arguments)
        value = casadi.DM(offset) + casadi.sparsify(casadi.DM(matrix)) @ vector
        return casadi.Function(name, arguments, [casadi.densify(value)], list(sizes), [result])

    flow = _symbolic_features(dynamics.flow, q, v)
    rates = np.zeros((sizes["state"], len(flow) + len(v)))
    rates[:d, : len(flow)] = dynamics.flow.coefficients
    rates[d:, len(flow) :] = dynamics.lag_rates
    readout = _symbolic_features(dynamics.readout, q, v)
    return (
        affine("dynamics", "derivative", np.zeros(len(rates)), rates, flow + v),
        affine("output", "y", parts.rest_output, dynamics.readout.coefficients, readout),
    )


def casadi_constraint(matrix: np.ndarray, bound: np.ndarray) -> Any:
    """The function state ↦ matrix · state − bound."""
    casadi = optional_library("casadi")
    state = casadi.SX.sym("state", matrix.shape[1])
    excess = casadi.sparsify(casadi.DM(matrix)) @ state - casadi.DM(bound)
    return casadi.Function("region", [state], [excess], ["state"], ["excess"])
