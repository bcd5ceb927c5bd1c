"""The full model."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from romgen._equilibrium import Equilibrium
from romgen._model.definition import Definition
from romgen._model.edits import Editor, Edits
from romgen._model.python.function import DEFAULT_INPUTS, function_definition
from romgen._model.python.mechanical import mechanical_definition
from romgen._numerics import Spectrum
from romgen._ode import Equations, run_model
from romgen._support import Units, name_list, named_values
from surrogates import Response
from surrogates._internal import ArgumentError, check_flag, check_times, labelled_array, real_number

_MIN_TOLERANCE = 1e-14  # a relative tolerance below this is within a few dozen rounding errors


class Model:
    """An autonomous ODE with inputs and outputs: dx/dt = F(x, u), y = G(x, u).

    Make one with `romgen.load_model`, `Model.from_function`, `Model.from_dae` or
    `Model.from_mechanical`.

    The names and values can be edited, by assignment or in place, and the fixed point is then
    found again. An edit that cannot take effect raises `RomgenError` and is undone: at once for an
    assignment, and at the model's next use for a change in place.

    Parameters
    ----------
    definition : Definition
        The equations with their names and values. It is internal, and the functions above make it.

    Attributes
    ----------
    name : str
        The name that a surrogate of the model and its files take.
    band : tuple of float or None
        The frequencies (low, high) that `romgen.build` uses unless it is given others, in radians
        per time unit.

    Examples
    --------
    >>> import romgen
    >>> model = romgen.Model.from_function(
    ...     lambda x, u, p: 1 + u - p["k"] * x, [0.0], parameters={"k": 2.0}
    ... )
    >>> model.fixed_point.round(6)
    array([0.5])
    >>> model.parameters["k"] = 4.0
    >>> model.fixed_point.round(6)
    array([0.25])
    """

    def __init__(self, definition: Definition) -> None:
        self.name = definition.name
        self.band: tuple[float, float] | None = None
        self._input_range: dict[str, tuple[float, float]] | None = None
        self._editor = Editor(Edits(definition))

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any] | Any,
        initial_state: Any,
        inputs: Sequence[str] | Mapping[str, float] = DEFAULT_INPUTS,
        states: Sequence[str] | None = None,
        outputs: Sequence[str] | Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        jacobian: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> "Model":
        """The model dx/dt = f(x, u), from a Python function, CasADi or SymPy.

        Parameters
        ----------
        f : callable, casadi.Function or SymPy matrix
            `f(x, u)`, or `f(x, u, p)` with `parameters`. It returns n_states numbers. x and u are
            vectors, and p maps names to values. A single input may be written as `u` or `u[0]`.
            A first argument called `t` is the time, as in `f(t, x, u)`, and must not be used.
            For a CasADi function, p is the vector of the parameters in their order. In a SymPy
            matrix, each symbol is the state, input or parameter of its name.
        initial_state : array_like or dict, shape (n_states,)
            Where the search for the fixed point starts. It also sets any conserved totals.
            Labelled values are matched to `states` by name.
        inputs : sequence of str or dict, optional
            The entries of u, as `{name: nominal value}` or as names alone. A name alone has the
            value of the parameter of that name, or else zero. A build moves such a zero to the
            middle of an input range that excludes it.
        states : sequence of str, optional
            The states' names. By default they are the keys of `initial_state`, if it is a
            dictionary, and otherwise x1, x2 and so on.
        outputs : sequence of str or dict, optional
            Names of states, inputs or parameters. By default, every state. In a dictionary, each
            name has a function that gives one number, in any of the forms of f. It need not take
            p. With None for its function, a name is that of a state, an input or a parameter.
        parameters : dict, optional
            The argument p. A number can later be made an input. Anything else is passed on as is.
        jacobian : callable, optional
            Takes the arguments of f and returns ∂f/∂x, dense or sparse, of shape
            (n_states, n_states). It is used only if f cannot be traced symbolically.
        name : str, optional
            By default, the function's name.

        Returns
        -------
        Model

        Raises
        ------
        RomgenError
            If f uses time, has no input, or does not give the same n_states finite numbers on
            each call at the initial state, or if `jacobian` disagrees with f.

        Examples
        --------
        >>> import romgen
        >>> def tanks(x, u):
        ...     return [u - 0.5 * x[0], 0.5 * x[0] - 0.25 * x[1]]
        >>> model = romgen.Model.from_function(tanks, {"upper": 1, "lower": 1}, {"pump": 2.0})
        >>> model.state_names, model.fixed_point.round(6)
        (['upper', 'lower'], array([4., 8.]))
        >>> outputs = {"total": lambda x, u: x[0] + x[1], "x1": None}
        >>> model = romgen.Model.from_function(tanks, [1, 1], {"pump": 2.0}, outputs=outputs)
        >>> model.simulate([0]).y.round(6)
        array([[12.,  4.]])
        """
        return cls(
            function_definition(
                f, initial_state, inputs, states, outputs, parameters, name, jacobian=jacobian
            )
        )

    @classmethod
    def from_dae(
        cls,
        f: Callable[..., Any] | Any,
        g: Callable[..., Any] | Any,
        initial_state: Any,
        initial_algebraic: Any,
        inputs: Sequence[str] | Mapping[str, float] = DEFAULT_INPUTS,
        *,
        states: Sequence[str] | None = None,
        algebraic: Sequence[str] | None = None,
        outputs: Sequence[str] | Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> "Model":
        """The model dx/dt = f(x, z, u), 0 = g(x, z, u): a semi-explicit DAE of index 1.

        g = 0 is solved for the algebraic variables z wherever f is evaluated, so the model's state
        is x alone.

        Parameters
        ----------
        f, g : callable, casadi.Function or SymPy matrix
            In any of the forms that `Model.from_function` takes, with z between x and u. f gives
            n_states numbers, and g one for each algebraic variable. ∂g/∂z must be regular.
        initial_state : array_like or dict, shape (n_states,)
            Where the search for the fixed point starts.
        initial_algebraic : array_like or dict, shape (n_algebraic,)
            A guess of z at the initial state. Where g = 0 has several solutions, it chooses one.
        inputs, states, parameters, name : optional
            As for `Model.from_function`.
        algebraic : sequence of str, optional
            The algebraic variables' names. By default they are the keys of `initial_algebraic`, if
            it is a dictionary, and otherwise z1, z2 and so on.
        outputs : sequence of str or dict, optional
            As for `Model.from_function`. Algebraic variables can be named, and a function takes
            (x, z, u). By default, every state.

        Returns
        -------
        Model

        Raises
        ------
        RomgenError
            If g does not determine z, so that the index is above 1, or no z that satisfies it is
            found from the guess.

        Examples
        --------
        >>> import romgen
        >>> model = romgen.Model.from_dae(
        ...     lambda x, z, u: u - z, lambda x, z, u: z + z**3 - x,
        ...     {"level": 1.0}, {"flow": 0.5}, {"pump": 2.0}, outputs=["level", "flow"],
        ... )
        >>> model.simulate([0]).y.round(6)
        array([[10.,  2.]])
        """
        constraints = g, initial_algebraic, algebraic
        return cls(
            function_definition(
                f, initial_state, inputs, states, outputs, parameters, name, constraints=constraints
            )
        )

    @classmethod
    def from_mechanical(
        cls,
        mass: Any,
        damping: Any,
        stiffness: Any,
        force: Callable[[np.ndarray, np.ndarray], Any] | None = None,
        *,
        load: Any,
        inputs: Sequence[str] | Mapping[str, float] | None = None,
        outputs: Sequence[str] | None = None,
        name: str = "mechanical",
    ) -> "Model":
        """The model M x″ + C x′ + K x + force(x, x′) = load · u.

        The states are the displacements x1 … xn, then the velocities v1 … vn. They start at zero.

        Parameters
        ----------
        mass, damping, stiffness : array_like, sparse matrix or path, shape (n, n)
            M, C and K. A vector stands for a diagonal, and a number for a multiple of the identity.
            Labelled matrices are matched by their labels, in the order of the first that has any.
            A path names a Matrix Market file (.mtx), or a MATLAB file as "model.mat:K". There the
            name may be left out if it is M, C or K, or if the file has one matrix.
        force : callable, optional
            The nonlinear force, `force(x, v)`, which returns n numbers.
        load : array_like, sparse matrix or path, shape (n,) or (n, n_inputs)
            The force that a unit of each input applies.
        inputs : sequence of str or dict, optional
            The inputs' names, or `{name: nominal value}`. By default they are u, or u1, u2 and so
            on, with nominal value zero.
        outputs : sequence of str, optional
            Names of states or inputs. By default, every state.
        name : str, optional
            The model's name.

        Returns
        -------
        Model

        Raises
        ------
        RomgenError
            If a file cannot be read, the shapes or the labels disagree, M is singular, or `force`
            fails at zero.

        Examples
        --------
        >>> import romgen
        >>> duffing = romgen.Model.from_mechanical(1, 0.2, 1.01, lambda x, v: x**3, load=1)
        >>> duffing.state_names, duffing.eigenvalues.round(6)
        (['x1', 'v1'], array([-0.1+1.j, -0.1-1.j]))
        """
        return cls(
            mechanical_definition(mass, damping, stiffness, force, load, inputs, outputs, name)
        )

    @property
    def state_names(self) -> list[str]:
        """The states' names. An edit renames the states."""
        return self._editor.attributes.state_names

    @state_names.setter
    def state_names(self, names: Any) -> None:
        self._editor.assign("state_names", name_list(names, "states"))

    @property
    def input_names(self) -> list[str]:
        """The inputs' names. An edit renames the inputs; `romgen.load_model` chooses others."""
        return self._editor.attributes.input_names

    @input_names.setter
    def input_names(self, names: Any) -> None:
        self._editor.assign("input_names", name_list(names, "inputs"))

    @property
    def output_names(self) -> list[str]:
        """The outputs' names. An edit renames the outputs; `romgen.load_model` chooses others."""
        return self._editor.attributes.output_names

    @output_names.setter
    def output_names(self, names: Any) -> None:
        self._editor.assign("output_names", name_list(names, "outputs"))

    @property
    def initial_state(self) -> np.ndarray:
        """Where the search for the fixed point starts, shape (n_states,)."""
        self._editor.update()
        return self._editor.attributes.initial_state

    @initial_state.setter
    def initial_state(self, values: Any) -> None:
        vector = _vector(values, self.state_names, "initial_state", "states")
        self._editor.assign("initial_state", vector)

    @property
    def nominal_input(self) -> np.ndarray:
        """The inputs' values at the fixed point, shape (n_inputs,)."""
        self._editor.update()
        return self._editor.attributes.nominal_input

    @nominal_input.setter
    def nominal_input(self, values: Any) -> None:
        vector = _vector(values, self.input_names, "nominal_input", "inputs")
        self._editor.assign("nominal_input", vector)
        # A zero that the user assigns is no longer a default.
        chosen = dict(zip(self.input_names, vector.tolist(), strict=True))
        self._editor.adopt(self._editor.update().with_values({}, chosen))

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each quantity that can be an input, the present inputs included.

        An edit changes the equations. Assigning a dictionary changes the values that it names, and
        keeps the others.
        """
        self._editor.update()
        return self._editor.attributes.parameters

    @parameters.setter
    def parameters(self, values: Any) -> None:
        self._editor.assign("parameters", self.parameters | named_values(values, "parameters"))

    @property
    def input_range(self) -> dict[str, tuple[float, float]] | None:
        """The ranges that `romgen.build` uses unless it is given others.

        It is `{name: (low, high)}` for a built-in model, and otherwise None until it is set.
        Assigning one pair (low, high) gives that range to every input.
        """
        return self._input_range

    @input_range.setter
    def input_range(self, ranges: Any) -> None:
        if ranges is not None and not isinstance(ranges, Mapping):
            ranges = dict.fromkeys(self.input_names, ranges)
        self._input_range = ranges

    @property
    def units(self) -> Units:
        """The units that the model's SBML or FMU file states. An exported FMU declares them.

        The record has `time`, which is a unit or None, and the dictionaries `inputs` and `outputs`,
        which hold the signals that have a unit. A unit has a `name`. Where its meaning is known,
        `exponents` maps the SI base units to their powers, and a value v is `factor` · v + `offset`
        in those. Otherwise `exponents` is None. `to_json()` gives the record as text.

        Examples
        --------
        >>> import romgen
        >>> romgen.load_model("planar").units
        Units(time=None, inputs={}, outputs={})
        """
        definition = definition_of(self)
        known = definition.units
        return Units(
            definition.time_unit,
            {name: known[name] for name in definition.inputs if name in known},
            {name: known[name] for name in definition.outputs if name in known},
        )

    @property
    def fixed_point(self) -> np.ndarray:
        """The stable fixed point under the nominal input, shape (n_states,).

        It is found on first use, by following the model from its initial state. Each use gives a
        new array.

        Raises
        ------
        RomgenError
            If the model does not settle. The message says what it does instead.

        Examples
        --------
        >>> import romgen
        >>> romgen.Model.from_function(lambda x, u: 8 + u - x**3, [1.0]).fixed_point.round(6)
        array([2.])
        """
        equilibrium = self._equilibrium
        return equilibrium.expand(equilibrium.x)

    @property
    def eigenvalues(self) -> np.ndarray:
        """The Jacobian's eigenvalues at the fixed point, slowest first, as a complex vector.

        The zeros that conservation laws give are left out. A large model has only its slowest.
        Each direction of a line of equilibria has an eigenvalue of exactly zero.

        Raises
        ------
        RomgenError
            If the model has no stable fixed point.

        Examples
        --------
        >>> import romgen
        >>> romgen.load_model("planar").eigenvalues.real.round(6)
        array([-0.05, -1.  ])
        """
        return spectrum_of(self).eigenvalues.copy()

    @property
    def derivatives(self) -> str:
        """How the Jacobian ∂F/∂x is found: "exact" or "finite differences".

        With finite differences a build takes several times as long, and `notices` gives the cause.

        Examples
        --------
        >>> import math, romgen, scipy.special
        >>> romgen.Model.from_function(lambda x, u: u - math.sin(x[0]), [0.0]).derivatives
        'exact'
        >>> romgen.Model.from_function(lambda x, u: u - scipy.special.j1(x), [0.0]).derivatives
        'finite differences'
        """
        return "exact" if self._equations.exact_derivatives else "finite differences"

    @property
    def notices(self) -> list[str]:
        """What was assumed or set aside, in reading the model and in finding its fixed point.

        Raises
        ------
        RomgenError
            If the model has no stable fixed point.

        Examples
        --------
        >>> import romgen
        >>> romgen.load_model("planar").notices
        []
        """
        return [*definition_of(self).notices, *self._equilibrium.notices]

    def simulate(
        self,
        t: Any,
        u: Any = None,
        start: Any = None,
        *,
        hold: bool = False,
        tolerance: float = 1e-10,
    ) -> Response:
        """Run the full model.

        Parameters
        ----------
        t : array_like, shape (n_times,)
            Increasing times. The run starts at the first.
        u : array_like, dict or callable, optional
            The inputs' actual values: a constant for each input, samples of shape
            (n_times, n_inputs), or a function of time. Labelled values are matched to
            `input_names` by name. By default, the nominal input.
        start : array_like or dict, shape (n_states,), optional
            The state at the first time. Labelled values are matched to `state_names` by name. By
            default it is the fixed point. With a `start`, the model needs no fixed point.
        hold : bool, optional
            Hold each sample until the next, instead of joining the samples by straight lines.
        tolerance : float, optional
            The solver's tolerance, relative to the size of each state.

        Returns
        -------
        surrogates.Response
            The outputs `y`, of shape (n_times, n_outputs), and the `state`, of shape
            (n_times, n_states).

        Raises
        ------
        RomgenError
            If an argument has the wrong shape or labels, or the integration fails.

        Examples
        --------
        >>> import romgen
        >>> lag = romgen.Model.from_function(lambda x, u: u - x, [0.0])
        >>> lag.simulate([0, 1, 2], u=1.0).y[:, 0].round(4)
        array([0.    , 0.6321, 0.8647])
        """
        equations = self._equations
        hold = check_flag(hold, "hold")
        t = check_times(t)
        tolerance = real_number(tolerance, "tolerance")
        if not _MIN_TOLERANCE <= tolerance < 1:
            raise ArgumentError(
                f"tolerance is {tolerance}. Give a number from {_MIN_TOLERANCE} to below 1."
            )
        if start is None and self.state_names:
            x = self.fixed_point
            size = np.abs(x)
            size[self._equilibrium.independent] = self._equilibrium.scale
        else:
            x = _vector(() if start is None else start, self.state_names, "start", "states")
            size = np.abs(x)
        states, values = run_model(
            equations, x, size, t, u, self.nominal_input, hold, tolerance, self.input_names
        )
        # ψ is computed on first use, by when this model may have been edited.
        as_run = copy.copy(self)
        return Response(t, equations.output(states, values), states, as_run._isostables)

    def _isostables(self, states: np.ndarray) -> np.ndarray:
        from romgen._model.isostable_coordinates import isostable_values

        return isostable_values(self, states)

    @property
    def _equations(self) -> Equations:
        return definition_of(self).equations

    @property
    def _equilibrium(self) -> Equilibrium:
        return definition_of(self).equilibrium

    def __copy__(self) -> "Model":
        """A model with the same definition, whose attributes are its own to edit."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other._editor = Editor(self._editor.update())
        other._input_range = copy.copy(self._input_range)
        return other

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {len(self.state_names)} states, inputs {self.input_names}>"


