"""M x″ + C x′ + K x + force(x, x′) = load · u, as a first-order system."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from romgen._model.model import Model, equations_of
from romgen._model.python.function import FunctionSource
from romgen._model.python.pickling import PicklableFunction
from romgen._ode import Equations
from romgen._support import name_list
from surrogates import RomgenError
from surrogates._internal import real_array

_TRACED_UP_TO = 20_000  # entries of M⁻¹ off its diagonal; more make too large an expression graph
_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True)
class _Motion:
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
        net = -(self.damping @ v) - self.stiffness @ x + self.load @ u
        if self.force is not None:
            net = net - self.force(x.copy(), v.copy())
        return np.concatenate([v, self.inverse_mass @ net])


@dataclass(frozen=True)
class _Jacobian:
    """diag(I, M⁻¹) times the Jacobian of the same model with unit mass."""

    left: sparse.csr_array
    unit: Equations

    def __call__(self, state: np.ndarray, u: np.ndarray) -> sparse.csr_array:
        return self.left @ self.unit.jacobian(state, u)


def mechanical_model(
    mass: Any,
    damping: Any,
    stiffness: Any,
    force: Callable[[np.ndarray, np.ndarray], Any] | None,
    load: Any,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    name: str,
) -> Model:
    """See `Model.from_mechanical`."""
    stiffness = _matrix(stiffness, "stiffness")
    n = stiffness.shape[0]
    mass = _matrix(mass, "mass", n)
    damping = _matrix(damping, "damping", n)
    loads = real_array(load.toarray() if sparse.issparse(load) else load, "load")
    loads = loads.reshape(-1, 1) if loads.ndim < 2 else loads
    if loads.ndim != 2 or len(loads) != n:
        raise RomgenError(f"load has shape {loads.shape}. Give {n} rows, and a column an input.")
    count = loads.shape[1]
    default = ["u"] if count == 1 else [f"u{k + 1}" for k in range(count)]
    ports = default if inputs is None else name_list(inputs, "inputs")
    if len(ports) != count:
        raise RomgenError(f"There are {len(ports)} inputs, but load has {count} column(s).")
    if force is not None:
        _check_force(force, n)
    states = [f"{kind}{k + 1}" for kind in "xv" for k in range(n)]
    name_list([*states, *ports], "states and inputs")
    motion = _Motion(_inverse(mass), damping, stiffness, loads, force)
    source = FunctionSource(
        PicklableFunction(motion),
        name=name,
        states=dict.fromkeys(states, 0.0),
        ports=dict.fromkeys(ports, 0.0),
        inputs=ports,
        outputs=states,
    )
    if motion.inverse_mass.nnz - n > _TRACED_UP_TO:
        identity = sparse.eye_array(n, format="csr")
        unit = replace(
            source, function=PicklableFunction(replace(motion, inverse_mass=identity))
        ).model()
        left = sparse.block_diag([identity, motion.inverse_mass], format="csr")
        source = replace(source, jacobian=_Jacobian(left, equations_of(unit)), traceable=False)
    return source.model(outputs=outputs)


def _matrix(value: Any, what: str, n: int | None = None) -> sparse.csr_array:
    """A square matrix, from one, from its diagonal or from a multiple of the identity."""
    if sparse.issparse(value):
        entries = sparse.coo_array(value)
        matrix = sparse.coo_array((real_array(entries.data, what), entries.coords), entries.shape)
    else:
        matrix = real_array(value, what)
        if matrix.ndim < 2 and matrix.size:
            matrix = sparse.diags_array(matrix if matrix.ndim else np.full(n or 1, matrix))
    size = n or matrix.shape[0]
    if matrix.shape != (size, size) or not size:
        raise RomgenError(
            f"{what} has shape {matrix.shape}. Give square matrices of one size for the mass, the "
            "damping and the stiffness."
        )
    return sparse.csr_array(matrix)


def _check_force(force: Callable[[np.ndarray, np.ndarray], Any], n: int) -> None:
    try:
        shape = np.shape(force(np.zeros(n), np.zeros(n)))
    except Exception as error:
        raise RomgenError(
            f"The force failed at rest ({type(error).__name__}: {error}). It is called as "
            f"force(x, v), with {n} displacements and {n} velocities."
        ) from error
    if shape != (n,) and not (shape == () and n == 1):
        raise RomgenError(f"The force has shape {shape}. Return a vector of {n} entries.")


def _inverse(mass: sparse.csr_array) -> sparse.csr_array:
    """M⁻¹ less its entries below rounding error, so that a banded M has a banded inverse."""
    refusal = RomgenError(
        "The mass matrix is singular, or has a diagonal entry that is not positive. Give every "
        "degree of freedom some mass, or condense the massless ones out."
    )
    diagonal = mass.diagonal()
    if (diagonal <= 0).any():
        raise refusal
    if mass.count_nonzero() == len(diagonal):
        return sparse.diags_array(1 / diagonal, format="csr")
    scaling = sparse.diags_array(diagonal**-0.5)
    blocks = []
    try:
        factors = splu(sparse.csc_array(scaling @ mass @ scaling))
    except RuntimeError:
        raise refusal from None
    for first in range(0, len(diagonal), _COLUMNS_AT_ONCE):
        block = factors.solve(
            np.eye(len(diagonal), min(_COLUMNS_AT_ONCE, len(diagonal) - first), -first)
        )
        if not np.abs(block).max() < 1e13:
            raise refusal
        blocks.append(sparse.csc_array(np.where(np.abs(block) > 1e-17, block, 0)))
    return sparse.csr_array(scaling @ sparse.hstack(blocks) @ scaling)
