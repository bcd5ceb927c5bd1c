"""Surrogate files, and the handling of paths that all of romgen shares."""
