"""A user's measured runs, checked, and as plain arrays with named columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from romgen._support import name_list
from surrogates._internal import (
    ArgumentError,
    axis_labels,
    check_flag,
    check_times,
    labelled_array,
    real_array,
)

_MIN_SAMPLES = 8  # in a run: fewer do no more than fix its initial state
# An interval is a gap if it is this many times the longest of its neighbours. Random or
# logarithmic sampling stays below that.
_GAP = 6
_NEIGHBOURS = 10  # on each side
_FORM = "Give a list of runs, each (t, u, y), with u = None for a free decay."


@dataclass(frozen=True)
class MeasuredRun:
    """One record. Samples are rows."""

    t: np.ndarray
    u: np.ndarray | None  # (sample, input); None for a free decay
    y: np.ndarray  # (sample, output)


@dataclass(frozen=True)
class Measurements:
    """Runs of one system."""

    runs: list[MeasuredRun]
    input_names: list[str]  # empty if every run is a free decay, and none was named
    output_names: list[str]
    hold: bool  # whether each sample of the input lasts until the next


def _own_names(signals: Any) -> list[str] | None:
    """The names that a mapping, a table or a labelled array gives its signals."""
    fields = getattr(getattr(signals, "dtype", None), "names", None)
    if fields or isinstance(signals, Mapping):
        return list(fields or signals)
    for labels in axis_labels(signals).values():
        if len(labels) and all(isinstance(label, str) for label in labels.tolist()):
            return labels.tolist()
    name = getattr(signals, "name", None)
    return [name] if isinstance(name, str) and name else None


def _names(given: Any, signals: Sequence[Any], letter: str, what: str) -> list[str] | None:
    """The user's names, or else those that the signals carry. None if there are neither."""
    if given is None:
        given = next(filter(None, map(_own_names, signals)), None)
    if given is None:
        return None
    names = name_list(given, what)
    if not names:
        raise ArgumentError(f"The {what} are an empty list. Name each column of {letter}.")
    return names


def _first_missing(signals: Any) -> int | None:
    """The first sample that is masked or not finite, if the signals form an array."""
    try:
        values: Any = np.ma.masked_invalid(np.ma.asarray(signals, dtype=float))
        return int(np.argwhere(np.ma.getmaskarray(values))[0, 0])
    except (TypeError, ValueError, IndexError):
        return None


def _columns(signals: Any, names: list[str] | None, t: np.ndarray, letter: str) -> np.ndarray:
    """The signals of one run: (sample, signal)."""
    try:
        if names is None:
            values = real_array(signals, letter)
        else:
            values = labelled_array(signals, names, letter)
    except ArgumentError:
        sample = _first_missing(signals)
        if sample is None or len(signals) != len(t):
            raise
        raise ArgumentError(
            f"{letter} is NaN, infinite or masked at sample {sample}, t = {t[sample]:g}. Leave out "
            "single bad samples, with their times. Split the run in two at a longer gap."
        ) from None
    if values.ndim not in (1, 2) or len(values) != len(t):
        raise ArgumentError(
            f"{letter} has shape {values.shape}, but there are {len(t)} times. Give one row for "
            "each time, and one column for each signal."
        )
    return values.reshape(len(t), -1)


def _check_sampling(t: np.ndarray) -> None:
    if len(t) < _MIN_SAMPLES:
        raise ArgumentError(
            f"there are too few samples: {len(t)}. Record at least {_MIN_SAMPLES}, or leave the "
            "run out."
        )
    intervals = np.diff(t)
    others = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1) != 0
    nearby = ndimage.maximum_filter(intervals, footprint=others, mode="constant")
    for k in np.flatnonzero(intervals > _GAP * nearby):
        raise ArgumentError(
            f"there is a gap from t = {t[k]:g} to {t[k + 1]:g}, where the samples around it are "
            f"{nearby[k]:.3g} apart. What the input did in it is not known. Split the run in two "
            "there."
        )


def _triples(runs: Any) -> list[tuple[Any, Any, Any]]:
    if not isinstance(runs, list | tuple) or not runs:
        found = "empty" if isinstance(runs, list | tuple) else f"a {type(runs).__name__}"
        raise ArgumentError(f"The runs are {found}. {_FORM}")
    for number, run in enumerate(runs):
        if not isinstance(run, list | tuple) or len(run) != 3:
            raise ArgumentError(
                f"Run {number} is not (t, u, y). {_FORM} A single run is [(t, u, y)]."
            )
    return [tuple(run) for run in runs]


def _common_names(
    columns: list[np.ndarray | None], names: list[str] | None, letter: str, what: str
) -> list[str]:
    """A name for each column, after a check that every run has equally many."""
    widths = {number: found.shape[1] for number, found in enumerate(columns) if found is not None}
    if not widths:
        return names or []
    first = min(widths)
    for number, width in widths.items():
        if width != widths[first]:
            raise ArgumentError(
                f"The runs differ in their number of {what}: run {first} has {widths[first]}, and "
                f"run {number} has {width}. Give every run the same columns of {letter}."
            )
    width = widths[first]
    if not width or (names is not None and len(names) != width):
        raise ArgumentError(
            f"{letter} has {width} column(s), but the {what} are {names or 'not named'}. "
            "Give one column for each of them."
        )
    return names or ([letter] if width == 1 else [f"{letter}{k + 1}" for k in range(width)])


def read_measurements(runs: Any, hold: Any, inputs: Any, outputs: Any) -> Measurements:
    """A list of (t, u, y), checked. Labelled signals are matched with the names."""
    triples = _triples(runs)
    inputs = _names(inputs, [u for _, u, _ in triples], "u", "inputs")
    outputs = _names(outputs, [y for _, _, y in triples], "y", "outputs")
    read = []
    for number, (times, u, y) in enumerate(triples):
        try:
            t = check_times(times)
            _check_sampling(t)
            forcing = None if u is None else _columns(u, inputs, t, "u")
            read.append(MeasuredRun(t, forcing, _columns(y, outputs, t, "y")))
        except ArgumentError as error:
            raise ArgumentError(f"In run {number}, {error}") from None
    return Measurements(
        read,
        _common_names([run.u for run in read], inputs, "u", "inputs"),
        _common_names([run.y for run in read], outputs, "y", "outputs"),
        check_flag(hold, "hold"),
    )
