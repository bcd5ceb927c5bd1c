"""Backbone curves: the frequency and decay rate of a free oscillation against its amplitude.

They are read from an output's extrema in a free decay, so they do not depend on the choice of
states, and a model and its surrogate can be compared. The decay must start on the mode's invariant
manifold. To get there, a small oscillation is pumped up by negative damping in that mode alone,

    dx/dt = F(x) + g(t) · 2 Re(v wᵀ(x − x₀)),

and g rises and falls so smoothly that the other modes are not set ringing.
"""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline, PchipInterpolator

from romgen._model import Model
from romgen._numerics import Spectrum, with_modes_near
from romgen._ode import DivergenceError, WorkLimitError, integrate_function
from romgen._periodic.arguments import sine_values
from romgen._periodic.system import WIDER, ForcedSurrogate, ForcedSystem, forced, require_system
from romgen._support import require_known, whole_number
from surrogates import RomgenError, RomgenWarning, Surrogate

if TYPE_CHECKING:
    import xarray

_MAX_DAMPING = 0.3  # a damping ratio at which one cycle leaves a seventh of the amplitude
_SAME_EIGENVALUE = 1e-2  # relative: a surrogate's Jacobian need not have its eigenvalues exactly
_NEAR_BAND = 0.2  # relative: a resonance this near to the band may bend into it

# Pumping.
_SEED = 0.01  # of the target amplitude: small enough to lie on the mode's tangent plane
_PUMPING_CYCLES = (3, 24)  # fewer would excite the other modes, and more would only cost time
_PUMPING_RTOL = 1e-8
_MAX_EVALUATIONS = 100_000  # in one pumping run: thousands for each of its cycles
_MAX_PUMPINGS = 14  # in the search for the gain that reaches one amplitude
_OVERSHOOT = 1.05  # the search aims this far above the target
_MAX_OVERSHOOT = 1.1  # and accepts this, beyond what one cycle loses
_GAIN_RESOLUTION = 0.02  # in its logarithm: a bracket this narrow has found the largest decay

# Free decays.
_SAMPLES = 128  # a cycle, for a spline that places the extrema accurately
_CYCLES_A_RUN = 4  # runs of one length share a solver
_MAX_CYCLES = 200  # of one decay; the rest is reached sooner by pumping to a lower amplitude
_MIN_SHARE = 0.02  # of the top amplitude: below it the curves are interpolated to the eigenvalue
_WIDEST_SPACING = 0.08  # in log amplitude: if a cycle loses more, decays are interleaved
_MAX_INTERLEAVED = 12
_CLOSEST_SPACING = 0.005  # in log amplitude: closer measurements would only add noise to slopes

_AMPLITUDE = 0  # the first column of a table of measurements; frequency and decay rate follow


