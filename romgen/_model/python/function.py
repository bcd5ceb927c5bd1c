"""A model from a Python function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from romgen._model.model import Model
from romgen._model.python.checks import agree, check_jacobian, check_value
from romgen._model.python.pickling import PicklableFunction
from romgen._model.python.tracing import trace_function
from romgen._ode import Equations, Function, NumericEquations, SymbolicEquations, value_at
from romgen._support import name_list, named_numbers, require_known
from surrogates import RomgenError
from surrogates._internal import real_array


@dataclass(frozen=True)
class FunctionSource:
    """f(x, u), or f(x, u, p) if there are parameters, and the names of its arguments' entries."""

    function: Callable[..., Any]
    name: str
    states: dict[str, float]
    ports: dict[str, float]  # the entries of u, with their nominal values
    inputs: list[str]  # ports or parameters
    outputs: list[str]
    parameters: dict[str, float] | None = None
    fixed: dict[str, Any] = field(default_factory=dict)  # the rest of p: arrays, counts, text
    jacobian: Callable[..., Any] | None = None
    observe: Callable[..., Any] | None = None  # takes the arguments of f, and gives the `signals`
    signals: Sequence[str] = ()
    traceable: bool = True
    traced: casadi.Function | None = None  # f for these inputs and values, once it is known

    @property
    def values(self) -> dict[str, float]:
        """Whatever can be an input."""
        return (self.parameters or {}) | self.ports

    def model(
        self,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> Model:
        """The model after these further choices; None leaves one as it is."""
        source = self._changed(inputs, outputs, named_numbers(parameters or {}, "parameters"))
        values = source.values
        nominal = {name: values[name] for name in source.inputs}
        equations = source._equations(nominal)
        traced = equations.field if isinstance(equations, SymbolicEquations) else None
        return Model(
            equations,
            name=source.name,
            states=source.states,
            inputs=nominal,
            outputs=source.outputs,
            parameters=values,
            remake=replace(source, traced=traced).model,
        )

    def with_whole_numbers(self, given: Mapping[str, Any]) -> "FunctionSource":
        """The source with each integer that f cannot take as a float, such as a count, fixed."""
        whole = {n: v for n, v in given.items() if isinstance(v, Integral) and n in self.values}
        floats = self.parameters and {name: float(v) for name, v in self.parameters.items()}
        x = np.array(list(self.states.values()))
        u = np.array(list(self.ports.values()))

        def runs(kept: Mapping[str, Any]) -> bool:
            p = {**self.fixed, **(floats or {}), **kept}
            return not np.isnan(value_at(lambda x, u: self.function(x, u, p), x, u, len(x))).all()

        if not floats or not whole or runs({}) or not runs(whole):
            return replace(self, parameters=floats)
        counts = {n: v for n, v in whole.items() if not runs(whole | {n: float(v)})}
        floats = {name: value for name, value in floats.items() if name not in counts}
        return replace(self, parameters=floats, fixed=self.fixed | counts)

    def _changed(
        self, inputs: Sequence[str] | None, outputs: Sequence[str] | None, given: dict[str, float]
    ) -> "FunctionSource":
        inputs = self.inputs if inputs is None else name_list(inputs, "inputs")
        outputs = self.outputs if outputs is None else name_list(outputs, "outputs")
        for name in self.fixed.keys() & {*inputs, *given}:
            raise RomgenError(
                f"The parameter {name!r} is not a real number that can vary, so it cannot be an "
                "input or be given a value here. Change it where the model is made."
            )
        require_known(given, self.values | self.states, "parameter")
        require_known(inputs, self.values, "input")
        require_known(outputs, dict.fromkeys(self.signals) | self.states | self.values, "output")
        if not outputs:
            raise RomgenError("The list of outputs is empty. Name one, or leave it out for all.")

        def updated(table: dict[str, float]) -> dict[str, float]:
            return {name: given.get(name, value) for name, value in table.items()}

        return replace(
            self,
            states=updated(self.states),
            ports=updated(self.ports),
            parameters=self.parameters and updated(self.parameters),
            inputs=inputs,
            outputs=outputs,
            traced=self.traced if inputs == self.inputs and not given else None,
        )

    def _bind(self, function: Callable[..., Any]) -> Function:
        """`function` as a function of the state and of the inputs."""
        if self.parameters is None and self.inputs == list(self.ports):
            return function
        p = None if self.parameters is None else self.fixed | self.parameters
        return partial(_call_with_inputs, function, self.inputs, self.ports, p)

    def _selection(self, observed: Sequence[str]) -> tuple[sparse.csc_array, np.ndarray]:
        """The outputs as a matrix on (x, u, the observed signals), and a constant."""
        names = [*self.states, *self.inputs, *observed]
        values = self.values
        position = {name: k for k, name in enumerate(names)}
        rows = [row for row, name in enumerate(self.outputs) if name in position]
        columns = [position[self.outputs[row]] for row in rows]
        shape = (len(self.outputs), len(names))
        constant = np.array([0 if n in position else values[n] for n in self.outputs], float)
        return sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=shape), constant

    def _equations(self, nominal: dict[str, float]) -> Equations:
        x = np.array(list(self.states.values()))
        u = np.array(list(nominal.values()))
        function = self._bind(self.function)
        observe = None
        observed = list[str]()
        check_value(function, x, u, list(self.states), "right-hand side")
        if self.observe is not None and set(self.signals).intersection(self.outputs):
            observe = self._bind(self.observe)
            observed = list(self.signals)
            check_value(observe, x, u, observed, "output function")
        selection, constant = self._selection(observed)
        numeric = partial(NumericEquations, function, x, u, selection, constant, observe=observe)
        if self.traceable:
            state = casadi.SX.sym("x", len(x))
            inputs = casadi.SX.sym("u", len(u))
            rhs = (
                self.traced(state, inputs)
                if self.traced
                else trace_function(function, state, inputs, len(x))
            )
            signals = (
                casadi.SX(0, 1)
                if observe is None
                else trace_function(observe, state, inputs, len(observed))
            )
            if rhs is not None and signals is not None:
                chosen = casadi.DM(sparse.csc_matrix(selection))
                output = casadi.mtimes(chosen, casadi.vertcat(state, inputs, signals))
                symbolic = SymbolicEquations(state, inputs, rhs, output + casadi.DM(constant))
                if agree(symbolic, numeric(), x, u):
                    return symbolic
        if self.jacobian is None:
            return numeric()
        jacobian = self._bind(self.jacobian)
        check_jacobian(jacobian, numeric(), x, u)
        return numeric(jacobian)


