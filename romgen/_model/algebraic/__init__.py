"""Semi-explicit DAEs of index 1, dx/dt = f(x, z, u) and 0 = g(x, z, u), turned into ODEs.

Where ∂g/∂z is regular, g = 0 defines z(x, u), and dx/dt = f(x, z(x, u), u). `start` finds z at the
initial state, and refuses a higher index. `symbolic` writes z(x, u) as an expression, with `root`
for its nonlinear parts, and `newton` computes it for functions that can only be called. Both use
Newton's method from the z at the start, so that z depends on x and u alone, and not on what was
evaluated before.
"""

from romgen._model.algebraic.equations import without_algebraic
from romgen._model.algebraic.symbolic import solution_of, start_of

__all__ = ["solution_of", "start_of", "without_algebraic"]
