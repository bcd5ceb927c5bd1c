"""Backbone curves: the frequency and decay rate of a free oscillation against its amplitude.

They are read from an output's extrema in a free decay, so they do not depend on the choice of
states, and a model and its surrogate can be compared. The decay must start on the mode's invariant
manifold. To get there, a small oscillation is pumped up by negative damping in that mode alone,

    dx/dt = F(x) + g(t) · 2 Re(v wᵀ(x − x₀)),

and g rises and falls so smoothly that the other modes are not set ringing.
"""

import contextlib
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, PchipInterpolator

from romgen._model import Model
from romgen._periodic.arguments import sine_values
from romgen._periodic.system import WIDER, ForcedSystem, forced, require_system
from romgen._support import require_known, whole_number
from surrogates import RomgenError, RomgenWarning, Surrogate

if TYPE_CHECKING:
    import xarray

_SAMPLES = 128
_BLOCK = 4
_LONGEST_DECAY = 200
_SEED = 0.01  # of the amplitude that is aimed at
_MIN_SHARE = 0.02  # below this share of the top amplitude, the curves are interpolated to rest
_MAX_DAMPING = 0.3
_MAX_EVALUATIONS = 100_000


@dataclass(frozen=True)
class _Mode:
    """Near rest x = x₀ + 2 Re(ψ right), with ψ = left · (x − x₀), and y = y₀ + Re ψ."""

    system: ForcedSystem
    output: int
    eigenvalue: complex
    right: np.ndarray
    left: np.ndarray
    alone: bool  # every state is on the manifold already

    def pumped(self, seed: complex, gain: float) -> np.ndarray:
        """The state after pumping ψ = seed by what would multiply a linear mode by `gain`."""
        system = self.system
        decay = -self.eigenvalue.real
        cycle = 2 * np.pi / self.eigenvalue.imag
        if self.alone:
            return system.equilibrium + 2 * (gain * seed * self.right).real
        duration = cycle * round(np.clip(2 / (decay * cycle), 3, 24))
        height = 2 * (np.log(gain) / duration + decay)
        calls = iter(range(_MAX_EVALUATIONS))

        def rhs(t: float, x: np.ndarray) -> np.ndarray:
            if next(calls, None) is None or not np.isfinite(x).all() or system.level(x[None]) > 1:
                raise RomgenError("The pumped oscillation diverges.")
            modal = 2 * (self.left @ (x - system.equilibrium) * self.right).real
            return system.rhs_at(x) + height * np.sin(np.pi * t / duration) ** 2 * modal

        def jacobian(t: float, x: np.ndarray) -> Any:
            return system.jacobian_at(x).toarray() if small else system.jacobian_at(x)

        small = len(system.equilibrium) <= 150
        start = system.equilibrium + 2 * (seed * self.right).real
        size = system.size(system.equilibrium + np.abs(seed * self.right))
        options = {"jac": jacobian, "rtol": 1e-8, "atol": 1e-6 * size, "t_eval": [duration]}
        run = solve_ivp(rhs, (0, duration), start, "LSODA" if small else "BDF", **options)
        if not run.success:
            raise RomgenError("The pumped oscillation diverges.")
        return run.y[:, -1]

    def decay(self, state: np.ndarray, down_to: float) -> np.ndarray:
        """Rows of amplitude, frequency and decay rate, one a cycle, until `down_to` is passed."""
        y = np.empty(0)
        psi = np.empty(0)
        rows = np.empty((0, 3))
        while len(y) < _LONGEST_DECAY * _SAMPLES and not (len(rows) and rows[-1, 0] < down_to):
            for _ in range(1 + len(y) // (_BLOCK * _SAMPLES)):
                states = self.system.run(state, 0.0, self.eigenvalue.imag, _BLOCK, _SAMPLES)
                state = states[-1]
                states = states[:-1]
                y = np.append(y, self.system.output(states, np.zeros(len(states)))[:, self.output])
                psi = np.append(psi, (states - self.system.equilibrium) @ self.left)
            rows = _cycles(y, np.unwrap(np.angle(psi)), 2 * np.pi / self.eigenvalue.imag / _SAMPLES)
        if not len(rows) or np.any(np.diff(rows[:3, 0]) >= 0):
            raise RomgenError("The oscillation does not decay.")
        return rows[: np.count_nonzero(np.minimum.accumulate(rows[:, 0]) >= down_to) + 1]


def _cycles(y: np.ndarray, phase: np.ndarray, step: float) -> np.ndarray:
    """Amplitude, frequency and decay rate, from each two falls of y from a maximum to a minimum."""
    spline = CubicSpline(step * np.arange(len(y)), y)
    times = spline.derivative().roots(extrapolate=False)
    times = times[np.isfinite(times)]
    values = spline(times)
    half_turns = np.round(np.interp(times, spline.x, phase) / np.pi)
    first = int(np.ceil(phase[0] / (2 * np.pi) + 0.1))
    last = int(phase[-1] / (2 * np.pi) - 0.75)
    extrema = []
    for half_turn in range(2 * first, 2 * last + 2):
        if not (near := np.flatnonzero(half_turns == half_turn)).size:
            break
        extrema.append(near[np.argmax((-1.0) ** half_turn * values[near])])
    pairs = np.array(extrema[: len(extrema) // 2 * 2], dtype=int).reshape(-1, 2)
    fall = (values[pairs[:, 0]] - values[pairs[:, 1]]) / 2
    period = np.diff(times[pairs].mean(1))
    amplitude = np.sqrt(fall[:-1] * fall[1:])
    decrement = np.log(fall[:-1] / fall[1:])
    return np.column_stack([amplitude, 2 * np.pi / period, decrement / period])


def _mode(system: Model | Surrogate, index: int, output: str | None) -> _Mode:
    equations = forced(system, next(iter(system.input_names), None))
    spectrum = equations.spectrum()
    slow = equations.eigenvalues
    values = spectrum.eigenvalues[: len(spectrum.right)]
    pairs = [k for k, value in enumerate(values) if value.imag > 0]
    pairs = [k for k in pairs if np.abs(slow - values[k]).min() < 1e-2 * abs(values[k])]
    if index >= len(pairs):
        raise RomgenError(
            f"{system.name!r} has {len(pairs)} oscillating slow mode(s), so mode {index} has no "
            "backbone. " + ("Count them from 0." if pairs else "Use sweep for its forced response.")
        )
    k = pairs[index]
    if (ratio := -values[k].real / abs(values[k])) > _MAX_DAMPING:
        raise RomgenError(
            f"Mode {index} has a damping ratio of {ratio:.2g}: it dies within a cycle, so it has "
            "no backbone. Use sweep for the forced response."
        )
    right = spectrum.right[k]
    step = 1e-6 / np.abs(right / equations.scale).max()
    probes = equations.equilibrium + step * np.array(
        [right.real, -right.real, right.imag, -right.imag]
    )
    y = equations.output(probes, np.zeros(4))
    shape = (y[0] - y[1] + 1j * (y[2] - y[3])) / step
    seen = np.abs(shape) * step > 1e-13 * np.abs(y).max(axis=0) + 1e-3 * np.ptp(y, axis=0)
    seen &= np.abs(shape) > 1e-9 * np.abs(shape).max()
    names = equations.output_names
    require_known([output := names[seen.argmax()] if output is None else output], names, "output")
    if not seen[column := names.index(output)]:
        raise RomgenError(f"{output!r} does not oscillate with mode {index}. Use another output.")
    alone = (system.dimension if isinstance(system, Surrogate) else len(right)) == 2
    vectors = right / shape[column], spectrum.left[k] * shape[column]
    return _Mode(equations, column, complex(values[k]), *vectors, alone)


def _pumped_to(mode: _Mode, target: float, phase: float) -> np.ndarray | None:
    """A state whose decay is first measured just above `target`, or as high as one can be."""
    seed = _SEED * target * np.exp(1j * phase)
    lost = -mode.eigenvalue.real * 2 * np.pi / mode.eigenvalue.imag
    gain = np.log(1.05 / _SEED) + 1.25 * lost
    low = 0.0
    high = np.inf
    best = None
    highest = 0.0
    for _ in range(14):
        reached = np.inf
        with contextlib.suppress(RomgenError):
            state = mode.pumped(seed, np.exp(gain))
            reached = mode.decay(state, np.inf)[0, 0]
            if highest < target and reached > highest or target <= reached < highest:
                highest = reached
                best = state
        if target <= reached <= 1.1 * target * np.exp(lost):
            break
        low, high = (gain, high) if reached < target else (low, gain)
        if high - low < 0.02:
            break
        gain = gain + 1.3 * np.log(1.05 * target / reached) if reached < np.inf else low
        if not low < gain < high:
            gain = (low + high) / 2
    return best


def _measurements(mode: _Mode, target: float) -> np.ndarray:
    """Enough decays to cover the amplitudes up to `target` closely, in ascending order."""
    lost = -mode.eigenvalue.real * 2 * np.pi / mode.eigenvalue.imag
    count = int(np.clip(lost / 0.08, 1, 12))
    rows = [np.empty((0, 3))]
    for phase in 2 * np.pi * np.arange(count) / count:
        level = target * np.exp(lost * phase / (2 * np.pi))
        while level > _MIN_SHARE * target:  # one decay of a very light damping covers little
            if (state := _pumped_to(mode, level, phase)) is None:
                break
            rows.append(
                mode.decay(state, _MIN_SHARE * min(target, mode.decay(state, np.inf)[0, 0]))
            )
            level = 0.0 if count > 1 else min(0.9 * rows[-1][-1, 0], level - target / 25)
    measured = np.concatenate(rows)
    measured = measured[np.argsort(measured[:, 0])]
    _, spaced = np.unique(np.round(np.log(measured[::-1, 0]) / 0.005), return_index=True)
    return measured[::-1][spaced]


def backbone(
    system: Model | Surrogate,
    amplitude: float | None = None,
    *,
    output: str | None = None,
    mode: int = 0,
    points: int = 51,
) -> "xarray.Dataset":
    """The `frequency`, `decay_rate` and `damping_ratio` of a free oscillation, by `amplitude`.

    The amplitude is half the peak-to-peak swing of `output`, by default the first that
    oscillates. It runs in `points` steps from 0, where the curves meet the eigenvalue, to
    `amplitude`; a surrogate by default goes as far as its region allows. `mode` counts the
    oscillating modes from the slowest. The curves interpolate the amplitudes in `measured`.
    """
    import xarray

    require_system(system)
    points = whole_number(points, "points", 2)
    chosen = _mode(system, whole_number(mode, "mode", 0), output)
    name = chosen.system.output_names[chosen.output]
    if amplitude is None and isinstance(system, Model):
        raise RomgenError(f"The amplitude is missing. Give the largest swing of {name!r} to cover.")
    if amplitude is None:
        edge = 2 * (np.exp(2j * np.pi * np.arange(16) / 16)[:, None] * chosen.right).real
        target = 1 / min(chosen.system.level(point[None]) for point in edge)
    elif (given := sine_values(amplitude, "amplitude")).ndim or not (target := float(given)):
        raise RomgenError(f"amplitude is {amplitude!r}. Give one positive number: the largest.")
    with np.errstate(all="ignore"):
        measured = _measurements(chosen, target)
    remedy = WIDER if isinstance(system, Surrogate) else "check that the mode decays from there"
    if not len(measured):
        raise RomgenError(
            f"No free oscillation of {name!r} near amplitude {target:g} decays to rest. "
            f"Use a smaller amplitude, or {remedy}."
        )
    top = min(target, measured[-1, 0])
    if amplitude is not None and top < target:
        warnings.warn(
            f"The backbone of {system.name!r} ends at amplitude {top:g}: no larger decay of "
            f"{name!r} could be measured. Use a smaller amplitude, or {remedy}.",
            RomgenWarning,
            stacklevel=2,
        )
    measured = np.vstack([[0, chosen.eigenvalue.imag, -chosen.eigenvalue.real], measured])
    amplitudes = np.linspace(0, top, points)
    frequency, decay = PchipInterpolator(measured[:, 0] ** 2, measured[:, 1:])(amplitudes**2).T
    curves = {
        "frequency": frequency,
        "decay_rate": decay,
        "damping_ratio": decay / np.hypot(decay, frequency),
    }
    return xarray.Dataset(
        {key: ("amplitude", values) for key, values in curves.items()},
        {"amplitude": amplitudes, "measured": measured[1:, 0]},
        {"system": system.name, "output": name, "mode": int(mode)},
    )