def _call_with_inputs(
    function: Callable[..., Any],
    inputs: list[str],
    ports: dict[str, float],
    parameters: dict[str, Any] | None,
    x: Any,
    u: Any,
) -> Any:
    """Each input goes to the port, or the parameter, of its name."""
    given = dict(zip(inputs, u, strict=True))
    if inputs != list(ports):
        u = np.array([given.get(name, value) for name, value in ports.items()], dtype=u.dtype)
    if parameters is None:
        return function(x, u)
    return function(x, u, {name: given.get(name, value) for name, value in parameters.items()})


def _is_number(value: Any) -> bool:
    is_scalar = isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0)
    return is_scalar and not isinstance(value, bool)


def function_model(
    function: Callable[..., Any],
    initial_state: Any,
    inputs: Sequence[str] | Mapping[str, float],
    states: Sequence[str] | None,
    outputs: Sequence[str] | None,
    parameters: Mapping[str, Any] | None,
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
    if not isinstance(parameters, Mapping | None):
        raise RomgenError(f"parameters is a {type(parameters).__name__}. Give {{name: value}}.")
    given = parameters or {}
    fixed = {key: value for key, value in given.items() if not _is_number(value)}
    values = named_numbers({key: given[key] for key in given if key not in fixed}, "parameters")
    if not isinstance(inputs, Mapping):
        listed = name_list(() if inputs is None else inputs, "inputs")
        inputs = {port: values.get(port, 0.0) for port in listed}
    ports = named_numbers(inputs, "inputs")
    name_list([*names, *(values | ports)], "states, inputs and parameters")
    source = FunctionSource(
        PicklableFunction(function),
        name=name or getattr(function, "__name__", "model").strip("<>"),
        states=dict(zip(names, x.tolist(), strict=True)),
        ports=ports,
        inputs=list(ports),
        outputs=names,
        parameters=None if parameters is None else {k: ports.get(k, v) for k, v in values.items()},
        fixed=fixed,
        jacobian=None if jacobian is None else PicklableFunction(jacobian),
    )
    return source.with_whole_numbers(given).model(outputs=outputs)
