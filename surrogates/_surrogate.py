"""The surrogate, as its users see it. The work is done in the modules that it calls."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogates._adapters.casadi import casadi_constraint, casadi_functions
from surrogates._adapters.casadi_step import casadi_step_function
from surrogates._adapters.control import control_system
from surrogates._adapters.state_space import StateEquations
from surrogates._arguments.arrays import check_flag, check_text, labelled_array, paired_rows
from surrogates._arguments.signals import Signal, batch_inputs, check_times, check_tolerance
from surrogates._attributes import (
    Snapshot,
    attributes_of,
    default_state_names,
    new_names,
    take_over_edits,
)
from surrogates._coordinates.full_state import reduced_states
from surrogates._coordinates.isostable_form import (
    isostable_response,
    isostable_rhs,
    manifold_outputs,
    psi_of_states,
)
from surrogates._errors import ArgumentError
from surrogates._estimation import estimated_state
from surrogates._files.storage import parts_of_pickled
from surrogates._parts import Parts
from surrogates._response import Response
from surrogates._solver.batch import run_batch, thread_count
from surrogates._solver.sampled import check_interval, next_state_jacobians, next_states
from surrogates._solver.simulation import initial_state, input_signal, run_once, tolerance_of
from surrogates._solver.tolerance import Tolerance
from surrogates._variants import (
    needed_states,
    with_input_filter,
    with_outputs,
    with_states,
    without_correction,
)


class Surrogate:
    """A reduced-order model: dψ/dt = λψ + i(ψ)u, plus a correction that vanishes without input.

    Get one from `surrogates.load` or `romgen.build`; it is not constructed directly. Samples are
    rows, and `u` is always the input's actual value. The surrogate's own state is real, zero at
    the fixed point, and of order one. It consists of the reduced coordinates q on the slow
    manifold, and the lags z, which measure the distance from it. Where no manifold helps, the
    dimension is 0 and the lags carry the whole response.

    Parameters
    ----------
    parts : Parts
        The coefficients and names. They are internal, and come from a fit or a saved file.

    Attributes
    ----------
    name : str
        The model's name.
    input_names : list of str
        The inputs, in the order of the columns of `u`.
    output_names : list of str
        The outputs, in the order of the columns of `y`.
    state_names : list of str
        The surrogate's own states: q1, q2, … and then z1, z2, …
    dimension : int
        The dimension of the manifold. A complex pair of eigenvalues counts twice.
    n_lags : int
        The number of lags, with any integrators that the outputs need.
    n_states : int
        ``dimension + n_lags``.
    eigenvalues : ndarray of complex, shape (n_modes,)
        λ of each slow mode, with one of each complex pair.
    nominal_input : ndarray, shape (n_inputs,)
        The input that holds the model at its fixed point.
    input_range : dict
        ``{name: (low, high)}``: the values of each input that the surrogate was built for.
    band : tuple of float
        The lowest and highest angular frequency of the inputs that it was built for.
    expected_error : float
        The NRMSE to expect against the full model, within that range and band: the largest of
        `output_errors`.
    notices : list of str
        The caveats of the build.

    Notes
    -----
    The names, `notices`, `input_range`, `band` and `expected_error` can be edited. An edit takes
    effect at the surrogate's next use, and goes into its exports, except that ``.npz`` and ``.py``
    files do not store `state_names`. Widening the range or the band adds a notice, since it does
    not make the surrogate valid there. An edit to any other attribute is refused at the next use.

    Examples
    --------
    >>> import surrogates
    >>> surrogate = surrogates.load("planar")
    >>> surrogate.input_range
    {'u': (-0.075, 0.075)}
    >>> surrogate.simulate([0, 10, 200], u=0.02).y[1:, 0].round(3)
    array([0.157, 0.4  ])
    """

    name: str
    input_names: list[str]
    output_names: list[str]
    state_names: list[str]
    dimension: int
    n_lags: int
    n_states: int
    eigenvalues: np.ndarray
    nominal_input: np.ndarray
    input_range: dict[str, tuple[float, float]]
    band: tuple[float, float]
    expected_error: float
    notices: list[str]
    _snapshot: Snapshot | None = None

    def __init__(self, parts: Parts) -> None:
        if not isinstance(parts, Parts):
            raise ArgumentError(
                "A Surrogate is not constructed directly. Use surrogates.load or romgen.build."
            )
        self._parts = parts
        vars(self).update(attributes_of(parts))
        self.state_names = default_state_names(parts)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_snapshot"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _parts=parts_of_pickled(state["_parts"]))

    @property
    def output_errors(self) -> dict[str, float]:
        """Each output's worst NRMSE on the test runs, taken alone.

        Returns
        -------
        dict
            ``{name: error}``. An output that the inputs do not move is not scored, and is left
            out. A file of format 1 holds only one error, pooled over its outputs, so if it has
            several their errors are NaN.

        Examples
        --------
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> list(surrogate.output_errors)
        ['x1', 'x2']
        >>> max(surrogate.output_errors.values()) == surrogate.expected_error
        True
        """
        return dict(self._current_parts().output_errors)

    @property
    def operations(self) -> int:
        """The arithmetic operations in one evaluation of the state equations and the outputs.

        Returns
        -------
        int
            They are counted as CasADi counts instructions, in which loading a number is one too.

        Examples
        --------
        >>> import surrogates
        >>> surrogate = surrogates.load("goodwin")
        >>> surrogate.select("D").operations < surrogate.operations
        True
        """
        parts = self._current_parts()
        return parts.dynamics.operations_around(parts.nominal, parts.input_scale, parts.rest_output)

    @property
    def identification(self) -> dict[str, Any] | None:
        """What the measured runs say about a surrogate from `romgen.identify`.

        Returns
        -------
        dict or None
            None for a surrogate that was built from a model. ``"linear_errors"`` and ``"noise"``
            are ``{output: NRMSE}``, to set beside `output_errors`: the best linear model's error,
            and the white noise. ``"eigenvalues"`` are those at the fixed point, slowest first, with
            the lags' and with one of each pair. ``"uncertainties"`` are their standard errors: the
            real part is that of Re λ, and the imaginary part that of Im λ.

        Examples
        --------
        >>> import surrogates
        >>> surrogates.load("planar").identification is None
        True
        """
        parts = self._current_parts()
        found = parts.identification
        if found is None:
            return None
        names = parts.output_names
        return {
            "linear_errors": dict(zip(names, found.linear_errors.tolist(), strict=True)),
            "noise": dict(zip(names, found.noise.tolist(), strict=True)),
            "eigenvalues": found.poles @ [1, 1j],
            "uncertainties": found.pole_errors @ [1, 1j],
        }

    def __repr__(self) -> str:
        return (
            f"<Surrogate {self.name!r}: {self.n_states} states, inputs {self.input_names}, "
            f"expected error {self.expected_error:.2g}>"
        )

    def simulate(
        self,
        t: Any,
        u: Any = None,
        start: Any = None,
        *,
        hold: bool = False,
        state: Any = None,
        tolerance: float | None = None,
        extrapolate: bool = False,
    ) -> Response:
        """Compute the response to an input.

        Parameters
        ----------
        t : array_like, shape (n_times,)
            Increasing times, in the model's unit. The run begins at the first.
        u : array_like, mapping or callable, optional
            One constant for each input, samples at `t` of shape (n_times, n_inputs), or a function
            ``u(t)``. Samples are joined linearly. A mapping, and the labels of a pandas or xarray
            object, are matched with `input_names`. The default is the nominal input.
        start : array_like, shape (n_full,), optional
            A state of the full model to begin at, as `reduce` takes it.
        hold : bool, default False
            Apply sample k from ``t[k]`` to ``t[k + 1]``, and take ``y[k + 1]`` just before the
            input changes. A function is then sampled at `t`, and held likewise.
        state : array_like, shape (n_states,), optional
            The surrogate's own state to begin at. With neither `start` nor `state`, the run begins
            at the fixed point.
        tolerance : float, optional
            A bound on the relative error of one step. By default it follows the surrogate's own
            accuracy, and the solver's error over a run is mostly below a tenth of the smallest of
            `output_errors`. For a file of format 1 the default is 1e-8.
        extrapolate : bool, default False
            Warn and go on if the state leaves the region. A run that blows up is still refused.

        Returns
        -------
        Response
            The outputs `y`, of shape (n_times, n_outputs), with the states and ψ.

        Raises
        ------
        OutOfRangeError
            If the state leaves the surrogate's region, or `reduce` refuses the start.
        RomgenError
            If an argument has the wrong shape or labels, or is not plain finite numbers.

        Warns
        -----
        InputRangeWarning
            If an input leaves `input_range`, or over a tenth of its variance lies outside `band`.
            A constant never counts as outside the band. Nor, in a band from zero, do steps that
            are ``2.5 / band[1]`` or more apart.
        RomgenWarning
            If labelled data are read by position, or have a time index other than `t`.

        Examples
        --------
        >>> import numpy as np
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> t = np.linspace(0, 100, 101)
        >>> response = surrogate.simulate(t, {"u": 0.05 * np.sin(0.1 * t)})
        >>> response.y.shape
        (101, 2)

        Continue that run, under the nominal input:

        >>> surrogate.simulate([100, 110], state=response.state[-1]).y[-1, 0].round(2).item()
        0.14
        """
        parts = self._current_parts()
        t = check_times(t)
        allowed = tolerance_of(parts, tolerance)
        signal = input_signal(parts, t, u, check_flag(hold, "hold"), allowed)
        initial = initial_state(parts, self.state_names, start, state)
        extrapolate = check_flag(extrapolate, "extrapolate")
        y, states = run_once(parts, t, signal, initial, allowed, extrapolate)
        return Response(t, y, states, self._psi)

    def simulate_batch(
        self,
        t: Any,
        inputs: Sequence[Any] | np.ndarray,
        start: Any = None,
        *,
        hold: bool = False,
        state: Any = None,
        tolerance: float | None = None,
        workers: int | None = None,
    ) -> Response:
        """Compute the responses to many inputs, on all cores and in vector registers.

        Each is exactly what `simulate` gives for that input.

        Parameters
        ----------
        t : array_like, shape (n_times,)
            Increasing times, which all the runs share.
        inputs : sequence
            One `u` of `simulate` for each run. An array, and a table or mapping that is labelled
            with `input_names`, have the runs along their first axis.
        start, hold, state, tolerance
            As for `simulate`, and the same for every run.
        workers : int, optional
            The number of threads. The default, like -1, is one for each core.

        Returns
        -------
        Response
            Its `y`, `state` and `psi` have a first axis of runs.

        Raises
        ------
        OutOfRangeError
            If a run leaves the surrogate's region. The message says which.
        RomgenError
            If an argument is not valid.

        Warns
        -----
        InputRangeWarning
            If an input leaves `input_range` or `band`, as for `simulate`.

        Examples
        --------
        >>> import surrogates
        >>> batch = surrogates.load("planar").simulate_batch([0, 200], [0.01, 0.02, 0.03])
        >>> batch.y[:, -1, 0].round(2)
        array([0.2, 0.4, 0.6])
        """
        parts = self._current_parts()
        t = check_times(t)
        allowed = tolerance_of(parts, tolerance)
        hold = check_flag(hold, "hold")
        n_threads = thread_count(workers)
        initial = initial_state(parts, self.state_names, start, state)
        runs = batch_inputs(t, inputs, parts.input_names)
        y, states = run_batch(parts, t, runs, hold, initial, allowed, n_threads)
        return Response(t, y, states, self._psi)

    def estimate_state(self, t: Any, u: Any, y: Any, hold: bool = False) -> np.ndarray:
        """Find the state at ``t[0]`` that best explains measured outputs.

        Each output is weighted by its own noise, which is estimated too. The state is in the
        region, ready for ``simulate(t, u, state=...)``. What the samples do not show of it, such as
        a lag that dies out between two of them, is left near zero.

        Parameters
        ----------
        t, u
            As for `simulate`. For a free decay, `u` is None.
        y : array_like or mapping, shape (n_times, n_outputs)
            The outputs at `t`. Labels are matched with `output_names`. If only some outputs were
            measured, `select` those first.
        hold : bool, default False
            As for `simulate`.

        Returns
        -------
        ndarray, shape (n_states,)

        Raises
        ------
        OutOfRangeError
            If the input makes the surrogate run away, whatever its state.
        RomgenError
            If there are fewer numbers in `y` than states, or an argument is not valid.

        Warns
        -----
        InputRangeWarning
            As for `simulate`.
        RomgenWarning
            If no state in the region comes near to explaining the samples.

        Examples
        --------
        >>> import numpy as np
        >>> import surrogates
        >>> surrogate = surrogates.load("pendulum")
        >>> t = np.linspace(0, 10, 101)
        >>> y = surrogate.simulate(t, state=[0.5, -0.2, 0.1]).y
        >>> surrogate.estimate_state(t, None, y).round(3)
        array([ 0.5, -0.2,  0.1])
        """
        parts = self._current_parts()
        return estimated_state(parts, check_times(t), u, y, check_flag(hold, "hold"))

    def derivative(self, state: Any, u: Any = None) -> np.ndarray:
        """Evaluate the time derivative of the state, for a solver such as SciPy's ``solve_ivp``.

        Outside the region the value stays bounded in the state and draws it back, since a solver's
        trial steps may go there.

        Parameters
        ----------
        state : array_like, shape (..., n_states)
            The surrogate's own state, or rows of states.
        u : array_like or mapping, shape (..., n_inputs), optional
            The inputs' actual values, whose leading axes are broadcast against those of `state`.
            The default is the nominal input.

        Returns
        -------
        ndarray, shape (..., n_states)

        Raises
        ------
        RomgenError
            If an argument is not valid.

        Warns
        -----
        InputRangeWarning
            If `u` lies outside `input_range`.
        RomgenWarning
            If one of several states lies outside the region, or a single state does in more calls
            in a row than a solver's trial steps explain.

        Examples
        --------
        >>> import numpy as np
        >>> import surrogates
        >>> from scipy.integrate import solve_ivp
        >>> surrogate = surrogates.load("planar")
        >>> start = np.zeros(surrogate.n_states)
        >>> run = solve_ivp(lambda t, x: surrogate.derivative(x, 0.02), (0, 200), start, rtol=1e-6)
        >>> surrogate.output(run.y[:, -1], 0.02)[0].round(2).item()
        0.4
        """
        equations = self._current_equations()
        if (derivative := equations.usual_derivative(state, u)) is not None:
            return derivative
        states, inputs, shape = self._points(state, u)
        return equations.derivative(states, inputs).reshape(*shape, self.n_states)

    def output(self, state: Any, u: Any = None) -> np.ndarray:
        """Evaluate the outputs.

        Parameters
        ----------
        state, u
            As for `derivative`.

        Returns
        -------
        ndarray, shape (..., n_outputs)

        Raises
        ------
        RomgenError
            If an argument is not valid.

        Warns
        -----
        InputRangeWarning
            If `u` lies outside `input_range`.
        RomgenWarning
            If a state lies outside the region. Its outputs are then those at the region's edge.

        Examples
        --------
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> response = surrogate.simulate([0, 10, 200], 0.02)
        >>> surrogate.output(response.state, 0.02)[1:, 0].round(2)
        array([0.16, 0.4 ])
        """
        equations = self._current_equations()
        if (y := equations.usual_output(state, u)) is not None:
            return y
        states, inputs, shape = self._points(state, u)
        equations.check_input(inputs)
        return equations.output(states, inputs).reshape(*shape, len(self.output_names))

    def output_jacobians(self, state: Any, u: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate `output` exactly.

        Parameters
        ----------
        state, u
            As for `derivative`.

        Returns
        -------
        C : ndarray, shape (..., n_outputs, n_states)
            The derivative by the state.
        D : ndarray, shape (..., n_outputs, n_inputs)
            The derivative by the input.

        Raises
        ------
        OutOfRangeError
            If a state lies outside the surrogate's region.
        RomgenError
            If an argument is not valid.

        Warns
        -----
        InputRangeWarning
            If `u` lies outside `input_range`.

        Examples
        --------
        >>> import numpy as np
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> C, D = surrogate.output_jacobians(np.zeros(surrogate.n_states))
        >>> np.allclose(C, surrogate.linearize().C)
        True
        """
        equations = self._current_equations()
        states, inputs, shape = self._points(state, u)
        equations.check_input(inputs)
        c, d = equations.jacobians(equations.parts.dynamics.readout, states, inputs)
        return c.reshape(*shape, *c.shape[1:]), d.reshape(*shape, *d.shape[1:])

    def step(self, state: Any, u: Any, dt: float, *, extrapolate: bool = False) -> np.ndarray:
        """Advance the state by one sampling interval, with the input held.

        The result is accurate to about 1e-9, however stiff the surrogate is.

        Parameters
        ----------
        state, u
            As for `derivative`. Each row takes its own step.
        dt : float
            The sampling interval, in the model's unit of time.
        extrapolate : bool, default False
            Warn and go on if the state leaves the region, as an observer's estimate may.

        Returns
        -------
        ndarray, shape (..., n_states)

        Raises
        ------
        OutOfRangeError
            If the state leaves the surrogate's region; with `extrapolate`, if it blows up.
        RomgenError
            If an argument is not valid.

        Warns
        -----
        InputRangeWarning
            If `u` lies outside `input_range`.

        Examples
        --------
        >>> import numpy as np
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> state = surrogate.step(np.zeros(surrogate.n_states), 0.02, dt=10)
        >>> surrogate.output(state, 0.02)[0].round(2).item()
        0.16
        """
        parts = self._current_parts()
        states, inputs, shape = self._points(state, u)
        extrapolate = check_flag(extrapolate, "extrapolate")
        after = next_states(parts, states, inputs, check_interval(dt), extrapolate)
        return after.reshape(*shape, self.n_states)

    def step_jacobians(
        self, state: Any, u: Any, dt: float, *, extrapolate: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate `step`, for an extended Kalman filter or a linearised MPC.

        The Jacobians solve the variational equations along the step, to about 1e-8.

        Parameters
        ----------
        state, u, dt, extrapolate
            As for `step`.

        Returns
        -------
        A : ndarray, shape (..., n_states, n_states)
            The derivative of the next state by the state.
        B : ndarray, shape (..., n_states, n_inputs)
            Its derivative by the input.

        Raises
        ------
        OutOfRangeError
            If the state leaves the surrogate's region; with `extrapolate`, if it blows up.
        RomgenError
            If an argument is not valid, or `dt` spans hundreds of oscillations.

        Warns
        -----
        InputRangeWarning
            If `u` lies outside `input_range`.

        Examples
        --------
        >>> import numpy as np
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> A, B = surrogate.step_jacobians(np.zeros(surrogate.n_states), 0, dt=2)
        >>> np.allclose(A, surrogate.linearize().sample(2).A)
        True
        """
        parts = self._current_parts()
        states, inputs, shape = self._points(state, u)
        extrapolate = check_flag(extrapolate, "extrapolate")
        a, b = next_state_jacobians(parts, states, inputs, check_interval(dt), extrapolate)
        return a.reshape(*shape, *a.shape[1:]), b.reshape(*shape, *b.shape[1:])

    def reduce(self, x: Any) -> np.ndarray:
        """Find the surrogate's state for states of the full model, on or off the manifold.

        The lags hold what they can of the distance from the manifold. The rest is removed along
        the fast fibres, so that ψ is right to first order in that distance.

        Parameters
        ----------
        x : array_like, shape (..., n_full)
            States of the full model. Labels are matched with the states' names, where the
            surrogate knows those.

        Returns
        -------
        ndarray, shape (..., n_states)

        Raises
        ------
        OutOfRangeError
            If a state lies outside the region, or has another value of a conserved total than the
            surrogate was built for.
        RomgenError
            If the surrogate was fitted with ``state_map=False``, or `x` is not valid.

        Warns
        -----
        RomgenWarning
            If much of `x` is in directions that the surrogate has no state for; or if it does not
            record the model's conservation laws, and `x` may break one.

        Examples
        --------
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> state = surrogate.reduce([0.5, 0.1])
        >>> surrogate.simulate([0], state=state).psi.real.round(3)
        array([[0.5]])
        """
        return reduced_states(self._current_parts(), x, "The state")

    def x(self, psi: Any) -> np.ndarray:
        """Evaluate the outputs on the manifold, x(ψ).

        Parameters
        ----------
        psi : array_like, shape (..., n_modes)
            Isostable coordinates: real for a real mode, and complex for a pair. With one mode, the
            last axis may be left out.

        Returns
        -------
        ndarray, shape (..., n_outputs)

        Raises
        ------
        OutOfRangeError
            If a point lies outside the surrogate's region.
        RomgenError
            If `psi` is not valid, or the surrogate has dimension 0.

        Examples
        --------
        >>> import surrogates
        >>> surrogates.load("planar").x([1.0]).round(3)
        array([ 1.   , -0.972])
        """
        return manifold_outputs(self._current_parts(), psi)

    def i(self, psi: Any) -> np.ndarray:
        """Evaluate the isostable response to each input, i(ψ) = I(ψ) · ∂F/∂u.

        Parameters
        ----------
        psi : array_like, shape (..., n_modes)
            Isostable coordinates, as for `x`.

        Returns
        -------
        ndarray of complex, shape (..., n_modes, n_inputs)

        Raises
        ------
        OutOfRangeError
            If a point lies outside the surrogate's region.
        RomgenError
            If `psi` is not valid, or the surrogate has dimension 0.

        Examples
        --------
        >>> import surrogates
        >>> surrogates.load("planar").i([1.0]).real.round(3)
        array([[1.]])
        """
        return isostable_response(self._current_parts(), psi)

    def rhs(self, psi: Any, u: Any) -> np.ndarray:
        """Evaluate dψ/dt = λψ + i(ψ)(u − nominal), which leaves out the correction.

        Parameters
        ----------
        psi : array_like, shape (..., n_modes)
            Isostable coordinates, as for `x`.
        u : array_like or mapping, shape (..., n_inputs)
            The inputs' actual values. The leading axes are broadcast against those of `psi`, and
            labels are matched with `input_names`.

        Returns
        -------
        ndarray of complex, shape (..., n_modes)

        Raises
        ------
        OutOfRangeError
            If a point lies outside the surrogate's region.
        RomgenError
            If `psi` or `u` is not valid, or the surrogate has dimension 0.

        Examples
        --------
        >>> import surrogates
        >>> surrogates.load("planar").rhs([1.0], 0.02).real.round(3)
        array([-0.03])
        """
        return isostable_rhs(self._current_parts(), psi, u)

    def plain(self) -> "Surrogate":
        """Make the uncorrected surrogate, which is exactly dψ/dt = λψ + i(ψ)u and y = x(ψ).

        Returns
        -------
        Surrogate
            It has no lags, and its own `expected_error`.

        Raises
        ------
        RomgenError
            If the surrogate has dimension 0.

        Examples
        --------
        >>> import surrogates
        >>> surrogates.load("goodwin").plain().n_lags
        0
        """
        return self._variant(without_correction(self._current_parts()))

    def select(self, outputs: str | Sequence[str]) -> "Surrogate":
        """Make the surrogate with some of the outputs alone.

        Parameters
        ----------
        outputs : str or sequence of str
            The outputs to keep, in the order wanted.

        Returns
        -------
        Surrogate
            Its `output_errors` and `expected_error` are those of the outputs that it keeps.
            An integrator that none of them depends on is dropped from the state. Its `notices`
            are still those of the build, so one may name an output that was left out.

        Raises
        ------
        RomgenError
            If a name is unknown or repeated.

        Examples
        --------
        >>> import surrogates
        >>> surrogates.load("planar").select("x2").output_names
        ['x2']
        """
        parts = with_outputs(self._current_parts(), outputs)
        kept = needed_states(parts.dynamics)
        return self._variant(with_states(parts, kept), np.flatnonzero(kept).tolist())

    def without_feedthrough(self, rate: float | None = None) -> "Surrogate":
        """Make the surrogate whose outputs depend on its state alone, as a feedback loop needs.

        The outputs see each input through one more lag. Steady states do not change.

        Parameters
        ----------
        rate : float, optional
            The new lags have their pole at ``-rate``. The default is 50 times the top of the band,
            or the surrogate's fastest rate if that is higher.

        Returns
        -------
        Surrogate
            It has one more state for each input.

        Raises
        ------
        RomgenError
            If `rate` is not a positive number.

        Examples
        --------
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> surrogate.without_feedthrough().n_states - surrogate.n_states
        1
        """
        return self._variant(with_input_filter(self._current_parts(), rate))

    def region(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the polytope ``A @ state <= b`` in which the surrogate holds.

        Returns
        -------
        A : ndarray, shape (n_faces, n_states)
            The faces' normals. A surrogate that bounds none of its states has no face.
        b : ndarray, shape (n_faces,)
            The bounds, which are all one.

        Examples
        --------
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> A, b = surrogate.region()
        >>> bool((A @ surrogate.reduce([0.5, 0.1]) <= b).all())
        True
        """
        normals = self._current_parts().region.normals
        return normals.copy(), np.ones(len(normals))

    def to_control(self, *, full_state: bool = False, name: str | None = None) -> Any:
        """Convert the surrogate to a continuous-time python-control system.

        Its inputs and outputs are actual values, its `linearize` is exact, and it has no
        parameters. Outside the region or the input range it warns, and does not raise, since a
        solver's trial steps may go there.

        Parameters
        ----------
        full_state : bool, default False
            Make the surrogate's states the outputs, for state feedback.
        name : str, optional
            The system's name. The default is the surrogate's.

        Returns
        -------
        control.NonlinearIOSystem

        Raises
        ------
        RomgenError
            If python-control is not installed.

        Examples
        --------
        >>> import surrogates
        >>> system = surrogates.load("planar").to_control()
        >>> system.input_labels, system.output_labels
        (['u'], ['x1', 'x2'])
        """
        parts = self._current_parts()
        name = "" if name is None else check_text(name, "name")
        full_state = check_flag(full_state, "full_state")
        return control_system(parts, self.state_names, full_state, name or parts.name)

    def linearize(self, state: Any = 0, u: Any = None) -> Any:
        """Linearise the surrogate exactly, by default at the fixed point.

        Parameters
        ----------
        state : array_like, shape (n_states,), default 0
            The surrogate's own state. One number stands for every entry.
        u : array_like or mapping, shape (n_inputs,), optional
            The inputs' actual values. The default is the nominal input.

        Returns
        -------
        control.StateSpace
            A continuous-time system for the offsets from that state and input.

        Raises
        ------
        OutOfRangeError
            If the state lies outside the surrogate's region.
        RomgenError
            If python-control is not installed, or an argument is not valid.

        Warns
        -----
        InputRangeWarning
            If `u` lies outside `input_range`.

        Examples
        --------
        >>> import surrogates
        >>> linear = surrogates.load("planar").linearize()
        >>> linear.poles().real.max().round(3).item()
        -0.05
        """
        parts = self._current_parts()
        u = parts.nominal if u is None else labelled_array(u, parts.input_names, "u")
        state = labelled_array(state, self.state_names, "The state")
        return self.to_control().linearize(state, u, copy_names=True)

    def to_casadi(self) -> tuple[Any, Any]:
        """Convert the surrogate to CasADi functions, for optimal control.

        They are polynomials, which are smooth everywhere but hold only inside the region.
        Constrain the state with `casadi_region`.

        Returns
        -------
        dynamics : casadi.Function
            Takes ``(state, u)``, and gives the state's derivative.
        output : casadi.Function
            Takes ``(state, u)``, and gives the outputs.

        Raises
        ------
        RomgenError
            If CasADi is not installed.

        Examples
        --------
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> dynamics, output = surrogate.to_casadi()
        >>> output(surrogate.reduce([0.5, 0.1]), 0).full()[0].round(3)
        array([0.5])
        """
        return casadi_functions(self._current_parts())

    def casadi_step(self, dt: float, *, tolerance: float = 1e-6) -> Any:
        """Give `step` as a CasADi function, for model-predictive control.

        It is a fixed number of substeps, which are linearly implicit if the surrogate is stiff.
        Like the functions of `to_casadi`, it holds only inside the region.

        Parameters
        ----------
        dt : float
            The sampling interval, in the model's unit of time.
        tolerance : float, default 1e-6
            The function has the fewest operations that keep each state this near to `step`, at
            some dozens of points in the region. A larger value gives a quicker optimisation.

        Returns
        -------
        casadi.Function
            Takes ``(state, u)``, and gives the next state.

        Raises
        ------
        RomgenError
            If CasADi is not installed, an argument is not valid, or `dt` is so long that the
            function would have millions of operations.

        Examples
        --------
        >>> import surrogates
        >>> surrogate = surrogates.load("planar")
        >>> state = surrogate.casadi_step(10)(0, 0.02).full().ravel()
        >>> surrogate.output(state, 0.02)[0].round(2).item()
        0.16
        """
        parts = self._current_parts()
        return casadi_step_function(parts, check_interval(dt), check_tolerance(tolerance))

    def casadi_region(self) -> Any:
        """Give the surrogate's region as a CasADi constraint.

        Returns
        -------
        casadi.Function
            Takes the state, and gives a vector whose entries are all at most zero in the region.

        Raises
        ------
        RomgenError
            If CasADi is not installed.

        Examples
        --------
        >>> import surrogates
        >>> excess = surrogates.load("planar").casadi_region()
        >>> excess(0).full().max().item()
        -1.0
        """
        return casadi_constraint(*self.region())

    def _current_parts(self) -> Parts:
        """The parts, with the user's edits to the attributes taken over."""
        attributes = vars(self)
        if self._snapshot is None or not self._snapshot.matches(attributes):
            self._parts = take_over_edits(attributes, self._parts)
            new_names(self.state_names, default_state_names(self._parts), "state_names")
            self._snapshot = Snapshot(attributes)
        return self._parts

    def _current_equations(self) -> StateEquations:
        """The equations of the current parts. They are kept, since they count calls outside."""
        return self._current_parts().helper(StateEquations)

    def _points(self, state: Any, u: Any) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        """A user's states and inputs as equally many rows, and their leading shape."""
        states = labelled_array(state, self.state_names, "state")
        inputs = self._parts.nominal if u is None else labelled_array(u, self.input_names, "u")
        return paired_rows(states, self.n_states, "state", inputs, len(self.input_names))

    def _variant(self, parts: Parts, kept: Sequence[int] | None = None) -> "Surrogate":
        """A surrogate whose first states are these, with any names that a user has given them."""
        variant = Surrogate(parts)
        defaults = default_state_names(self._parts)
        kept = range(self.n_states) if kept is None else kept
        for new, old in enumerate(kept[: variant.n_states]):
            if self.state_names[old] != defaults[old]:
                variant.state_names[new] = self.state_names[old]
        return variant

    def _psi(self, states: np.ndarray) -> np.ndarray:
        return psi_of_states(self._parts, states)


def parts_of(surrogate: Surrogate) -> Parts:
    """The numbers that define a surrogate, with the user's edits to its attributes."""
    return surrogate._current_parts()


def run_signal(
    surrogate: Surrogate, t: np.ndarray, signal: Signal, start: np.ndarray, tolerance: float
) -> Response:
    """`Surrogate.simulate` for an input that is already a `Signal`, with no checks on it."""
    y, states = run_once(parts_of(surrogate), t, signal, start, Tolerance(float(tolerance)))
    return Response(t, y, states, surrogate._psi)
