"""From the fields of format 1 to those of format 2. The responses stay the same.

In format 1 the equations were dense blocks, Σ_k m_k(w, z) · (an expansion in q), the lags were
linear, the region bounded q alone, and one error was pooled over the outputs.
"""

from typing import Any

import numpy as np

from surrogates._expansion import ChebyshevExpansion, n_terms
from surrogates._polynomial import Polynomial, merged_terms, stacked_values

Fields = dict[str, Any]
_EXTENT_SAMPLES = 64  # to find how far each state goes
_STATE_NOISE = 1e-6  # of a state's value: a smaller excursion is not told from none
_MAX_BLOCK_DEGREE = 1000


def _blocks(old: Fields, key: str) -> list[tuple[ChebyshevExpansion, np.ndarray]]:
    """Each expansion in q, with the powers of (w, z) that it is multiplied by."""
    centre, degrees, coefficients = (
        old[f"{key}.{n}"] for n in ("centre", "degrees", "coefficients")
    )
    if degrees.dtype.kind != "i" or not 0 <= degrees.min() <= degrees.max() <= _MAX_BLOCK_DEGREE:
        raise ValueError(f"{key} has no valid degrees")
    sizes = [n_terms(len(centre), degree) for degree in degrees.tolist()]
    if coefficients.shape[1:] != (sum(sizes),) or not len(coefficients):
        raise ValueError(f"{key} has the wrong number of coefficients")
    if old[f"{key}.monomials"].dtype.kind != "i":
        raise ValueError(f"{key} has no valid monomials")
    columns = np.hsplit(coefficients, np.cumsum(sizes)[:-1])
    rows = zip(degrees.tolist(), columns, old[f"{key}.monomials"], strict=True)
    return [(ChebyshevExpansion(centre, degree, block), powers) for degree, block, powers in rows]


def _polynomial(old: Fields, key: str) -> Polynomial:
    n_inputs = len(old["nominal"])
    blocks = _blocks(old, key)
    return merged_terms(
        [Polynomial.of_expansion(block, np.roll(powers, -n_inputs)) for block, powers in blocks]
    )


def _dynamics(old: Fields, key: str, new_key: str) -> Fields:
    flow = _polynomial(old, f"{key}.flow")
    linear = np.hstack([old[f"{key}.lag_matrix"], old[f"{key}.lag_input"]])
    powers = np.eye(linear.shape[1], flow.powers.shape[1], len(flow.centre), dtype=np.int64)
    polynomials = {
        "rates": stacked_values([flow, Polynomial(flow.centre, powers, linear)]),
        "readout": _polynomial(old, f"{key}.readout"),
    }
    return {
        f"{new_key}.{name}.{field}": getattr(polynomial, field)
        for name, polynomial in polynomials.items()
        for field in ("centre", "powers", "coefficients")
    }


def _expansion(old: Fields, key: str, new_key: str) -> Fields:
    ((expansion, _),) = _blocks(old, key)
    return {f"{new_key}.{field}": value for field, value in vars(expansion).items()}


def _state_map(old: Fields) -> Fields:
    fixed_point = old["state_map.fixed_point"]
    seeds = old["isostables.seeds"]
    ((manifold, _),) = _blocks(old, "state_map.manifold")
    offsets = manifold(seeds[:: max(1, len(seeds) // _EXTENT_SAMPLES)])
    scale = np.abs(offsets).max(axis=0) + _STATE_NOISE * np.abs(fixed_point)
    return {
        "state_map.fixed_point": fixed_point,
        "state_map.scale": np.where(scale > 0, scale, _STATE_NOISE * scale.max() or 1.0),
        **_expansion(old, "state_map.manifold", "state_map.manifold"),
        **_expansion(old, "state_map.projection", "state_map.projection"),
    }


def _accuracy(old: Fields, key: str, new_key: str) -> Fields:
    """An error that is pooled over one output is that output's own."""
    each = np.array([old[key]], dtype=float)
    is_known = len(old["output_names"]) == 1 and np.isfinite(each).all()
    return {f"{new_key}.worst": old[key], f"{new_key}.each": each if is_known else None}


def from_format_1(old: Fields) -> Fields:
    """The fields of a surrogate under their dotted names, in the next format."""
    unchanged = ("name", "input_names", "output_names", "notices", "nominal", "input_range", "band")
    n_lags = len(old["dynamics.lag_matrix"])
    return {
        **{key: old[key] for key in (*unchanged, "rest_output", "fastest_rate")},
        **_accuracy(old, "expected_error", "accuracy"),
        "solver_error": 0.0,
        "region.normals": np.pad(old["region.normals"], ((0, 0), (0, n_lags))),
        **_dynamics(old, "dynamics", "dynamics"),
        "plain.decay_rates": old["decay_rates"],
        "plain.frequencies": old["frequencies"],
        **_accuracy(old, "plain_error", "plain.accuracy"),
        "plain.isostables.seeds": old["isostables.seeds"],
        "plain.isostables.error": old["isostables.error"],
        **_expansion(old, "isostables.psi", "plain.isostables.psi"),
        **_dynamics(old, "plain", "plain.dynamics"),
        **(_state_map(old) if "state_map.fixed_point" in old else {}),
    }
