"""Finished stages kept on disk, so that an interrupted build resumes."""

import dataclasses
import hashlib
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray

import surrogates
from romgen._model import Model, equilibrium_of
from romgen._runs import Run, Runs
from romgen._support import report_progress
from romgen._table.format import load_table, save_table
from surrogates import RomgenError
from surrogates._internal import replacing, user_path

# From the fixed point, in units of each state's scale, at which the equations are sampled.
_DISTANCES = np.geomspace(0.01, 100, 24)


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _source_code() -> list[bytes]:
    """Every module of the generator and of the runtime, since the stages use both."""
    packages = [Path(__file__).parents[1], Path(surrogates.__file__).parent]
    return [path.read_bytes() for package in packages for path in sorted(package.rglob("*.py"))]


def _fingerprint(model: Model) -> str:
    """A digest of the source code, the model's names, and its equations' values near and far."""
    equilibrium = equilibrium_of(model)
    random = np.random.default_rng(0)
    state_steps = random.uniform(-1, 1, (len(_DISTANCES), len(equilibrium.x)))
    x = equilibrium.x + equilibrium.scale * _DISTANCES[:, None] * state_steps
    x[::2] = np.abs(x[::2])  # many models are defined for positive states only
    input_steps = random.uniform(-1, 1, (len(_DISTANCES), len(equilibrium.u)))
    input_scale = np.where(equilibrium.u == 0, 1.0, np.abs(equilibrium.u))
    u = equilibrium.u + input_scale * input_steps
    equations = equilibrium.equations
    with np.errstate(all="ignore"):
        probes = [equations.rhs(x, u), equations.output(x, u), equilibrium.x, equilibrium.u]
    names = [model.name, model.state_names, model.input_names, model.output_names]
    return _digest([_source_code(), names, *(probe.tobytes() for probe in probes)])


def _arrays_of(runs: Runs) -> dict[str, np.ndarray]:
    arrays = {"roles": runs.roles, "n_escaped": np.array(runs.n_escaped)}
    if runs.felt is not None:
        arrays["felt"] = runs.felt
    for k, run in enumerate(runs.runs):
        arrays |= {f"{k}.{name}": value for name, value in vars(run).items()}
    return arrays


def _runs_from(arrays: dict[str, np.ndarray]) -> Runs:
    names = [field.name for field in dataclasses.fields(Run)]
    roles = arrays["roles"]
    runs = [Run(*(arrays[f"{k}.{name}"] for name in names)) for k in range(len(roles))]
    return Runs(runs, roles, int(arrays["n_escaped"]), arrays.get("felt"))


class Checkpoint:
    """Files are named by a digest of the model and the options, so a stale one is never read."""

    def __init__(self, folder: str | os.PathLike[str] | None, model: Model) -> None:
        self._folder = None if folder is None else user_path(folder)
        self._fingerprint = None if folder is None else _fingerprint(model)

    def _path(self, kind: str, options: Any) -> Path | None:
        digest = _digest([self._fingerprint, options])[:20]
        return None if self._folder is None else self._folder / f"{digest}-{kind}"

    def runs(self, options: Any, compute: Callable[[], Runs]) -> Runs:
        """The saved runs for these options, or else new ones, saved."""
        path = self._path("runs.npz", options)
        if path is None:
            return compute()
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                runs = _runs_from(dict(archive))
            report_progress("Resuming from saved runs", 1, 1)
        except (
            OSError,
            LookupError,
            ValueError,
            TypeError,
            EOFError,
            MemoryError,
            zipfile.BadZipFile,
        ):
            runs = compute()
            with replacing(path) as temporary:
                np.savez(temporary, allow_pickle=False, **_arrays_of(runs))
        return runs

    def table(self, options: Any, compute: Callable[[], xarray.Dataset]) -> xarray.Dataset:
        """The saved table for these options, or else a new one, saved."""
        path = self._path("table.nc", options)
        if path is None:
            return compute()
        try:
            table = load_table(path)
            report_progress("Resuming from a saved table", 1, 1)
        except RomgenError:
            table = compute()
            save_table(table, path)
        return table
