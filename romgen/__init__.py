"""Reduced-order models of nonlinear ODEs, from slow manifolds in isostable coordinates."""

import importlib
from typing import TYPE_CHECKING, Any

from romgen.analysis._backbone import backbone
from romgen.analysis._diagram import bifurcation_diagram
from romgen.analysis._doubling_map import doubling_map
from romgen.analysis._linear import linearize
from romgen.analysis._measures import nrmse
from romgen.analysis._sweep import sweep
from romgen.export import export
from romgen.manifold._isostable import isostable
from romgen.models._load import load_model
from romgen.models._model import Model
from surrogates import OutOfRangeError, RomgenError, RomgenWarning, Surrogate

if TYPE_CHECKING:
    from romgen._build import build
    from romgen.analysis._validate import validate
    from romgen.fitting._fit import fit
    from romgen.manifold._tabulate import tabulate

# These bring in xarray and scikit-learn, so they are imported on first use.
_DEFERRED = {
    "build": "romgen._build",
    "fit": "romgen.fitting._fit",
    "tabulate": "romgen.manifold._tabulate",
    "validate": "romgen.analysis._validate",
}

__all__ = [
    "Model",
    "OutOfRangeError",
    "RomgenError",
    "RomgenWarning",
    "Surrogate",
    "backbone",
    "bifurcation_diagram",
    "build",
    "doubling_map",
    "export",
    "fit",
    "isostable",
    "linearize",
    "load_model",
    "nrmse",
    "sweep",
    "tabulate",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module 'romgen' has no attribute {name!r}")
    return getattr(importlib.import_module(_DEFERRED[name]), name)


def __dir__() -> list[str]:
    return __all__
