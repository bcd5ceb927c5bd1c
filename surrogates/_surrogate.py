"""The surrogate, as its users see it. The work is done in the modules that it calls."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surrogates._adapters.casadi import casadi_constraint, casadi_functions
from surrogates._adapters.control import control_system
from surrogates._arguments.arrays import check_flag, check_text, labelled_array
from surrogates._arguments.signals import Signal, batch_inputs, check_times, check_tolerance
from surrogates._attributes import attributes_of, default_state_names, new_names, take_over_edits
from surrogates._errors import ArgumentError
from surrogates._parts import Parts
from surrogates._response import Response
from surrogates._solver.full_state import reduced_states
from surrogates._solver.isostable_form import (
    isostable_response,
    isostable_rhs,
    manifold_outputs,
    psi_of_states,
)
from surrogates._solver.simulation import (
    initial_state,
    input_signal,
    run_batch,
    run_once,
    thread_count,
)
from surrogates._variants import with_input_filter, with_outputs


class Surrogate:
    """A reduced-order model: dψ/dt = λψ + i(ψ)u, plus a correction that vanishes without input.

    Get one from `surrogates.load` or `romgen.build`; it is not constructed directly. Samples are
    rows, and `u` is always the input's actual value. The surrogate's own state is real, zero at
    the fixed point, and of order one. It consists of the reduced coordinates q on the slow
    manifold, and the lags z that stand in for the faster modes.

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
        The number of lags.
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
        The NRMSE to expect against the full model, within that range and band.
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

    def __init__(self, parts: Parts) -> None:
        if not isinstance(parts, Parts):
            raise ArgumentError(
                "A Surrogate is not constructed directly. Use surrogates.load or romgen.build."
            )
        self._parts = parts
        vars(self).update(attributes_of(parts))
        self.state_names = default_state_names(parts)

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
        tolerance: float = 1e-8,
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
        tolerance : float, default 1e-8
            A bound on the relative error of one step.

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
            If an input leaves `input_range`.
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
        tolerance = check_tolerance(tolerance)
        signal = input_signal(parts, t, u, check_flag(hold, "hold"), tolerance)
        initial = initial_state(parts, self.state_names, start, state)
        y, states = run_once(parts, t, signal, initial, tolerance)
        return Response(t, y, states, self._psi)

    def simulate_batch(
        self,
        t: Any,
        inputs: Sequence[Any] | np.ndarray,
        start: Any = None,
        *,
        hold: bool = False,
        state: Any = None,
        tolerance: float = 1e-8,
        workers: int | None = None,
    ) -> Response:
        """Compute the responses to many inputs, in parallel.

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
            If an input leaves `input_range`.

        Examples
        --------
        >>> import surrogates
        >>> batch = surrogates.load("planar").simulate_batch([0, 200], [0.01, 0.02, 0.03])
        >>> batch.y[:, -1, 0].round(2)
        array([0.2, 0.4, 0.6])
        """
        parts = self._current_parts()
        t = check_times(t)
        tolerance = check_tolerance(tolerance)
        hold = check_flag(hold, "hold")
        n_threads = thread_count(workers)
        initial = initial_state(parts, self.state_names, start, state)
        runs = batch_inputs(t, inputs, parts.input_names)
        signals = [input_signal(parts, t, u, hold, tolerance) for u in runs]
        y, states = run_batch(parts, t, signals, initial, tolerance, n_threads)
        return Response(t, y, states, self._psi)

    def reduce(self, x: Any) -> np.ndarray:
        """Find the surrogate's state for states of the full model, on or off the manifold.

        It is the point of the manifold that `x` converges to, to first order in their distance,
        with the lags at zero.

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
            If the surrogate does not record the model's conservation laws, and `x` may break one.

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
            If `psi` is not valid.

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
            If `psi` is not valid.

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
            If `psi` or `u` is not valid.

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

        Examples
        --------
        >>> import surrogates
        >>> surrogates.load("goodwin").plain().n_lags
        0
        """
        parts = self._current_parts()
        return self._variant(replace(parts, dynamics=parts.plain, expected_error=parts.plain_error))

    def select(self, outputs: str | Sequence[str]) -> "Surrogate":
        """Make the surrogate with some of the outputs alone.

        Parameters
        ----------
        outputs : str or sequence of str
            The outputs to keep, in the order wanted.

        Returns
        -------
        Surrogate
            Its `expected_error` is still that of all the outputs.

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
        return self._variant(with_outputs(self._current_parts(), outputs))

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
            The faces' normals. The columns of the lags are zero.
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
        return np.pad(normals, ((0, 0), (0, self.n_lags))), np.ones(len(normals))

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
        self._parts = take_over_edits(vars(self), self._parts)
        new_names(self.state_names, default_state_names(self._parts), "state_names")
        return self._parts

    def _variant(self, parts: Parts) -> "Surrogate":
        """A surrogate whose states keep the names that they have in this one."""
        variant = Surrogate(parts)
        shared = min(self.n_states, variant.n_states)
        variant.state_names[:shared] = self.state_names[:shared]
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
    y, states = run_once(parts_of(surrogate), t, signal, start, tolerance)
    return Response(t, y, states, surrogate._psi)
