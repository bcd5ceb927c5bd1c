"""A python-control system as the full model."""

import re
import sys
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from romgen._model.python.pickling import PicklableFunction
from romgen._model.python.signature import ForbiddenTime
from romgen._model.python.source import FunctionSource
from romgen._model.systems.transfer_function import realisation
from romgen._support import name_list
from surrogates import RomgenError


def is_control_system(value: Any) -> bool:
    """Whether this is a python-control system. Without that library loaded, nothing is."""
    return isinstance(value, getattr(sys.modules.get("control"), "InputOutputSystem", ()))


def control_source(system: Any, unnamed: str) -> FunctionSource:
    """The system's own update and output functions, starting from the zero state."""
    import control

    if system.isdtime(strict=True):
        raise RomgenError(
            f"The system is in discrete time (dt={system.dt}), which is not supported. "
            "Give its continuous-time form."
        )
    has_generic_name = re.match(r"sys\[\d+\]", system.name)
    name = unnamed if has_generic_name else system.name
    if isinstance(system, control.TransferFunction):
        system = control.ss(
            *realisation(system.num, system.den),
            inputs=system.input_labels,
            outputs=system.output_labels,
        )
    if not isinstance(system, control.NonlinearIOSystem):
        raise RomgenError(f"A {type(system).__name__} has no equations. Give a state-space form.")
    if not system.nstates or system.ninputs is None:
        raise RomgenError(
            "The system has no states, or does not say how many states and inputs it has. "
            "Give a dynamic system, made with states= and inputs=."
        )
    states = system.state_labels
    ports = system.input_labels
    name_list([*states, *ports], "states and inputs")
    numbers = _parameters(system)
    taken = {*states, *ports}
    parameters = {key: value for key, value in numbers.items() if key not in taken}
    signals = system.output_labels
    if system.noutputs is None and system.outfcn is not None:
        signals = [f"y[{k}]" for k in range(_count_outputs(system))]
    dynamics = PicklableFunction(partial(_evaluate, system, "dynamics", parameters))
    output = PicklableFunction(partial(_evaluate, system, "output", parameters))
    source = FunctionSource(
        dynamics,
        name=name,
        states=dict.fromkeys(states, 0.0),
        ports=dict.fromkeys(ports, 0.0),
        inputs=ports,
        outputs=signals or states,
        default_ports=frozenset(ports),
        parameters=parameters,
        observe=output if signals else None,
        signals=signals,
    )
    return source.with_counts_fixed(numbers)


def _count_outputs(system: Any) -> int:
    try:
        return np.size(system.output(0.0, np.zeros(system.nstates), np.zeros(system.ninputs)))
    except Exception as error:
        raise RomgenError(
            f"The output function failed at zero ({error}). Make the system with outputs=."
        ) from error


def _parameters(system: Any) -> dict[str, Any]:
    """The numbers among a system's parameters, with those on which its parts agree."""
    found: dict[str, set[Any]] = {}
    for part in getattr(system, "syslist", ()):
        for name, value in _parameters(part).items():
            found.setdefault(name, set()).add(value)
    merged = {name: values.pop() for name, values in found.items() if len(values) == 1}
    return {
        name: value
        for name, value in (merged | system.params).items()
        if isinstance(name, str) and isinstance(value, Real) and np.isfinite(float(value))
    }


def _evaluate(
    system: Any, method: str, own: Mapping[str, Any], x: Any, u: Any, p: Mapping[str, Any]
) -> Any:
    """The system's "dynamics" or its "output". `own` holds the system's own parameter values."""
    if hasattr(system, "A"):
        if method == "dynamics":
            return system.A @ x + system.B @ u
        return system.C @ x + system.D @ u
    changed = {
        name: value
        for name, value in p.items()
        if not (isinstance(value, Real) and value == own[name])
    }
    return getattr(system, method)(ForbiddenTime(), x, u, changed)
