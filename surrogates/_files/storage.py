"""The .npz format: one named array for each field of `Parts`, and a JSON header for the text.

A field whose default is None is optional: it is written only where it has a value.
"""

import dataclasses
import json
import math
import os
import tokenize
import typing
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from surrogates._errors import RomgenError
from surrogates._expansion import ChebyshevExpansion, n_terms
from surrogates._parts import Dynamics, Parts, StateMap

FORMAT_VERSION = 1

# A small file must not be able to ask for all the memory. Builds stay far below these limits.
_ALWAYS_UNPACKED = 2**28  # bytes: an archive of up to this content is read, however it compresses
_MAX_COMPRESSION = 100  # beyond that size; fitted coefficients hardly compress at all
_MAX_FILE_DIMENSION = 100
_MAX_FILE_DEGREE = 1000
_MAX_FILE_TERMS = 250_000  # in one expansion
_MAX_DRIVE_POWER = 31

# What the readers of ZIP, .npy and JSON, and the checks below, raise on a damaged file.
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def _flatten(record: Any, prefix: str = "") -> dict[str, Any]:
    """The fields of nested records, under dotted names."""
    flat: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            flat |= _flatten(value, f"{prefix}{field.name}.")
        elif value is not None or field.default is not None:
            flat[prefix + field.name] = value
    return flat


def _assemble(kind: Any, flat: dict[str, Any], prefix: str = "") -> Any:
    """The inverse of `_flatten`, for a record of the class `kind`."""
    fields: dict[str, Any] = {}
    for field in dataclasses.fields(kind):
        key = prefix + field.name
        is_stored = any(name == key or name.startswith(f"{key}.") for name in flat)
        if is_stored or field.default is not None:
            fields[field.name] = _field_value(field.type, flat, key)
    return kind(**fields)


def _field_value(hint: Any, flat: dict[str, Any], key: str) -> Any:
    """What is stored under `key`, as the type `hint`."""
    if type(None) in typing.get_args(hint):
        if key in flat and flat[key] is None:
            return None
        hint = typing.get_args(hint)[0]
    if dataclasses.is_dataclass(hint):
        return _assemble(hint, flat, f"{key}.")
    value = flat[key]
    if hint is np.ndarray:
        if value.dtype.kind not in "fi" or not np.isfinite(value).all():
            raise ValueError(f"{key} does not hold finite numbers")
        return np.ascontiguousarray(value, dtype=float if value.dtype.kind == "f" else np.int64)
    if typing.get_origin(hint) is tuple:
        return tuple(map(str, value))
    return hint(value)


def _are_indices(array: np.ndarray, largest: int) -> bool:
    """Whether the entries are whole numbers from zero to `largest`."""
    return array.dtype.kind == "i" and bool(np.all((array >= 0) & (array <= largest)))


def _expansion_fits(
    expansion: ChebyshevExpansion, dimension: int, n_values: int, n_drives: int = 0
) -> bool:
    degrees = expansion.degrees
    if degrees.ndim != 1 or not _are_indices(degrees, _MAX_FILE_DEGREE):
        return False
    n_features = sum(n_terms(dimension, degree) for degree in degrees.tolist())
    return (
        0 < n_features <= _MAX_FILE_TERMS
        and expansion.centre.shape == (dimension,)
        and expansion.monomials.shape == (len(degrees), n_drives)
        and _are_indices(expansion.monomials, _MAX_DRIVE_POWER)
        and expansion.coefficients.shape == (n_values, n_features)
    )


def _dynamics_fit(dynamics: Dynamics, parts: Parts) -> bool:
    d = parts.dimension
    n_inputs = len(parts.input_names)
    n_lags = len(dynamics.lag_matrix)
    return (
        dynamics.lag_matrix.shape == (n_lags, n_lags)
        and dynamics.lag_input.shape == (n_lags, n_inputs)
        and _expansion_fits(dynamics.flow, d, d, n_inputs + n_lags)
        and _expansion_fits(dynamics.readout, d, len(parts.output_names), n_inputs + n_lags)
    )


