"""Pseudo-arclength continuation of periodic orbits, by collocation in time."""