def _vector(values: Any, names: list[str], what: str, kind: str) -> np.ndarray:
    """A new array with one number for each name."""
    vector = np.array(labelled_array(values, names, what), ndmin=1)
    if vector.shape != (len(names),):
        raise ArgumentError(
            f"{what} has shape {vector.shape}. Give the {len(names)} {kind} of the model."
        )
    return vector


def require_model(model: Any) -> None:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        raise ArgumentError(f"{model!r} is not a Model. Make one with romgen.load_model.")


def definition_of(model: Model) -> Definition:
    """The model as it now is. Each edit gives a new definition, so it can be a cache's key."""
    return model._editor.update().definition


def equations_of(model: Model) -> Equations:
    """The model's equations, on all its states."""
    return model._equations


def equilibrium_of(model: Model) -> Equilibrium:
    """The model's stable fixed point, with the equations of its independent states."""
    return model._equilibrium


def spectrum_of(model: Model) -> Spectrum:
    """The eigenvalues and eigenvectors at the model's fixed point."""
    return definition_of(model).spectrum


def units_of(model: Model) -> str:
    """The model's units as the JSON text that a surrogate keeps, or "" if none is known."""
    return model.units.to_json()


def remake_model(
    model: Model,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    parameters: Mapping[str, float] | None,
) -> Model:
    """The model with other inputs, outputs or parameter values. None keeps the current choice."""
    return derived_model(model, definition_of(model).remake(inputs, outputs, parameters or {}))


def derived_model(model: Model, definition: Definition) -> Model:
    """A model of `definition`, with the name of `model`, and its range and band if they apply."""
    derived = Model(definition)
    derived.name = model.name
    if derived.input_names == model.input_names:
        derived.input_range = copy.copy(model.input_range)
        derived.band = model.band
    return derived
