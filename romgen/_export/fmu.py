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
import warnings
import zipfile
from pathlib import Path

from romgen._export.c import c_sources
from romgen._export.c_text import c_identifier, from_template
from romgen._export.fmi_description import build_description, model_description
from surrogates import RomgenWarning, Surrogate
from surrogates._internal import replacing

_SYSTEMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("windows", ".dll")}
_MACHINES = {"amd64": "x86_64", "arm64": "aarch64", "i386": "x86", "i686": "x86"}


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
        folder = system.removesuffix("dows") + ("64" if sys.maxsize > 2**32 else "32")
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
            output = error.stderr.decode(errors="replace").strip()[-300:]
            raise _NoBinary(f"{compiler[0]} failed: {output}") from error


def write_fmu(surrogate: Surrogate, path: Path, version: int) -> None:
    """Write the archive: its description, its sources and, if they compile here, a binary."""
    identifier = c_identifier(path.stem)
    interface = f"fmi{version}.c"
    prefix = f"{identifier}_rom"  # so that no name of the model's is one of the interface's
    source, header = c_sources(surrogate, prefix, "model.h")
    digest = hashlib.sha256(f"{version}{source}{header}".encode()).digest()
    token = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    sources = {
        "model.c": source,
        "model.h": header,
        "instance.h": from_template("instance.h", name=prefix, NAME=prefix.upper(), token=token),
        interface: from_template(interface),
    }
    units = [interface, "model.c"]
    files = {
        "modelDescription.xml": model_description(surrogate, identifier, token, version, units)
    }
    files |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    if version == 3:
        files["sources/buildDescription.xml"] = build_description(identifier, units)
    try:
        files[_binary_path(identifier, version)] = _compile(sources, units)
    except _NoBinary as reason:
        warnings.warn(
            f"{path.name} holds sources but no binary: {reason}. Let the importer compile it, or "
            "set CC to a C compiler and export again.",
            RomgenWarning,
            stacklevel=3,
        )
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, data in files.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = (0o100755 if name.startswith("binaries") else 0o100644) << 16
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)
