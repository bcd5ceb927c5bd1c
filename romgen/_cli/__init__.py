"""The command line.

In: `sys.argv`. Out: files, text and an exit status, which `status.py` lists.
"""

from romgen._cli.application import main, whole_application

__all__ = ["main", "whole_application"]
