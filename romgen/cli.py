"""The `romgen` command."""

import typer

from romgen._cli import main, whole_application

app: typer.Typer  # made on first use, since it imports every command

__all__ = ["app", "main"]


def __getattr__(name: str) -> typer.Typer:
    if name == "app":
        return whole_application()
    raise AttributeError(f"module 'romgen.cli' has no attribute {name!r}")
