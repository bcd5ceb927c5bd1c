"""An FMU's shared library, with at most one instance of its model.

The functions are bound here, on FMPy's types. FMPy's own classes change the working directory to
load a library, and share one logger in a process, and other threads would see both.
"""

import ctypes
import os
import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from ctypes import byref, c_bool, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy import fmi2, fmi3

from romgen._model.fmu.variables import Block, ModelDescription, Variable

WARNING, DISCARD, ERROR, FATAL = range(1, 5)  # the statuses, in both versions
_TOLERANCE = 1e-8  # asked of the FMU's own iterations, whose error is noise in F
_MAX_EVENT_ITERATIONS = 100  # a chain of discrete changes takes a few; more is a cycle
_NEVER = 1e30  # some exporters announce an event this late, or later, to mean none
_MESSAGES_KEPT = 3
_MAX_MESSAGE = 300  # characters
_PLACEHOLDER = re.compile(r"%[-+#\d.]*[lzh]*[a-zA-Z]")  # ctypes cannot receive printf's arguments

_ARRAY = (c_void_p, c_size_t)  # a pointer and a length
_VECTOR_FUNCTIONS = ("SetContinuousStates", "GetContinuousStates", "GetNominalsOfContinuousStates")


class CallError(Exception):
    """A function of the FMU failed."""

    def __init__(self, text: str, status: int = ERROR) -> None:
        super().__init__(text)
        self.status = status


