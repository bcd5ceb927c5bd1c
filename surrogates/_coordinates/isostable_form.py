"""The surrogate in the paper's form, dψ/dt = λψ + i(ψ)(u − nominal) and y = x(ψ).

Everything is stored as a function of the reduced coordinates q, so ψ(q) is inverted first.
"""

from typing import Any

import numpy as np

from surrogates._arguments.arrays import as_rows, complex_array, labelled_array, paired_rows
from surrogates._coordinates.inversion import PointInverse, chart_of_psi
from surrogates._errors import BUILD_WIDER, ArgumentError, OutOfRangeError, RomgenError
from surrogates._parts import Parts, Uncorrected
from surrogates._polynomial import stacked_values
from surrogates._solver.kernel import QuickeningFunction

_IMAGINARY_ROUNDING = 1e-9  # of |ψ|: a real mode's imaginary part up to this is rounding error


def _as_complex(stacked: np.ndarray) -> np.ndarray:
    """Complex values, from real parts and then imaginary parts along the second axis."""
    half = stacked.shape[1] // 2
    return stacked[:, :half] + 1j * stacked[:, half:]


def uncorrected(parts: Parts) -> Uncorrected:
    """The paper's form of the surrogate, or the reason that there is none."""
    if parts.plain is None:
        raise RomgenError(
            "This surrogate has dimension 0: it has no manifold, and so no isostable coordinates "
            "ψ, no x(ψ) or i(ψ), and no uncorrected model. Its `notices` say why. Use `simulate`, "
            "`derivative` and `output`, or build it again with `modes` or `dimension`."
        )
    return parts.plain


def _psi_rows(parts: Parts, psi: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """A user's ψ as rows, and its leading shape."""
    n_modes = len(uncorrected(parts).decay_rates)
    rows, shape = as_rows(complex_array(psi, "psi"), n_modes, "psi")
    if 0 in uncorrected(parts).frequencies.tolist() and np.count_nonzero(rows.imag):
        of_real_modes = rows[:, parts.eigenvalues.imag == 0]
        if (np.abs(of_real_modes.imag) > _IMAGINARY_ROUNDING * np.abs(of_real_modes)).any():
            raise ArgumentError("ψ of a real mode has an imaginary part. Give a real number.")
    return rows, shape


class _PointGain:
    """∂(dq/dt)/∂u on the manifold, at one q. Get one with `parts.helper(_PointGain)`."""

    def __init__(self, parts: Parts) -> None:
        by_input = uncorrected(parts).dynamics.rates.gradient[parts.dimension :]
        self._slopes = QuickeningFunction(stacked_values(by_input))
        self._unforced = [0.0] * len(by_input)

    def at(self, q: np.ndarray) -> np.ndarray:
        """By the scaled input: (dimension, n_inputs)."""
        return self._slopes.at(q.tolist() + self._unforced).reshape(-1, len(q)).T


def _single_point(parts: Parts, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """q and ∂ψ/∂q, if there is just one row of ψ and they are quickly found."""
    if len(psi) != 1:
        return None
    return parts.helper(PointInverse).solve(np.concatenate([psi[0].real, psi[0].imag]))


def _coordinates_at(parts: Parts, psi: np.ndarray) -> np.ndarray:
    """q for each row of ψ."""
    region = parts.region.of_first(parts.dimension)
    target = np.hstack([psi.real, psi.imag])
    q, found = chart_of_psi(uncorrected(parts).isostables, region, target)
    if not found.all():
        raise OutOfRangeError(
            f"ψ = {psi[np.argmin(found)]} lies outside the surrogate's region. "
            f"Use a smaller ψ, or {BUILD_WIDER}."
        )
    return q


def _responses(parts: Parts, psi: np.ndarray) -> np.ndarray:
    """i(ψ) = ∂ψ/∂q · ∂(dq/dt)/∂u for each row of ψ: (n_points, n_modes, n_inputs)."""
    if point := _single_point(parts, psi):
        q, gradient = point
        by_scaled_input = gradient.dot(parts.helper(_PointGain).at(q))[None]
    else:
        q = _coordinates_at(parts, psi)
        unforced = np.zeros((len(q), len(parts.input_names)))
        gain = uncorrected(parts).dynamics.input_jacobian(q, unforced)
        by_scaled_input = uncorrected(parts).isostables.psi.with_slopes(q)[1] @ gain
    return _as_complex(by_scaled_input / parts.input_scale)


def psi_of_states(parts: Parts, states: np.ndarray) -> np.ndarray:
    """ψ, (..., n_modes), for the surrogate's states. Off the manifold it is first order in z."""
    if parts.plain is None:
        return np.zeros((*states.shape[:-1], 0), dtype=complex)
    isostables = parts.plain.isostables
    q, z = np.hsplit(states.reshape(-1, states.shape[-1]), [parts.dimension])
    psi = isostables.psi(q)
    if isostables.shift is not None and z.any():
        shift = isostables.shift(q).reshape(len(q), parts.dimension, -1)
        moved = np.einsum("pak,pk->pa", shift, z[:, : shift.shape[2]])
        for axis in range(parts.dimension):
            psi += isostables.psi(q, axis) * moved[:, [axis]]
    return _as_complex(psi).reshape(*states.shape[:-1], len(parts.eigenvalues))


def manifold_outputs(parts: Parts, psi: Any) -> np.ndarray:
    """x(ψ): (..., n_outputs)."""
    rows, shape = _psi_rows(parts, psi)
    point = _single_point(parts, rows)
    q = point[0][None] if point else _coordinates_at(parts, rows)
    unforced = np.zeros((len(q), len(parts.input_names)))
    y = parts.rest_output + uncorrected(parts).dynamics.output(q, unforced)
    return y.reshape(*shape, len(parts.output_names))


def isostable_response(parts: Parts, psi: Any) -> np.ndarray:
    """i(ψ): (..., n_modes, n_inputs)."""
    rows, shape = _psi_rows(parts, psi)
    response = _responses(parts, rows)
    return response.reshape(*shape, *response.shape[1:])


def isostable_rhs(parts: Parts, psi: Any, u: Any) -> np.ndarray:
    """λψ + i(ψ)(u − nominal): (..., n_modes)."""
    rows, psi_shape = _psi_rows(parts, psi)
    psi = rows.reshape(*psi_shape, rows.shape[1])
    u = labelled_array(u, parts.input_names, "u")
    rows, inputs, shape = paired_rows(psi, rows.shape[1], "psi", u, len(parts.input_names))
    forcing = _responses(parts, rows) @ (inputs - parts.nominal)[:, :, None]
    return (parts.eigenvalues * rows + forcing[..., 0]).reshape(*shape, rows.shape[1])