def _state_map_fits(state_map: StateMap, dimension: int) -> bool:
    (n_full,) = state_map.fixed_point.shape
    laws = state_map.laws
    laws_fit = laws is None or (
        laws.law.shape == laws.state.shape == laws.weight.shape == (laws.weight.size,)
        and _are_indices(laws.law, n_full - 1)
        and _are_indices(laws.state, n_full - 1)
    )
    return (
        laws_fit
        and (state_map.state_names is None or len(state_map.state_names) == n_full)
        and _expansion_fits(state_map.manifold, dimension, n_full)
        and _expansion_fits(state_map.projection, dimension, dimension * n_full)
    )


def _parts_fit(parts: Parts) -> bool:
    """The compiled loops do not check their indices, so every shape is checked here."""
    n_faces, d = parts.region.normals.shape
    n_inputs = len(parts.input_names)
    n_modes = len(parts.decay_rates)
    n_seeds = len(parts.isostables.seeds)
    return (
        0 < d <= _MAX_FILE_DIMENSION
        and min(n_faces, n_modes, n_seeds) > 0
        and parts.nominal.shape == (n_inputs,)
        and parts.input_range.shape == (n_inputs, 2)
        and bool(np.all(parts.input_scale > 0))
        and parts.band.shape == (2,)
        and parts.rest_output.shape == (len(parts.output_names),)
        and parts.decay_rates.shape == parts.frequencies.shape == (n_modes,)
        and 0 < parts.fastest_rate < math.inf
        and _dynamics_fit(parts.dynamics, parts)
        and _dynamics_fit(parts.plain, parts)
        and parts.isostables.seeds.shape == (n_seeds, d)
        and _expansion_fits(parts.isostables.psi, d, 2 * n_modes)
        and (parts.state_map is None or _state_map_fits(parts.state_map, d))
    )


def write_parts(parts: Parts, file: IO[bytes]) -> None:
    """Write the archive. The same parts give the same bytes."""
    flat = _flatten(parts)
    arrays = {key: value for key, value in flat.items() if isinstance(value, np.ndarray)}
    header = {key: value for key, value in flat.items() if key not in arrays}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    arrays["format_version"] = np.array(FORMAT_VERSION)
    with zipfile.ZipFile(file, "w") as archive:
        for key, array in arrays.items():
            member = zipfile.ZipInfo(f"{key}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.save(stream, array, allow_pickle=False)


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """One member, after a check that it has as many bytes as NumPy is about to allocate."""
    # zipfile puts no bound on what one read unpacks with the other methods.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is not compressed as NumPy does it")
    with archive.open(member) as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
        if dtype.kind not in "fiu":
            raise ValueError(f"{member.filename} does not hold real numbers")
        if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
            raise ValueError(f"{member.filename} does not have the size that it declares")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def _read_fields(file: IO[bytes], name: str) -> dict[str, Any]:
    """The arrays and the header's entries, under their dotted names."""
    if not zipfile.is_zipfile(file):
        raise ValueError("it is not a complete .npz archive")
    packed = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        unpacked = sum(member.file_size for member in members.values())
        if unpacked > max(_ALWAYS_UNPACKED, _MAX_COMPRESSION * packed):
            raise ValueError(f"its {packed} bytes would unpack to {unpacked}")
        version = int(_read_array(archive, members["format_version"]))
        if version > FORMAT_VERSION:
            raise RomgenError(
                f"{name} has format version {version}, newer than the {FORMAT_VERSION} that "
                "this release reads. Upgrade romgen."
            )
        arrays = {key: _read_array(archive, member) for key, member in members.items()}
    return arrays | json.loads(arrays["header"].tobytes())


def read_parts(file: IO[bytes], name: str) -> Parts:
    """Read an archive; `name` is what a refusal calls it."""
    try:
        parts = _assemble(Parts, _read_fields(file, name))
        if not _parts_fit(parts):
            raise ValueError("its arrays do not fit together")
    except _DAMAGE as error:
        raise RomgenError(
            f"{name} is damaged, or is not a surrogate ({error}). Export it again."
        ) from error
    except MemoryError:
        raise RomgenError(
            f"{name} does not fit in memory. Fit it with fewer outputs, or with state_map=False."
        ) from None
    return parts
