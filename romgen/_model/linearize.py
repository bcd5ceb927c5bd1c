"""The linearisation at the fixed point: what a surrogate has to beat."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi
from scipy import sparse

from romgen._model.model import Model
from romgen._ode.symbolic import SymbolicEquations


def linearize(model: Model) -> Model:
    """The model dx/dt = J (x − x₀) + B (u − u₀), on the independent states, in actual values."""
    rest, equations = model._rest, model._rest.equations
    x, u = casadi.SX.sym("x", len(rest.x)), casadi.SX.sym("u", len(rest.u))

    def linear(by_state: Any, by_input: Any) -> casadi.SX:
        matrix = sparse.csc_matrix(sparse.hstack([by_state, sparse.csc_array(by_input)]))
        offset = casadi.vertcat(x - casadi.DM(rest.x), u - casadi.DM(rest.u))
        return casadi.mtimes(casadi.DM(matrix.sorted_indices()), offset)

    def remake(
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        parameters: Mapping[str, float] | None,
    ) -> Model:
        return linearize(model._remake(inputs, outputs, parameters))

    at_rest = rest.x[None], rest.u
    rhs = linear(equations.jacobian(rest.x, rest.u), equations.input_jacobian(*at_rest)[0])
    output = casadi.DM(equations.output(*at_rest)[0])
    output += linear(*equations.output_jacobians(rest.x, rest.u))
    result = Model(
        SymbolicEquations(x, u, rhs, output),
        name=f"{model.name}, linearised",
        states={model.state_names[k]: value for k, value in zip(rest.keep, rest.x, strict=True)},
        inputs=dict(zip(model.input_names, rest.u, strict=True)),
        outputs=[model.output_names[k] for k in rest.outputs],
        parameters=model.parameters,
        remake=remake,
    )
    result.input_range, result.band = model.input_range, model.band
    return result
