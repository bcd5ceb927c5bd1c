"""One entry to every kind of model."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from romgen.models._builtin import BUILTINS
from romgen.models._model import Model
from romgen.models._names import require_known


def _builtin(name: str) -> Model:
    builtin = BUILTINS[name]
    initial, states = list(builtin.states.values()), list(builtin.states)
    return Model.from_function(
        builtin.function, initial, states=states, parameters=builtin.parameters, name=name
    )


def load_model(
    source: str | os.PathLike[str] | Any,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    ignore_events: bool = False,
) -> Model:
    """The model that `source` names."""
    require_known([source], BUILTINS, "model")
    model = _builtin(source)._remake(inputs, outputs, parameters)
    if model.input_names == ["u"]:
        amplitude, nominal = BUILTINS[source].amplitude, float(model.nominal_input[0])
        model.input_range = {"u": (nominal - amplitude, nominal + amplitude)}
        model.band = BUILTINS[source].band
    return model
