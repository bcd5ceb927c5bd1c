"""The sparse equations that correct the manifold's flow: their terms, weights and size."""
