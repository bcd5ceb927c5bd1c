"""A surrogate as CasADi functions. They are polynomials, and so are smooth everywhere."""

from typing import Any

import numpy as np

from surrogates._adapters.optional import optional_library
from surrogates._bends import bend_value
from surrogates._parts import Parts
from surrogates._polynomial import Polynomial

_MAX_SCALAR_PRODUCTS = 50_000  # a larger matrix product stays one operation of the graph


def _symbolic_terms(polynomial: Polynomial, variables: list[Any]) -> list[Any]:
    """The polynomial's program, run on scalar symbols."""
    program = polynomial.program
    slots = [1.0, *variables]
    for x, c, degree in zip(variables, polynomial.centre.tolist(), program.degrees, strict=False):
        twice = 2 * (x - c)
        shifted = [0.0, x]
        origin = [1.0, -c]
        for _ in range(degree - 1):
            shifted.append(twice * shifted[-1] + 2 * origin[-1] * x - shifted[-2])
            origin.append(-2 * c * origin[-1] - origin[-2])
        slots += shifted[2:]
    for variable, constants in zip(program.bent.tolist(), program.bends.tolist(), strict=True):
        slots.append(bend_value(constants, slots[variable]))
    for left, right in program.factors.tolist():
        slots.append(slots[left] * slots[right])
    return [slots[slot] for slot in program.slots.tolist()]


def _sparse_matrix(matrix: np.ndarray) -> Any:
    """The matrix without its zeros. It keeps its shape even if that is empty."""
    casadi = optional_library("casadi")
    rows, columns = np.nonzero(matrix)
    values = casadi.DM(matrix[rows, columns].astype(float))
    return casadi.DM.triplet(rows.tolist(), columns.tolist(), values, *matrix.shape)


def _polynomial_function(
    parts: Parts, polynomial: Polynomial, offset: np.ndarray, name: str, result: str
) -> Any:
    """The function (state, u) ↦ offset + polynomial(state, w)."""
    casadi = optional_library("casadi")
    sizes = {"state": parts.dynamics.n_states, "u": len(parts.nominal)}
    arguments = [casadi.SX.sym(*item) for item in sizes.items()]
    state, u = arguments
    w = (u - casadi.DM(parts.nominal)) / casadi.DM(parts.input_scale)
    variables = casadi.vertsplit(state) + casadi.vertsplit(w)
    terms = casadi.vertcat(casadi.SX(0, 1), *_symbolic_terms(polynomial, variables))
    if np.count_nonzero(polynomial.coefficients) > _MAX_SCALAR_PRODUCTS:
        inner = casadi.Function("terms", arguments, [terms])
        arguments = [casadi.MX.sym(*item) for item in sizes.items()]
        terms = inner(*arguments)
    value = casadi.DM(offset) + _sparse_matrix(polynomial.coefficients) @ terms
    return casadi.Function(name, arguments, [casadi.densify(value)], list(sizes), [result])


def casadi_rates(parts: Parts) -> Any:
    """d(state)/dt, as a function of (state, u)."""
    rates = parts.dynamics.rates
    return _polynomial_function(parts, rates, np.zeros(len(rates)), "dynamics", "derivative")


def casadi_functions(parts: Parts) -> tuple[Any, Any]:
    """d(state)/dt and y, as functions of (state, u)."""
    output = _polynomial_function(parts, parts.dynamics.readout, parts.rest_output, "output", "y")
    return casadi_rates(parts), output


def casadi_constraint(matrix: np.ndarray, bound: np.ndarray) -> Any:
    """The function state ↦ matrix · state − bound."""
    casadi = optional_library("casadi")
    state = casadi.SX.sym("state", matrix.shape[1])
    excess = _sparse_matrix(matrix) @ state - _sparse_matrix(bound[:, None])
    return casadi.Function("region", [state], [excess], ["state"], ["excess"])
