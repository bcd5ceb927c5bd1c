"""Periodic orbits under a sine, and their bifurcations.

In: a `Model` or a `Surrogate`. Out: a `Branch`, a bifurcation diagram or a backbone curve.
"""

from romgen._periodic.backbone_curve import backbone
from romgen._periodic.branch import Bifurcation, Branch
from romgen._periodic.diagram import bifurcation_diagram
from romgen._periodic.doubling_boundary import doubling_map
from romgen._periodic.harmonic.balance import RESOLVED, Balance
from romgen._periodic.harmonic.response import (
    FrequencyResponse,
    ResponseCurve,
    frequency_response,
)
from romgen._periodic.harmonic.samples import Harmonic
from romgen._periodic.harmonic.stability import stabilities_along
from romgen._periodic.sine_sweep import quiet_sweep, sweep
from romgen._periodic.system import ForcedModel, ForcedSurrogate, ForcedSystem

__all__ = [
    "Balance",
    "Bifurcation",
    "Branch",
    "ForcedModel",
    "ForcedSurrogate",
    "ForcedSystem",
    "FrequencyResponse",
    "Harmonic",
    "RESOLVED",
    "ResponseCurve",
    "backbone",
    "bifurcation_diagram",
    "doubling_map",
    "frequency_response",
    "quiet_sweep",
    "stabilities_along",
    "sweep",
]
