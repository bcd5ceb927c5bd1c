"""Reduced-order models of nonlinear ODEs, from slow manifolds in isostable coordinates."""

import importlib
from typing import TYPE_CHECKING, Any

from romgen._model import Model, isostable, linearize, load_model
from romgen._numerics import nrmse
from romgen._periodic import Bifurcation, Branch, backbone, bifurcation_diagram, doubling_map, sweep
from romgen.export import export
from surrogates import InputRangeWarning, OutOfRangeError, RomgenError, RomgenWarning, Surrogate

if TYPE_CHECKING:
    from romgen import fitting, paper
    from romgen._build import build
    from romgen._fit import fit
    from romgen._identify import identify
    from romgen._table import tabulate
    from romgen._validation import MeasuredReport, Report, validate

__version__ = "0.1.0"

# These bring in xarray and scikit-learn, so they are imported on first use.
_DEFERRED = {
    "MeasuredReport": "romgen._validation",
    "Report": "romgen._validation",
    "build": "romgen._build",
    "fit": "romgen._fit",
    "identify": "romgen._identify",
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
