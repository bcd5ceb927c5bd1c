"""An input for equations that come from free decays, and its gain from one measured point."""

import math
from dataclasses import replace

import numpy as np

from romgen._identify.fitting.equations import LinearModel
from romgen._identify.fitting.shooting import Shot
from romgen._periodic import quiet_sweep
from surrogates import RomgenError, Surrogate
from surrogates._internal import Dynamics, Parts, Polynomial, merged_terms

_REACH = 1.5  # times the push that sustains the largest motion of the decays
_LARGE = 0.8  # of that motion's size: the damping is averaged over the samples above this
_SWEEP_POINTS = 400


def with_force(dynamics: Dynamics, shot: Shot) -> tuple[Dynamics, float]:
    """The equations with a scaled input on the last rate, and the size of that input.

    The states are the first output and its derivatives, so the input adds to the next one.
    """
    assert shot.states is not None
    n = dynamics.n_states
    sizes = np.linalg.norm(shot.states, axis=1)
    large = shot.states[sizes > _LARGE * sizes.max()]
    damping = -np.trace(dynamics.state_jacobian(large, large[:, :0]), axis1=1, axis2=2).mean()
    # At the slowest mode's frequency, the last state answers a push with 1 / resistance.
    model = LinearModel.of(shot.equations)
    compliance = np.linalg.inv(1j * shot.poles[0].imag * np.eye(n) - model.a)[0, -1]
    growth = max(1.0, damping / -np.trace(model.a))
    push = _REACH * growth * np.abs(shot.states[:, 0]).max() / abs(compliance)
    gain = np.prod(np.diag(model.a, 1)) * dynamics.readout.slopes_at_zero()[0, 0]
    own = np.eye(1, n + 1, n, dtype=np.int64)
    force = Polynomial(dynamics.rates.centre, own, math.copysign(push, gain) * np.eye(n)[:, -1:])
    rates = merged_terms([dynamics.rates.with_variables(n, 1), force])
    return Dynamics(rates, dynamics.readout.with_variables(n, 1)), float(push * abs(gain))


def with_gain_from(parts: Parts, point: np.ndarray) -> Parts:
    """The input rescaled, so that a sine of this amplitude and frequency gives this response."""
    amplitude, frequency, response = point
    # Away from resonance it may take more than the input's range, so the region is the only limit.
    poles = parts.dynamics.poles
    detuning = np.prod(np.abs(1j * frequency - poles) / np.abs(1j * poles[0].imag - poles))
    most = parts.input_scale[0] * max(detuning, abs(poles[0]) / -poles[0].real)
    wide = replace(parts, input_range=np.array([[-most, most]]), scale_of_inputs=parts.input_scale)
    name = parts.input_names[0]
    data = quiet_sweep(Surrogate(wide), (0.0, most), frequency, name, _SWEEP_POINTS).data
    first = data.isel(point=np.flatnonzero(data["cycles"].values == 1), output=0)
    responses = np.append(0, (first["maximum"] - first["minimum"]).values / 2)
    pushes = np.append(0, first["amplitude"].values)
    reached = int(np.argmax(responses >= response))
    if not reached:
        raise RomgenError(
            f"In forced_point the response is {response:g}, but the decays cover amplitudes only "
            f"up to {responses.max():.3g}. Give a point with a smaller response, or record a decay "
            "from a larger amplitude."
        )
    near = slice(max(0, reached - 2), reached + 2)
    curve = np.polynomial.Polynomial.fit(responses[near], pushes[near], len(pushes[near]) - 1)
    return replace(parts, input_range=parts.input_range * amplitude / curve(response))
