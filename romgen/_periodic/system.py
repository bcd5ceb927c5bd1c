"""A Model or a Surrogate under one varying input: dx/dt = F(x, w), with w = u − nominal."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from romgen._model import Model, equilibrium_of, spectrum_of
from romgen._numerics import Spectrum, find_spectrum
from romgen._ode import Forcing, integrate
from romgen._support import require_known
from surrogates import InputRangeWarning, RomgenError, Surrogate
from surrogates._internal import Signal, cubic_pieces, parts_of, run_signal

WIDER = "build the surrogate for a wider input range or band"
_RUN_TOLERANCE = 1e-10
_PIECES = 128  # cubics in one cycle of a surrogate's input


class ForcedSystem(ABC):
    """Points are rows: x is (n_points, n_states) and w is (n_points,)."""

    equilibrium: np.ndarray
    scale: np.ndarray  # a positive typical size for each state
    eigenvalues: np.ndarray  # at rest
    rows: np.ndarray  # of each entry of ∂F/∂x
    columns: np.ndarray
    output_names: list[str]

    def __init__(self, system: Model | Surrogate, input: str | None) -> None:
        names = system.input_names
        if not names:
            raise RomgenError(f"{system.name!r} has no input to force. Load it with one.")
        if input is None and len(names) > 1:
            raise RomgenError(
                f"{system.name!r} has the inputs {', '.join(names)}. "
                "Name the one to force, with input= or --input."
            )
        self.input = names[0] if input is None else input
        require_known([self.input], names, "input")
        self.name = system.name
        self.state_names = system.state_names
        self.nominal = system.nominal_input
        self.index = names.index(self.input)
        self.direction = np.eye(len(names))[self.index]

    def inputs(self, w: np.ndarray) -> np.ndarray:
        """The actual value of every input."""
        return self.nominal + w[:, None] * self.direction

    @abstractmethod
    def rhs(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """F: (n_points, n_states)."""

    @abstractmethod
    def by_state(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The entries of ∂F/∂x: (n_points, n_entries)."""

    @abstractmethod
    def by_input(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """∂F/∂w: (n_points, n_states)."""

    @abstractmethod
    def output(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """y: (n_points, n_outputs)."""

    @abstractmethod
    def run(
        self, start: np.ndarray, amplitude: float, frequency: float, cycles: int, samples: int
    ) -> np.ndarray:
        """The states under a sine: the start, then `samples` in each cycle, a power of two.

        A run that diverges or leaves a surrogate's region raises RomgenError.
        """

    def rhs_at(self, x: np.ndarray) -> np.ndarray:
        """F at one point, under the nominal input."""
        return self.rhs(x[None], np.zeros(1))[0]

    def jacobian_at(self, x: np.ndarray) -> sparse.csc_array:
        """∂F/∂x at one point, under the nominal input."""
        entries = self.by_state(x[None], np.zeros(1))[0]
        return sparse.csc_array((entries, (self.rows, self.columns)), shape=(len(x), len(x)))

    def spectrum(self) -> Spectrum:
        """The eigenvalues and eigenvectors at rest."""
        return find_spectrum(self.jacobian_at(self.equilibrium))

    def size(self, x: np.ndarray) -> np.ndarray:
        """What each state's error is relative to: its swing, unless that is lost in rounding."""
        swing = self.swing(x)
        share = min((swing / self.scale).max(), 1.0) or 1.0
        return swing + 1e-4 * np.abs(self.equilibrium) + 1e-6 * max(share, 1e-12) * self.scale

    def swing(self, x: np.ndarray) -> np.ndarray:
        """How far each state gets from rest, over all the leading axes of x."""
        return np.abs(x - self.equilibrium).reshape(-1, len(self.equilibrium)).max(axis=0)

    def level(self, x: np.ndarray) -> float:
        """More than 1 if any of the points lies where the equations do not hold."""
        return 0.0

    def own_state(self, x: np.ndarray) -> np.ndarray:
        """The states that the system's `simulate` starts from."""
        return x

    def check_range(self, amplitude: Any, frequency: Any) -> None:
        """Warn if these sines lie beyond what the system was made for."""
        return None


class ForcedModel(ForcedSystem):
    """The independent states of a full model."""

    def __init__(self, model: Model, input: str | None) -> None:
        super().__init__(model, input)
        self._model = model
        self._equilibrium = equilibrium_of(model)
        self._equations = equilibrium_of(model).equations
        self.equilibrium = self._equilibrium.x
        self.scale = self._equilibrium.scale
        self.eigenvalues = model.eigenvalues
        pattern = self._equations.pattern
        self.rows = pattern.indices
        self.columns = np.repeat(np.arange(len(self.equilibrium)), np.diff(pattern.indptr))
        self.output_names = [model.output_names[k] for k in self._equilibrium.outputs]

    def rhs(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._equations.rhs(x, self.inputs(w))

    def by_state(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._equations.jacobian_entries(x, self.inputs(w))

    def by_input(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._equations.input_jacobian(x, self.inputs(w))[:, :, self.index]

    def output(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._equations.output(x, self.inputs(w))

    def run(
        self, start: np.ndarray, amplitude: float, frequency: float, cycles: int, samples: int
    ) -> np.ndarray:
        t = np.arange(cycles * samples + 1) * 2 * np.pi / (frequency * samples)
        waves = np.outer([amplitude, 0, frequency, 0], self.direction)[:, None]
        steady = Forcing.constant(t, self.nominal)
        forcing = replace(steady, gate=steady.gate + 1, waves=waves)
        return integrate(self._equations, start, forcing, self.scale / 1000, _RUN_TOLERANCE)

    def rhs_at(self, x: np.ndarray) -> np.ndarray:
        return self._equations.rhs_at(x, self.nominal)

    def spectrum(self) -> Spectrum:
        return spectrum_of(self._model)

    def own_state(self, x: np.ndarray) -> np.ndarray:
        return self._equilibrium.expand(x)


class ForcedSurrogate(ForcedSystem):
    """The chart coordinates and the lags of a surrogate."""

    def __init__(self, surrogate: Surrogate, input: str | None) -> None:
        super().__init__(surrogate, input)
        self._surrogate = surrogate
        self._parts = parts_of(surrogate)
        n = surrogate.n_states
        self._gain = self.direction / self._parts.input_scale
        self.equilibrium = np.zeros(n)
        self.scale = np.ones(n)
        self.eigenvalues = surrogate.eigenvalues
        self.rows, self.columns = np.divmod(np.arange(n * n), n)
        self.output_names = surrogate.output_names

    def _split(self, x: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chart coordinate q and the drive v."""
        d = self._parts.dimension
        return x[:, :d], np.hstack([w[:, None] * self._gain, x[:, d:]])

    def rhs(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        dynamics = self._parts.dynamics
        (q, v) = self._split(x, w)
        lags = np.hstack([dynamics.lag_input, dynamics.lag_matrix])
        return np.hstack([dynamics.flow(q, v), v @ lags.T])

    def by_state(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        dynamics = self._parts.dynamics
        (q, v) = self._split(x, w)
        d = q.shape[1]
        m = len(self._gain)
        n = x.shape[1]
        jacobian = np.zeros((len(x), n, n))
        for state in range(n):
            jacobian[:, :d, state] = dynamics.flow(q, v, state if state < d else state + m)
        jacobian[:, d:, d:] = dynamics.lag_matrix
        return jacobian.reshape(len(x), -1)

    def by_input(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        dynamics = self._parts.dynamics
        (q, v) = self._split(x, w)
        lags = np.tile(dynamics.lag_input[:, self.index], (len(x), 1))
        flow = dynamics.flow(q, v, q.shape[1] + self.index)
        return np.hstack([flow, lags]) * self._gain[self.index]

    def output(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._parts.rest_output + self._parts.dynamics.readout(*self._split(x, w))

    def run(
        self, start: np.ndarray, amplitude: float, frequency: float, cycles: int, samples: int
    ) -> np.ndarray:
        nodes = (np.arange(_PIECES)[:, None] + np.arange(4) / 3) / _PIECES
        values = self.inputs(amplitude * np.sin(2 * np.pi * nodes.ravel()))
        values = values.reshape(*nodes.shape, -1)
        knots = np.arange(cycles * _PIECES + 1) * 2 * np.pi / (frequency * _PIECES)
        at_knots = np.vstack([self.nominal, np.tile(values[:, -1], (cycles, 1))])
        signal = Signal(knots, np.tile(cubic_pieces(values), (cycles, 1, 1)), at_knots)
        t = knots[:: _PIECES // samples]
        return run_signal(self._surrogate, t, signal, start, _RUN_TOLERANCE).state

    def level(self, x: np.ndarray) -> float:
        return float(self._parts.region.level(x[:, : self._parts.dimension]).max())

    def check_range(self, amplitude: Any, frequency: Any) -> None:
        index = self.index
        (slowest, fastest) = self._parts.band
        low, high = self._parts.input_range[index]
        room = min(self.nominal[index] - low, high - self.nominal[index])
        beyond = []
        if np.max(amplitude) > room + 1e-9 * (high - low):
            beyond.append(
                f"The amplitude {np.max(amplitude):g} takes {self.input!r} outside the range "
                f"{low:g} to {high:g}"
            )
        for value in sorted({np.min(frequency), np.max(frequency)}):
            if not slowest * (1 - 1e-9) <= value <= fastest * (1 + 1e-9):
                beyond.append(
                    f"The frequency {value:g} lies outside the band {slowest:g} to {fastest:g}"
                )
        for what in beyond:
            what += " that the surrogate was built for. expected_error does not hold there."
            warnings.warn(what, InputRangeWarning, stacklevel=3)


def require_system(system: Any) -> None:
    """Refuse what is neither a Model nor a Surrogate."""
    if not isinstance(system, Model | Surrogate):
        raise RomgenError(
            f"The system is a {type(system).__name__}. "
            "Give a Model from romgen.load_model, or a Surrogate from surrogates.load."
        )


def forced(system: Model | Surrogate, input: str | None) -> ForcedSystem:
    """The equations of `system` when `input` varies and its other inputs are nominal."""
    require_system(system)
    if isinstance(system, Model):
        return ForcedModel(system, input)
    return ForcedSurrogate(system, input)
