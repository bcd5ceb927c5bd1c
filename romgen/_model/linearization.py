"""The linearisation at the fixed point: what a surrogate has to beat."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi
from scipy import sparse

from romgen._model.model import Model, equilibrium_of, remake_model
from romgen._ode import SymbolicEquations


def linearize(model: Model) -> Model:
    """The model dx/dt = J (x − x₀) + B (u − u₀), on the independent states, in actual values."""
    equilibrium = equilibrium_of(model)
    equations = equilibrium_of(model).equations
    x = casadi.SX.sym("x", len(equilibrium.x))
    u = casadi.SX.sym("u", len(equilibrium.u))

    def linear(by_state: Any, by_input: Any) -> casadi.SX:
        matrix = sparse.csc_matrix(sparse.hstack([by_state, sparse.csc_array(by_input)]))
        offset = casadi.vertcat(x - casadi.DM(equilibrium.x), u - casadi.DM(equilibrium.u))
        return casadi.mtimes(casadi.DM(matrix.sorted_indices()), offset)

    def remake(
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        parameters: Mapping[str, float] | None,
    ) -> Model:
        return linearize(remake_model(model, inputs, outputs, parameters))

    at_rest = equilibrium.x[None], equilibrium.u
    rhs = linear(
        equations.jacobian(equilibrium.x, equilibrium.u), equations.input_jacobian(*at_rest)[0]
    )
    output = casadi.DM(equations.output(*at_rest)[0])
    output += linear(*equations.output_jacobians(equilibrium.x, equilibrium.u))
    result = Model(
        SymbolicEquations(x, u, rhs, output),
        name=f"{model.name}, linearised",
        states={
            model.state_names[k]: value
            for k, value in zip(equilibrium.independent, equilibrium.x, strict=True)
        },
        inputs=dict(zip(model.input_names, equilibrium.u, strict=True)),
        outputs=[model.output_names[k] for k in equilibrium.outputs],
        parameters=model.parameters,
        remake=remake,
    )
    result.input_range = model.input_range
    result.band = model.band
    return result
