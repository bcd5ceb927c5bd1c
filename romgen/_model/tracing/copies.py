"""A private copy of the user's code and objects, which calls stand-ins for `math.sin` and the like.

A copied function shares its bytecode with the original, but has its own globals and closure. What
it finds there is copied in turn: helpers, classes, objects and containers. So no module is patched,
and a symbol that the code stores does not reach the user's objects.
"""

import builtins
import math
from abc import ABC, ABCMeta
from contextlib import suppress
from functools import partial
from types import (
    CellType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, Generic

import casadi
import numpy as np

from romgen._model.tracing.obstacles import is_library
from romgen._model.tracing.stand_ins import STAND_INS, casadi_stand_in

_EMPTY_BASES = (object, ABC, Generic)
_READ_DIRECTLY = ("__name__", "__package__", "__spec__")  # globals that bypass `__missing__`
# A copy must not free what the original holds, nor enter the registries of the original's class.
_NOT_COPIED = ("__del__", "__init_subclass__", "__slots__", "__abstractmethods__")


class Copier:
    """Copies each value once, so that values that were one object still are."""

    def __init__(self) -> None:
        self._copies: dict[int, Any] = dict(STAND_INS)
        self._originals: list[Any] = []  # kept alive, so that no id is used twice
        self._namespaces: dict[int, _Globals] = {}
        self.builtins = {name: STAND_INS.get(id(v), v) for name, v in vars(builtins).items()}
        self.builtins["__import__"] = lambda *given, **named: self.copy(__import__(*given, **named))

    def copy(self, value: Any) -> Any:
        """The value's copy or stand-in, or the value itself if it belongs to a library."""
        if id(value) in self._copies:
            return self._copies[id(value)]
        kind = type(value)
        if kind in (list, tuple, dict, SimpleNamespace):
            return self._container(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind is partial:
            return partial(*self.copy((value.func, *value.args)), **self.copy(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self.copy(value.__func__))
        if kind is property:
            return property(*self.copy((value.fget, value.fset, value.fdel)))
        if kind is ModuleType and (value in (math, np, builtins) or not is_library(value.__name__)):
            return self._keep(value, _Module(value, self))
        if isinstance(value, casadi.Function):
            return casadi_stand_in(value)
        if isinstance(value, type):
            return self._class(value) if _is_users_class(value) else value
        if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
            return self.copy(value.py_func)
        return self._instance(value) if _is_users_class(kind) else value

    def _keep(self, original: Any, copy: Any) -> Any:
        """Record a copy. That comes before filling it, since its contents may lead back to it."""
        self._originals.append(original)
        self._copies[id(original)] = copy
        return copy

    def _container(self, original: Any) -> Any:
        if isinstance(original, tuple):
            return self._keep(original, tuple(map(self.copy, original)))
        copy = self._keep(original, type(original)())
        if isinstance(original, list):
            copy.extend(map(self.copy, original))
        elif isinstance(original, dict):
            copy.update(self._entries(original))
        else:
            vars(copy).update(self._entries(vars(original)))
        return copy

    def _entries(self, table: dict[Any, Any]) -> dict[Any, Any]:
        return {key: self.copy(value) for key, value in list(table.items())}

    def _function(self, original: FunctionType) -> FunctionType:
        names = original.__globals__
        if is_library(names.get("__name__")):
            return original
        if id(names) not in self._namespaces:
            self._namespaces[id(names)] = _Globals(names, self)
        cells = original.__closure__ or ()
        unfilled = [cell for cell in cells if id(cell) not in self._copies]
        for cell in unfilled:
            self._keep(cell, CellType())
        closure = tuple(self._copies[id(cell)] for cell in cells)
        copy = FunctionType(original.__code__, self._namespaces[id(names)], closure=closure)
        self._keep(original, copy)
        for cell in unfilled:
            with suppress(ValueError):  # the variable has no value yet
                self._copies[id(cell)].cell_contents = self.copy(cell.cell_contents)
        copy.__defaults__ = self.copy(original.__defaults__)
        copy.__kwdefaults__ = self.copy(original.__kwdefaults__)
        vars(copy).update(self._entries(vars(original)))
        return copy

    def _class(self, original: type) -> type:
        """A class like the original, but unrelated to it: a subclass would show in the original."""
        bases = tuple(self.copy(base) for base in original.__bases__ if base not in _EMPTY_BASES)
        if id(original) in self._copies:  # a base led back to it
            return self._copies[id(original)]
        copy = self._keep(original, type(original.__name__, bases, {}))
        for name, member in list(vars(original).items()):
            is_storage = isinstance(member, MemberDescriptorType | GetSetDescriptorType)
            if not is_storage and name not in _NOT_COPIED:
                setattr(copy, name, self.copy(member))
        return copy

    def _instance(self, original: Any) -> Any:
        kind = self.copy(type(original))
        if id(original) in self._copies:  # its class led back to it
            return self._copies[id(original)]
        copy = self._keep(original, object.__new__(kind))
        state: Any = object.__getstate__(original)  # None, the attributes, or those and the slots
        for table in state if isinstance(state, tuple) else [state]:
            vars(copy).update(self._entries(table or {}))
        return copy


def _is_users_class(kind: type) -> bool:
    """Whether the class and all its bases are plain Python classes from outside the libraries."""
    own = [base for base in kind.__mro__ if base not in _EMPTY_BASES]
    if not own or any(is_library(base.__module__) for base in own):
        return False
    has_compiled_state = kind.__basicsize__ > _largest_python_size(own)
    return type(kind) in (type, ABCMeta) and not has_compiled_state


def _largest_python_size(classes: list[type]) -> int:
    """The bytes of an instance with a dictionary, weak references and these classes' slots."""
    n_slots = sum(len(vars(kind).get("__slots__", ())) for kind in classes)
    return _Module.__basicsize__ + n_slots * tuple.__itemsize__


class _Globals(dict[str, Any]):
    """A module's globals, each copied when it is first read."""

    def __init__(self, originals: dict[str, Any], copier: Copier) -> None:
        super().__init__({name: originals[name] for name in _READ_DIRECTLY if name in originals})
        self["__builtins__"] = copier.builtins
        self._originals = originals
        self._copier = copier

    def __missing__(self, name: str) -> Any:
        self[name] = self._copier.copy(self._originals[name])
        return self[name]


class _Module:
    """A module whose attributes are copied as they are read."""

    def __init__(self, module: ModuleType, copier: Copier) -> None:
        self.__module = module
        self.__copier = copier

    def __getattr__(self, name: str) -> Any:
        return self.__copier.copy(getattr(self.__module, name))
