"""Inputs, error measures, validation, periodic orbits and sweeps."""
