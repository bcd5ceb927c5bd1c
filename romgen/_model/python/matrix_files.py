"""Matrices in the files that finite-element programs write: Matrix Market and MATLAB."""

import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from romgen._support import read_bytes, read_text, short_list
from surrogates import RomgenError
from surrogates._internal import ArgumentError, user_path

_MATLAB_FILE = re.compile(r"(?P<path>.*\.mat)(?::(?P<name>\w+))?", re.IGNORECASE | re.DOTALL)
_MARKET_SUFFIXES = (".mtx", ".mm", ".mmf")
# The names under which a MATLAB file may hold each, whatever their case.
_USUAL_NAMES = {
    "mass": ("m", "mass"),
    "damping": ("c", "d", "damping"),
    "stiffness": ("k", "stiffness"),
    "load": ("f", "b", "load", "fext"),
}
_NUMERIC_CLASSES = re.compile(r"double|single|sparse|u?int\d+")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_MAX_SIZE = 10**7  # rows: a header that claims more is damaged


def is_path(value: Any) -> bool:
    """Whether a matrix is given as the name of a file."""
    return isinstance(value, str | os.PathLike)


def read_matrix(source: str | os.PathLike[str], what: str) -> Any:
    """A dense or a sparse array. `what` is its part in the model, such as "mass"."""
    text = os.fsdecode(source)
    if matlab := _MATLAB_FILE.fullmatch(text):
        matrix = _from_matlab(user_path(matlab["path"]), matlab["name"], what)
    elif Path(text).suffix.lower() in _MARKET_SUFFIXES:
        matrix = _from_matrix_market(user_path(text))
    else:
        raise ArgumentError(
            f"{what} is {text!r}. Give numbers, a Matrix Market file (.mtx), or a MATLAB file, as "
            "in 'model.mat' or 'model.mat:K'."
        )
    # These formats have no vectors and no numbers, only matrices.
    if 1 in matrix.shape:
        return np.squeeze(matrix.toarray() if sparse.issparse(matrix) else matrix)
    return matrix


def _from_matlab(path: Path, name: str | None, what: str) -> Any:
    """Only a numeric variable is read, so nothing in the file can run."""
    data = read_bytes(path)
    try:
        listed = scipy.io.whosmat(io.BytesIO(data))
        numeric = [each for each, _, kind in listed if _NUMERIC_CLASSES.fullmatch(kind)]
        name = _variable(path, numeric, name, what)
        matrix = scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]
        if sparse.issparse(matrix):
            sparse.csc_array(matrix).check_format()
    except RomgenError:
        raise
    except NotImplementedError:
        raise RomgenError(
            f"{path.name} is in MATLAB's format 7.3, which cannot be read. Save it with -v7."
        ) from None
    except Exception as error:  # a damaged file fails in any way
        raise RomgenError(
            f"{path.name} is damaged, or is not a MATLAB file ({error}). Save it again, with -v7."
        ) from error
    return matrix


def _variable(path: Path, numeric: list[str], name: str | None, what: str) -> str:
    """The one that was asked for, or else the only one with a usual name, or the only one."""
    usual = [each for each in numeric if each.lower() in _USUAL_NAMES[what]]
    names_another = any(
        each.lower() in names for each in numeric for names in _USUAL_NAMES.values()
    )
    options = [name] if name else usual or ([] if names_another else numeric)
    if len(options) == 1 and options[0] in numeric:
        return options[0]
    fault = f"has no matrix {name!r}" if name else f"does not show which matrix is the {what}"
    raise RomgenError(
        f"{path.name} {fault}. Name one of its matrices, as in '{path.name}:NAME'. It has "
        f"{short_list(numeric) or 'none outside structs and cells'}."
    )


def _from_matrix_market(path: Path) -> Any:
    """The entries are checked first, since SciPy reads a number up to its first wrong character."""

    def damaged(fault: str) -> RomgenError:
        return RomgenError(
            f"{path.name} is damaged, or is not a Matrix Market file: {fault}. Export it again."
        )

    lines = [line.strip() for line in read_text(path).split("\n")]
    banner = next((line for line in lines if line), "")
    words = banner.lower().split()
    if len(words) != 5 or words[0] != "%%matrixmarket":
        raise damaged("it does not begin with a %%MatrixMarket line")
    _, _, layout, field, symmetry = words
    if field not in ("real", "double", "integer"):
        raise RomgenError(f"{path.name} holds a {field} matrix. Export it with real values.")
    numbered = [(k, line) for k, line in enumerate(lines, 1) if line and line[0] != "%"]
    indices = r"\d+\s+\d+\s+" if layout == "coordinate" else ""
    entry = re.compile(indices + _NUMBER, re.ASCII)
    for number, line in numbered[1:]:
        if not entry.fullmatch(line):
            raise damaged(f"line {number} is {line[:40]!r}")
    body = "\n".join(" ".join(line.split()) for _, line in numbered).lower().replace("d", "e")
    data = f"%%MatrixMarket matrix {layout} real {symmetry}\n{body}\n".encode()
    try:
        n_rows, n_columns, n_entries, *_ = scipy.io.mminfo(io.BytesIO(data))
        if max(n_rows, n_columns) > _MAX_SIZE or n_entries > 3 * len(numbered):
            raise ValueError("it has fewer entries than its header says")
        matrix = scipy.io.mmread(io.BytesIO(data))
    except (ValueError, OverflowError, RuntimeError) as error:
        raise damaged(str(error).rstrip(".")) from error
    if indices and symmetry != "general":
        sides = {np.sign(int(a) - int(b)) for a, b, _ in (line.split() for _, line in numbered[1:])}
        if sides >= {-1, 1}:
            raise damaged(f"it is marked {symmetry}, yet has entries on both sides of the diagonal")
    return matrix
