"""One entry to every kind of model."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from romgen._model.builtin import BUILTINS
from romgen._model.model import Model, remake_model
from romgen._model.python.control import control_source, is_system
from romgen._model.to_equations import Choices
from romgen._support import require_known
from surrogates import RomgenError

_PYTHON = re.compile(r"(.*\.py)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)
_KINDS = "SBML (.xml, .sbml), XPPAUT (.ode) or Python (file.py:name)"


def load_model(
    source: str | os.PathLike[str] | Any,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    ignore_events: bool = False,
) -> Model:
    """The model that `source` names or is.

    `source` is a built-in name, the path of an SBML or XPPAUT file, "file.py:name", a Model or a
    python-control system. `inputs` name parameters or boundary species, and `outputs` name any
    quantities. `parameters` overrides values, initial ones too. `ignore_events` leaves out the
    events that time triggers.
    """
    if isinstance(source, Model):
        return _chosen(source, inputs, outputs, parameters)
    if is_system(source):
        return control_source(source).model(inputs, outputs, parameters)
    if not isinstance(source, str | os.PathLike):
        remedy = "Use Model.from_function." if callable(source) else f"Give the path of {_KINDS}."
        raise RomgenError(f"An object of type {type(source).__name__} is not a model. {remedy}")
    text = os.fsdecode(source)
    path = Path(os.path.expanduser(text))
    if text in BUILTINS:
        return _chosen(_builtin(text), inputs, outputs, parameters)
    if python := _PYTHON.fullmatch(str(path)):
        from romgen._model.python.file import python_model

        return _chosen(python_model(Path(python[1]), python[2]), inputs, outputs, parameters)
    if path.suffix.lower() in (".xml", ".sbml"):
        from romgen._model.sbml.reader import read_sbml as read
    elif path.suffix.lower() == ".ode":
        from romgen._model.xpp.reader import read_xpp as read
    else:
        if not (path.suffix or os.path.exists(path)):
            require_known([text], BUILTINS, "model")
        raise RomgenError(f"Cannot tell what kind of model {text!r} is. Give {_KINDS}.")
    return Choices(read(path), ignore_events).model(inputs, outputs, parameters)


def _builtin(name: str) -> Model:
    builtin = BUILTINS[name]
    initial = list(builtin.states.values())
    states = list(builtin.states)
    model = Model.from_function(
        builtin.function, initial, states=states, parameters=builtin.parameters, name=name
    )
    model.input_range = {"u": (-builtin.amplitude, builtin.amplitude)}
    model.band = builtin.band
    return model


def _chosen(
    model: Model,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    parameters: Mapping[str, float] | None,
) -> Model:
    """The model with the user's choices. While its inputs stay, so do their range and band."""
    if inputs is None and outputs is None and not parameters:
        return model
    remade = remake_model(model, inputs, outputs, parameters)
    if remade.input_names == model.input_names:
        remade.band = model.band
        shift = dict(
            zip(model.input_names, remade.nominal_input - model.nominal_input, strict=True)
        )
        remade.input_range = model.input_range and {
            name: (low + float(shift[name]), high + float(shift[name]))
            for name, (low, high) in model.input_range.items()
        }
    return remade
