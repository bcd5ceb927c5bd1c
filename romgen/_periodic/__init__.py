"""Periodic orbits under a sine, and their bifurcations.

In: a `Model` or a `Surrogate`. Out: a `Branch`, a bifurcation diagram or a backbone curve.
"""

from romgen._periodic.backbone_curve import backbone
from romgen._periodic.branch import Bifurcation, Branch
from romgen._periodic.diagram import bifurcation_diagram
from romgen._periodic.doubling_boundary import doubling_map
from romgen._periodic.sine_sweep import quiet_sweep, sweep

__all__ = [
    "Bifurcation",
    "Branch",
    "backbone",
    "bifurcation_diagram",
    "doubling_map",
    "quiet_sweep",
    "sweep",
]
