"""An FMU that is unpacked and loaded, once in each process that uses it."""

import hashlib
import os
import shutil
import tempfile
import threading
import weakref
from pathlib import Path, PurePosixPath
from typing import Any

import fmpy

from romgen._model.fmu.archive import DESCRIPTION, unpack
from romgen._model.fmu.binary import Binary, Fmi2Binary, Fmi3Binary
from romgen._model.fmu.variables import ModelDescription, Variable, read_description
from romgen._support import short_list
from surrogates import RomgenError

_loaded: "weakref.WeakValueDictionary[tuple[str, bytes], LoadedFmu]" = weakref.WeakValueDictionary()
_loading = threading.Lock()


def load_fmu(data: bytes, name: str) -> "LoadedFmu":
    """The FMU with these bytes, which is shared if this process already has it."""
    key = name, hashlib.sha256(data).digest()
    with _loading:
        fmu = _loaded.get(key) or LoadedFmu(data, name)
        _loaded[key] = fmu
    return fmu


class LoadedFmu:
    """Many FMUs keep global variables, so all the models of one take turns with one instance.

    Its folder is removed when the last of them is gone, or else when the process ends.
    """

    def __init__(self, data: bytes, name: str) -> None:
        self._data = data
        self.name = name
        folder = Path(tempfile.mkdtemp(prefix="romgen-fmu-")).absolute()
        try:
            files = unpack(data, name, folder)
            self.description = read_description(folder / DESCRIPTION, name)
            self.binary = _load_binary(folder, files, self.description, name)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        self.lock = threading.RLock()  # guards the binary, and the attributes below
        self.user: object = None  # stands for the model that the instance is set up for
        self.changed: set[Variable] = set()  # a global one may keep its value through a reset
        self.fatal_error: str | None = None
        weakref.finalize(self, _release, self.binary, self.lock, folder, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        """The archive itself is sent, since a cluster's worker may not see the file."""
        return load_fmu, (self._data, self.name)


def _release(binary: Binary, lock: Any, folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's folder
        with lock:
            binary.close()
        shutil.rmtree(folder, ignore_errors=True)


def _load_binary(
    folder: Path, files: list[PurePosixPath], description: ModelDescription, name: str
) -> Binary:
    file_name = f"{description.identifier}{fmpy.sharedLibraryExtension}"
    # FMI 2 has short names, such as linux64, but some of its exporters use those of FMI 3.
    platforms = [fmpy.platform_tuple, fmpy.platform]
    wanted = [PurePosixPath("binaries", platform, file_name) for platform in platforms]
    library = next((path for path in wanted if path in files), None)
    if library is None:
        raise _no_binary(name, files, wanted[0] if description.version == 3 else wanted[1])
    kind = Fmi3Binary if description.version == 3 else Fmi2Binary
    try:
        return kind(folder / library, folder / "resources", description)
    except OSError as error:
        reason = str(error).replace(f"{folder}{os.sep}", "")
        raise RomgenError(
            f"The binary of {name} cannot be loaded ({reason}). Install any library that it "
            "needs, or export the FMU again for this machine."
        ) from None


def _no_binary(name: str, files: list[PurePosixPath], wanted: PurePosixPath) -> RomgenError:
    platforms = sorted({path.parts[1] for path in files if path.match("binaries/*/*")})
    has = f"It has binaries for {short_list(platforms)}" if platforms else "It has no binaries"
    remedy = "Export it for this platform, or run romgen on one that it has."
    if any(path.parts[0] == "sources" for path in files):
        remedy = f"It has sources: if you trust them, compile them with `fmpy compile {name}`."
    elif not platforms:
        remedy = "Export it with a binary for this platform."
    return RomgenError(f"{name} has no binary for this machine ({wanted}). {has}. {remedy}")
