"""M x″ + C x′ + K x + force(x, x′) = load · u, as a first-order system."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from romgen._model.definition import Definition
from romgen._model.python.function import checked_name, nominal_ports, numbered
from romgen._model.python.matrices import check_mass, read_matrices
from romgen._model.python.pickling import PicklableFunction
from romgen._model.python.signature import is_time, positional_names
from romgen._model.python.source import FunctionSource
from romgen._ode import Equations, MassEquations
from romgen._support import name_list
from surrogates._internal import ArgumentError


@dataclass(frozen=True)
class _EquationsOfMotion:
    """(x, v)′ = (v, (load · u − C v − K x − force(x, v)) / masses), where M is diagonal."""

    masses: np.ndarray  # the diagonal of M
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
        return np.concatenate([v, net_force * (1 / self.masses)])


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

    check_mass(matrices["mass"])
    motion = _EquationsOfMotion(
        matrices["mass"].diagonal(), matrices["damping"], matrices["stiffness"], loads, force
    )
    source = FunctionSource(
        PicklableFunction(motion),
        name=checked_name(name),
        states=dict.fromkeys(states, 0.0),
        ports=ports,
        inputs=list(ports),
        outputs=states,
        default_ports=default_ports,
        with_mass=_with_mass(matrices["mass"]),
    )
    return source.definition(outputs=None if outputs is None else name_list(outputs, "outputs"))


def _with_mass(mass: sparse.csr_array) -> Callable[[Equations], Equations] | None:
    """What adds the entries off the diagonal of M to the equations. None if it has none."""
    diagonal = mass.diagonal()
    if mass.count_nonzero() == len(diagonal):
        return None
    blocks = [sparse.eye_array(len(diagonal)), sparse.diags_array(1 / diagonal) @ mass]
    matrix = sparse.csc_array(sparse.block_diag(blocks, format="csc"))
    matrix.eliminate_zeros()
    return partial(MassEquations, mass=matrix, weights=np.tile(np.sqrt(diagonal), 2))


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
