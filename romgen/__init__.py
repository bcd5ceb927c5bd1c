"""Reduced-order models of nonlinear ODEs, from slow manifolds in isostable coordinates."""

from romgen.models._load import load_model
from romgen.models._model import Model
from surrogates import RomgenError, RomgenWarning

__all__ = ["Model", "RomgenError", "RomgenWarning", "load_model"]
