"""The .npz format: one named array for each field of `Parts`, and a JSON header for the text.

A field with a default may be missing from a file. One that is None is not written.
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

from surrogates._bends import N_BENDS
from surrogates._errors import RomgenError
from surrogates._expansion import ChebyshevExpansion, n_terms
from surrogates._files.migration import from_format_1
from surrogates._parts import Accuracy, Dynamics, Identification, Parts, StateMap, Uncorrected
from surrogates._polynomial import Polynomial

FORMAT_VERSION = 2

# A small file must not be able to ask for all the memory. Builds stay far below these limits.
_ALWAYS_UNPACKED = 2**28  # bytes: an archive of up to this content is read, however it compresses
_MAX_COMPRESSION = 100  # beyond that size; fitted coefficients hardly compress at all
_MAX_FILE_DIMENSION = 100
_MAX_FILE_STATES = 1000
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
        if is_stored or field.default is dataclasses.MISSING:
            fields[field.name] = _field_value(field.type, flat, key)
    return kind(**fields)


def _entry_value(hint: Any, item: Any) -> Any:
    """A string, or a named tuple of simple values, from JSON."""
    if hint is str:
        return str(item)
    kinds = hint.__annotations__.values()
    return hint(*(kind(value) for kind, value in zip(kinds, item, strict=True)))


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
        entry = typing.get_args(hint)[0]
        return tuple(_entry_value(entry, item) for item in value)
    return hint(value)


def _are_indices(array: np.ndarray, largest: int) -> bool:
    """Whether the entries are whole numbers from zero to `largest`."""
    return array.dtype.kind == "i" and bool(np.all((array >= 0) & (array <= largest)))


def _expansion_fits(expansion: ChebyshevExpansion | None, dimension: int, n_values: int) -> bool:
    if expansion is None or not 0 <= expansion.degree <= _MAX_FILE_DEGREE:
        return False
    n_features = n_terms(dimension, expansion.degree)
    return (
        n_features <= _MAX_FILE_TERMS
        and expansion.centre.shape == (dimension,)
        and expansion.coefficients.shape == (n_values, n_features)
    )


def _polynomial_fits(
    polynomial: Polynomial, dimension: int, n_values: int, n_variables: int
) -> bool:
    powers = polynomial.powers
    return (
        polynomial.centre.shape == (dimension,)
        and powers.shape == (len(powers), n_variables)
        and len(powers) <= _MAX_FILE_TERMS
        and _are_indices(powers[:, :dimension] + N_BENDS, N_BENDS + _MAX_FILE_DEGREE)
        and _are_indices(powers[:, dimension:] + N_BENDS, N_BENDS + _MAX_DRIVE_POWER)
        and _are_indices(np.maximum(powers[:, dimension:], 0).sum(axis=1), _MAX_DRIVE_POWER)
        and polynomial.coefficients.shape == (n_values, len(powers))
    )


def _dynamics_fit(dynamics: Dynamics, accuracy: Accuracy, parts: Parts) -> bool:
    d = parts.dimension
    n = dynamics.n_states
    n_outputs = len(parts.output_names)
    n_variables = n + len(parts.input_names)
    return (
        max(d, 1) <= n <= _MAX_FILE_STATES
        and _polynomial_fits(dynamics.rates, d, n, n_variables)
        and _polynomial_fits(dynamics.readout, d, n_outputs, n_variables)
        and not accuracy.worst < 0
        and (accuracy.each is None or accuracy.each.shape == (n_outputs,))
        and (accuracy.each is None or accuracy.each.min() >= 0)
    )


def _uncorrected_fits(plain: Uncorrected, parts: Parts) -> bool:
    d = parts.dimension
    n_modes = len(plain.decay_rates)
    seeds = plain.isostables.seeds
    shift = plain.isostables.shift
    n_shifting = 0 if shift is None else len(shift.coefficients) // d
    return (
        min(n_modes, len(seeds), len(parts.region.of_first(d).normals)) > 0
        and plain.decay_rates.shape == plain.frequencies.shape == (n_modes,)
        and plain.dynamics.n_states == d
        and _dynamics_fit(plain.dynamics, plain.accuracy, parts)
        and seeds.shape == (len(seeds), d)
        and _expansion_fits(plain.isostables.psi, d, 2 * n_modes)
        and d + n_shifting <= parts.dynamics.n_states
        and (shift is None or _expansion_fits(shift, d, d * n_shifting))
    )


def _state_map_fits(state_map: StateMap, parts: Parts) -> bool:
    d = parts.dimension
    (n_full,) = state_map.fixed_point.shape
    laws = state_map.laws
    lags = state_map.lags
    laws_fit = laws is None or (
        laws.law.shape == laws.state.shape == laws.weight.shape == (laws.weight.size,)
        and _are_indices(laws.law, n_full - 1)
        and _are_indices(laws.state, n_full - 1)
    )
    lags_fit = lags is None or (
        lags.projection.shape == lags.directions.shape == (len(lags.projection), n_full)
        and 0 <= lags.n_unused <= len(lags.projection)
        and d + len(lags.projection) - lags.n_unused <= parts.dynamics.n_states
    )
    manifold_fits = (
        state_map.manifold is None and state_map.projection is None
        if not d
        else (
            _expansion_fits(state_map.manifold, d, n_full)
            and _expansion_fits(state_map.projection, d, d * n_full)
        )
    )
    return (
        laws_fit
        and lags_fit
        and manifold_fits
        and state_map.scale.shape == (n_full,)
        and bool(np.all(state_map.scale > 0))
        and (state_map.state_names is None or len(state_map.state_names) == n_full)
    )


def _identification_fits(found: Identification, n_outputs: int) -> bool:
    has_each_output = found.linear_errors.shape == found.noise.shape == (n_outputs,)
    return has_each_output and found.poles.shape == found.pole_errors.shape == (len(found.poles), 2)


def _parts_fit(parts: Parts) -> bool:
    """The compiled loops do not check their indices, so every shape is checked here."""
    n_inputs = len(parts.input_names)
    n_outputs = len(parts.output_names)
    normals = parts.region.normals
    return (
        parts.dimension <= _MAX_FILE_DIMENSION
        and n_outputs > 0
        and normals.shape == (len(normals), parts.dynamics.n_states)
        and parts.nominal.shape == (n_inputs,)
        and parts.input_range.shape == (n_inputs, 2)
        and parts.input_scale.shape == (n_inputs,)
        and bool(np.all(parts.input_scale > 0))
        and parts.band.shape == (2,)
        and 0 <= parts.band[0] <= parts.band[1] > 0
        and parts.rest_output.shape == (n_outputs,)
        and 0 < parts.fastest_rate < math.inf
        and 0 <= parts.allowed_error < 1
        and _dynamics_fit(parts.dynamics, parts.accuracy, parts)
        and (parts.plain is None) == (parts.dimension == 0)
        and (parts.plain is None or _uncorrected_fits(parts.plain, parts))
        and (parts.state_map is None or _state_map_fits(parts.state_map, parts))
        and (parts.record is None or parts.record.constant_outputs.shape == (n_outputs,))
        and (parts.record is None or _are_indices(parts.record.constant_outputs, 1))
        and (parts.identification is None or _identification_fits(parts.identification, n_outputs))
    )


def _attributes(record: Any, prefix: str = "") -> dict[str, Any]:
    """`_flatten` for records whose attributes are not their class's present fields."""
    flat: dict[str, Any] = {}
    for name, value in vars(record).items():
        is_record = dataclasses.is_dataclass(value)
        flat |= _attributes(value, f"{prefix}{name}.") if is_record else {prefix + name: value}
    return flat


def parts_of_pickled(parts: Parts) -> Parts:
    """The parts of an unpickled surrogate, which has the fields of format 1 if it is that old."""
    if "accuracy" in vars(parts):
        return parts
    return _assemble(Parts, from_format_1(_attributes(parts)))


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
        if version < 1:
            raise ValueError(f"there is no format version {version}")
        if version > FORMAT_VERSION:
            raise RomgenError(
                f"{name} has format version {version}, newer than the {FORMAT_VERSION} that "
                "this release reads. Upgrade romgen."
            )
        arrays = {key: _read_array(archive, member) for key, member in members.items()}
    fields = arrays | json.loads(arrays["header"].tobytes())
    return from_format_1(fields) if version == 1 else fields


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
