"""The .npz format: one named array for each field of `Parts`, and a JSON header for the text."""

import dataclasses
import json
import typing
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from surrogates._errors import RomgenError
from surrogates._expansion import ChebyshevExpansion
from surrogates._parts import Dynamics, Parts

FORMAT_VERSION = 1


def _flatten(record: Any, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            flat |= _flatten(value, f"{prefix}{field.name}.")
        else:
            flat[prefix + field.name] = value
    return flat


def _assemble(kind: Any, flat: dict[str, Any], prefix: str = "") -> Any:
    fields: dict[str, Any] = {}
    for field in dataclasses.fields(kind):
        key = prefix + field.name
        hint = field.type
        if type(None) in typing.get_args(hint):
            if key in flat:
                fields[field.name] = None
                continue
            hint = typing.get_args(hint)[0]
        if dataclasses.is_dataclass(hint):
            fields[field.name] = _assemble(hint, flat, key + ".")
        elif hint is np.ndarray:
            if flat[key].dtype.kind not in "fi" or not np.isfinite(flat[key]).all():
                raise ValueError(f"{key} does not hold finite numbers")
            fields[field.name] = np.ascontiguousarray(flat[key])
        elif typing.get_origin(hint) is tuple:
            fields[field.name] = tuple(map(str, flat[key]))
        else:
            fields[field.name] = typing.cast(Any, hint)(flat[key])
    return kind(**fields)


def _check_shapes(parts: Parts) -> None:
    """The compiled loops do not check their indices, so every shape is checked here."""
    d = parts.dimension
    m = len(parts.input_names)
    p = len(parts.output_names)
    modes = len(parts.decay_rates)

    def fits(expansion: ChebyshevExpansion, n_values: int, n_drives: int) -> bool:
        return (
            expansion.centre.shape == (d,)
            and expansion.monomials.shape == (*expansion.degrees.shape, n_drives)
            and expansion.monomials.dtype.kind == "i"
            and bool(np.all((expansion.monomials >= 0) & (expansion.monomials < 32)))
            and expansion.degrees.min() >= 0
            and expansion.coefficients.shape == (n_values, expansion.sizes.sum())
        )

    def sound(dynamics: Dynamics) -> bool:
        lags = len(dynamics.lag_matrix)
        return (
            dynamics.lag_matrix.shape == (lags, lags)
            and dynamics.lag_input.shape == (lags, m)
            and fits(dynamics.flow, d, m + lags)
            and fits(dynamics.readout, p, m + lags)
        )

    checks = [
        sound(parts.dynamics) and sound(parts.plain) and parts.fastest_rate > 0,
        parts.region.normals.ndim == 2 and parts.isostables.seeds.shape[1:] == (d,),
        (parts.nominal.shape, parts.input_range.shape) == ((m,), (m, 2)),
        (parts.rest_output.shape, parts.band.shape) == ((p,), (2,)),
        parts.decay_rates.shape == parts.frequencies.shape == (modes,),
        fits(parts.isostables.psi, 2 * modes, 0),
    ]
    if parts.state_map is not None:
        (n,) = parts.state_map.fixed_point.shape
        checks += [fits(parts.state_map.manifold, n, 0), fits(parts.state_map.projection, d * n, 0)]
    if not all(checks):
        raise ValueError("its arrays do not fit together")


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


def read_parts(file: IO[bytes], name: str) -> Parts:
    """Read an archive; `name` is what a refusal calls it."""
    try:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a complete .npz archive")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if version > FORMAT_VERSION:
                raise RomgenError(
                    f"{name} has format version {version}, newer than the {FORMAT_VERSION} that "
                    "this release reads. Upgrade romgen."
                )
            flat = dict(archive) | json.loads(archive["header"].tobytes())
        parts = _assemble(Parts, flat)
        _check_shapes(parts)
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
        *(LookupError, ValueError, TypeError, AttributeError),
    ) as error:
        raise RomgenError(
            f"{name} is damaged, or is not a surrogate ({error}). Export it again."
        ) from error
    return parts
