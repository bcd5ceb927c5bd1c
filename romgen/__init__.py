"""Reduced-order models of nonlinear ODEs, from slow manifolds in isostable coordinates."""

import importlib
from typing import TYPE_CHECKING, Any

from romgen._model.isostable import isostable
from romgen._model.linearize import linearize
from romgen._model.load import load_model
from romgen._model.model import Model
from romgen._numerics.nrmse import nrmse
from romgen._periodic.backbone import backbone
from romgen._periodic.diagram import bifurcation_diagram
from romgen._periodic.doubling_map import doubling_map
from romgen._periodic.sweep import sweep
from romgen.export import export
from surrogates import OutOfRangeError, RomgenError, RomgenWarning, Surrogate

if TYPE_CHECKING:
    from romgen._build import build
    from romgen._fit.fit import fit
    from romgen._table.tabulate import tabulate
    from romgen._validation.validate import validate

# These bring in xarray and scikit-learn, so they are imported on first use.
_DEFERRED = {
    "build": "romgen._build",
    "fit": "romgen._fit.fit",
    "tabulate": "romgen._table.tabulate",
    "validate": "romgen._validation.validate",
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
