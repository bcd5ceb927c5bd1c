"""The full model and its readers.

In: a file, a function or a system object. Out: a `Model`.

The readers in `sbml` and `xpp` give a `Description`, which `to_equations` turns into a
`Definition`. The readers in `python`, `systems` and `fmu` give a `Definition` directly. A `Model`
holds one, and replaces it when it is edited. A new file format is registered in `load`'s table of
suffixes. `tracing` gives Python functions their exact derivatives, and `algebraic` solves a DAE's
constraints.
"""

from romgen._model.input_ranking import Ranking, rank_inputs
from romgen._model.isostable_coordinates import (
    full_gradient,
    isostable,
    model_series,
)
from romgen._model.linearization import linearize
from romgen._model.load import load_model
from romgen._model.model import (
    Model,
    equations_of,
    equilibrium_of,
    remake_model,
    require_model,
    spectrum_of,
    units_of,
)
from romgen._model.nominal import at_nominal_input, centred_on
from romgen._model.range_search import stable_range

__all__ = [
    "Model",
    "Ranking",
    "at_nominal_input",
    "centred_on",
    "equations_of",
    "equilibrium_of",
    "full_gradient",
    "isostable",
    "linearize",
    "load_model",
    "model_series",
    "rank_inputs",
    "remake_model",
    "require_model",
    "spectrum_of",
    "stable_range",
    "units_of",
]
