"""The surrogate in the paper's form, dψ/dt = λψ + i(ψ)(u − nominal) and y = x(ψ).

Everything is stored as a function of the reduced coordinates q, so ψ(q) is inverted first.
"""

from typing import Any

import numpy as np

from surrogates._arguments.arrays import as_rows, complex_array, labelled_array
from surrogates._errors import BUILD_WIDER, ArgumentError, OutOfRangeError
from surrogates._parts import Parts
from surrogates._solver.inversion import chart_of_psi

_IMAGINARY_ROUNDING = 1e-9  # of |ψ|: a real mode's imaginary part up to this is rounding error


def _as_complex(stacked: np.ndarray) -> np.ndarray:
    """Complex values, from real parts and then imaginary parts along the second axis."""
    real, imaginary = np.split(stacked, 2, axis=1)
    return real + 1j * imaginary


def _psi_rows(parts: Parts, psi: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """A user's ψ as rows, and its leading shape."""
    rows, shape = as_rows(complex_array(psi, "psi"), len(parts.eigenvalues), "psi")
    of_real_modes = rows[:, parts.eigenvalues.imag == 0]
    if (np.abs(of_real_modes.imag) > _IMAGINARY_ROUNDING * np.abs(of_real_modes)).any():
        raise ArgumentError("ψ of a real mode has an imaginary part. Give a real number.")
    return rows, shape


def _coordinates_at(parts: Parts, psi: np.ndarray) -> np.ndarray:
    """q for each row of ψ."""
    q, found = chart_of_psi(parts.isostables, parts.region, np.hstack([psi.real, psi.imag]))
    if not found.all():
        raise OutOfRangeError(
            f"ψ = {psi[np.argmin(found)]} lies outside the surrogate's region. "
            f"Use a smaller ψ, or {BUILD_WIDER}."
        )
    return q


def psi_of_states(parts: Parts, states: np.ndarray) -> np.ndarray:
    """ψ, (..., n_modes), for the surrogate's states, or for their reduced coordinates alone."""
    q = states.reshape(-1, states.shape[-1])[:, : parts.dimension]
    psi = _as_complex(parts.isostables.psi(q))
    return psi.reshape(*states.shape[:-1], len(parts.eigenvalues))


def manifold_outputs(parts: Parts, psi: Any) -> np.ndarray:
    """x(ψ): (..., n_outputs)."""
    rows, shape = _psi_rows(parts, psi)
    q = _coordinates_at(parts, rows)
    unforced = np.zeros((len(q), len(parts.input_names)))
    y = parts.rest_output + parts.plain.output(q, unforced)
    return y.reshape(*shape, len(parts.output_names))


def isostable_response(parts: Parts, psi: Any) -> np.ndarray:
    """i(ψ) = ∂ψ/∂q · ∂(dq/dt)/∂u: (..., n_modes, n_inputs)."""
    rows, shape = _psi_rows(parts, psi)
    q = _coordinates_at(parts, rows)
    unforced = np.zeros((len(q), len(parts.input_names)))
    gain = parts.plain.input_jacobian(q, unforced)
    _, gradient = parts.isostables.psi.with_slopes(q)
    response = _as_complex(gradient @ gain / parts.input_scale)
    return response.reshape(*shape, *response.shape[1:])


def isostable_rhs(parts: Parts, psi: Any, u: Any) -> np.ndarray:
    """λψ + i(ψ)(u − nominal): (..., n_modes)."""
    n_inputs = len(parts.input_names)
    rows, psi_shape = _psi_rows(parts, psi)
    inputs, input_shape = as_rows(labelled_array(u, parts.input_names, "u"), n_inputs, "u")
    try:
        np.broadcast_shapes(psi_shape, input_shape)
    except ValueError:
        raise ArgumentError(
            f"psi has points in the shape {psi_shape}, and u in the shape {input_shape}. "
            "Give one input, or one for each point."
        ) from None
    psi = rows.reshape(*psi_shape, rows.shape[1])
    offset = (inputs - parts.nominal).reshape(*input_shape, n_inputs, 1)
    forcing = isostable_response(parts, psi) @ offset
    return parts.eigenvalues * psi + forcing[..., 0]
