"""Reduced-order models of nonlinear ODEs, from slow manifolds in isostable coordinates."""

from romgen.analysis._backbone import backbone
from romgen.analysis._diagram import bifurcation_diagram
from romgen.analysis._doubling_map import doubling_map
from romgen.analysis._sweep import sweep
from romgen.export import export
from romgen.manifold._isostable import isostable
from romgen.models._load import load_model
from romgen.models._model import Model
from surrogates import OutOfRangeError, RomgenError, RomgenWarning, Surrogate

__all__ = [
    "Model",
    "OutOfRangeError",
    "RomgenError",
    "RomgenWarning",
    "Surrogate",
    "backbone",
    "bifurcation_diagram",
    "doubling_map",
    "export",
    "isostable",
    "load_model",
    "sweep",
]
