"""The linearisation at the fixed point: what a surrogate has to beat."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import casadi
from scipy import sparse

from romgen._model.definition import Definition, Remake
from romgen._model.model import Model, definition_of, derived_model, require_model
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
        conservation laws determine, and the states and outputs that only accumulate. Giving it
        other parameter values linearises `model` again, with those values.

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


@interruptible()
def _linearised(full: Definition) -> Definition:
    equilibrium = full.equilibrium
    equations = equilibrium.equations
    x0 = equilibrium.x
    u0 = equilibrium.u
    x = casadi.SX.sym("x", len(x0))
    u = casadi.SX.sym("u", len(u0))
    deviation = casadi.vertcat(x - casadi.DM(x0), u - casadi.DM(u0))

    def first_order(by_state: Any, by_input: Any) -> casadi.SX:
        matrix = sparse.csc_matrix(sparse.hstack([by_state, sparse.csc_array(by_input)]))
        return casadi.mtimes(casadi.DM(matrix.sorted_indices()), deviation)

    rhs = first_order(equations.jacobian(x0, u0), equations.input_jacobian(x0[None], u0)[0])
    y0 = casadi.DM(equations.output(x0[None], u0)[0])
    output = y0 + first_order(*equations.output_jacobians(x0, u0))
    names = list(full.states)
    return Definition(
        name=full.name,
        equations=SymbolicEquations(x, u, rhs, output),
        states={names[k]: value for k, value in zip(equilibrium.independent, x0, strict=True)},
        inputs=full.inputs,
        outputs=[full.outputs[k] for k in equilibrium.outputs],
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
