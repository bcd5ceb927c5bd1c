"""Between the surrogate's own state, the isostable coordinates ψ and the full model's state."""
