"""The surrogate, as its users see it."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surrogates._arrays import real_array
from surrogates._casadi import casadi_constraint, casadi_functions
from surrogates._control import control_system
from surrogates._errors import ArgumentError, InputRangeWarning, OutOfRangeError, RomgenError
from surrogates._inversion import chart_of_psi, chart_of_state
from surrogates._parts import Parts
from surrogates._response import Response
from surrogates._signals import Signal, check_times, function_signal, sampled_signal
from surrogates._stepping import expand_quickly, run_dynamics
from surrogates._variants import with_input_filter, with_outputs

_WIDER = "build the surrogate again for a wider input range or band"


def _rows(value: Any, width: int, what: str) -> tuple[np.ndarray, tuple[int, ...]]:
    """An array of shape (..., width) as rows, and its leading shape."""
    array = np.asarray(value)
    if width == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if array.shape[-1:] != (width,):
        raise ArgumentError(f"{what} has shape {array.shape}. Give it the shape (..., {width}).")
    return array.reshape(math.prod(array.shape[:-1]), width), array.shape[:-1]


def _complex(parts: np.ndarray) -> np.ndarray:
    real, imaginary = np.split(parts, 2, axis=1)
    return real + 1j * imaginary


class Surrogate:
    """A reduced model: dψ/dt = λψ + i(ψ)u, plus a correction that vanishes without input.

    Get one from `surrogates.load` or `romgen.build`. Samples are rows, and `u` is always the
    input's actual value. The state is real, zero at the fixed point, and of order one.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self.name = parts.name
        self.input_names = list(parts.input_names)
        self.output_names = list(parts.output_names)
        self.notices = list(parts.notices)
        self.eigenvalues = parts.decay_rates + 1j * parts.frequencies
        self.dimension = parts.dimension
        self.n_lags = len(parts.dynamics.lag_matrix)
        self.n_states = self.dimension + self.n_lags
        self.state_names = [f"q{k + 1}" for k in range(self.dimension)]
        self.state_names += [f"z{k + 1}" for k in range(self.n_lags)]
        self.nominal_input = parts.nominal.copy()
        ranges = zip(parts.input_names, parts.input_range.tolist(), strict=True)
        self.input_range = {name: (low, high) for name, (low, high) in ranges}
        self.band = (float(parts.band[0]), float(parts.band[1]))
        self.expected_error = parts.expected_error

    def __repr__(self) -> str:
        return (
            f"<Surrogate {self.name!r}: {self.n_states} states, inputs {self.input_names}, "
            f"expected error {self.expected_error:.2g}>"
        )

    def plain(self) -> "Surrogate":
        """The surrogate that is exactly dψ/dt = λψ + i(ψ)u and y = x(ψ), with no correction."""
        parts = self._parts
        return Surrogate(replace(parts, dynamics=parts.plain, expected_error=parts.plain_error))

    def x(self, psi: Any) -> np.ndarray:
        """The outputs on the manifold: (..., n_outputs) for psi of shape (..., n_modes)."""
        q, shape = self._chart(psi)
        y = self._parts.plain.readout(q, np.zeros((len(q), len(self.input_names))))
        return (self._parts.rest_output + y).reshape(*shape, y.shape[1])

    def i(self, psi: Any) -> np.ndarray:
        """The isostable response to each input, I(ψ) · ∂F/∂u: (..., n_modes, n_inputs)."""
        q, shape = self._chart(psi)
        parts = self._parts
        unforced = np.zeros((len(q), len(self.input_names)))
        axes = range(self.dimension, self.dimension + len(self.input_names))
        gain = np.stack([parts.plain.flow(q, unforced, axis) for axis in axes], axis=-1)
        response = _complex(parts.isostables.psi.with_slopes(q)[1] @ gain / parts.input_scale)
        return response.reshape(*shape, len(self.eigenvalues), len(self.input_names))

    def rhs(self, psi: Any, u: Any) -> np.ndarray:
        """λψ + i(ψ)(u − nominal): (..., n_modes)."""
        rows, shape = _rows(psi, len(self.eigenvalues), "psi")
        psi = rows.reshape(*shape, rows.shape[1])
        inputs, shape = _rows(real_array(u, "u"), len(self.input_names), "u")
        offset = (inputs - self._parts.nominal).reshape(*shape, inputs.shape[1], 1)
        return self.eigenvalues * psi + (self.i(psi) @ offset)[..., 0]

    def reduce(self, x: Any) -> np.ndarray:
        """The surrogate's state for full states x, on or off the manifold: (..., n_states).

        It is the point of the manifold that x converges to, to first order in their distance,
        with the lags at rest.
        """
        state_map = self._parts.state_map
        if state_map is None:
            raise RomgenError(
                "This surrogate holds no map from the full state, which keeps it small. "
                "Fit it with state_map=True, or start it from its own state with `state=`."
            )
        rows, shape = _rows(real_array(x, "The state"), len(state_map.fixed_point), "The state")
        state = np.zeros((len(rows), self.n_states))
        state[:, : self.dimension], found = chart_of_state(state_map, self._parts.region, rows)
        if not found.all():
            raise OutOfRangeError(
                "The full state lies outside the surrogate's region. "
                f"Choose one nearer the fixed point, or {_WIDER}."
            )
        return state.reshape(*shape, self.n_states)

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
        """The response at the times `t`.

        `u` is a constant, a function of t, or samples at `t`. Samples are joined linearly; with
        `hold`, sample k applies from t[k] to t[k + 1], and y[k + 1] is taken before it changes.
        The run begins at the fixed point, at the full state `start`, or at the surrogate's own
        `state`. `tolerance` bounds the relative error of one step.
        """
        t = check_times(t)
        signal = self._signal(t, u, hold, tolerance)
        return self._run(t, signal, self._initial(start, state), tolerance)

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
        """`simulate` for each of `inputs`, on all cores. The results gain a first axis of runs."""
        from concurrent.futures import ThreadPoolExecutor

        t = check_times(t)
        initial = self._initial(start, state)
        signals = [self._signal(t, u, hold, tolerance) for u in inputs]
        y = np.empty((len(signals), len(t), len(self.output_names)))
        states = np.empty((len(signals), len(t), self.n_states))

        def run(index: int) -> None:
            try:
                response = self._run(t, signals[index], initial, tolerance)
            except OutOfRangeError as error:
                raise OutOfRangeError(f"Run {index}: {error}", error.time) from None
            y[index] = response.y
            states[index] = response.state

        with ThreadPoolExecutor(workers or os.cpu_count()) as pool:
            list(pool.map(run, range(len(signals))))
        return Response(t, y, states, self._psi)

    def select(self, outputs: str | Sequence[str]) -> "Surrogate":
        """The surrogate with these outputs alone. `expected_error` is still that of them all."""
        return Surrogate(with_outputs(self._parts, outputs))

    def without_feedthrough(self, rate: float | None = None) -> "Surrogate":
        """The surrogate whose outputs depend on its state alone, as a feedback loop needs.

        The outputs see each input through one more lag, whose pole is at −rate: by default 50
        times the top of the band. Steady states do not change.
        """
        return Surrogate(with_input_filter(self._parts, rate))

    def region(self) -> tuple[np.ndarray, np.ndarray]:
        """(A, b), such that the surrogate holds where A @ state ≤ b."""
        normals = self._parts.region.normals
        return np.pad(normals, ((0, 0), (0, self.n_lags))), np.ones(len(normals))

    def to_control(self, *, full_state: bool = False, name: str | None = None) -> Any:
        """A control.NonlinearIOSystem, whose inputs and outputs are actual values.

        With `full_state` its outputs are its states. It warns outside the region.
        """
        return control_system(self._parts, self.state_names, full_state, name or self.name)

    def linearize(self, state: Any = 0, u: Any = None) -> Any:
        """The exact control.StateSpace for offsets from a state and input; by default from rest."""
        u = self.nominal_input if u is None else u
        return self.to_control().linearize(state, u, copy_names=True)

    def to_casadi(self) -> tuple[Any, Any]:
        """(dynamics, output): casadi.Function of (state, u). Keep to `casadi_region`."""
        return casadi_functions(self._parts)

    def casadi_region(self) -> Any:
        """A casadi.Function of the state, whose entries are all at most zero inside the region."""
        return casadi_constraint(*self.region())

    def _chart(self, psi: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        rows, shape = _rows(psi, len(self.eigenvalues), "psi")
        target = real_array(np.hstack([rows.real, rows.imag]), "psi")
        if (np.abs(rows.imag) > 1e-9 * np.abs(rows))[:, self.eigenvalues.imag == 0].any():
            raise ArgumentError("ψ of a real mode has an imaginary part. Give a real number.")
        q, found = chart_of_psi(self._parts.isostables, self._parts.region, target)
        if not found.all():
            raise OutOfRangeError(
                f"ψ = {rows[np.argmin(found)]} lies outside the surrogate's region. "
                f"Use a smaller ψ, or {_WIDER}."
            )
        return q, shape

    def _psi(self, states: np.ndarray) -> np.ndarray:
        q = states.reshape(-1, self.n_states)[:, : self.dimension]
        psi = _complex(self._parts.isostables.psi(q))
        return psi.reshape(*states.shape[:-1], len(self.eigenvalues))

    def _initial(self, start: Any, state: Any) -> np.ndarray:
        if start is not None and state is not None:
            raise ArgumentError("Both `start` and `state` are given. Give one of them.")
        if start is not None:
            state = self.reduce(start)
        initial = np.zeros(self.n_states) if state is None else real_array(state, "state")
        if initial.shape != (self.n_states,):
            raise ArgumentError(
                f"The starting state has shape {initial.shape}. Give one state: `start` is the "
                f"full model's, and `state` is the surrogate's own, of length {self.n_states}."
            )
        return initial

    def _signal(self, t: np.ndarray, u: Any, hold: bool, tolerance: float) -> Signal:
        """The input, after a warning if it leaves its range."""
        parts = self._parts
        if not 1e-14 <= tolerance < 1:
            raise ArgumentError(f"tolerance is {tolerance}. Give a number from 1e-14 to below 1.")
        if callable(u) and not hold:
            longest = 1 / max(self.band[1], np.abs(self.eigenvalues).max())
            signal = function_signal(
                t, u, 10 * tolerance * parts.input_scale, longest, parts.input_names
            )
        else:
            signal = sampled_signal(t, u, parts.nominal, hold, parts.input_names)
        for values, (name, (low, high)) in zip(
            signal.values.T, self.input_range.items(), strict=True
        ):
            least = values.min()
            most = values.max()
            slack = 1e-9 * (high - low)
            if least < low - slack or most > high + slack:
                warnings.warn(
                    f"The input {name!r} reaches {least if least < low - slack else most:g}, "
                    f"outside the range {low:g} to {high:g} that the surrogate was built for. "
                    "expected_error does not hold there.",
                    InputRangeWarning,
                    stacklevel=3,
                )
        return signal

    def _run(self, t: np.ndarray, signal: Signal, start: np.ndarray, tolerance: float) -> Response:
        parts = self._parts
        d = self.dimension
        scale = parts.input_scale
        pieces = signal.pieces / scale
        pieces[:, 0] = (signal.pieces[:, 0] - parts.nominal) / scale
        states, left = run_dynamics(
            parts.dynamics, parts.region, signal.knots, pieces, start, tolerance,
            longest=2 / parts.fastest_rate,
        )  # fmt: skip
        inputs = (signal.values - parts.nominal) / scale
        if len(signal.knots) != len(t):
            rows = np.searchsorted(signal.knots, t)
            states = states[rows]
            inputs = inputs[rows]
        with np.errstate(all="ignore"):
            drive = np.concatenate([inputs, states[:, d:]], axis=1)
            y = parts.rest_output + expand_quickly(parts.dynamics.readout, states[:, :d], drive)
        if parts.region.level(start[:d]) > 1.02:
            left = t[0]
        elif left == math.inf and not np.isfinite(y).all():
            left = t[np.argmin(np.isfinite(y).all(axis=1))]
        if left != math.inf:
            raise OutOfRangeError(
                f"The surrogate left its region at t = {left:g}. Use a smaller input, or {_WIDER}.",
                float(left),
            )
        return Response(t, y, states, self._psi)


def parts_of(surrogate: Surrogate) -> Parts:
    """The numbers that define a surrogate."""
    return surrogate._parts


def run_signal(
    surrogate: Surrogate, t: np.ndarray, signal: Signal, start: np.ndarray, tolerance: float
) -> Response:
    """`Surrogate.simulate` for an input that is already a `Signal`, with no checks on it."""
    return surrogate._run(t, signal, start, tolerance)
