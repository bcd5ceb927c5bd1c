"""One entry to every kind of model."""

import importlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from romgen._model.builtin import BUILTINS, builtin_model
from romgen._model.definition import Remake
from romgen._model.model import Model, remake_model
from romgen._model.python.expressions import is_sympy
from romgen._model.python.file import python_model
from romgen._model.systems import is_system, system_source
from romgen._model.to_equations import Choices
from romgen._support import (
    has_named_values,
    interruptible,
    name_list,
    named_numbers,
    named_values,
    require_known,
)
from surrogates._internal import ArgumentError, check_flag, real_array, user_path


class _Source(Protocol):
    """What makes a model once its inputs, outputs and values are chosen."""

    @property
    def definition(self) -> Remake: ...


@dataclass(frozen=True)
class _Format:
    """A file format, whose module is imported on first use.

    The module has `read(path) -> Description`, or if the file holds no formulas,
    `read(path, ignore_events) -> _Source`.
    """

    name: str
    module: str
    has_formulas: bool = True

    def open(self, path: Path, ignore_events: bool) -> _Source:
        read = importlib.import_module(self.module).read
        if self.has_formulas:
            return Choices(read(path), ignore_events)
        return read(path, ignore_events)


_SBML = _Format("SBML", "romgen._model.sbml.reader")
_FORMATS = {
    ".xml": _SBML,
    ".sbml": _SBML,
    ".ode": _Format("XPPAUT", "romgen._model.xpp.reader"),
    ".fmu": _Format("an FMU", "romgen._model.fmu.reader", has_formulas=False),
}
_PYTHON_FILE = re.compile(r"(?P<path>.*\.py)(?::(?P<name>[^:/\\]*))?", re.IGNORECASE | re.DOTALL)


@interruptible()
def load_model(
    source: str | os.PathLike[str] | Any,
    inputs: Sequence[str] | Mapping[str, Any] | None = None,
    outputs: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    ignore_events: bool = False,
) -> Model:
    """Read a model, and choose its inputs, outputs and parameter values.

    Parameters
    ----------
    source : str, path, Model or system
        The path of an SBML file (.xml, .sbml) or an XPPAUT file (.ode); that of an FMU for Model
        Exchange (.fmu), which runs its native code; "file.py:name", which runs that file; or a
        built-in name: "goodwin", "planar", "pendulum", "population" or "shaw-pierre". A system is
        one of python-control or scipy.signal, in continuous time, or the matrices `(A, B, C, D)`.
    inputs : sequence of str or dict, optional
        The parameters or boundary species that become the inputs. In a dictionary, a number is the
        input's nominal value, and a pair (low, high) is its `Model.input_range`. By default the
        model keeps its own inputs; an SBML or XPPAUT file has none.
    outputs : sequence of str, optional
        The names of any of the model's quantities. By default the model keeps its own outputs,
        which for an SBML or XPPAUT file are its states.
    parameters : dict, optional
        New values, by name: of parameters, of nominal inputs, or of states at the start.
    ignore_events : bool, optional
        Leave out a file's events that time triggers, instead of refusing them.

    Returns
    -------
    Model
        If `source` is a `Model` and nothing else is given, it is that model. Otherwise it is a new
        one. While the inputs stay the same, it keeps the band, and a range that holds its nominal
        value moves with that value.

    Raises
    ------
    RomgenError
        If the source cannot be read, a name is unknown, or the model is not an autonomous ODE.

    Examples
    --------
    >>> import romgen
    >>> model = romgen.load_model("goodwin", inputs=["alpha"], outputs=["B"])
    >>> model.input_names, model.nominal_input
    (['alpha'], array([0.025]))
    >>> romgen.load_model("planar", parameters={"rate": 0.2}).eigenvalues.real.round(6)
    array([-0.2, -1. ])
    """
    values = named_numbers(parameters, "parameters")
    input_names, nominal, ranges = _split_inputs(inputs)
    for name, value in nominal.items():
        if values.setdefault(name, value) != value:
            raise ArgumentError(f"inputs and parameters give {name!r} different values. Keep one.")
    output_names = None if outputs is None else name_list(outputs, "outputs")

    opened = _open(source, check_flag(ignore_events, "ignore_events"))
    if not isinstance(opened, Model):
        model = Model(opened.definition(input_names, output_names, values))
    elif input_names is None and output_names is None and not values:
        return opened
    else:
        model = remake_model(opened, input_names, output_names, values)
        _move_ranges(model, opened)
    if ranges:
        model.input_range = (model.input_range or {}) | ranges
    return model


def _split_inputs(
    inputs: Any,
) -> tuple[list[str] | None, dict[str, float], dict[str, tuple[float, float]]]:
    """The inputs' names, and the nominal values and the ranges that come with them."""
    if not has_named_values(inputs):
        return None if inputs is None else name_list(inputs, "inputs"), {}, {}
    given = named_values(inputs, "inputs")
    names = name_list(list(given), "inputs")
    nominal = {}
    ranges = {}
    for name in names:
        if given[name] is None:
            continue
        value = real_array(given[name], f"The input {name!r}")
        if value.shape == ():
            nominal[name] = float(value)
        else:
            ranges[name] = _pair(value, name)
    return names, nominal, ranges


def _pair(value: Any, name: str) -> tuple[float, float]:
    ends = real_array(value, f"The range of {name!r}")
    if ends.shape != (2,):
        raise ArgumentError(f"The range of {name!r} is {value!r}. Give two numbers, (low, high).")
    return float(ends[0]), float(ends[1])


def _move_ranges(model: Model, original: Model) -> None:
    """Move each range that held its input's nominal value in `original` along with that value."""
    if model.input_range is None:
        return
    for name, old, new in zip(
        model.input_names, original.nominal_input, model.nominal_input, strict=True
    ):
        if name in model.input_range:
            low, high = _pair(model.input_range[name], name)
            shift = float(new - old) if low <= old <= high else 0.0
            model.input_range[name] = low + shift, high + shift


def _open(source: Any, ignore_events: bool) -> Model | _Source:
    """A model, or what makes one once its inputs and outputs are chosen."""
    if isinstance(source, Model):
        return source
    if is_system(source) and not is_sympy(source):
        return system_source(source)
    if not isinstance(source, str | os.PathLike):
        is_function = callable(source) or is_sympy(source)
        remedy = "Use Model.from_function." if is_function else f"Give the path of {_kinds()}."
        raise ArgumentError(f"An object of type {type(source).__name__} is not a model. {remedy}")
    text = os.fsdecode(source)
    if text in BUILTINS:
        return builtin_model(text)
    path = user_path(text)
    if python := _PYTHON_FILE.fullmatch(str(path)):
        return python_model(Path(python["path"]), python["name"])
    if file_format := _FORMATS.get(path.suffix.lower()):
        return file_format.open(path, ignore_events)
    if not (path.suffix or os.path.exists(path)):
        require_known([text], BUILTINS, "model")
    raise ArgumentError(f"Cannot tell what kind of model {text!r} is. Give {_kinds()}.")


def _kinds() -> str:
    """The kinds of file that can be read, for a message."""
    suffixes: dict[str, list[str]] = {}
    for suffix, file_format in _FORMATS.items():
        suffixes.setdefault(file_format.name, []).append(suffix)
    formats = [f"{name} ({', '.join(endings)})" for name, endings in suffixes.items()]
    return f"{', '.join(formats)} or Python (file.py:name)"
