"""A model from a Python function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from romgen.models._equations import Equations
from romgen.models._model import Model
from romgen.models._names import name_list, named_numbers, require_known
from romgen.models._numeric import Function, NumericEquations
from romgen.models._symbolic import SymbolicEquations
from romgen.models._tracing import traces
from surrogates import RomgenError
from surrogates._signals import real_array


@dataclass(frozen=True)
class FunctionSource:
    """f(x, u), or f(x, u, p) if there are parameters, and the names of its arguments' entries."""

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    name: str
    states: dict[str, float]
    ports: dict[str, float]  # the entries of u, with their nominal values
    parameters: dict[str, float] | None
    outputs: list[str]

    @property
    def values(self) -> dict[str, float]:
        """Whatever can be an input."""
        return (self.parameters or {}) | self.ports

    def changed(
        self, outputs: Sequence[str] | None, parameters: Mapping[str, float] | None
    ) -> "FunctionSource":
        """The same function with other outputs, or other values."""
        overrides = named_numbers(parameters or {}, "parameters")
        require_known(overrides, self.values, "parameter")
        values = self.values | overrides
        return replace(
            self,
            ports={name: values[name] for name in self.ports},
            parameters=self.parameters and {name: values[name] for name in self.parameters},
            outputs=self.outputs if outputs is None else name_list(outputs, "outputs"),
        )

    def model(self, inputs: Sequence[str] | None = None) -> Model:
        """The model whose inputs are these ports or parameters; by default the ports."""
        inputs = list(self.ports) if inputs is None else name_list(inputs, "inputs")
        require_known(inputs, self.values, "input")
        require_known(self.outputs, self.states | self.values, "output")
        if not self.outputs:
            raise RomgenError("The list of outputs is empty. Name one, or leave it out for all.")
        nominal = {name: self.values[name] for name in inputs}
        return Model(
            self._equations(nominal),
            name=self.name,
            states=self.states,
            inputs=nominal,
            outputs=self.outputs,
            parameters=self.values,
            remake=lambda inputs, outputs, values: self.changed(outputs, values).model(inputs),
        )

    def _bind(self, function: Callable[..., Any], inputs: list[str]) -> Function:
        """`function` as a function of the state and of these inputs."""
        if inputs == list(self.ports) and not set(inputs) & set(self.parameters or ()):
            extra = () if self.parameters is None else (dict(self.parameters),)
            return lambda x, u: function(x, u, *extra)

        def bound(x: Any, u: Any) -> Any:
            values = self.values | dict(zip(inputs, u, strict=True))
            ports = np.array([values[name] for name in self.ports], dtype=u.dtype)
            if self.parameters is None:
                return function(x, ports)
            return function(x, ports, {name: values[name] for name in self.parameters})

        return bound

    def _equations(self, nominal: dict[str, float]) -> Equations:
        x, u = np.array(list(self.states.values())), np.array(list(nominal.values()))
        function = self._bind(self.function, list(nominal))
        _check_value(function, x, u, list(self.states))
        position = {name: k for k, name in enumerate([*self.states, *nominal])}
        rows = [row for row, name in enumerate(self.outputs) if name in position]
        columns = [position[self.outputs[row]] for row in rows]
        shape = (len(self.outputs), len(x) + len(u))
        selection = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=shape)
        constant = np.array([0 if n in position else self.values[n] for n in self.outputs], float)
        numeric = NumericEquations(function, x, u, selection, constant)

        state, inputs = casadi.SX.sym("x", len(x)), casadi.SX.sym("u", len(u))
        chosen = casadi.DM(sparse.csc_matrix(selection))
        output = casadi.mtimes(chosen, casadi.vertcat(state, inputs)) + casadi.DM(constant)
        for rhs in traces(function, state, inputs):
            symbolic = SymbolicEquations(state, inputs, rhs, output)
            if _agree(symbolic, numeric, x, u):
                return symbolic
        if self.jacobian is None:
            return numeric
        jacobian = self._bind(self.jacobian, list(nominal))
        _check_jacobian(jacobian, numeric, x, u)
        return NumericEquations(function, x, u, selection, constant, jacobian)


