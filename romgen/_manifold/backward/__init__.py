"""The slow manifold by the two methods of Wilson's paper."""

from romgen._manifold.backward.family import backward_manifold

__all__ = ["backward_manifold"]
