"""Tests that an FMU behaves as an autonomous ODE, which its description cannot promise."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np

from romgen._model.fmu.binary import Binary, CallError
from romgen._model.fmu.function import FmuFunction
from romgen._support import short_list
from surrogates import RomgenError

# Two evaluations at one point may differ by this much, since an FMU may solve loops by iteration.
_REPEATABLE_TO = 1e-6
_SPREADS = (0.0, 1e-3, 0.1)  # of the test points, relative to each state's size
_INPUT_CHANGE = 0.01  # relative: enough to switch on a term, and seldom out of bounds
# The times tried, in lengths of the default experiment. None is round, as a period might be.
_TIMES = np.sort(np.append(np.geomspace(1.1e-6, 1.3e7, 40), np.linspace(0.031, 0.997, 20)))
_SET_VALUES = "Give its inputs and parameters usable values with --set (parameters={...})."


@dataclass(frozen=True)
class Start:
    """The state after initialisation, and a typical size for each of its entries."""

    x: np.ndarray
    size: np.ndarray

    def points(self) -> np.ndarray:
        """The state and some above it, where amounts stay positive, as rows."""
        steps = np.random.default_rng(0).uniform(0.5, 1, (len(_SPREADS), len(self.x)))
        return self.x + np.array(_SPREADS)[:, None] * self.size * steps


def changed_input(u: np.ndarray) -> np.ndarray:
    """An input near u, with every entry changed."""
    steps = np.random.default_rng(1).uniform(0.5, 1, len(u))
    return u + _INPUT_CHANGE * np.where(u == 0, 1, u) * steps


def initialise(function: FmuFunction, states: dict[int, float], names: Sequence[str]) -> Start:
    """Initialise the FMU, and then give it these `states`. `names` are those of `read_all`."""
    fmu = function.fmu
    binary = fmu.binary

    def run(logging: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        try:
            function.start(function.nominal_input, logging)
            x = binary.states()
            nominal = np.abs(binary.nominal_states())
            x[list(states)] = list(states.values())
            binary.set_point(fmu.description.start_time, x)
            return x, nominal, function.read_all(binary)
        except CallError as error:
            function.note_failure(error)
            raise

    with fmu.lock:
        try:
            x, nominal, values = run(logging=False)
        except CallError as error:
            with suppress(CallError):  # logging is slow, so it is on only to learn the cause
                run(logging=True)
            fmu.user = None
            log = "".join(f" It says: {message!r}." for message in dict.fromkeys(binary.messages))
            raise RomgenError(f"{fmu.name} cannot start: {error}.{log} {_SET_VALUES}") from None
    if undefined := list(compress(names, ~np.isfinite(values))):
        raise RomgenError(
            f"{fmu.name} gives NaN or infinity for {short_list(undefined)} at its initial state. "
            f"{_SET_VALUES}"
        )
    is_declared = np.isfinite(nominal) & (nominal > 0) & (nominal != 1)
    size = np.where(is_declared, np.maximum(np.abs(x), nominal), np.abs(x))
    return Start(x, np.where(size > 0, size, 1.0))


def tunes_faithfully(function: FmuFunction, restarting: FmuFunction, start: Start) -> bool:
    """Whether an event gives a new parameter the effect that it has from the start.

    Some FMUs compute quantities from a tunable parameter only as they initialise.
    """
    u = function.nominal_input.copy()
    columns = function.tunable.columns
    u[columns] = changed_input(u)[columns]
    expected = _values(restarting, start.points(), u)
    found = _values(function, start.points(), u)
    agrees = np.abs(found - expected) <= _allowed(expected)
    return bool(np.isfinite(expected).any() and agrees[np.isfinite(expected)].all())


def check_autonomous(
    function: FmuFunction, start: Start, names: Sequence[str], ignore_events: bool
) -> list[str]:
    """Refuse time events, unless they are ignored, and any other effect of time or the past."""
    fmu = function.fmu
    notices = []
    points = start.points()
    # A parameter that is zero may hide a function of time, so other inputs are tried too.
    for u in (function.nominal_input, changed_input(function.nominal_input)):
        with fmu.lock:
            try:
                expected = _values(function, points, u)
                next_event = _next_event(function, points[0], u)
                if next_event is not None:
                    notices.append(_time_event_notice(fmu.name, next_event, ignore_events))
                _check_later_times(function, points, u, expected, next_event, names)
            finally:
                fmu.user = None  # its clock cannot be turned back
    return notices[:1]


def _values(function: FmuFunction, points: np.ndarray, u: np.ndarray) -> np.ndarray:
    size = points.shape[1] + len(function.signals.positions)
    return np.array([function.evaluate(function.read_all, size, x, u) for x in points])


def _allowed(values: np.ndarray) -> np.ndarray:
    """How much each column may differ between evaluations."""
    return _REPEATABLE_TO * np.where(np.isfinite(values), np.abs(values), 0).max(axis=0)


def _next_event(function: FmuFunction, x: np.ndarray, u: np.ndarray) -> float | None:
    def read(binary: Binary) -> np.ndarray:
        return np.array([binary.next_event], dtype=float)

    (time,) = function.evaluate(read, 1, x, u)
    return None if np.isnan(time) else float(time)


def _time_event_notice(name: str, time: float, ignore_events: bool) -> str:
    if not ignore_events:
        raise RomgenError(
            f"{name} has events triggered by time (the first at t = {time:g}), and events are not "
            "supported. If they only drive an experiment, leave them out with --ignore-events "
            "(ignore_events=True). If they sample a controller, export a continuous one."
        )
    return (
        f"Events triggered by time are ignored (the first at t = {time:g}); whatever they set "
        "keeps its initial value."
    )


def _check_later_times(
    function: FmuFunction,
    points: np.ndarray,
    u: np.ndarray,
    expected: np.ndarray,
    next_event: float | None,
    names: Sequence[str],
) -> None:
    """Step through the points in turn as a solver would, and compare with the `expected` values."""
    fmu = function.fmu
    times = fmu.description.start_time + fmu.description.duration * _TIMES
    if next_event is not None:
        times = times[times < next_event]

    def step(binary: Binary) -> np.ndarray:
        before = binary.states()
        binary.derivatives()
        if binary.complete_step():
            binary.begin_event()
            binary.finish_event()
            if not np.array_equal(binary.states(), before):
                raise RomgenError(
                    f"{fmu.name} has events that change its states after a solver's step, as "
                    "dynamic state selection does. They are not supported. Export it with a fixed "
                    "choice of states."
                )
        return function.read_all(binary)

    allowed = _allowed(expected)
    differs = np.zeros(len(names), dtype=bool)
    for k, time in enumerate(times):
        row = k % len(points)
        found = function.evaluate(step, len(names), points[row], u, time)
        differs |= np.abs(found - expected[row]) > allowed
    n_states = points.shape[1]
    if differs[:n_states].any():
        raise RomgenError(
            f"{fmu.name} depends on time explicitly, or on its past through a delay, noise or a "
            f"discrete variable: {short_list(compress(names, differs))} changed while the state "
            "and the inputs did not. Replace each source by an input, and export it again."
        )
    if differs.any():
        raise RomgenError(
            f"The output {short_list(compress(names, differs))} depends on time explicitly, or on "
            "the past. Choose other outputs, with --output (outputs=[...])."
        )
