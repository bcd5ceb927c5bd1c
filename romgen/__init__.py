"""Reduced-order models of nonlinear ODEs, from slow manifolds in isostable coordinates."""

import importlib
from typing import TYPE_CHECKING, Any

from romgen.export import export
from surrogates import InputRangeWarning, OutOfRangeError, RomgenError, RomgenWarning

if TYPE_CHECKING:
    from romgen import fitting, paper
    from romgen._build import build
    from romgen._fit import fit
    from romgen._identify import identify
    from romgen._model import Model, isostable, linearize, load_model
    from romgen._numerics import nrmse
    from romgen._periodic import (
        Bifurcation,
        Branch,
        backbone,
        bifurcation_diagram,
        doubling_map,
        sweep,
    )
    from romgen._table import tabulate
    from romgen._validation import MeasuredReport, Report, validate
    from surrogates import Surrogate

__version__ = "0.1.0"

# These bring in SciPy, CasADi or xarray, so they are imported on first use.
_DEFERRED = {
    "Bifurcation": "romgen._periodic",
    "Branch": "romgen._periodic",
    "MeasuredReport": "romgen._validation",
    "Model": "romgen._model",
    "Report": "romgen._validation",
    "Surrogate": "surrogates",
    "backbone": "romgen._periodic",
    "bifurcation_diagram": "romgen._periodic",
    "build": "romgen._build",
    "doubling_map": "romgen._periodic",
    "fit": "romgen._fit",
    "identify": "romgen._identify",
    "isostable": "romgen._model",
    "linearize": "romgen._model",
    "load_model": "romgen._model",
    "nrmse": "romgen._numerics",
    "sweep": "romgen._periodic",
    "tabulate": "romgen._table",
    "validate": "romgen._validation",
}
_SUBMODULES = ("fitting", "paper")

__all__ = [
    "Bifurcation",
    "Branch",
    "InputRangeWarning",
    "MeasuredReport",
    "Model",
    "OutOfRangeError",
    "Report",
    "RomgenError",
    "RomgenWarning",
    "Surrogate",
    "backbone",
    "bifurcation_diagram",
    "build",
    "doubling_map",
    "export",
    "fit",
    "fitting",
    "identify",
    "isostable",
    "linearize",
    "load_model",
    "nrmse",
    "paper",
    "sweep",
    "tabulate",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"romgen.{name}")
    if name in _DEFERRED:
        return getattr(importlib.import_module(_DEFERRED[name]), name)
    raise AttributeError(f"module 'romgen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