@dataclass(frozen=True)
class _Mode:
    """Near the fixed point x = x₀ + 2 Re(ψ right), ψ = left · (x − x₀) and y = y₀ + Re ψ."""

    system: ForcedSystem
    index: int  # among the oscillating modes
    output: int
    eigenvalue: complex
    right: np.ndarray
    left: np.ndarray
    alone: bool  # every state is on the manifold already

    @property
    def period(self) -> float:
        return 2 * np.pi / self.eigenvalue.imag

    @property
    def decrement(self) -> float:
        """The logarithmic decrement of a small oscillation."""
        return -self.eigenvalue.real * self.period

    def pumped(self, seed: complex, gain: float) -> np.ndarray:
        """The state after pumping ψ = seed by what would multiply a linear mode by `gain`."""
        system = self.system
        x0 = system.equilibrium
        if self.alone:
            return x0 + 2 * (gain * seed * self.right).real
        duration = self.period * round(np.clip(2 / self.decrement, *_PUMPING_CYCLES))
        mean_pumping = np.log(gain) / duration - self.eigenvalue.real

        def rhs(t: float, x: np.ndarray) -> np.ndarray:
            if not np.isfinite(x).all() or system.level(x[None]) > 1:
                raise DivergenceError
            g = 2 * mean_pumping * np.sin(np.pi * t / duration) ** 2
            modal = 2 * (self.left @ (x - x0) * self.right).real
            return system.rhs_at(x) + g * modal

        def jacobian(t: float, x: np.ndarray) -> sparse.csc_array:
            return system.jacobian_at(x)  # the pumping term is dense, and not stiff

        start = x0 + 2 * (seed * self.right).real
        atol = 1e-6 * system.size(x0 + np.abs(seed * self.right))
        t = np.array([0, duration])
        return integrate_function(
            rhs, jacobian, start, t, atol, _PUMPING_RTOL, max_evaluations=_MAX_EVALUATIONS
        )[-1]

    def first_amplitude(self, state: np.ndarray) -> float:
        """The first amplitude that is measured in the decay from this state."""
        return self.decay(state, np.inf)[0, _AMPLITUDE]

    def decay(self, state: np.ndarray, down_to: float) -> np.ndarray:
        """Rows of amplitude, frequency and decay rate, one a cycle, until `down_to` is passed."""
        system = self.system
        y = np.empty(0)
        psi = np.empty(0)
        amplitudes = np.empty(0)
        while len(y) < _MAX_CYCLES * _SAMPLES:
            runs_so_far = len(y) // (_CYCLES_A_RUN * _SAMPLES)
            for _ in range(runs_so_far + 1):  # the record doubles before it is measured again
                states = system.run(state, 0.0, self.eigenvalue.imag, _CYCLES_A_RUN, _SAMPLES)
                state = states[-1]
                states = states[:-1]
                outputs = system.output(states, np.zeros(len(states)))
                y = np.append(y, outputs[:, self.output])
                psi = np.append(psi, (states - system.equilibrium) @ self.left)
            rows = _measure_cycles(y, np.unwrap(np.angle(psi)), self.period / _SAMPLES)
            amplitudes = rows[:, _AMPLITUDE]
            if amplitudes.size and amplitudes[-1] < down_to:
                break
        if not amplitudes.size or np.any(np.diff(amplitudes[:3]) >= 0):
            raise RomgenError("The oscillation does not decay.")
        cycles_above = np.count_nonzero(np.minimum.accumulate(amplitudes) >= down_to)
        return rows[: cycles_above + 1]


def _measure_cycles(y: np.ndarray, phase: np.ndarray, step: float) -> np.ndarray:
    """Amplitude, frequency and decay rate, from each two falls of y from a maximum to a minimum.

    The mode's phase tells the extrema apart: y has a maximum near each even multiple of π.
    """
    spline = CubicSpline(step * np.arange(len(y)), y)
    times = spline.derivative().roots(extrapolate=False)
    times = times[np.isfinite(times)]
    values = spline(times)
    half_turns = np.round(np.interp(times, spline.x, phase) / np.pi)
    # Only the turns whose maximum and minimum are both well inside the record are used.
    first_turn = int(np.ceil(phase[0] / (2 * np.pi) + 0.1))
    last_turn = int(phase[-1] / (2 * np.pi) - 0.75)
    extrema = []
    for half_turn in range(2 * first_turn, 2 * last_turn + 2):
        near = np.flatnonzero(half_turns == half_turn)
        if not near.size:
            break
        extreme = np.argmin if half_turn % 2 else np.argmax
        extrema.append(near[extreme(values[near])])
    minima = np.array(extrema[1::2], dtype=int)
    maxima = np.array(extrema[::2], dtype=int)[: len(minima)]
    half_fall = (values[maxima] - values[minima]) / 2
    period = np.diff((times[maxima] + times[minima]) / 2)
    amplitude = np.sqrt(half_fall[:-1] * half_fall[1:])
    decrement = np.log(half_fall[:-1] / half_fall[1:])
    return np.column_stack([amplitude, 2 * np.pi / period, decrement / period])


def _oscillating_modes(system: ForcedSystem, spectrum: Spectrum) -> np.ndarray:
    """Where the modes that may have a backbone are in the spectrum."""
    values = spectrum.eigenvalues[: len(spectrum.right)]
    oscillates = values.imag > 0
    if isinstance(system, ForcedSurrogate):  # its Jacobian also has the eigenvalues of its lags
        distances = np.abs(system.modes - values[:, None]).min(axis=1)
        oscillates &= distances < _SAME_EIGENVALUE * np.abs(values)
    return np.flatnonzero(oscillates)


