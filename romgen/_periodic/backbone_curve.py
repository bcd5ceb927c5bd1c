"""Backbone curves: the frequency and decay rate of a free oscillation against its amplitude.

They are read from an output's extrema in a free decay, so they do not depend on the choice of
states, and a model and its surrogate can be compared.
"""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import PchipInterpolator

from romgen._model import Model
from romgen._periodic.arguments import sine_values
from romgen._periodic.free_decays import AMPLITUDE, measured_decays
from romgen._periodic.ringing_mode import RingingMode, ringing_mode
from romgen._periodic.system import WIDER, require_system
from romgen._support import whole_number
from surrogates import RomgenError, RomgenWarning, Surrogate

if TYPE_CHECKING:
    import xarray


def _target_amplitude(mode: RingingMode, amplitude: float | None) -> float:
    """The amplitude that was asked for, or else the largest that a surrogate's region holds."""
    if amplitude is None:
        phases = np.exp(2j * np.pi * np.arange(16) / 16)
        unit_circle = 2 * (phases[:, None] * mode.right).real
        levels = [mode.system.level(point[None]) for point in unit_circle]
        if not min(levels):
            raise RomgenError(
                "The amplitude is missing, and the surrogate's region does not bound this mode. "
                "Give the largest swing to cover."
            )
        return 1 / min(levels)
    given = sine_values(amplitude, "amplitude")
    if given.ndim or not given:
        raise RomgenError(f"amplitude is {amplitude!r}. Give one positive number: the largest.")
    return float(given)


def _curves(
    mode: RingingMode, measured: np.ndarray, amplitudes: np.ndarray
) -> dict[str, np.ndarray]:
    """The measurements and the eigenvalue, interpolated in the square of the amplitude."""
    linear = [0, mode.eigenvalue.imag, -mode.eigenvalue.real]
    rows = np.vstack([linear, measured])
    interpolant = PchipInterpolator(rows[:, AMPLITUDE] ** 2, rows[:, 1:])
    frequency, decay_rate = interpolant(amplitudes**2).T
    damping_ratio = decay_rate / np.hypot(decay_rate, frequency)
    return {"frequency": frequency, "decay_rate": decay_rate, "damping_ratio": damping_ratio}


def backbone(
    system: Model | Surrogate,
    amplitude: float | None = None,
    *,
    output: str | None = None,
    mode: int | None = None,
    points: int = 51,
) -> "xarray.Dataset":
    """The frequency and damping of a free oscillation, against its amplitude.

    The curves are measured on simulated free decays, in the same way for a model and a surrogate.
    The amplitude is half the peak-to-peak swing of one output.

    Parameters
    ----------
    system : Model or Surrogate
        What oscillates. Its inputs stay at their nominal values.
    amplitude : float, optional
        The largest amplitude to cover. A model needs it. A surrogate by default goes as far as
        its region allows.
    output : str, optional
        The output whose amplitude is measured. By default, the first that the mode moves.
    mode : int, optional
        Which oscillating mode, counted from 0 and from the slowest to decay. By default it is the
        first in the system's band, or the very first if none is there.
    points : int, default 51
        The number of evenly spaced amplitudes, from 0 to the largest.

    Returns
    -------
    xarray.Dataset
        `frequency` in radians per time unit, `decay_rate` and `damping_ratio`, each of shape
        (points,) along the coordinate `amplitude`. At amplitude 0 they are those of the mode's
        eigenvalue. They interpolate measurements at the amplitudes in the coordinate `measured`.

    Raises
    ------
    RomgenError
        If there is no such mode, its damping ratio is above 0.3, it does not move the output, or
        no free decay can be measured.

    Warns
    -----
    RomgenWarning
        If the curves end below `amplitude`.

    Examples
    --------
    A hardening spring oscillates faster at a larger amplitude:

    >>> import romgen
    >>> def duffing(x, u):
    ...     return [x[1], u[0] - 0.05 * x[1] - x[0] - x[0] ** 3]
    >>> model = romgen.Model.from_function(duffing, [0, 0])
    >>> curve = romgen.backbone(model, 0.5, points=3)
    >>> curve["frequency"].values.round(2).tolist()
    [1.0, 1.02, 1.09]
    """
    import xarray

    require_system(system)
    points = whole_number(points, "points", 2)
    chosen = ringing_mode(system, None if mode is None else whole_number(mode, "mode", 0), output)
    name = chosen.system.output_names[chosen.output]
    if amplitude is None and isinstance(system, Model):
        raise RomgenError(f"The amplitude is missing. Give the largest swing of {name!r} to cover.")
    target = _target_amplitude(chosen, amplitude)
    with np.errstate(all="ignore"):
        measured = measured_decays(chosen, target)
    remedy = WIDER if isinstance(system, Surrogate) else "check that the mode decays from there"
    if not len(measured):
        raise RomgenError(
            f"No free decay of {name!r} from near amplitude {target:g} could be measured. "
            f"Use a smaller amplitude, or {remedy}."
        )
    top = min(target, measured[-1, AMPLITUDE])
    if amplitude is not None and top < target:
        warnings.warn(
            f"The backbone of {system.name!r} ends at amplitude {top:g}: no larger decay of "
            f"{name!r} could be measured. Use a smaller amplitude, or {remedy}.",
            RomgenWarning,
            stacklevel=2,
        )
    amplitudes = np.linspace(0, top, points)
    curves = _curves(chosen, measured, amplitudes)
    return xarray.Dataset(
        {key: ("amplitude", values) for key, values in curves.items()},
        coords={"amplitude": amplitudes, "measured": measured[:, AMPLITUDE]},
        attrs={"system": system.name, "output": name, "mode": chosen.index},
    )
