"""Writing a surrogate for another tool: one module a target."""

from romgen.export._export import export

__all__ = ["export"]
