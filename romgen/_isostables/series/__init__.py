"""Power series of the slow manifold in its isostable coordinates."""
