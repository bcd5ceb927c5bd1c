"""A Functional Mock-up Unit around the exported C: Model Exchange and Co-Simulation."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path

from romgen._export.c import c_sources
from romgen._export.c_text import c_identifier, from_template
from romgen._export.fmi_description import build_description, model_description
from surrogates import Surrogate
from surrogates._internal import replacing, warn_caller

_SYSTEMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("windows", ".dll")}
_MACHINES = {"amd64": "x86_64", "arm64": "aarch64", "i386": "x86", "i686": "x86"}
_FMI2_SYSTEMS = {"linux": "linux", "darwin": "darwin", "windows": "win"}
_MAX_COMPILER_OUTPUT = 300  # characters quoted in the warning, from the end
_EXECUTABLE_MODE = 0o100755
_FILE_MODE = 0o100644


class _NoBinary(Exception):
    """Why this machine cannot compile the FMU."""


def _binary_path(identifier: str, version: int) -> str:
    """Where an importer on this platform looks in the archive."""
    if sys.platform not in _SYSTEMS:
        raise _NoBinary(f"FMI has no name for the platform {sys.platform}")
    system, suffix = _SYSTEMS[sys.platform]
    if version == 3:
        machine = platform.machine().lower()
        folder = f"{_MACHINES.get(machine, machine)}-{system}"
    else:
        bits = 64 if sys.maxsize > 2**32 else 32
        folder = f"{_FMI2_SYSTEMS[system]}{bits}"
    return f"binaries/{folder}/{identifier}{suffix}"


def _compile(sources: dict[str, str], units: list[str]) -> bytes:
    """The shared library, from CC or else the first compiler found, with any CFLAGS."""
    found = [path for name in ("cc", "gcc", "clang") if (path := shutil.which(name))]
    compiler = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt") or found[:1]
    if not compiler:
        raise _NoBinary("no C compiler was found")
    options = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-o", "model.bin"]
    with tempfile.TemporaryDirectory() as folder:
        try:
            for name, text in sources.items():
                Path(folder, name).write_text(text, encoding="utf-8")
            command = [*compiler, *options, *os.environ.get("CFLAGS", "").split(), *units]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            return Path(folder, "model.bin").read_bytes()
        except OSError as error:
            raise _NoBinary(f"{compiler[0]} did not run: {error.strerror}") from error
        except subprocess.CalledProcessError as error:
            output = error.stderr.decode(errors="replace").strip()[-_MAX_COMPILER_OUTPUT:]
            raise _NoBinary(f"{compiler[0]} failed: {output}") from error


def write_fmu(surrogate: Surrogate, path: Path, fmi_version: int) -> None:
    """Write the archive: its description, its sources and, if they compile here, a binary."""
    identifier = c_identifier(path.stem)
    interface = f"fmi{fmi_version}.c"
    prefix = f"{identifier}_rom"  # so that no name of the model's is one of the interface's
    source, header = c_sources(surrogate, prefix, "model.h")
    digest = hashlib.sha256(f"{fmi_version}{source}{header}".encode()).digest()
    token = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    sources = {
        "model.c": source,
        "model.h": header,
        "instance.h": from_template("instance.h", name=prefix, NAME=prefix.upper(), token=token),
        interface: from_template(interface),
    }
    units = [interface, "model.c"]
    files = {
        "modelDescription.xml": model_description(surrogate, identifier, token, fmi_version, units)
    }
    files |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    if fmi_version == 3:
        files["sources/buildDescription.xml"] = build_description(identifier, units)
    try:
        files[_binary_path(identifier, fmi_version)] = _compile(sources, units)
    except _NoBinary as reason:
        warn_caller(
            f"{path.name} holds sources but no binary: {reason}. Let the importer compile it, or "
            "set CC to a C compiler and export again."
        )
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, data in files.items():
            member = zipfile.ZipInfo(name)
            mode = _EXECUTABLE_MODE if name.startswith("binaries") else _FILE_MODE
            member.external_attr = mode << 16  # where a zip file keeps the Unix mode
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)
