"""The table of export targets. A new target is one module and one entry here."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from romgen._export.c import write_c
from romgen._export.fmu import write_fmu
from romgen._export.npz import write_npz
from romgen._export.python import write_python
from romgen._support import check_replaceable
from surrogates._internal import ArgumentError


@dataclass(frozen=True)
class Target:
    """One kind of exported file."""

    write: Callable[..., None]  # write(surrogate, path, **options)
    options: tuple[str, ...] = ()  # the keywords of `export` that it takes
    companions: tuple[str, ...] = ()  # the suffixes of the files that it writes beside the path


TARGETS = {
    ".npz": Target(write_npz),
    ".py": Target(write_python),
    ".c": Target(write_c, companions=(".h",)),
    ".fmu": Target(write_fmu, options=("fmi_version", "time_unit", "compilers")),
}


def check_target(path: Path, overwrite: bool) -> Target:
    """The target that the suffix names, if each of its files may be written."""
    target = TARGETS.get(path.suffix.lower())
    if target is None:
        raise ArgumentError(
            f"Cannot tell what to write from the name {str(path)!r}. "
            f"End it with one of: {', '.join(TARGETS)}."
        )
    for file in (path, *map(path.with_suffix, target.companions)):
        check_replaceable(file, overwrite)
    return target
