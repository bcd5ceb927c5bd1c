"""The linearisation at the fixed point: what a surrogate has to beat."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from romgen._model.definition import Definition, Remake
from romgen._model.model import Model, definition_of, derived_model, require_model
from romgen._numerics import NullSpace
from romgen._ode import SymbolicEquations
from romgen._support import interruptible


def linearize(model: Model) -> Model:
    """The model's linearisation at its fixed point.

    With the fixed point x₀ and the nominal input u₀, it is dx/dt = J (x − x₀) + B (u − u₀) and
    y = y₀ + C (x − x₀) + D (u − u₀). So x, u and y are actual values, not deviations.

    Parameters
    ----------
    model : Model
        The full model.

    Returns
    -------
    Model
        A linear model with the same inputs, range and band. It leaves out the states that
        conservation laws determine. A state that only accumulates keeps its rate at the fixed
        point, which need not be zero. Giving the linear model other parameter values linearises
        `model` again, with those values.

    Raises
    ------
    RomgenError
        If the model has no stable fixed point.

    Examples
    --------
    >>> import romgen
    >>> model = romgen.Model.from_function(lambda x, u: 1 + u - x**2, [2.0])
    >>> romgen.linearize(model).simulate([0, 20], u=3.0).y[-1].round(4)
    array([2.5])
    >>> model.simulate([0, 20], u=3.0).y[-1].round(4)
    array([2.])
    """
    require_model(model)
    linear = derived_model(model, _linearised(definition_of(model)))
    linear.name = f"{model.name}, linearised"
    return linear


def _with_exact_line(jacobian: sparse.csc_array, null: NullSpace | None) -> sparse.csc_array:
    """The Jacobian with w J = 0, so that its error cannot turn a line into a very slow mode."""
    if null is None:
        return jacobian
    n = jacobian.shape[0]
    left = np.pad(null.left, ((0, 0), (0, n - null.left.shape[1])))
    pivot_rows = sparse.eye_array(n, format="csc")[:, null.pivots]
    return jacobian - pivot_rows @ sparse.csc_array(left @ jacobian)


@interruptible()
def _linearised(full: Definition) -> Definition:
    equilibrium = full.equilibrium
    states = equilibrium.states.with_accumulating(np.flatnonzero(equilibrium.accumulating))
    equations = equilibrium.equations
    if equilibrium.accumulating.any():
        equations = states.restrict(full.equations, np.arange(len(full.outputs)))
    x0 = equilibrium.expand(equilibrium.x)[states.independent]
    u0 = equilibrium.u
    x = casadi.SX.sym("x", len(x0))
    u = casadi.SX.sym("u", len(u0))
    deviation = casadi.vertcat(x - casadi.DM(x0), u - casadi.DM(u0))

    def first_order(by_state: Any, by_input: Any) -> casadi.SX:
        matrix = sparse.csc_matrix(sparse.hstack([by_state, sparse.csc_array(by_input)]))
        return casadi.mtimes(casadi.DM(matrix.sorted_indices()), deviation)

    forces = equations.forces if equilibrium.null_space is None else equations
    jacobian = _with_exact_line(forces.jacobian(x0, u0), equilibrium.null_space)
    rates = np.where(equilibrium.growing[states.independent], forces.rhs_at(x0, u0), 0)
    rhs = casadi.DM(rates) + first_order(jacobian, forces.input_jacobian(x0[None], u0)[0])
    y0 = casadi.DM(equations.output(x0[None], u0)[0])
    output = y0 + first_order(*equations.output_jacobians(x0, u0))
    linear = SymbolicEquations(x, u, rhs, output)
    names = list(full.states)
    return Definition(
        name=full.name,
        equations=linear if forces is equations else equations.with_forces(linear),
        states={names[k]: value for k, value in zip(states.independent, x0, strict=True)},
        inputs=full.inputs,
        outputs=full.outputs,
        parameters=full.parameters,
        quantities=full.quantities,
        remake=partial(_linearised_again, full.remake),
        ignores_case=full.ignores_case,
        units=full.units,
        time_unit=full.time_unit,
    )


def _linearised_again(
    remake: Remake,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    parameters: Mapping[str, float],
) -> Definition:
    return _linearised(remake(inputs, outputs, parameters))
