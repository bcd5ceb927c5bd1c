"""The slow manifold by the two methods of Wilson's paper."""

from romgen.manifold._paper._cover import paper_surface

__all__ = ["paper_surface"]
