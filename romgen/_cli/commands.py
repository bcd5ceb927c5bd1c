"""The commands. Each is imported only to be run, since most bring in SciPy or CasADi."""

import importlib
from collections.abc import Container

import typer

# Each command's module, and the line that `romgen --help` shows for it.
COMMANDS = {
    "inspect": ("inspect", "Show a model's fixed point, modes and candidate inputs."),
    "build": ("build", "Take a model to a validated surrogate."),
    "identify": ("measured.commands", "Fit a surrogate to measured runs in CSV files."),
    "tabulate": ("build", "Compute the slow manifold, and save it as a table."),
    "fit": ("build", "Fit a surrogate to a table."),
    "export": ("export", "Write a surrogate as .npz, .py, .c or .fmu."),
    "validate": ("build", "Check a surrogate against its full model."),
    "compare": ("measured.commands", "Check a surrogate against measured runs."),
    "simulate": ("simulate", "Run a surrogate under an input from a CSV file."),
    "sweep": ("sweep", "Follow the periodic response to a sine over a range."),
}


def application(needed: Container[str]) -> typer.Typer:
    """The program. The commands that are not `needed` are only listed, and must not be run."""
    app = typer.Typer(
        help="Reduced-order models of nonlinear ODEs, "
        "from slow manifolds in isostable coordinates.",
        epilog="Exit status: 0 done, 1 failed validation, 2 refused, 3 internal failure.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name, (module, summary) in COMMANDS.items():
        register = app.command(name, short_help=summary)
        if name in needed:
            register(getattr(importlib.import_module(f"romgen._cli.{module}"), name))
        else:
            register(lambda: None)
    return app
