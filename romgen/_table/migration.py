"""From a table of format 1 to one of format 2.

A table of format 1 holds no state off the manifold, so its lags are linear filters of the input.
They are taken one at a time from a bank of filters, each time the one that explains most of what
the manifold leaves of the outputs and of dq/dt.
"""

import numpy as np
import xarray
from scipy import linalg

from romgen._runs import TRAIN
from surrogates._internal import chart_basis

_REAL_FILTERS = 7
_TOP_RATE = 10  # of the filters, over the top of the band
_MAX_FILTERS = 8
_MANIFOLD_DEGREE = {1: 10, 2: 6}  # of the polynomials in q that stand for the manifold here
_NOISE = 1e-7  # of an output's scale

Section = tuple[np.ndarray, np.ndarray]  # dz/dt = A z + B w


def _filter_bank(table: xarray.Dataset) -> list[Section]:
    """For each input: the fast poles within reach of the band, and real ones spread over it."""
    top = _TOP_RATE * float(table.band[1])
    poles = table.fast_eigenvalue_re.values + 1j * table.fast_eigenvalue_im.values
    poles = poles[(poles.imag >= 0) & (np.abs(poles) < top)][:4]
    slowest = -1.5 * float(table.eigenvalue_re[-1])
    spread = -np.geomspace(slowest, max(top, 2 * slowest), _REAL_FILTERS)
    bank = []
    for pole in [*poles, *spread]:
        size = abs(pole)
        for mix in np.eye(table.sizes["input"]):
            if np.imag(pole):
                matrix = np.array([[0, size], [-size, 2 * pole.real]])
                bank.append((matrix, np.array([0 * mix, size * mix])))
            else:
                bank.append((np.array([[-size]]), size * mix[None]))
    return bank


def _response(section: Section, t: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """z in every run, exactly, for cubic pieces between the times: (run, time, lag)."""
    matrix, gain = section
    n, m = gain.shape
    system = np.zeros((len(t) - 1, n + 4 * m, n + 4 * m))
    system[:, :n, : n + m] = np.diff(t)[:, None, None] * np.hstack([matrix, gain])
    system[:, n:, n:] = np.kron(np.diag([1.0, 2.0, 3.0], 1), np.eye(m))
    z = np.zeros((len(pieces), len(t), n))
    for k, propagator in enumerate(linalg.expm(system)[:, :n]):
        z[:, k + 1] = np.hstack([z[:, k], pieces[:, k].reshape(len(z), -1)]) @ propagator.T
    return z


def _ranked(table: xarray.Dataset, w: np.ndarray, responses: list[np.ndarray]) -> list[int]:
    """The filters that explain most, in order. Each also acts through products with q."""
    training = table.run_role.values == TRAIN
    stride = 1 + w[training, :, 0].size // 8000

    def samples(values: np.ndarray) -> np.ndarray:
        return values[training].reshape(-1, values.shape[2])[::stride]

    q = samples(table.run_q.values)
    d = q.shape[1]
    outputs = samples(table.run_y.values) @ (table.output_basis.values / table.output_scale.values)
    velocity = samples(table.run_velocity.values)
    targets = np.hstack(
        [outputs[:, :: 1 + outputs.shape[1] // 32], velocity / np.abs(velocity).max()]
    )
    linear = chart_basis(q, table.centre.values, 2)

    def times_q(values: np.ndarray) -> np.ndarray:
        return (samples(values)[:, :, None] * linear[:, None]).reshape(len(q), -1)

    known = np.hstack([chart_basis(q, table.centre.values, _MANIFOLD_DEGREE.get(d, 4)), times_q(w)])
    blocks = list(map(times_q, responses))
    ranked: list[int] = []
    for _ in range(min(_MAX_FILTERS, len(blocks))):
        span = linalg.orth(known, rcond=1e-8)
        left = targets - span @ (span.T @ targets)
        gains = [
            -1.0
            if k in ranked
            else np.linalg.norm(linalg.orth(block - span @ (span.T @ block), rcond=1e-4).T @ left)
            for k, block in enumerate(blocks)
        ]
        ranked.append(int(np.argmax(np.array(gains))))
        known = np.hstack([span, blocks[ranked[-1]]])
    return ranked


def _lags(table: xarray.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """z and dz/dt: (run, time, lag)."""
    pieces = table.run_u.values / np.abs(table.run_u.values[:, :, 0]).max(axis=(0, 1))
    w = np.pad(pieces.sum(axis=2), ((0, 0), (1, 0), (0, 0)))
    bank = _filter_bank(table)
    responses = [_response(section, table.time.values, pieces) for section in bank]
    ranked = _ranked(table, w, responses)
    z = np.concatenate([responses[k] for k in ranked], axis=2)
    rates = np.concatenate([responses[k] @ bank[k][0].T + w @ bank[k][1].T for k in ranked], axis=2)
    room = int(table.attrs["n_independent"]) - table.sizes["axis"]
    sizes = np.abs(z).max(axis=(0, 1))
    return (z / sizes)[..., :room], (rates / sizes)[..., :room]


def _static_gain(table: xarray.Dataset) -> np.ndarray:
    """That of the fast modes, plus that of the manifold."""
    origin = {f"q{axis + 1}": 0.0 for axis in range(table.sizes["axis"])}
    steady = -np.linalg.solve(table.velocity_slope.values.T, table.gain.sel(origin).values)
    return table.fast_output_re.values[0] + table.y_slope.values.T @ steady


def from_format_1(table: xarray.Dataset) -> xarray.Dataset:
    """The table with what format 2 adds. Nothing is taken from it."""
    z, rates = _lags(table)
    n_runs, n_times, n_lags = z.shape
    n_outputs = table.sizes["output"]
    added = {
        "run_time": (("run", "time"), np.tile(table.time.values, (n_runs, 1))),
        "run_length": ("run", np.full(n_runs, n_times)),
        "run_z": (("run", "time", "lag"), z),
        "run_z_rate": (("run", "time", "lag"), rates),
        "lag_projection": (("lag", "state"), np.zeros((n_lags, table.sizes["state"]))),
        "lag_directions": (("lag", "state"), np.zeros((n_lags, table.sizes["state"]))),
        "lag_kind": ("lag", np.zeros(n_lags, dtype=int)),
        "integrator_linear": ("integrator", np.zeros(0, dtype=int)),
        "integrator_rate": (("integrator", "integrand"), np.zeros((0, 0))),
        "integrator_output": (("output", "integrator"), np.zeros((n_outputs, 0))),
        "integrator_bounds": (("integrator", "end"), np.zeros((0, 2))),
        "output_accumulates": ("output", np.zeros(n_outputs, dtype=int)),
        "law_entry": (("law_term", "end"), np.zeros((0, 2), dtype=int)),
        "law_weight": ("law_term", np.zeros(0)),
        "output_noise": ("output", _NOISE * table.output_scale.values),
        "static_gain": (("output", "input"), _static_gain(table)),
    }
    reason = table.attrs.get("narrowed_because")
    shortfalls = '["The input range is narrower than was asked for."]' if reason else "[]"
    return table.assign(added).assign_attrs(
        format_version=2,
        model_operations=0,
        n_escaped=0,
        has_states=0,
        units="",
        shortfalls=shortfalls,
        restrictions="[]",
        attempts="[]",
        limits="[]",
    )
