"""Hierarchical models, of the package `comp`, flattened by libsbml.

Left to itself, libsbml opens whatever file a model names, and expands submodels without bound. So
the files are read here, and libsbml is given one document that refers to nothing outside itself.
"""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import libsbml

from romgen._model.sbml import flattening
from romgen._model.sbml.checks import last_line
from romgen._model.sbml.document import MAX_BYTES, parse_document, read_document
from surrogates import RomgenError

MAX_NESTING = 20  # of submodels, and of references from file to file; libsbml recurses on them
MAX_ELEMENTS = 20_000  # once flattened; libsbml's time grows as the square of their number
MAX_FILES = 200  # each is held in memory until the model is flat
MAX_SECONDS = 120  # of flattening; a model within the other limits takes far less


def has_submodels(document: Any) -> bool:
    """Whether the document's model is made of others."""
    return bool(_submodels(document.getModel()))


def flatten(document: Any, path: Path) -> tuple[Any, dict[str, str]]:
    """The flat document, and the notices of the other files. `document` is used up."""
    library = _Library(document, path)
    library.gather(library.main, document.getModel(), [])
    definitions = document.getPlugin("comp").getListOfModelDefinitions()
    definitions.clear()
    for definition in library.definitions:
        if definitions.append(definition) != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise RomgenError(
                f"A submodel of {path.name} uses other SBML packages or versions than the model "
                "does. Export every file in the same way."
            )
    text = _flat_text(libsbml.writeSBMLToString(document), path.name)
    flat, _ = parse_document(text, f"{path.name}, once flattened")
    return flat, library.notices