class Binary(ABC):
    """What the two versions of FMI share. It is not safe for threads: its user holds a lock."""

    _prefix: str
    _get_derivatives: str
    _signatures: Mapping[str, tuple[Any, ...]]  # the parameters that follow the instance

    def __init__(self, path: Path, description: ModelDescription) -> None:
        self._library = ctypes.CDLL(str(path))
        self._name = description.identifier.encode()
        self._token = description.token.encode()
        self._start_time = description.start_time
        self._time = description.start_time
        self._functions: dict[str, Any] = {}
        self._instance: int | None = None
        self._is_logging = False
        self._vector = np.zeros(len(description.states))
        self._vector_arguments = self._vector.ctypes.data, len(self._vector)
        self.messages: deque[str] = deque(maxlen=_MESSAGES_KEPT)  # its last warnings and errors
        self.next_event: float | None = None  # the time of an event that it has announced

    def start(self, values: Mapping[Variable, np.ndarray], logging: bool) -> None:
        """Initialise the model again with these start values, and enter Continuous-Time Mode."""
        self._renew_instance(logging)
        inputs = [variable for variable in values if variable.causality == "input"]
        for variable, value in values.items():
            if variable.causality != "input":
                self._set_variable(variable, value)
        self._enter_initialization()
        for variable in inputs:  # FMI 2 allows this no sooner
            self._set_variable(variable, values[variable])
        self._call("ExitInitializationMode")
        self.finish_event()

    def begin_event(self) -> None:
        """Enter Event Mode, in which tunable parameters and discrete inputs can be set."""
        self._call("EnterEventMode")

    def finish_event(self) -> None:
        """Let the discrete variables settle, and return to Continuous-Time Mode."""
        for _ in range(_MAX_EVENT_ITERATIONS):
            again, terminates, next_event = self._update_discrete_states()
            if terminates:
                raise CallError("it asks to end the simulation")
            if not again:
                self.next_event = next_event if next_event < _NEVER else None
                self._call("EnterContinuousTimeMode")
                return
        raise CallError("its discrete variables never settle")

    def complete_step(self) -> bool:
        """Accept the present point as a solver's step, and say whether that causes an event."""
        event = c_int()  # zeroed, so it also holds FMI 3's one-byte flag
        terminates = c_int()
        self._call("CompletedIntegratorStep", True, byref(event), byref(terminates))
        if terminates.value:
            raise CallError("it asks to end the simulation")
        return bool(event.value)

    def set_point(self, time: float, x: np.ndarray) -> None:
        """Set the time and the states."""
        self._time = time
        self._call("SetTime", time)
        self._vector[:] = x
        self._call("SetContinuousStates", *self._vector_arguments)

    def states(self) -> np.ndarray:
        """x."""
        return self._get_vector("GetContinuousStates")

    def nominal_states(self) -> np.ndarray:
        """The typical size of each state, which is 1 unless the model says otherwise."""
        return self._get_vector("GetNominalsOfContinuousStates")

    def derivatives(self) -> np.ndarray:
        """dx/dt."""
        return self._get_vector(self._get_derivatives)

    def prepare_variables(self) -> np.ndarray:
        """dx/dt, taken so that the other variables and their derivatives can be read next.

        Some FMUs update those only when asked for dx/dt. OpenModelica's then count them as current
        without updating them, until something is set again.
        """
        derivatives = self.derivatives()
        self._call("SetTime", self._time)
        return derivatives

    def get(self, block: Block) -> np.ndarray:
        """The values of the block's scalars."""
        values = np.zeros(block.size)
        if block.size:
            self._transfer("Get", "Float64", block.references, len(block.variables), values)
        return values[block.positions]

    def set(self, block: Block, values: np.ndarray) -> None:
        """Set the block's variables, whole."""
        self._transfer("Set", "Float64", block.references, len(block.variables), values)

    def directional_derivative(self, unknowns: Block, knowns: Block, seed: Any) -> np.ndarray:
        """∂unknowns/∂knowns · seed, where the seed has an entry for each scalar of `knowns`."""
        whole_seed = np.zeros(knowns.size)
        whole_seed[knowns.positions] = seed
        result = np.zeros(unknowns.size)
        self._call(
            "GetDirectionalDerivative",
            unknowns.references,
            len(unknowns.variables),
            knowns.references,
            len(knowns.variables),
            *self._values_argument(whole_seed),
            *self._values_argument(result),
        )
        return result[unknowns.positions]

    def abandon(self) -> None:
        """Forget the instance. After a fatal error, FMI forbids even freeing it."""
        self._instance = None

    def close(self) -> None:
        """Free the instance and unload the library, without which Windows cannot delete it."""
        self._free_instance()
        fmpy.freeLibrary(self._library._handle)

    def _renew_instance(self, logging: bool) -> None:
        """Reset the instance if it can be, and otherwise replace it.

        Each instance of OpenModelica's uses up a thread key, of which a process has about 1,000.
        """
        self.messages.clear()
        if self._instance and logging == self._is_logging:
            try:
                self._call("Reset")
                return
            except CallError as error:
                if error.status == FATAL:
                    raise
        self._free_instance()
        self._is_logging = logging
        self._instance = self._instantiate(logging)
        if not self._instance:
            raise CallError("it could not be instantiated")

    def _free_instance(self) -> None:
        if self._instance:
            instance = self._instance
            self._instance = None
            self._bind("FreeInstance", (c_void_p,), None)(instance)

    def _bind(self, name: str, parameters: tuple[Any, ...], result: Any = c_int) -> Any:
        if name not in self._functions:
            try:
                function = self._library[self._prefix + name]
            except AttributeError:
                raise CallError(f"its binary has no function {self._prefix}{name}") from None
            function.argtypes = parameters
            function.restype = result
            self._functions[name] = function
        return self._functions[name]

    def _call(self, name: str, *arguments: Any) -> None:
        function = self._functions.get(name) or self._bind(name, (c_void_p, *self._signature(name)))
        status = function(self._instance, *arguments)
        if status > WARNING:
            raise CallError(f"{self._prefix}{name} failed", status)

    def _signature(self, name: str) -> tuple[Any, ...]:
        if name in (*_VECTOR_FUNCTIONS, self._get_derivatives):
            return _ARRAY
        if name in self._signatures:
            return self._signatures[name]
        return self._signatures["Get or Set"] if name.startswith(("Get", "Set")) else ()

    def _get_vector(self, function: str) -> np.ndarray:
        self._call(function, *self._vector_arguments)
        return self._vector.copy()

    def _set_variable(self, variable: Variable, values: np.ndarray) -> None:
        reference = np.uint32(variable.reference).tobytes()
        typed = np.array(values, dtype=self._dtype(variable.type))
        self._transfer("Set", variable.type, reference, 1, typed)

    def _transfer(
        self, verb: str, kind: str, references: bytes, count: int, values: np.ndarray
    ) -> None:
        self._call(verb + self._type_name(kind), references, count, *self._values_argument(values))

    def _log(self, status: int, message: bytes | None) -> None:
        if status >= WARNING and message:
            text = " ".join(message.decode(errors="replace").split())
            self.messages.append(text[:_MAX_MESSAGE])

    @abstractmethod
    def _instantiate(self, logging: bool) -> int | None: ...

    @abstractmethod
    def _enter_initialization(self) -> None: ...

    @abstractmethod
    def _update_discrete_states(self) -> tuple[bool, bool, float]:
        """Whether to update again, whether to terminate, and the next event's time or infinity."""

    @abstractmethod
    def _values_argument(self, values: np.ndarray) -> tuple[int, ...]:
        """How an array of values is passed. The caller keeps the array alive."""

    @abstractmethod
    def _type_name(self, kind: str) -> str: ...

    @abstractmethod
    def _dtype(self, kind: str) -> Any: ...


