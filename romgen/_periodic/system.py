"""A Model or a Surrogate under one signal: E dx/dt = F(x, w), u = nominal + w · direction."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from romgen._model import Model, equilibrium_of, spectrum_of
from romgen._numerics import Spectrum, find_spectrum
from romgen._ode import Forcing, integrate
from romgen._support import require_known, short_list
from surrogates import InputRangeWarning, RomgenError, Surrogate
from surrogates._internal import (
    Signal,
    cubic_pieces,
    evaluate_rows,
    parts_of,
    run_signal,
    stacked_values,
    warn_caller,
)

WIDER = "build the surrogate for a wider input range or band"
_RUN_TOLERANCE = 1e-10  # well below the 1e-8 to which a run may have to repeat
_PIECES = 128  # cubics in one cycle of a surrogate's input; they match the sine to about 3e-9
_RANGE_SLACK = 1e-9  # relative; rounding at the end of the range or band gives no warning
# The floors under the size of a state that hardly moves, which keep its error above rounding.
_SHARE_OF_VALUE = 1e-4  # of its value at the fixed point
_SHARE_OF_MOTION = 1e-6  # of the largest swing of any state, with both in units of their scale
_MIN_MOTION = 1e-12


class ForcedSystem(ABC):
    """Points are rows: x is (n_points, n_states) and w is (n_points,)."""

    equilibrium: np.ndarray  # the state at the fixed point
    scale: np.ndarray  # a positive typical size for each state
    eigenvalues: np.ndarray  # at the fixed point
    mass: sparse.csc_array  # E, which is the identity unless a structure has a mass matrix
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
        if input is not None and not isinstance(input, str):
            raise RomgenError(f"input is {input!r}. Give one name, from: {', '.join(names)}.")
        self.input = names[0] if input is None else input
        require_known([self.input], names, "input")
        self.name = system.name
        self.state_names = system.state_names
        self.nominal = system.nominal_input
        self.index = names.index(self.input)
        self.direction = np.eye(len(names))[self.index]

    def along(self, direction: np.ndarray) -> Self:
        """The same system, with w moving the inputs in this direction."""
        other = copy.copy(self)
        other.direction = direction
        return other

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

    def switches(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Quantities that change sign at each known kink of F: (n_points, n_switches)."""
        return np.zeros((len(x), 0))

    @property
    def has_kinks(self) -> bool:
        """Whether there are any."""
        return bool(self.switches(self.equilibrium[None], np.zeros(1)).size)

    def rhs_at(self, x: np.ndarray) -> np.ndarray:
        """dx/dt at one point, under the nominal input."""
        return self.rhs(x[None], np.zeros(1))[0]

    def jacobian_at(self, x: np.ndarray) -> sparse.csc_array:
        """The Jacobian of dx/dt at one point, under the nominal input."""
        entries = self.by_state(x[None], np.zeros(1))[0]
        return sparse.csc_array((entries, (self.rows, self.columns)), shape=(len(x), len(x)))

    def over_mass(self, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        """E⁻¹ v for each row v; or v E⁻¹, if `transposed`."""
        return rows

    def spectrum(self) -> Spectrum:
        """The eigenvalues and eigenvectors at the fixed point."""
        return find_spectrum(self.jacobian_at(self.equilibrium))

    def size(self, x: np.ndarray) -> np.ndarray:
        """What each state's error is relative to: its swing, unless that is lost in rounding."""
        swing = self.swing(x)
        motion = min((swing / self.scale).max(), 1.0) or 1.0
        value_floor = _SHARE_OF_VALUE * np.abs(self.equilibrium)
        motion_floor = _SHARE_OF_MOTION * max(motion, _MIN_MOTION) * self.scale
        return swing + value_floor + motion_floor

    def swing(self, x: np.ndarray) -> np.ndarray:
        """How far each state gets from the fixed point, over all the leading axes of x."""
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
        self._spectrum = spectrum_of(model)
        self._all_outputs = model.output_names
        self._equilibrium = equilibrium_of(model)
        self._equations = self._equilibrium.equations
        self.equilibrium = self._equilibrium.x
        self.scale = self._equilibrium.scale
        self.eigenvalues = self._spectrum.eigenvalues
        self.mass = self._equations.mass
        pattern = self._equations.forces.pattern
        self.rows = pattern.indices
        self.columns = np.repeat(np.arange(len(self.equilibrium)), np.diff(pattern.indptr))
        self.output_names = [model.output_names[k] for k in self._equilibrium.outputs]

    def check_periodic(self) -> None:
        """Refuse a model without a unique periodic response, and warn of outputs that lack one."""
        if self._equilibrium.null_space is not None:
            raise RomgenError(
                f"{self.name!r} has a line of equilibria, along which a sine can make it drift, so "
                "it has no unique periodic response. Add a restoring term, or use `simulate`."
            )
        accumulating = np.delete(self._all_outputs, self._equilibrium.outputs).tolist()
        cause = "depend on states that only accumulate, and so need not be periodic"
        if accumulating and not len(self._equilibrium.outputs):
            raise RomgenError(f"All the outputs {cause}. Choose another (--output NAME).")
        if accumulating:
            warn_caller(f"Outputs left out: {short_list(accumulating)}. They {cause}.")

    def rhs(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._equations.forces.rhs(x, self.inputs(w))

    def by_state(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._equations.forces.jacobian_entries(x, self.inputs(w))

    def by_input(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._equations.forces.input_jacobian(x, self.inputs(w)) @ self.direction

    def output(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._equations.output(x, self.inputs(w))

    def run(
        self, start: np.ndarray, amplitude: float, frequency: float, cycles: int, samples: int
    ) -> np.ndarray:
        t = np.arange(cycles * samples + 1) * 2 * np.pi / (frequency * samples)
        sine = np.outer([amplitude, 0, frequency, 0], self.direction)[:, None]
        steady = Forcing.constant(t, self.nominal)
        forcing = replace(steady, gate=np.ones_like(steady.gate), waves=sine)
        return integrate(self._equations, start, forcing, self.scale / 1000, _RUN_TOLERANCE)

    def rhs_at(self, x: np.ndarray) -> np.ndarray:
        return self._equations.rhs_at(x, self.nominal)

    def switches(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._equations.switches(x, self.inputs(w))

    def jacobian_at(self, x: np.ndarray) -> sparse.csc_array:
        return self._equations.jacobian(x, self.nominal)

    def over_mass(self, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._equations.over_mass(rows, transposed)

    def spectrum(self) -> Spectrum:
        return self._spectrum

    def own_state(self, x: np.ndarray) -> np.ndarray:
        return self._equilibrium.expand(x)


class ForcedSurrogate(ForcedSystem):
    """The reduced coordinates q and the lags of a surrogate."""

    def __init__(self, surrogate: Surrogate, input: str | None) -> None:
        super().__init__(surrogate, input)
        self._surrogate = surrogate
        self._parts = parts_of(surrogate)
        if self._parts.accumulates:
            raise RomgenError(
                f"{surrogate.name!r} has a state that integrates and never forgets, so its "
                "periodic responses are not isolated: they drift, or depend on the start. If only "
                "some outputs accumulate, leave them out with select(). Otherwise use simulate."
            )
        self._dynamics = self._parts.dynamics
        n = surrogate.n_states
        self.mass = sparse.eye_array(n, format="csc")
        self.equilibrium = np.zeros(n)
        self.scale = np.ones(n)
        # A lag may outlast the manifold's modes, which are not chosen for being the slowest.
        self.eigenvalues = self._dynamics.poles[self._dynamics.poles.imag >= 0]
        # Those that may have a backbone.
        self.modes = surrogate.eigenvalues if surrogate.dimension else self.eigenvalues
        self.columns, self.rows = np.divmod(np.arange(n * n), n)
        self._state_slopes = stacked_values(self._dynamics.rates.gradient[:n])
        self.output_names = surrogate.output_names

    @property
    def _gain(self) -> np.ndarray:
        return self.direction / self._parts.input_scale

    def _scaled(self, w: np.ndarray) -> np.ndarray:
        """Every input as `Dynamics` takes it: (n_points, n_inputs)."""
        return w[:, None] * self._gain

    def rhs(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return evaluate_rows(self._dynamics.rates, np.hstack([x, self._scaled(w)]))

    def by_state(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return evaluate_rows(self._state_slopes, np.hstack([x, self._scaled(w)]))

    def by_input(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._dynamics.input_jacobian(x, self._scaled(w)) @ self._gain

    def output(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._parts.rest_output + self._dynamics.output(x, self._scaled(w))

    def run(
        self, start: np.ndarray, amplitude: float, frequency: float, cycles: int, samples: int
    ) -> np.ndarray:
        # Four evenly spaced phases in each piece fix its cubic.
        nodes = (np.arange(_PIECES)[:, None] + np.arange(4) / 3) / _PIECES
        values = self.inputs(amplitude * np.sin(2 * np.pi * nodes.ravel()))
        values = values.reshape(*nodes.shape, -1)
        knots = np.arange(cycles * _PIECES + 1) * 2 * np.pi / (frequency * _PIECES)
        at_knots = np.vstack([self.nominal, np.tile(values[:, -1], (cycles, 1))])
        signal = Signal(knots, np.tile(cubic_pieces(values), (cycles, 1, 1)), at_knots)
        t = knots[:: _PIECES // samples]
        return run_signal(self._surrogate, t, signal, start, _RUN_TOLERANCE).state

    def level(self, x: np.ndarray) -> float:
        return float(self._parts.region.level(x).max())

    def check_range(self, amplitude: Any, frequency: Any) -> None:
        low, high = self._parts.input_range[self.index]
        nominal = self.nominal[self.index]
        room = min(nominal - low, high - nominal)
        excesses = []
        if np.max(amplitude) > room + _RANGE_SLACK * (high - low):
            excesses.append(
                f"The amplitude {np.max(amplitude):g} takes {self.input!r} outside the range "
                f"{low:g} to {high:g}"
            )
        slowest, fastest = self._parts.band
        for value in sorted({np.min(frequency), np.max(frequency)}):
            if not slowest * (1 - _RANGE_SLACK) <= value <= fastest * (1 + _RANGE_SLACK):
                excesses.append(
                    f"The frequency {value:g} lies outside the band {slowest:g} to {fastest:g}"
                )
        for excess in excesses:
            warn_caller(
                f"{excess} that the surrogate was built for. expected_error does not hold there.",
                InputRangeWarning,
            )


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
        model = ForcedModel(system, input)
        model.check_periodic()
        return model
    return ForcedSurrogate(system, input)
