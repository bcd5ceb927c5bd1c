"""What a user asks of an identification, and whether the runs can give it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from romgen._equilibrium import MAX_SLOW_DIMENSIONS
from romgen._fit import FitOptions
from romgen._measurements import Measurements
from romgen._support import check_time_limit, whole_number
from surrogates import RomgenError
from surrogates._internal import ArgumentError, check_flag, real_array

_MAX_ORDER = 10
_MIN_SAMPLES = 50  # in all: a seventh of them must test the fit, and an eighth judge it
_STILL = 1e-9  # of a signal's value: a smaller movement is rounding
_TOGETHER = 1e-3  # of an input's movement: with less of its own, it repeats the others
_DECAYED = 0.8  # of its early spread, to which a free decay's late spread must fall


@dataclass(frozen=True)
class IdentifyOptions:
    """The arguments of `identify`, but for the runs."""

    size: FitOptions
    dimension: int | None = None
    nominal: Any = None
    forced_point: Any = None
    time_limit: float | None = None
    name: str = "identified"
    linear: bool = False

    def __post_init__(self) -> None:
        check_time_limit(self.time_limit)
        check_flag(self.linear, "linear")
        if not isinstance(self.name, str) or not self.name:
            raise ArgumentError(f"name is {self.name!r}. Give a non-empty string.")
        if self.dimension is not None:
            whole_number(self.dimension, "dimension", 0, MAX_SLOW_DIMENSIONS)
        if self.forced_point is not None:
            point = real_array(self.forced_point, "forced_point")
            if point.shape != (3,) or point.min() <= 0:
                raise ArgumentError(
                    f"forced_point is {self.forced_point!r}. Give three positive numbers: the "
                    "input's amplitude, its angular frequency, and the first output's amplitude."
                )
        if not self.orders:
            raise ArgumentError(
                f"No surrogate has dimension={self.dimension}, lags={self.size.lags} and "
                f"max_states={self.size.max_states}. It needs from 1 to {_MAX_ORDER} states, "
                "which are the dimension plus the lags. Change one of them."
            )

    @property
    def orders(self) -> range:
        """The numbers of states that are allowed."""
        lags = self.size.lags
        least = (self.dimension or 0) + (lags or 0)
        most = min(self.size.max_states or _MAX_ORDER, _MAX_ORDER)
        if lags is not None:
            most = min(most, least + (MAX_SLOW_DIMENSIONS if self.dimension is None else 0))
        return range(max(least, 1), most + 1)

    @property
    def restrictions(self) -> list[str]:
        """The options that hold the search back."""
        given = {
            "dimension": bool(self.dimension),
            "lags": self.size.lags is not None,
            "max_states": self.size.max_states is not None,
            "linear": self.linear,
        }
        return [name for name, applies in given.items() if applies]

    def demanded_dimension(self, n_states: int) -> int | None:
        """The manifold's dimension in a surrogate of this size, or None if it is to be chosen."""
        if self.dimension is None and self.size.lags is not None:
            return n_states - self.size.lags
        return self.dimension


def _still(columns: list[np.ndarray]) -> np.ndarray:
    """Which signals move in none of these runs."""
    movement = np.max([np.ptp(run, axis=0) for run in columns], axis=0)
    return movement <= _STILL * np.abs(np.vstack(columns)).max(axis=0)


def _check_inputs(measurements: Measurements) -> None:
    """Each input must take several values, in a run or from run to run, apart from the others."""
    names = measurements.input_names
    u = np.vstack(
        [np.zeros((1, len(names))) if run.u is None else run.u for run in measurements.runs]
    )
    for k in np.flatnonzero(_still([u])):
        raise RomgenError(
            f"The input {names[k]!r} never moves, so the runs cannot show what it does. Record a "
            "run in which it varies, or leave it out. If these are free decays, give u = None "
            "(no --input) and `dimension`."
        )
    centred = u - u.mean(axis=0)
    own = np.abs(np.diag(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")))
    for k in np.flatnonzero(own < _TOGETHER):
        raise RomgenError(
            f"The input {names[k]!r} always moves in step with the others, so their effects "
            "cannot be told apart. Record a run in which it moves alone, or leave it out."
        )


def _check_decays(measurements: Measurements, options: IdentifyOptions) -> None:
    if not options.dimension:
        raise RomgenError(
            "Free decays alone cannot tell a frequency that drifts with the amplitude from two "
            "modes. Give `dimension` (--dimension): 2 for each mode that oscillates, and 1 for "
            "each that does not."
        )
    if options.size.lags or options.nominal is not None or len(measurements.input_names) > 1:
        raise ArgumentError(
            "Free decays alone give a surrogate with no lags and one input, which is nominally "
            "zero. Leave out `lags` and `nominal`, and name at most one input."
        )
    thirds = [np.array_split(run.y, 3) for run in measurements.runs]
    early, late = (np.sum([run[k].var(axis=0) for run in thirds], axis=0) for k in (0, -1))
    if (late > _DECAYED**2 * early).all():
        raise RomgenError(
            "The runs have no input, but they do not decay: the outputs move as much at the end "
            "as at the start. A system that oscillates by itself, or drifts, has no stable fixed "
            "point to reduce around. If something drives it, give that as u. If it does decay, "
            "record for longer."
        )


def check_runs(measurements: Measurements, options: IdentifyOptions) -> None:
    """Refuse runs from which no surrogate can be identified."""
    count = sum(len(run.t) for run in measurements.runs)
    if count < _MIN_SAMPLES:
        raise RomgenError(
            f"There are too few samples: {count}. Record at least {_MIN_SAMPLES}, and preferably "
            "some hundreds, over many times the slowest time constant."
        )
    for k in np.flatnonzero(_still([run.y for run in measurements.runs])):
        raise RomgenError(
            f"The output {measurements.output_names[k]!r} never moves in a run, so there is "
            "nothing to fit. Check its sensor, or leave it out."
        )
    if all(run.u is None for run in measurements.runs):
        _check_decays(measurements, options)
        return
    _check_inputs(measurements)
    if options.forced_point is not None:
        raise ArgumentError(
            "forced_point sets the gain of a surrogate from free decays alone. These runs have an "
            "input, which sets it. Leave forced_point out."
        )
