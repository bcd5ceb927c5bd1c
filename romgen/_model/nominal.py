"""Nominal inputs that are zero only because the user gave no value."""

from dataclasses import replace

import numpy as np

from romgen._model.model import Model, definition_of, derived_model, remake_model


def centred_on(model: Model, ranges: np.ndarray | None) -> Model:
    """The model with each default nominal input that its range excludes moved to the middle.

    `ranges` has shape (n_inputs, 2). A notice tells of each move. With none, this is `model`.
    """
    if ranges is None:
        return model
    definition = definition_of(model)
    middles = {}
    notices = []
    for (name, nominal), (low, high) in zip(definition.inputs.items(), ranges, strict=True):
        if name in definition.default_inputs and not low <= nominal <= high:
            middles[name] = float(low + high) / 2
            notices.append(
                f"The input {name} has no nominal value, and its range excludes zero, so the "
                f"middle of the range is used: {middles[name]:.6g}. To choose another, use "
                f"--set {name}=VALUE (parameters={{{name!r}: ...}} in load_model)."
            )
    if not middles:
        return model
    centred = definition.remake(None, None, middles)
    return derived_model(model, replace(centred, notices=(*centred.notices, *notices)))


def at_nominal_input(model: Model, nominal: np.ndarray) -> Model:
    """The model with its default nominal inputs taken from `nominal`, which is a surrogate's."""
    definition = definition_of(model)
    moved = {
        name: float(value)
        for name, value in zip(definition.inputs, nominal, strict=True)
        if name in definition.default_inputs and value != definition.inputs[name]
    }
    return remake_model(model, None, None, moved) if moved else model
