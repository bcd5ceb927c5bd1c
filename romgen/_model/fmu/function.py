"""An FMU as functions of the state and the inputs alone, with its clock held at the start."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from romgen._model.fmu.binary import DISCARD, FATAL, Binary, CallError
from romgen._model.fmu.loaded import LoadedFmu
from romgen._model.fmu.variables import Block, Scalar, Variable
from surrogates import RomgenError


class _InputGroup:
    """The inputs that are changed in one way."""

    def __init__(self, inputs: Sequence[Scalar], ways: Sequence[str], way: str) -> None:
        self.columns = np.flatnonzero([each == way for each in ways])
        self.block = Block([inputs[k] for k in self.columns.tolist()])
        self.applied = b""  # the values that the instance has

    def differs(self, u: np.ndarray) -> bool:
        return bool(self.block.size) and u[self.columns].tobytes() != self.applied

    def record(self, u: np.ndarray) -> None:
        self.applied = u[self.columns].tobytes()


class FmuFunction:
    """F(x, u), some `signals`, and their directional derivatives. A failed call gives NaN.

    FMI lets a continuous input change at any time, a tunable parameter or a discrete input at an
    event, and a fixed parameter only before initialisation. So a change in a fixed one initialises
    the FMU again, as does a change in a tunable one if `restarts_to_tune`.
    """

    def __init__(
        self,
        fmu: LoadedFmu,
        values: Mapping[Scalar, float],
        inputs: Sequence[Scalar],
        signals: Sequence[Scalar],
        restarts_to_tune: bool = False,
    ) -> None:
        """`values` replace the FMU's start values, and hold the nominal value of every input."""
        self.fmu = fmu
        self._values = dict(values)
        self._inputs = list(inputs)
        self.nominal_input = np.array([values[scalar] for scalar in inputs], dtype=float)
        self.signals = Block(signals)
        ways = [scalar.variable.variability for scalar in inputs]
        at_event = "fixed" if restarts_to_tune else "tunable"
        ways = [at_event if way in ("tunable", "discrete") else way for way in ways]
        self.continuous = _InputGroup(inputs, ways, "continuous")
        self.tunable = _InputGroup(inputs, ways, "tunable")
        self.fixed = _InputGroup(inputs, ways, "fixed")
        scalars = fmu.description.scalars.values()
        self._ports = {each for each, _ in scalars if each.causality == "input"}
        self._nominal = _whole_variables(values)
        self._identity = object()

    def rhs(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """dx/dt."""
        return self.evaluate(Binary.derivatives, len(x), x, u)

    def observe(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The signals."""
        return self.evaluate(self.read_all, len(x) + len(self.signals.positions), x, u)[len(x) :]

    def read_all(self, binary: Binary) -> np.ndarray:
        """dx/dt, then the signals."""
        return np.append(binary.prepare_variables(), binary.get(self.signals))

    def slopes(
        self, unknowns: Block, knowns: Block, seeds: np.ndarray, x: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """The directional derivative for each row of `seeds`: (n_seeds, n_unknowns)."""

        def read(binary: Binary) -> np.ndarray:
            binary.prepare_variables()
            rows = [binary.directional_derivative(unknowns, knowns, seed) for seed in seeds]
            return np.reshape(rows, shape)

        shape = len(seeds), len(unknowns.positions)
        return self.evaluate(read, shape, x, u)

    def evaluate(
        self,
        read: Callable[[Binary], np.ndarray],
        shape: int | tuple[int, int],
        x: np.ndarray,
        u: np.ndarray,
        time: float | None = None,
    ) -> np.ndarray:
        """What `read` gets from the FMU at this point, or else NaN of that `shape`."""
        if not (np.isfinite(x).all() and np.isfinite(u).all()):  # native code may loop on NaN
            return np.full(shape, np.nan)
        fmu = self.fmu
        with fmu.lock:
            try:
                self._move_to(x, u, fmu.description.start_time if time is None else time)
                return read(fmu.binary)
            except CallError as error:
                self.note_failure(error)
                return np.full(shape, np.nan)

    def start(self, u: np.ndarray, logging: bool = False) -> None:
        """Initialise the FMU, with the fixed parameters of `u`. The caller holds the lock."""
        fmu = self.fmu
        if fmu.fatal_error is not None:
            raise RomgenError(fmu.fatal_error)
        fmu.user = None
        fixed = {self._inputs[k]: u[k] for k in self.fixed.columns if u[k] != self.nominal_input[k]}
        values = _whole_variables(fixed, self._nominal)
        fmu.changed.update(values)
        defaults = {each: each.start for each in fmu.changed | self._ports}
        settings = {each: start for each, start in defaults.items() if start is not None} | values
        fmu.binary.start(settings, logging)
        self.fixed.record(u)
        self.tunable.record(self.nominal_input)
        self.continuous.record(self.nominal_input)
        fmu.user = self._identity

    def note_failure(self, error: CallError) -> None:
        """Any failure but Discard calls for a new start, and after Fatal there can be none."""
        fmu = self.fmu
        if error.status != DISCARD:
            fmu.user = None
        if error.status == FATAL:
            fmu.binary.abandon()
            fmu.fatal_error = (
                f"{fmu.name} reported a fatal error ({error}), after which it cannot be used. "
                "Try a narrower input range, or correct the model and export it again."
            )
            raise RomgenError(fmu.fatal_error) from None

    def _move_to(self, x: np.ndarray, u: np.ndarray, time: float) -> None:
        fmu = self.fmu
        binary = fmu.binary
        if fmu.user is not self._identity or self.fixed.differs(u):
            self.start(u)
        fmu.user = None  # until the inputs are as recorded, in case of an error or a Ctrl-C
        if self.continuous.differs(u):
            self._apply(self.continuous, u)
        if self.tunable.differs(u):
            binary.set_point(time, x)
            binary.begin_event()
            self._apply(self.tunable, u)
            binary.finish_event()
        fmu.user = self._identity
        binary.set_point(time, x)

    def _apply(self, group: _InputGroup, u: np.ndarray) -> None:
        block = group.block
        if len(block.positions) == block.size:
            values = np.empty(block.size)
        else:  # the other entries of an array keep their values
            values = np.concatenate([self._nominal[variable] for variable in block.variables])
        values[block.positions] = u[group.columns]
        self.fmu.binary.set(block, values)
        group.record(u)


def _whole_variables(
    values: Mapping[Scalar, float], others: Mapping[Variable, np.ndarray] | None = None
) -> dict[Variable, np.ndarray]:
    """`others` with these entries changed. The rest of a new array has its start values."""
    others = others or {}
    changed: dict[Variable, np.ndarray] = {}
    for (variable, entry), value in values.items():
        if variable not in changed:
            changed[variable] = np.array(others.get(variable, variable.start), dtype=float)
        changed[variable][entry] = value
    return {**others, **changed}
