"""From a model to a table: fixed point, spectrum, slow manifold, ψ and I."""
