"""The command line.

In: `sys.argv`. Out: files, text and an exit status, which `status.py` lists.
"""

from romgen._cli.application import app, main

__all__ = ["app", "main"]