def _first_in_band(frequencies: np.ndarray, band: tuple[float, float] | None) -> int:
    """The index of the first frequency in the band, or of the nearest if that is near; else 0."""
    if band is None or not frequencies.size:
        return 0
    outside = np.abs(frequencies / np.clip(frequencies, *band) - 1)
    return int(np.argmin(outside)) if outside.min() < _NEAR_BAND else 0


def _check_mode(system: ForcedSystem, values: np.ndarray, index: int) -> None:
    """Refuse an index that is not among these eigenvalues, or a mode that does not ring."""
    if index >= len(values):
        remedy = "Count them from 0." if len(values) else "Use sweep for its forced response."
        raise RomgenError(
            f"{system.name!r} has {len(values)} oscillating slow mode(s), so mode {index} has no "
            f"backbone. {remedy}"
        )
    value = values[index]
    damping_ratio = -value.real / abs(value)
    if damping_ratio > _MAX_DAMPING:
        raise RomgenError(
            f"Mode {index} has a damping ratio of {damping_ratio:.2g}: it dies within a cycle, so "
            "it has no backbone. Use sweep for the forced response."
        )


def _output_shape(system: ForcedSystem, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's complex amplitude 2 C right in a mode, and whether that is more than noise."""
    step = 1e-6 / np.abs(right / system.scale).max()
    directions = np.array([right.real, -right.real, right.imag, -right.imag])
    y = system.output(system.equilibrium + step * directions, np.zeros(4))
    shape = (y[0] - y[1] + 1j * (y[2] - y[3])) / step
    rounding = 1e-13 * np.abs(y).max(axis=0)
    curvature = 1e-3 * np.ptp(y, axis=0)  # an output may respond at second order alone
    oscillates = np.abs(shape) * step > rounding + curvature
    oscillates &= np.abs(shape) > 1e-9 * np.abs(shape).max()  # the eigenvector's own rounding
    return shape, oscillates


def _mode(system: Model | Surrogate, index: int | None, output: str | None) -> _Mode:
    """The mode of this index, scaled so that the output's amplitude is |ψ|."""
    equations = forced(system, next(iter(system.input_names), None))
    spectrum = equations.spectrum()
    band = None if system.band is None else (float(system.band[0]), float(system.band[1]))
    if index is None and band is not None and band[0] > 0:
        jacobian = equations.jacobian_at(equations.equilibrium)
        spectrum = with_modes_near(spectrum, jacobian, np.array([np.mean(band)]))
    pairs = _oscillating_modes(equations, spectrum)
    if index is None:
        index = _first_in_band(spectrum.eigenvalues[pairs].imag, band)
    _check_mode(equations, spectrum.eigenvalues[pairs], index)
    k = pairs[index]
    shape, oscillates = _output_shape(equations, spectrum.right[k])
    names = equations.output_names
    if output is None:
        output = names[oscillates.argmax()]
    require_known([output], names, "output")
    column = names.index(output)
    if not oscillates[column]:
        raise RomgenError(f"{output!r} does not oscillate with mode {index}. Use another output.")
    right = spectrum.right[k] / shape[column]
    left = spectrum.left[k] * shape[column]
    dimension = system.dimension if isinstance(system, Surrogate) else len(right)
    return _Mode(
        equations, index, column, complex(spectrum.eigenvalues[k]), right, left, dimension == 2
    )


def _require_affordable(mode: _Mode, seed: complex) -> None:
    """Refuse a model whose smallest oscillation is already beyond the solver's limit of work."""
    try:
        mode.pumped(seed, 1.0)
    except WorkLimitError:
        raise RomgenError(
            f"The free decays of {mode.system.name!r} take too many steps, since it has very fast "
            "modes with little damping. Take the backbone of its surrogate."
        ) from None


def _pumped_to(mode: _Mode, target: float, phase: float) -> np.ndarray | None:
    """A state whose decay is first measured just above `target`, or as high as one can be.

    The logarithm of the gain is corrected by the amplitude that it reached, within a bracket.
    """
    seed = _SEED * target * np.exp(1j * phase)
    log_gain = np.log(_OVERSHOOT / _SEED) + 1.25 * mode.decrement  # a cycle passes unmeasured
    low = 0.0
    high = np.inf
    best_state = None
    best_amplitude = 0.0
    for _ in range(_MAX_PUMPINGS):
        reached = np.inf  # a run that fails counts as pumped too far
        try:
            state = mode.pumped(seed, np.exp(log_gain))
            reached = mode.first_amplitude(state)
            nearer_from_below = best_amplitude < target and reached > best_amplitude
            nearer_from_above = target <= reached < best_amplitude
            if nearer_from_below or nearer_from_above:
                best_amplitude = reached
                best_state = state
        except WorkLimitError:
            if best_state is None:
                _require_affordable(mode, seed)
        except RomgenError:
            pass
        if target <= reached <= _MAX_OVERSHOOT * target * np.exp(mode.decrement):
            break
        if reached < target:
            low = log_gain
        else:
            high = log_gain
        if high - low < _GAIN_RESOLUTION:
            break
        if reached < np.inf:
            log_gain += 1.3 * np.log(_OVERSHOOT * target / reached)
        if not low < log_gain < high:
            log_gain = (low + high) / 2
    return best_state


def _measurements(mode: _Mode, target: float) -> np.ndarray:
    """Enough decays to cover the amplitudes up to `target` closely, in ascending order."""
    interleaved = int(np.clip(mode.decrement / _WIDEST_SPACING, 1, _MAX_INTERLEAVED))
    decays = [np.empty((0, 3))]
    for turn in np.arange(interleaved) / interleaved:
        level = target * np.exp(mode.decrement * turn)
        while level > _MIN_SHARE * target:
            state = _pumped_to(mode, level, 2 * np.pi * turn)
            if state is None:
                break
            top = min(target, mode.first_amplitude(state))
            decays.append(mode.decay(state, _MIN_SHARE * top))
            if interleaved > 1:
                break
            # One decay of a very light damping covers little, so the next starts lower.
            lowest = decays[-1][-1, _AMPLITUDE]
            level = min(0.9 * lowest, level - target / 25)
    measured = np.concatenate(decays)
    descending = measured[np.argsort(measured[:, _AMPLITUDE])[::-1]]
    bins = np.round(np.log(descending[:, _AMPLITUDE]) / _CLOSEST_SPACING)
    _, highest_of_bin = np.unique(bins, return_index=True)
    return descending[highest_of_bin]


def _target_amplitude(mode: _Mode, amplitude: float | None) -> float:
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


def _curves(mode: _Mode, measured: np.ndarray, amplitudes: np.ndarray) -> dict[str, np.ndarray]:
    """The measurements and the eigenvalue, interpolated in the square of the amplitude."""
    linear = [0, mode.eigenvalue.imag, -mode.eigenvalue.real]
    rows = np.vstack([linear, measured])
    interpolant = PchipInterpolator(rows[:, _AMPLITUDE] ** 2, rows[:, 1:])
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
    chosen = _mode(system, None if mode is None else whole_number(mode, "mode", 0), output)
    name = chosen.system.output_names[chosen.output]
    if amplitude is None and isinstance(system, Model):
        raise RomgenError(f"The amplitude is missing. Give the largest swing of {name!r} to cover.")
    target = _target_amplitude(chosen, amplitude)
    with np.errstate(all="ignore"):
        measured = _measurements(chosen, target)
    remedy = WIDER if isinstance(system, Surrogate) else "check that the mode decays from there"
    if not len(measured):
        raise RomgenError(
            f"No free decay of {name!r} from near amplitude {target:g} could be measured. "
            f"Use a smaller amplitude, or {remedy}."
        )
    top = min(target, measured[-1, _AMPLITUDE])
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
        coords={"amplitude": amplitudes, "measured": measured[:, _AMPLITUDE]},
        attrs={"system": system.name, "output": name, "mode": chosen.index},
    )
