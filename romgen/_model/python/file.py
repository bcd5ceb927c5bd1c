"""A model from "file.py:name". The file is run, as an import would run it."""

import contextlib
import functools
import hashlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from romgen._model.model import Model
from romgen._model.python.control import control_source, is_system
from romgen._model.python.pickling import PicklableFunction, collected
from romgen._support import read_text, require_known
from surrogates import RomgenError

_SETTINGS = ("inputs", "states", "outputs", "parameters", "jacobian")
_neighbours: set[str] = set()  # modules that the last file imported from its own folder


def python_model(path: Path, name: str | None) -> Model:
    """The model called `name` in the file; with no name, the one called `model`."""
    return _load(path.absolute(), name)[0]


def _load(path: Path, name: str | None) -> tuple[Model, list[PicklableFunction], str]:
    text = read_text(path)
    functions = list[PicklableFunction]()
    module = ModuleType(f"_romgen_file_{path.stem}")
    module.__file__ = str(path)
    token = collected.set(functions)
    try:
        with _importing(module, path.parent), _blaming(path):
            exec(compile(text, path, "exec", dont_inherit=True), vars(module))
            model = _model(vars(module), path, name)
    finally:
        collected.reset(token)
    digest = hashlib.sha256(text.encode()).hexdigest()
    for index, function in enumerate(functions):
        function.reload = functools.partial(_reloaded, path, name, digest, index)
        function.by_value = not _neighbours
    return model, functions, digest


@functools.lru_cache(maxsize=8)
def _reloaded(path: Path, name: str | None, digest: str, index: int) -> PicklableFunction:
    _, functions, found = _load(path, name)
    if found != digest:
        raise RomgenError(f"{path.name} changed while it was in use. Load it again.")
    return functions[index]


@contextlib.contextmanager
def _importing(module: ModuleType, folder: Path) -> Iterator[None]:
    """Let the file import its neighbours, and keep what it prints off standard output."""
    for name in _neighbours:
        sys.modules.pop(name, None)
    _neighbours.clear()
    before = set(sys.modules)
    was_on_path = str(folder) in sys.path
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(folder))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.path.remove(str(folder))
        if not was_on_path:
            sys.path.append(str(folder))  # for an import inside a function
        sys.modules.pop(module.__name__, None)
        for name in set(sys.modules) - before:
            package = name.partition(".")[0]
            file = getattr(sys.modules[name], "__file__", None)
            if file and package not in before and Path(file).is_relative_to(folder):
                first = Path(file).relative_to(folder).parts[0]
                _neighbours.update([name] if first.partition(".")[0] == package else [])


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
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


def _model(names: dict[str, Any], path: Path, name: str | None) -> Model:
    offered = [
        key
        for key, value in names.items()
        if isinstance(value, Model)
        or is_system(value)
        or (callable(value) and getattr(value, "__module__", None) == names["__name__"])
    ]
    if not name and "model" not in names:
        example = offered[-1] if offered else "name"
        raise RomgenError(f"Say which model of {path.name} to use, as {path.name}:{example}.")
    name = name or "model"
    if name not in names:
        require_known([name], offered, f"model in {path.name}:")
    value = names[name]
    if callable(value) and not is_system(value):
        if not _accepts(value, 0):
            return _from_function(value, names, path, name)
        value = value()
    if is_system(value):
        return control_source(value, f"{path.stem}_{name}").model()
    if not isinstance(value, Model):
        raise RomgenError(
            f"{name} in {path.name} gives a {type(value).__name__}, not a model. Name a "
            "romgen.Model, a python-control system, a function that returns one, or f(x, u)."
        )
    return value


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _from_function(
    function: Callable[..., Any], names: dict[str, Any], path: Path, name: str
) -> Model:
    if "initial_state" not in names:
        raise RomgenError(
            f"{name} in {path.name} is a right-hand side with no initial state. Add a line such as "
            "`initial_state = [0.0, 0.0]`, or name a model made by romgen.Model.from_function."
        )
    settings = {key: names[key] for key in _SETTINGS if key in names}
    if "parameters" in settings and _accepts(function, 2) and not _accepts(function, 3):
        del settings["parameters"]
    return Model.from_function(
        function, names["initial_state"], name=f"{path.stem}_{name}", **settings
    )
