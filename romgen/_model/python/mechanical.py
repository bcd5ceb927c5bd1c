"""M x″ + C x′ + K x + force(x, x′) = load · u, as a first-order system."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from romgen._model.definition import Definition
from romgen._model.python.function import checked_name, nominal_ports, numbered
from romgen._model.python.matrices import inverse_mass, read_matrices
from romgen._model.python.pickling import PicklableFunction
from romgen._model.python.signature import is_time, positional_names
from romgen._model.python.source import FunctionSource
from romgen._ode import Equations
from romgen._support import name_list
from surrogates._internal import ArgumentError

_MAX_TRACED_ENTRIES = 20_000  # of M⁻¹ off its diagonal; more make too large an expression graph


@dataclass(frozen=True)
class _EquationsOfMotion:
    """(x, v)′ = (v, M⁻¹(load · u − C v − K x − force(x, v)))."""

    inverse_mass: sparse.csr_array
    damping: sparse.csr_array
    stiffness: sparse.csr_array
    load: np.ndarray
    force: Callable[[Any, Any], Any] | None

    def __call__(self, state: Any, u: Any) -> Any:
        n = len(self.load)
        x = state[:n]
        v = state[n:]
        net_force = -(self.damping @ v) - self.stiffness @ x + self.load @ u
        if self.force is not None:
            net_force = net_force - self.force(x.copy(), v.copy())
        return np.concatenate([v, self.inverse_mass @ net_force])


@dataclass(frozen=True)
class _Jacobian:
    """diag(I, M⁻¹) times the Jacobian of the same model with unit mass."""

    premultiplier: sparse.csr_array
    with_unit_mass: Equations

    def __call__(self, state: np.ndarray, u: np.ndarray) -> sparse.csr_array:
        return self.premultiplier @ self.with_unit_mass.jacobian(state, u)


def mechanical_definition(
    mass: Any,
    damping: Any,
    stiffness: Any,
    force: Callable[[np.ndarray, np.ndarray], Any] | None,
    load: Any,
    inputs: Any,
    outputs: Any,
    name: str,
) -> Definition:
    """See `Model.from_mechanical`."""
    ports, default_ports = nominal_ports(inputs, {})
    given = {"mass": mass, "damping": damping, "stiffness": stiffness}
    matrices, loads = read_matrices(given, load, list(ports), has_force=force is not None)
    n, n_inputs = loads.shape
    if inputs is None:
        ports, default_ports = nominal_ports(numbered("u", n_inputs), {})
    if len(ports) != n_inputs:
        raise ArgumentError(
            f"There are {len(ports)} inputs, but load has {n_inputs} column(s). Give one for each."
        )
    if force is not None:
        _check_force(force, n)
    states = [f"{kind}{k + 1}" for kind in "xv" for k in range(n)]
    name_list([*states, *ports], "states and inputs")

    motion = _EquationsOfMotion(
        inverse_mass(matrices["mass"]), matrices["damping"], matrices["stiffness"], loads, force
    )
    source = FunctionSource(
        PicklableFunction(motion),
        name=checked_name(name),
        states=dict.fromkeys(states, 0.0),
        ports=ports,
        inputs=list(ports),
        outputs=states,
        default_ports=default_ports,
    )
    if motion.inverse_mass.nnz - n > _MAX_TRACED_ENTRIES:
        source = replace(source, jacobian=_jacobian(source, motion), traceable=False)
    return source.definition(outputs=None if outputs is None else name_list(outputs, "outputs"))


def _jacobian(source: FunctionSource, motion: _EquationsOfMotion) -> _Jacobian:
    identity = sparse.eye_array(len(motion.load), format="csr")
    unit_mass = PicklableFunction(replace(motion, inverse_mass=identity))
    equations = replace(source, function=unit_mass).definition().equations
    return _Jacobian(sparse.block_diag([identity, motion.inverse_mass], format="csr"), equations)


def _check_force(force: Callable[[np.ndarray, np.ndarray], Any], n: int) -> None:
    how_called = f"It is called as force(x, v), with {n} displacements and {n} velocities."
    if any(map(is_time, positional_names(force)[:2])):
        raise ArgumentError(
            f"The force takes the time as an argument. {how_called} "
            "Apply a force that varies in time through load, as an input."
        )
    try:
        shape = np.shape(force(np.zeros(n), np.zeros(n)))
    except Exception as error:
        raise ArgumentError(
            f"The force failed at x = v = 0 ({type(error).__name__}: {error}). {how_called}"
        ) from error
    if shape != (n,) and not (shape == () and n == 1):
        raise ArgumentError(f"The force has shape {shape}. Return a vector of {n} entries.")
