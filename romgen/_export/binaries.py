"""An FMU's shared libraries: compiling them, and reading the platform of each from its header."""

import os
import shlex
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

_MAX_COMPILER_OUTPUT = 300  # characters quoted in a message, from the end
_OPTIONS = ("-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden")
_SUFFIXES = {"linux": ".so", "darwin": ".dylib", "windows": ".dll"}
# FMI 3's name for each processor, by the code in each format's header. ELF's also has the width.
_ELF_MACHINES = {
    (3, 32): "x86",
    (62, 64): "x86_64",
    (40, 32): "aarch32",
    (183, 64): "aarch64",
    (20, 32): "ppc32",
    (21, 64): "ppc64",
    (243, 32): "riscv32",
    (243, 64): "riscv64",
}
_ELF_LINUX = (0, 3)  # the codes of System V and of GNU, which are both used on Linux
_PE_MACHINES = {0x14C: "x86", 0x8664: "x86_64", 0xAA64: "aarch64"}
_MACH_O_MACHINES = {7: "x86", 0x1000007: "x86_64", 0x100000C: "aarch64"}


class NoBinaryError(Exception):
    """Why a compiler gave no binary for the FMU."""


@dataclass(frozen=True)
class Platform:
    """A processor and an operating system, as FMI 3 names them."""

    machine: str
    system: str

    def path(self, identifier: str, version: int) -> str:
        """Where an importer looks in the archive. FMI 2 names the width, but not the processor."""
        if version == 3:
            folder = f"{self.machine}-{self.system}"
        else:
            system = "win" if self.system == "windows" else self.system
            folder = system + ("64" if self.machine.endswith("64") else "32")
        return f"binaries/{folder}/{identifier}{_SUFFIXES[self.system]}"


def platforms_of(binary: bytes) -> list[Platform]:
    """Where a library runs. Only a universal one for macOS has several platforms."""
    try:
        system, machines = _read_header(binary)
    except struct.error:
        raise NoBinaryError("what it wrote is cut short") from None
    known = [Platform(machine, system) for machine in machines if machine is not None]
    if not known:
        raise NoBinaryError("what it wrote is not a library for a platform that FMI names")
    return known


def _read_header(binary: bytes) -> tuple[str, list[str | None]]:
    if binary.startswith(b"\x7fELF"):
        width, byte_order, _, abi = struct.unpack_from("4B", binary, 4)
        (code,) = struct.unpack_from("<H" if byte_order == 1 else ">H", binary, 18)
        return "linux", [_ELF_MACHINES.get((code, 32 * width))] if abi in _ELF_LINUX else []
    if binary.startswith(b"MZ"):
        (offset,) = struct.unpack_from("<I", binary, 60)
        signature, code = struct.unpack_from("<4sH", binary, offset)
        return "windows", [_PE_MACHINES.get(code)] if signature == b"PE\0\0" else []
    if binary.startswith((b"\xcf\xfa\xed\xfe", b"\xce\xfa\xed\xfe")):
        (code,) = struct.unpack_from("<I", binary, 4)
        return "darwin", [_MACH_O_MACHINES.get(code)]
    if binary.startswith(b"\xca\xfe\xba\xbe"):  # universal: a count, then 20 bytes for each part
        (count,) = struct.unpack_from(">I", binary, 4)
        codes = [struct.unpack_from(">I", binary, 8 + 20 * k)[0] for k in range(count)]
        return "darwin", [_MACH_O_MACHINES.get(code) for code in codes]
    return "", []


def default_compiler() -> str:
    """CC, or else the first compiler found."""
    found = (name for name in ("cc", "gcc", "clang") if shutil.which(name))
    if command := os.environ.get("CC", "").strip() or next(found, None):
        return command
    raise NoBinaryError("no C compiler was found")


def compile_library(compiler: str, sources: Mapping[str, str], arguments: Sequence[str]) -> bytes:
    """The shared library from a command that takes GCC's options, with any CFLAGS."""
    program, *options = _words(compiler) or [compiler]
    options += [*_OPTIONS, "-o", "model.bin", *os.environ.get("CFLAGS", "").split()]
    # The compiler runs in another folder, where a relative path would not find it.
    command = [os.path.abspath(found) if (found := shutil.which(program)) else program, *options]
    with tempfile.TemporaryDirectory() as folder:
        try:
            for name, text in sources.items():
                Path(folder, name).write_text(text, encoding="utf-8")
            subprocess.run([*command, *arguments], cwd=folder, check=True, capture_output=True)
            return Path(folder, "model.bin").read_bytes()
        except OSError as error:
            raise NoBinaryError(f"{program} did not run: {error.strerror}") from error
        except subprocess.CalledProcessError as error:
            output = error.stderr.decode(errors="replace").strip()[-_MAX_COMPILER_OUTPUT:]
            raise NoBinaryError(f"{program} failed: {output}") from error


def _words(command: str) -> list[str]:
    """The command's words. On Windows a backslash is part of a path, and escapes nothing."""
    try:
        return shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
    except ValueError:
        raise NoBinaryError(f"{command!r} has an unclosed quotation") from None
