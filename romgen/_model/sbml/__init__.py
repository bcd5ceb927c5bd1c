"""The SBML reader."""