class Fmi2Binary(Binary):
    """FMI 2.0."""

    _prefix = "fmi2"
    _get_derivatives = "GetDerivatives"
    _signatures = {
        "SetupExperiment": (c_int, c_double, c_double, c_int, c_double),
        "NewDiscreteStates": (c_void_p,),
        "CompletedIntegratorStep": (c_int, c_void_p, c_void_p),
        "SetTime": (c_double,),
        "GetDirectionalDerivative": (*_ARRAY, *_ARRAY, c_void_p, c_void_p),
        "Get or Set": (*_ARRAY, c_void_p),
    }

    def __init__(self, path: Path, resources: Path, description: ModelDescription) -> None:
        super().__init__(path, description)

        def log(_: Any, name: Any, status: int, category: Any, template: bytes | None) -> None:
            text = (template or b"").decode(errors="replace")
            self._log(status, _PLACEHOLDER.sub("…", text).encode())

        self._callbacks = fmi2.fmi2CallbackFunctions(
            logger=fmi2.fmi2CallbackLoggerTYPE(log),
            allocateMemory=ctypes.cast(fmpy.calloc, fmi2.fmi2CallbackAllocateMemoryTYPE),
            freeMemory=ctypes.cast(fmpy.free, fmi2.fmi2CallbackFreeMemoryTYPE),
        )
        self._location = resources.as_uri().encode()

    def _instantiate(self, logging: bool) -> int | None:
        parameters = (c_char_p, c_int, c_char_p, c_char_p, c_void_p, c_int, c_int)
        instantiate = self._bind("Instantiate", parameters, c_void_p)
        kind = fmi2.fmi2ModelExchange
        callbacks = byref(self._callbacks)
        return instantiate(self._name, kind, self._token, self._location, callbacks, False, logging)

    def _enter_initialization(self) -> None:
        self._call("SetupExperiment", True, _TOLERANCE, self._start_time, False, 0.0)
        self._call("EnterInitializationMode")

    def _update_discrete_states(self) -> tuple[bool, bool, float]:
        info = fmi2.fmi2EventInfo()
        self._call("NewDiscreteStates", byref(info))
        next_event = info.nextEventTime if info.nextEventTimeDefined else np.inf
        return bool(info.newDiscreteStatesNeeded), bool(info.terminateSimulation), next_event

    def _values_argument(self, values: np.ndarray) -> tuple[int, ...]:
        return (values.ctypes.data,)

    def _type_name(self, kind: str) -> str:
        return "Real" if kind == "Float64" else kind

    def _dtype(self, kind: str) -> Any:
        return np.float64 if kind == "Float64" else np.intc


class Fmi3Binary(Binary):
    """FMI 3.0."""

    _prefix = "fmi3"
    _get_derivatives = "GetContinuousStateDerivatives"
    _signatures = {
        "EnterInitializationMode": (c_bool, c_double, c_double, c_bool, c_double),
        "UpdateDiscreteStates": (c_void_p,) * 6,
        "CompletedIntegratorStep": (c_bool, c_void_p, c_void_p),
        "SetTime": (c_double,),
        "GetDirectionalDerivative": _ARRAY * 4,
        "Get or Set": _ARRAY * 2,
    }

    def __init__(self, path: Path, resources: Path, description: ModelDescription) -> None:
        super().__init__(path, description)
        self._logger = fmi3.fmi3LogMessageCallback(
            lambda _, status, category, message: self._log(status, message)
        )
        self._location = os.fsencode(f"{resources}{os.sep}")

    def _instantiate(self, logging: bool) -> int | None:
        parameters = (c_char_p, c_char_p, c_char_p, c_bool, c_bool, c_void_p, type(self._logger))
        instantiate = self._bind("InstantiateModelExchange", parameters, c_void_p)
        identity = self._name, self._token, self._location
        return instantiate(*identity, False, logging, None, self._logger)

    def _enter_initialization(self) -> None:
        self._call("EnterInitializationMode", True, _TOLERANCE, self._start_time, False, 0.0)

    def _update_discrete_states(self) -> tuple[bool, bool, float]:
        flags = [c_bool() for _ in range(5)]
        time = c_double()
        self._call("UpdateDiscreteStates", *map(byref, flags), byref(time))
        again, terminates, _, _, has_event = (flag.value for flag in flags)
        return again, terminates, time.value if has_event else np.inf

    def _values_argument(self, values: np.ndarray) -> tuple[int, ...]:
        return values.ctypes.data, len(values)

    def _type_name(self, kind: str) -> str:
        return kind

    def _dtype(self, kind: str) -> Any:
        return np.bool_ if kind == "Boolean" else np.dtype(kind.lower())
