"""The user's bounds on states and outputs that the range of the inputs does not bound."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from romgen._model import Model, equations_of
from romgen._runs.envelope import Range, checked_range
from romgen._support import require_known
from surrogates import RomgenError
from surrogates._internal import ArgumentError


class MissingLimitsError(RomgenError):
    """No surrogate can be built until the states in `names` have limits."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = list(names)


@dataclass(frozen=True)
class Limits:
    """low ≤ (states @ x, y[outputs]) ≤ high, for the state x and the outputs y of a system."""

    states: sparse.csr_array  # (n_limited_states, n_states)
    outputs: np.ndarray  # (n_limited_outputs,)
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(
        cls,
        limits: dict[str, Range],
        state_names: list[str],
        output_names: list[str],
        offset: np.ndarray,
        link_matrix: sparse.csc_array,
    ) -> "Limits":
        """The limits of a system whose state x gives the named states as offset + link_matrix x."""
        of_states = [name for name in limits if name in state_names]
        of_outputs = [name for name in limits if name not in of_states]
        require_known(of_outputs, output_names, "output of the surrogate")
        states = [state_names.index(name) for name in of_states]
        outputs = np.array([output_names.index(name) for name in of_outputs], dtype=int)
        ends = np.reshape([limits[name] for name in of_states + of_outputs], (-1, 2))
        ends[: len(states)] -= offset[states, None]
        return cls(sparse.csr_array(link_matrix)[states], outputs, *ends.T)

    def __bool__(self) -> bool:
        return bool(self.low.size)

    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The limited quantities, for rows of x and y."""
        return np.hstack([x @ self.states.T, y[:, self.outputs]])

    def hold(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether each row is within the limits."""
        values = self.values(x, y)
        return np.asarray(((values >= self.low) & (values <= self.high)).all(axis=1))


def checked_limits(model: Model, limits: Mapping[str, Range] | None) -> dict[str, Range]:
    """Ranges for states or outputs of the model, each with its value at the fixed point inside."""
    if limits is None:
        return {}
    if not isinstance(limits, Mapping):
        raise ArgumentError(f"limits is {limits!r}. Give {{name: (low, high)}}.")
    known = list(dict.fromkeys([*model.state_names, *model.output_names]))
    require_known(map(str, limits), known, "state or output")
    ranges = {
        str(name): checked_range(ends, f"The limit of {name!r}") for name, ends in limits.items()
    }
    y = equations_of(model).output(model.fixed_point[None], model.nominal_input)[0]
    values = dict(zip(model.output_names, y, strict=True))
    values |= dict(zip(model.state_names, model.fixed_point, strict=True))
    for name, (low, high) in ranges.items():
        if not low < values[name] < high:
            raise ArgumentError(
                f"{name} is {values[name]:g} at the fixed point, which is not inside its limits "
                f"{low:g} to {high:g}. Widen them, or start the model inside them."
            )
    return ranges


def limits_usage(names: Sequence[str]) -> str:
    """How to give limits for these names, in Python and on the command line."""
    entries = ", ".join(f"{name!r}: (low, high)" for name in names)
    options = " ".join(f"--limit {name}=LOW:HIGH" for name in names)
    return f"limits={{{entries}}} or {options}"
