"""A Functional Mock-up Unit around the exported C: Model Exchange and Co-Simulation."""

import hashlib
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from romgen._export.binaries import NoBinaryError, compile_library, default_compiler, platforms_of
from romgen._export.c import c_sources
from romgen._export.c_text import c_constant, c_identifier, from_template
from romgen._export.fmi_description import build_description, model_description
from romgen._support import SECOND, Unit, Units
from surrogates import RomgenError, Surrogate
from surrogates._internal import parts_of, replacing, warn_caller

_EXECUTABLE_MODE = 0o100755
_FILE_MODE = 0o100644


def write_fmu(
    surrogate: Surrogate,
    path: Path,
    fmi_version: int,
    time_unit: Unit | None,
    compilers: Sequence[str] | None,
) -> None:
    """Write the archive: its description, its sources, and a binary from each compiler."""
    identifier = c_identifier(path.stem)
    sources, token = _sources(surrogate, identifier, fmi_version)
    c_files = [name for name in sources if name.endswith(".c")]
    units = Units.from_json(parts_of(surrogate).units)
    if time_unit is not None:
        units = replace(units, time=time_unit)
    description = model_description(surrogate, identifier, token, fmi_version, c_files, units)
    files = {"modelDescription.xml": description}
    files |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    if fmi_version == 3:
        files["sources/buildDescription.xml"] = build_description(identifier, c_files)
    try:
        chosen = [default_compiler()] if compilers is None else compilers
        files |= _binaries(chosen, sources, c_files, identifier, fmi_version)
    except NoBinaryError as reason:
        if compilers is not None:
            raise RomgenError(
                f"{path.name} was not written, since a compiler gave no binary: {reason}. Give "
                "commands that take GCC's options, one for each platform."
            ) from None
        warn_caller(
            f"{path.name} holds sources but no binary: {reason}. Let the importer compile it, or "
            "set CC to a C compiler and export again."
        )
    if fmi_version == 2 and units.time and replace(units.time, name=SECOND.name) != SECOND:
        warn_caller(
            f"An FMI 2 importer takes time to be in seconds, but in {path.name} it is in "
            f"{units.time.name}. Read each second there as 1 {units.time.name}, or export for "
            "FMI 3, which declares the unit."
        )
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, data in files.items():
            member = zipfile.ZipInfo(name)
            mode = _EXECUTABLE_MODE if name.startswith("binaries") else _FILE_MODE
            member.external_attr = mode << 16  # where a zip file keeps the Unix mode
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)


def _sources(surrogate: Surrogate, identifier: str, version: int) -> tuple[dict[str, str], str]:
    """The C files by name, and the token by which their binary knows its own description."""
    interface = f"fmi{version}.c"
    prefix = f"{identifier}_rom"  # so that no name of the model's is one of the interface's
    source, header = c_sources(surrogate, prefix, "model.h")
    digest = hashlib.sha256(f"{version}{source}{header}".encode()).digest()
    token = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    spans = np.array([high - low for low, high in surrogate.input_range.values()], dtype=float)
    instance = from_template(
        "instance.h",
        name=prefix,
        NAME=prefix.upper(),
        token=token,
        input_spans=c_constant("INPUT_SPANS", spans),
    )
    sources = {
        interface: from_template(interface, identifier=identifier),
        "instance.h": instance,
        "model.c": source,
        "model.h": header,
    }
    return sources, token


def _binaries(
    compilers: Sequence[str],
    sources: Mapping[str, str],
    c_files: Sequence[str],
    identifier: str,
    version: int,
) -> dict[str, bytes]:
    """Each compiler's library, under the path of the platform that it turns out to be for."""
    arguments = [f"-DFMI{version}_OVERRIDE_FUNCTION_PREFIX", *c_files, "-lm"]
    binaries: dict[str, bytes] = {}
    for compiler in compilers:
        binary = compile_library(compiler, sources, arguments)
        paths = [platform.path(identifier, version) for platform in platforms_of(binary)]
        if taken := [path for path in paths if path in binaries]:
            raise NoBinaryError(f"{compiler!r} is the second to make {taken[0]}")
        binaries |= dict.fromkeys(paths, binary)
    return binaries
