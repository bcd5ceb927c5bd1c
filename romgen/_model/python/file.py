"""A model from "file.py:name". The file is run, as an import would run it."""

import contextlib
import functools
import hashlib
import inspect
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import casadi

from romgen._model.model import Model
from romgen._model.python.expressions import is_sympy
from romgen._model.python.neighbours import (
    forget_neighbours,
    has_imported_neighbours,
    importing_from,
)
from romgen._model.python.pickling import PicklableFunction, collected
from romgen._model.python.signature import positional_names, starts_with_time
from romgen._model.systems import is_system, system_source
from romgen._support import read_text, require_known
from surrogates import RomgenError

_SETTINGS = ("inputs", "states", "outputs", "parameters", "jacobian")
_loading = threading.RLock()  # files share `sys.modules`, so they are run one at a time


def python_model(path: Path, name: str | None) -> Model:
    """The model called `name` in the file; with no name, the one called `model`."""
    return _load(path.absolute(), name)[0]


def _load(path: Path, name: str | None) -> tuple[Model, list[PicklableFunction], str]:
    """The model, the functions that the file handed over, and a digest of the file's text."""
    text = read_text(path)
    functions: list[PicklableFunction] = []
    token = collected.set(functions)
    try:
        with _loading, _module_of(path) as module, _reporting_line(path):
            exec(compile(text, path, "exec", dont_inherit=True), vars(module))
            model = _named_model(vars(module), path, name)
            # A neighbour's functions are pickled by name, which another process cannot import.
            by_value = not has_imported_neighbours()
    finally:
        collected.reset(token)
    digest = hashlib.sha256(text.encode()).hexdigest()
    for index, function in enumerate(functions):
        function.reload = functools.partial(_reloaded, path, name, digest, index)
        function.by_value = by_value
    return model, functions, digest


@functools.lru_cache(maxsize=8)
def _reloaded(path: Path, name: str | None, digest: str, index: int) -> PicklableFunction:
    """One of the file's functions, for a process that could not be sent it by value."""
    _, functions, found = _load(path, name)
    if found != digest:
        raise RomgenError(f"{path.name} changed while it was in use. Load it again.")
    return functions[index]


@contextlib.contextmanager
def _module_of(path: Path) -> Iterator[ModuleType]:
    """An empty module to run the file in. Its `print` stays off standard output while it runs."""
    module = ModuleType(f"_romgen_file_{path.stem}")
    module.__file__ = str(path)
    print_to_stderr = functools.partial(print, file=sys.stderr)
    vars(module)["print"] = print_to_stderr
    forget_neighbours()
    sys.modules[module.__name__] = module  # a dataclass looks its module up there
    try:
        with importing_from(str(path.parent)):
            yield module
    finally:
        sys.modules.pop(module.__name__, None)
        if vars(module).get("print") is print_to_stderr:
            del vars(module)["print"]


@contextlib.contextmanager
def _reporting_line(path: Path) -> Iterator[None]:
    """Turn a failure of the user's code into a refusal with its line."""
    try:
        yield
    except RomgenError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        where = f"{path.name}, line {line}" if line else path.name
        raise RomgenError(f"{where}: {type(error).__name__}: {error}. Correct the file.") from error


def _named_model(names: dict[str, Any], path: Path, name: str | None) -> Model:
    """The model that `name` is or gives, among the file's global `names`."""
    offered = [
        key
        for key, value in names.items()
        if isinstance(value, Model)
        or (is_system(value) and not isinstance(value, list | tuple))
        or isinstance(value, casadi.Function)
        or (callable(value) and getattr(value, "__module__", None) == names["__name__"])
    ]
    if not name and "model" not in names:
        example = offered[-1] if offered else "name"
        raise RomgenError(f"Say which model of {path.name} to use, as {path.name}:{example}.")
    name = name or "model"
    if name not in names:
        require_known([name], offered, f"model in {path.name}:")
    value = names[name]
    if callable(value) and not is_system(value) and not _is_formula(value):
        if not _accepts(value, 0):
            return _from_function(value, names, path, name)
        value = value()
    if _is_formula(value):
        return _from_function(value, names, path, name)
    if is_system(value):
        return Model(system_source(value, f"{path.stem}_{name}").definition())
    if not isinstance(value, Model):
        raise RomgenError(
            f"{name} in {path.name} gives a {type(value).__name__}, not a model. Name a "
            "romgen.Model, a system, a function that returns one, or a right-hand side f(x, u)."
        )
    return value


def _is_formula(value: Any) -> bool:
    return isinstance(value, casadi.Function) or is_sympy(value)


def _accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether the function can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _takes_no_parameters(function: Any) -> bool:
    """Whether it is f(x, u) or f(t, x, u), and so reads any parameters as a global."""
    if _is_formula(function):
        return False
    count = 3 if starts_with_time(positional_names(function)) else 2
    return _accepts(function, count) and not _accepts(function, count + 1)


def _from_function(function: Any, names: dict[str, Any], path: Path, name: str) -> Model:
    if "initial_state" not in names:
        raise RomgenError(
            f"{name} in {path.name} is a right-hand side with no initial state. Add a line such as "
            "`initial_state = [0.0, 0.0]`, or name a model made by romgen.Model.from_function."
        )
    settings = {key: names[key] for key in _SETTINGS if key in names}
    if "parameters" in settings and _takes_no_parameters(function):
        del settings["parameters"]
    return Model.from_function(
        function, names["initial_state"], name=f"{path.stem}_{name}", **settings
    )
