"""A Python function with the names of its arguments' entries, and the equations that it gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from romgen._model.algebraic import without_algebraic
from romgen._model.definition import Definition
from romgen._model.python.checks import check_jacobian, check_value, trace_agrees
from romgen._model.python.signature import ExplicitTimeError
from romgen._model.tracing import UntraceableError, trace_function
from romgen._ode import Equations, Function, NumericEquations, SymbolicEquations, value_at
from romgen._support import interruptible, require_known
from surrogates import RomgenError

_FINITE_DIFFERENCES = (
    "Derivatives are taken by finite differences, because {obstacle}. A build then takes several "
    "times as long, and power series stop at order 10. For exact derivatives, use only NumPy and "
    "math there."
)


@dataclass(frozen=True)
class FunctionSource:
    """f(x, u), or f(x, u, p) if there are parameters.

    A port is an entry of the argument u. The model's inputs may be any ports or parameters.
    For a DAE, the function is (f, g), and its argument x is the states and then the `algebraic`
    variables, which are the last of `states`.
    """

    function: Callable[..., Any]
    name: str
    states: dict[str, float]  # with their initial values
    ports: dict[str, float]  # with their nominal values
    inputs: list[str]
    outputs: list[str]
    default_ports: frozenset[str] = frozenset()  # those that are zero for want of a value
    parameters: dict[str, float] | None = None
    fixed: dict[str, Any] = field(default_factory=dict)  # the rest of p: arrays, counts, text
    jacobian: Callable[..., Any] | None = None
    observe: Callable[..., Any] | None = None  # takes the arguments of f, and gives the `signals`
    signals: Sequence[str] = ()
    algebraic: Sequence[str] = ()
    with_mass: Callable[[Equations], Equations] | None = None  # if f gives forces, not rates
    traced: casadi.Function | None = None  # f for these inputs and values, once it is known

    @property
    def values(self) -> dict[str, float]:
        """Whatever can be an input."""
        return (self.parameters or {}) | self.ports

    @interruptible()
    def definition(
        self,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> Definition:
        """The model after these further choices; None leaves one as it is."""
        source = self._with_choices(inputs, outputs, parameters or {})
        values = source.values
        nominal = {name: values[name] for name in source.inputs}
        equations, notices = source._equations(nominal)
        traced = equations.field if isinstance(equations, SymbolicEquations) else None
        if source.with_mass is not None:
            equations = source.with_mass(equations)
        states = dict(source.states)
        if source.algebraic:
            guess = np.array([states.pop(name) for name in source.algebraic])
            x = np.array(list(states.values()))
            u = np.array(list(nominal.values()))
            equations = without_algebraic(equations, x, guess, u, source.algebraic)
        return Definition(
            name=source.name,
            equations=equations,
            states=states,
            inputs=nominal,
            outputs=source.outputs,
            parameters=values,
            quantities=frozenset([*source.states, *values, *source.signals]),
            remake=replace(source, traced=traced).definition,
            notices=notices,
            default_inputs=source.default_ports.intersection(nominal),
        )

    def with_counts_fixed(self, given: Mapping[str, Any]) -> "FunctionSource":
        """The source with its parameters as floats, but for the integers that f needs as such."""
        integers = {
            name: value
            for name, value in given.items()
            if isinstance(value, Integral) and name in self.values
        }
        floats = self.parameters and {name: float(v) for name, v in self.parameters.items()}
        x = np.array(list(self.states.values()))
        u = np.array(list(self.ports.values()))

        def runs_with(kept: Mapping[str, Any]) -> bool:
            p = {**self.fixed, **(floats or {}), **kept}
            value = value_at(lambda x, u: self.function(x, u, p), x, u, len(x))
            return not np.isnan(value).all()

        if not floats or not integers or runs_with({}) or not runs_with(integers):
            return replace(self, parameters=floats)
        counts = {
            name: value
            for name, value in integers.items()
            if not runs_with(integers | {name: float(value)})
        }
        floats = {name: value for name, value in floats.items() if name not in counts}
        return replace(self, parameters=floats, fixed=self.fixed | counts)

    def _with_choices(
        self,
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        given: Mapping[str, float],
    ) -> "FunctionSource":
        inputs = self.inputs if inputs is None else list(inputs)
        outputs = self.outputs if outputs is None else list(outputs)
        for name in [*inputs, *given]:
            if name in self.fixed:
                raise RomgenError(
                    f"The parameter {name!r} is not a real number that can vary, so it cannot be "
                    "an input or be given a value here. Change it where the model is made."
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
            default_ports=self.default_ports.difference(given),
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
        """S and c, where the outputs are S (x, u, the observed signals) + c."""
        names = [*self.states, *self.inputs, *observed]
        position = {name: k for k, name in enumerate(names)}
        rows = [row for row, name in enumerate(self.outputs) if name in position]
        columns = [position[self.outputs[row]] for row in rows]
        shape = (len(self.outputs), len(names))
        selection = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=shape)
        values = self.values
        constant = [0.0 if name in position else values[name] for name in self.outputs]
        return selection, np.array(constant, dtype=float)

    def _equations(self, nominal: dict[str, float]) -> tuple[Equations, tuple[str, ...]]:
        """Symbolic equations if the trace is faithful, and else numeric ones, with any notice."""
        x = np.array(list(self.states.values()))
        u = np.array(list(nominal.values()))
        function = self._bind(self.function)
        check_value(function, x, u, list(self.states), "right-hand side")
        observe = None
        observed: list[str] = []
        if self.observe is not None and set(self.signals).intersection(self.outputs):
            observe = self._bind(self.observe)
            observed = list(self.signals)
            check_value(observe, x, u, observed, "output function")
        selection, constant = self._selection(observed)
        numeric = partial(NumericEquations, function, x, u, selection, constant, observe=observe)

        obstacle = "the function's value on symbols differs from its value on numbers"
        try:
            symbolic = self._trace(function, observe, selection, constant)
            if trace_agrees(symbolic, numeric(), x, u):
                return symbolic, ()
        except UntraceableError as error:
            if isinstance(error.__cause__, ExplicitTimeError):  # on a branch away from the start
                raise error.__cause__ from None
            obstacle = str(error)
        if self.jacobian is None:
            return numeric(), (_FINITE_DIFFERENCES.format(obstacle=obstacle),)
        jacobian = self._bind(self.jacobian)
        check_jacobian(jacobian, numeric(), x, u)
        return numeric(jacobian), ()

    def _trace(
        self,
        function: Function,
        observe: Function | None,
        selection: sparse.csc_array,
        constant: np.ndarray,
    ) -> SymbolicEquations:
        x = casadi.SX.sym("x", len(self.states))
        u = casadi.SX.sym("u", len(self.inputs))
        rhs = self.traced(x, u) if self.traced else trace_function(function, x, u, x.numel())
        signals = casadi.SX(0, 1)
        if observe is not None:
            signals = trace_function(observe, x, u, len(self.signals))
        matrix = casadi.DM(sparse.csc_matrix(selection))
        output = casadi.mtimes(matrix, casadi.vertcat(x, u, signals)) + casadi.DM(constant)
        return SymbolicEquations(x, u, rhs, output)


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
