"""A surrogate at work: `Parts` and checked arguments go in, and states and outputs come out."""
