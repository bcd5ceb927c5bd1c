"""The `romgen` command."""

from romgen._cli import app, main

__all__ = ["app", "main"]
