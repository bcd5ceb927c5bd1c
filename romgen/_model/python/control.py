"""A python-control system as the full model."""

import re
import sys
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import linalg

from romgen._model.python.function import FunctionSource
from romgen._model.python.pickling import PicklableFunction
from romgen._support import name_list
from surrogates import RomgenError


class _Time(NDArrayOperatorsMixin):
    """Stands in for t, so that any use of it is seen, however brief its effect."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise RomgenError(
            "The system uses time explicitly, which is not supported. "
            "Make the function of time one of its inputs."
        )

    __array_ufunc__ = __array__ = __float__ = __index__ = __bool__ = __round__ = _refuse


def is_system(value: Any) -> bool:
    """Whether this is a python-control system. Without that library loaded, nothing is."""
    return isinstance(value, getattr(sys.modules.get("control"), "InputOutputSystem", ()))


def control_source(system: Any, unnamed: str = "system") -> FunctionSource:
    """The system's own update and output functions, starting from the zero state."""
    import control

    if system.isdtime(strict=True):
        raise RomgenError(
            f"The system is in discrete time (dt={system.dt}), which is not supported. "
            "Give its continuous-time form."
        )
    name = unnamed if re.match(r"sys\[\d+\]", system.name) else system.name
    if isinstance(system, control.TransferFunction):
        system = control.ss(
            *_realisation(system), inputs=system.input_labels, outputs=system.output_labels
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
    parameters = {k: v for k, v in _parameters(system).items() if k not in {*states, *ports}}
    signals = system.output_labels
    if system.noutputs is None and system.outfcn is not None:
        signals = [f"y[{k}]" for k in range(_count_outputs(system))]
    return FunctionSource(
        PicklableFunction(partial(_evaluate, system, "dynamics", parameters)),
        name=name,
        states=dict.fromkeys(states, 0.0),
        ports=dict.fromkeys(ports, 0.0),
        parameters=parameters,
        inputs=ports,
        outputs=signals or states,
        observe=PicklableFunction(partial(_evaluate, system, "output", parameters))
        if signals
        else None,
        signals=signals,
    ).with_whole_numbers(_parameters(system))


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
    changed = {k: v for k, v in p.items() if not (isinstance(v, Real) and v == own[k])}
    if hasattr(system, "A"):
        left, right = (system.A, system.B) if method == "dynamics" else (system.C, system.D)
        return left @ x + right @ u
    return getattr(system, method)(_Time(), x, u, changed)


def _realisation(transfer: Any) -> tuple[np.ndarray, ...]:
    """A, B, C and D. python-control needs Slycot to find them for several inputs or outputs."""
    from scipy import signal

    outputs = np.eye(transfer.noutputs)
    inputs = np.eye(transfer.ninputs)
    parts = []
    d = np.zeros((len(outputs), len(inputs)))
    for i, j in np.ndindex(d.shape):
        numerator = transfer.num[i][j]
        denominator = transfer.den[i][j]
        if len(numerator) > len(denominator):
            raise RomgenError("The transfer function is improper, so it is no ODE. Add a pole.")
        if len(denominator) == 1 or not numerator.any():
            d[i, j] = numerator[0] / denominator[0]
            continue
        a, b, c, direct = signal.tf2ss(numerator, denominator)
        a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
        parts.append((a, np.outer(b.ravel() / scale, inputs[j]), np.outer(outputs[i], c * scale)))
        d[i, j] = direct.item()
    if not parts:
        raise RomgenError("The transfer function is a constant. Give a dynamic system.")
    blocks, rows, columns = zip(*parts, strict=True)
    a = linalg.block_diag(*blocks)
    b = np.vstack(rows)
    c = np.hstack(columns)
    if len(parts) > 1:  # entries that share poles would repeat them
        a, b, c = _reachable(a, b, c)
        a, c, b = (matrix.T for matrix in _reachable(a.T, c.T, b.T))
    return a, b, c, d


def _reachable(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, ...]:
    """The system on the span of B, AB, A²B, …"""
    basis = np.zeros((len(a), 0))
    waiting = list(b.T)
    while waiting and basis.shape[1] < len(a):
        new = vector = waiting.pop(0)
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        if np.linalg.norm(new) > 1e-11 * np.linalg.norm(vector):
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
            waiting.append(a @ basis[:, -1])
    return (a, b, c) if basis.shape[1] == len(a) else (basis.T @ a @ basis, basis.T @ b, c @ basis)
