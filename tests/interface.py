"""A description of the public interface, as plain data that can be compared between releases."""

import dataclasses
import importlib
import inspect

import typer

MODULES = ("romgen", "romgen.cli", "romgen.export", "romgen.fitting", "romgen.paper", "surrogates")


def signature(function):
    """[name, kind, default] for each parameter. A parameter that is required has no default."""
    return [
        [p.name, p.kind.name] + ([] if p.default is p.empty else [repr(p.default)])
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def members(cls):
    """The signature of each public method, and None for each field or property."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found = {field.name: None for field in fields}
    for name in vars(cls):
        member = getattr(cls, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        found[name] = signature(member) if is_method else None
    return {name: value for name, value in found.items() if not name.startswith("_")}


def describe(value):
    """A class's bases and members, or a function's signature."""
    if inspect.isclass(value):
        bases = [base.__name__ for base in value.__mro__[1:] if not base.__name__.startswith("_")]
        return {"bases": bases, "members": members(value)}
    return {"signature": signature(value)} if inspect.isfunction(value) else {}


def public_names():
    """{module.name: description} for everything that the public modules export."""
    modules = map(importlib.import_module, MODULES)
    return {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module in modules
        for name in module.__all__
    }


def commands():
    """For each command, its arguments in order, and each flag with its default."""
    app = typer.main.get_command(importlib.import_module("romgen.cli").app)
    return {
        name: {
            "arguments": [p.required for p in command.params if p.param_type_name == "argument"],
            "flags": {
                flag: [str(p.default), p.required, p.multiple, p.is_flag]
                for p in command.params
                if p.param_type_name == "option"
                for flag in p.opts
            },
        }
        for name, command in app.commands.items()
    }