def _flat_text(text: str, name: str) -> str:
    """What the program `flattening` makes of a document that refers to no other."""
    # -P keeps the program's folder off its path, where `xml.py` would hide Python's own.
    command = [sys.executable, "-P", flattening.__file__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        run = subprocess.run(
            command, input=text.encode(), capture_output=True, env=environment, timeout=MAX_SECONDS
        )
    except subprocess.TimeoutExpired:
        cause = f"libsbml takes more than {MAX_SECONDS} s over it."
    except OSError as error:
        cause = f"Python could not be started for that ({error})."
    else:
        result = {"text": None, "faults": []} if run.returncode else json.loads(run.stdout)
        if result["text"] is not None:
            return result["text"]
        cause = "libsbml fails on it, as where a replacement joins elements of different kinds."
        if result["faults"]:
            cause = last_line(result["faults"][-1])[:300]
    raise RomgenError(
        f"{name} cannot be flattened. {cause} Correct the file, or export it as core SBML."
    )


def _submodels(model: Any) -> list[Any]:
    plugin = None if model is None else model.getPlugin("comp")
    return [] if plugin is None else list(plugin.getListOfSubmodels())


@dataclass(eq=False)
class _File:
    """A document, whose references to other files have been taken out of it."""

    path: Path
    document: Any
    external: dict[str, tuple[str, str]]  # the source and the model's id, for each reference

    @classmethod
    def of(cls, document: Any, path: Path) -> "_File":
        external = {}
        if (plugin := document.getPlugin("comp")) is not None:
            references = plugin.getListOfExternalModelDefinitions()
            external = {each.getId(): (each.getSource(), each.getModelRef()) for each in references}
            references.clear()
        return cls(path, document, external)

    def model(self, name: str) -> Any:
        """The model of this id, or with no id, the file's main model."""
        main = self.document.getModel()
        plugin = self.document.getPlugin("comp")
        found = plugin.getModelDefinition(name) if name and plugin is not None else None
        if found is None and main is not None and name in ("", main.getId()):
            found = main
        if found is None:
            raise RomgenError(f"{self.path.name} has no model {name!r}. Correct the modelRef.")
        return found


@dataclass(frozen=True)
class _Gathered:
    """A model's id in the one document, and its measures once its submodels are written out."""

    name: str
    n_elements: int
    n_characters: int
    depth: int


class _Library:
    """Collects a copy of each model that is used, from the files in the main file's folder."""

    def __init__(self, document: Any, path: Path) -> None:
        self._folder = path.parent.resolve()
        self.main = _File.of(document, self._folder / path.name)
        self._files = {path.resolve(): self.main}
        self._bytes_read = 0
        self._gathered: dict[tuple[_File, str], _Gathered] = {}
        self.definitions: list[Any] = []
        self.notices: dict[str, str] = {}

    def gather(self, file: _File, model: Any, enclosing: list[tuple[_File, str]]) -> _Gathered:
        """Point the model's submodels at the copies. `enclosing` are the models that it is in."""
        key = file, model.getId()
        if key in enclosing:
            raise RomgenError(
                f"The model {model.getId()!r} of {file.path.name} contains itself as a submodel. "
                "Remove that submodel."
            )
        if key in self._gathered:
            return self._gathered[key]
        self._check_limit(len(enclosing), MAX_NESTING, "levels of submodels")
        n_elements = 1 + model.getListOfAllElements().getSize()
        n_characters = len(model.toSBML())
        depth = 0
        for submodel in _submodels(model):
            part = self.gather(*self._find(file, submodel.getModelRef()), [*enclosing, key])
            submodel.setModelRef(part.name)
            n_elements += part.n_elements
            n_characters += part.n_characters
            depth = max(depth, part.depth + 1)
            self._check_limit(n_elements, MAX_ELEMENTS, "elements")
            self._check_limit(n_characters, MAX_BYTES, "characters")
            self._check_limit(depth, MAX_NESTING, "levels of submodels")
        name = f"romgen_definition_{len(self.definitions)}"
        if enclosing:
            self.definitions.append(libsbml.ModelDefinition(model))
            self.definitions[-1].setId(name)
        self._gathered[key] = _Gathered(name, n_elements, n_characters, depth)
        return self._gathered[key]

    def _check_limit(self, count: int, limit: int, what: str) -> None:
        if count > limit:
            raise RomgenError(
                f"Written out, {self.main.path.name} passes the limit of {limit:,} {what}. "
                "Flatten it with the tool that wrote it."
            )

    def _find(self, file: _File, name: str) -> tuple[_File, Any]:
        """The model that a file calls `name`, which may be another file's reference in turn."""
        for _ in range(MAX_NESTING):
            if name not in file.external:
                return file, file.model(name)
            source, name = file.external[name]
            file = self._open(self._inside_folder(source, file.path))
        raise RomgenError(
            f"The external model definitions of {file.path.name} refer to each other in a circle, "
            f"or more than {MAX_NESTING} times in a row. Refer to the model itself."
        )

    def _inside_folder(self, source: str, referrer: Path) -> Path:
        """The file that a source names. It is not touched unless its name stays in the folder."""
        relative = unquote(source).removeprefix("file:").replace("\\", "/")
        named = Path(os.path.normpath(referrer.parent / relative))
        is_relative = not (relative.startswith("/") or ":" in relative or "\0" in relative)
        if is_relative and named.is_relative_to(self._folder):
            real = Path(os.path.realpath(named))
            if real.is_relative_to(self._folder):
                return real
        raise RomgenError(
            f"{referrer.name} takes a submodel from {source[:200]!r}, which is an address, an "
            "absolute path, or leads outside the model's folder. These are never followed. Copy "
            "the file into the folder, and give its relative path."
        )

    def _open(self, path: Path) -> _File:
        if path in self._files:
            return self._files[path]
        if not os.path.isfile(path):
            raise RomgenError(f"A submodel is in {path}, but there is no such file. Put it there.")
        self._bytes_read += path.stat().st_size
        self._check_limit(self._bytes_read, MAX_BYTES, "bytes in other files")
        self._check_limit(len(self._files), MAX_FILES, "other files")
        document, notices = read_document(path)
        self.notices |= notices
        self._files[path] = _File.of(document, path)
        main = self.main.document
        wanted = main.getLevel(), main.getVersion()
        is_alike = (document.getLevel(), document.getVersion()) == wanted
        if not is_alike and not document.setLevelAndVersion(*wanted, False):
            raise RomgenError(
                f"{path.name} cannot be converted to SBML Level {wanted[0]} Version {wanted[1]}, "
                "which the model that uses it has. Export every file in the same version."
            )
        return self._files[path]