def _check_value(function: Function, x: np.ndarray, u: np.ndarray, names: list[str]) -> None:
    try:
        with np.errstate(all="ignore"):
            value = np.asarray(function(x.copy(), u.copy()))
            if np.iscomplexobj(value):
                raise TypeError("its value is complex")
            value = value.astype(float).ravel()
    except Exception as error:
        raise RomgenError(
            f"The right-hand side failed at the initial state ({type(error).__name__}: {error}). "
            f"It is called as f(x, u), or f(x, u, p) with parameters, where x has {len(x)} "
            f"entries and u has {len(u)}, and must return {len(x)} real numbers."
        ) from error
    if value.size != len(x):
        raise RomgenError(
            f"The right-hand side has length {value.size}, but there are {len(x)} states. "
            "Return one derivative for each entry of the initial state."
        )
    if not np.isfinite(value).all():
        name = names[int(np.argmin(np.isfinite(value)))]
        raise RomgenError(
            f"The right-hand side gives NaN or infinity for {name} at the initial state. "
            "Start from a state where the equations are defined, or correct them."
        )


def _agree(traced: Equations, original: NumericEquations, x: np.ndarray, u: np.ndarray) -> bool:
    """Whether a trace gives the function's values at points around x."""
    random = np.random.default_rng(0)
    spread = np.array([0, 1, 10, 50, 100])[:, None]
    states = x + spread * original.typical * random.uniform(-0.9, 1, (len(spread), len(x)))
    inputs = u + 0.1 * np.where(u == 0, 1, u) * random.uniform(-1, 1, (len(spread), len(u)))
    expected, found = original.rhs(states, inputs), traced.rhs(states, inputs)
    defined = np.isfinite(expected)
    size = np.abs(np.where(defined, expected, 0)).max(axis=0)
    return bool(np.all((np.abs(found - expected) <= 1e-9 * size)[defined]))


def _check_jacobian(
    jacobian: Function, numeric: NumericEquations, x: np.ndarray, u: np.ndarray
) -> None:
    point = x + 10 * numeric.typical * np.random.default_rng(0).uniform(0, 1, len(x))
    expected = numeric.jacobian(point, u)
    try:
        mismatch = abs(sparse.csc_array(jacobian(point, u)) - expected).sum(axis=1)
    except Exception as error:
        raise RomgenError(
            f"The Jacobian failed ({type(error).__name__}: {error}). It takes the arguments of "
            f"the right-hand side and returns a {len(x)} by {len(x)} matrix."
        ) from error
    wrong = mismatch > 1e-3 * abs(expected).sum(axis=1) + 1e-9 * abs(expected).max()
    if wrong.any():
        raise RomgenError(
            f"Row {np.argmax(wrong)} of the Jacobian disagrees with finite differences of the "
            "right-hand side. Correct it, or leave `jacobian` out."
        )


def function_model(
    function: Callable[..., Any],
    initial_state: Any,
    inputs: Sequence[str] | Mapping[str, float],
    states: Sequence[str] | None,
    outputs: Sequence[str] | None,
    parameters: Mapping[str, float] | None,
    jacobian: Callable[..., Any] | None,
    name: str | None,
) -> Model:
    """See `Model.from_function`."""
    x = np.atleast_1d(real_array(initial_state, "initial_state"))
    if x.ndim != 1 or not x.size:
        raise RomgenError(f"initial_state has shape {x.shape}. Give a vector, one entry a state.")
    names = [f"x{k + 1}" for k in range(len(x))] if states is None else name_list(states, "states")
    if len(names) != len(x):
        raise RomgenError(
            f"There are {len(names)} state names for {len(x)} initial values. Give one for each."
        )
    values = None if parameters is None else named_numbers(parameters, "parameters")
    if not isinstance(inputs, Mapping):
        inputs = {port: (values or {}).get(port, 0.0) for port in name_list(inputs or (), "inputs")}
    ports = named_numbers(inputs, "inputs")
    name_list([*names, *((values or {}) | ports)], "states, inputs and parameters")
    title = name or getattr(function, "__name__", "model").strip("<>")
    outputs = names if outputs is None else name_list(outputs, "outputs")
    initial = dict(zip(names, x.tolist(), strict=True))
    return FunctionSource(function, jacobian, title, initial, ports, values, outputs).model()
