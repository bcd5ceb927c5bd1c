"""Writing a surrogate for use in other tools."""

import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from surrogates import Surrogate

__all__ = ["export"]

# What a warning calls each option that only an FMU takes, and its default.
_FMU_OPTIONS = {
    "fmi_version": ("The FMI version", 3),
    "time_unit": ("The time unit", None),
    "compilers": ("A compiler", None),
}


def export(
    surrogate: "Surrogate",
    path: str | os.PathLike[str],
    plain: bool = False,
    *,
    fmi_version: int = 3,
    time_unit: str | None = None,
    compilers: Sequence[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a surrogate in the form that the suffix of `path` names.

    ========  ==========================================================================
    Suffix    File
    ========  ==========================================================================
    ``.npz``  the archive that `surrogates.load` reads
    ``.py``   one Python file that needs NumPy alone and defines `surrogate`
    ``.c``    C99, with a ``.h`` file beside it
    ``.fmu``  a Functional Mock-up Unit, for Model Exchange and Co-Simulation
    ========  ==========================================================================

    Parameters
    ----------
    surrogate : Surrogate
        The surrogate to write.
    path : str or os.PathLike
        The file to write. A leading ``~`` is the home folder. Missing folders are made.
    plain : bool, optional
        Write the uncorrected model, `surrogate.plain()`.
    fmi_version : {3, 2}, optional
        The version of the FMI standard, for an ``.fmu``.
    time_unit : str, optional
        The unit that the model's time is in, for an ``.fmu`` to declare: "ns", "us", "ms", "s",
        "min", "h", "d", "week" or "year". No number is converted. By default it is the unit in the
        model's file, if that states one.
    compilers : sequence of str, optional
        Commands that take GCC's options, such as ``["cc", "x86_64-w64-mingw32-gcc"]``. An ``.fmu``
        holds a binary from each, under the platform that it is for. An empty list gives sources
        alone. By default there is one: ``CC``, or else the first that is found.
    overwrite : bool, optional
        Replace a ``.py``, ``.c`` or ``.h`` file even if romgen did not write it. An earlier
        export is always replaced.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Raises
    ------
    RomgenError
        If the suffix is unknown, if a source file that romgen did not write is in the way, if one
        of `compilers` fails, or if the file cannot be written. An earlier file is then left as it
        was.

    Warns
    -----
    RomgenWarning
        If an FMU has no binary because no C compiler works, if it is for FMI 2 and its time is not
        in seconds, if a ``.py`` file's name hides a module, or if an option for an FMU is given for
        another file.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import romgen, surrogates
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = romgen.export(surrogates.load("planar"), Path(folder, "rom.c"))
    ...     print(sorted(file.name for file in path.parent.iterdir()))
    ['rom.c', 'rom.h']
    """
    # `import romgen` loads this module, since the function takes its name. So these wait until now.
    from romgen._export import check_target
    from romgen._support import name_list, named_time_unit
    from surrogates import Surrogate
    from surrogates._internal import ArgumentError, check_flag, user_path, warn_caller

    if not isinstance(surrogate, Surrogate):
        raise ArgumentError(
            f"Cannot export a {type(surrogate).__name__}. "
            "Give a Surrogate, from romgen.build or surrogates.load."
        )
    if not isinstance(fmi_version, Real) or fmi_version not in (2, 3):
        raise ArgumentError(f"The FMI version is {fmi_version!r}. Give the number 3 or 2.")
    if check_flag(plain, "plain"):
        surrogate = surrogate.plain()
    path = user_path(path)
    target = check_target(path, check_flag(overwrite, "overwrite"))
    options = {
        "fmi_version": int(fmi_version),
        "time_unit": None if time_unit is None else named_time_unit(time_unit),
        "compilers": None if compilers is None else name_list(compilers, "compilers"),
    }
    for name, (words, default) in _FMU_OPTIONS.items():
        if options[name] != default and name not in target.options:
            warn_caller(
                f"{words} has no effect on {path.name}. For an FMU, end the name with .fmu."
            )
    target.write(surrogate, path, **{name: options[name] for name in target.options})
    return path
