"""Fill in the reference pages from the code, so that a new name or option needs no edit here.

In a page, `<!-- public names: MODULE -->` becomes the docstrings of everything in the module's
`__all__`, and `<!-- commands -->` becomes the help of every command. GitHub hides such comments.
"""

import importlib
import inspect
import re

import typer
from sphinx.application import Sphinx
from typer.testing import CliRunner

import romgen.cli
import surrogates


def _directive(name: str, value: object) -> str:
    if not inspect.isclass(value):
        return f".. autofunction:: {name}"
    if issubclass(value, BaseException):
        return f".. autoexception:: {name}\n   :members:\n   :show-inheritance:"
    return f".. autoclass:: {name}\n   :members:"


def _public_names(marker: re.Match[str]) -> str:
    module = importlib.import_module(marker[1])
    values = {}
    for name in module.__all__:
        value = getattr(module, name)
        from_runtime = module is not surrogates and name in surrogates.__all__
        if callable(value) and not from_runtime:
            values[name] = value
    names = sorted(values, key=lambda name: (inspect.isclass(values[name]), name))
    summary = "\n   ".join([".. autosummary::", ":nosignatures:", "", *names])
    entries = [_directive(name, values[name]) for name in names]
    text = "\n\n".join([f".. py:module:: {module.__name__}", summary, *entries])
    return f"```{{eval-rst}}\n{text}\n```"


def _commands(marker: re.Match[str]) -> str:
    sections = []
    for name in typer.main.get_command(romgen.cli.app).commands:  # type: ignore[attr-defined]
        result = CliRunner().invoke(
            romgen.cli.app, [name, "--help"], prog_name="romgen", catch_exceptions=False
        )
        sections.append(f"## romgen {name}\n\n```text\n{result.output}```")
    return "\n\n".join(sections)


def _expand_markers(app: Sphinx, name: str, source: list[str]) -> None:
    source[0] = re.sub(r"<!-- public names: ([\w.]+) -->", _public_names, source[0])
    source[0] = re.sub(r"<!-- commands -->", _commands, source[0])


def _skip_generated(
    app: Sphinx, what: str, name: str, member: object, *rest: object
) -> bool | None:
    """Leave out the methods that scikit-learn adds to every estimator's class."""
    module = getattr(member, "__module__", None) or ""
    return True if module.startswith("sklearn") else None


def setup(app: Sphinx) -> None:
    """Expand each page as it is read."""
    app.connect("source-read", _expand_markers)
    app.connect("autodoc-skip-member", _skip_generated)
