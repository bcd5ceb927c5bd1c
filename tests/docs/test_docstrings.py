"""Every public name has a NumPy-style docstring. Pytest runs the examples in them as doctests."""

import doctest
import functools
import importlib
import inspect

import pytest
from docstring_parser.numpydoc import parse

MODULES = ("romgen", "romgen.fitting", "romgen.paper", "surrogates")


def exported():
    """{name: function or class}, with one name for an object that two modules export."""
    names = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                names[value] = f"{module.__name__}.{name}"
    return {name: value for value, name in names.items()}


def is_ours(value):
    return value.__module__.partition(".")[0] in ("romgen", "surrogates")


def members(cls):
    """{name: function} for the public methods and properties that we wrote, inherited ones too."""
    found = {}
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if isinstance(member, property):
            member = member.fget
        elif isinstance(member, functools.cached_property):
            member = member.func
        elif isinstance(member, classmethod | staticmethod):
            member = member.__func__
        if inspect.isfunction(member) and is_ours(member) and not name.startswith("_"):
            found[name] = member
    return found


EXPORTED = exported()
MEMBERS = {
    f"{owner}.{name}": member
    for owner, value in EXPORTED.items()
    if inspect.isclass(value)
    for name, member in members(value).items()
}
PUBLIC = EXPORTED | MEMBERS


def parameters(value):
    """The names of the public parameters of a function, or of a class's constructor."""
    function = value.__init__ if inspect.isclass(value) else value
    if not inspect.isfunction(function):
        return set()
    names = inspect.signature(function).parameters
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


def described(docstring, kinds):
    """The names that have a description in the sections of these kinds."""
    return {
        name.strip().lstrip("*")
        for entry in parse(docstring).params
        if entry.args[0] in kinds and entry.description
        for name in entry.arg_name.split(",")
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_described(name):
    value = PUBLIC[name]
    assert value.__doc__ and parse(value.__doc__).short_description
    expected = parameters(value)
    found = described(value.__doc__, ("param", "other_param"))
    if inspect.isclass(value):  # a record's parameters are its attributes
        found |= described(value.__doc__, ("attribute",))
    assert expected - found == set()


@pytest.mark.parametrize("name", EXPORTED)
def test_each_function_and_class_has_an_example(name):
    docstring = EXPORTED[name].__doc__ or ""
    assert parse(docstring).examples
    examples = doctest.DocTestParser().get_examples(docstring)
    assert any(not example.options.get(doctest.SKIP) for example in examples)
