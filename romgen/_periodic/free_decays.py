"""Free decays in one mode, and the amplitude, frequency and decay rate of each cycle.

A decay must start on the mode's invariant manifold. To get there, a small oscillation is pumped up
by negative damping in that mode alone,

    dx/dt = F(x) + g(t) · 2 Re(v wᵀ(x − x₀)),

and g rises and falls so smoothly that the other modes are not set ringing.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from romgen._ode import DivergenceError, WorkLimitError, integrate_function
from romgen._periodic.ringing_mode import RingingMode
from surrogates import RomgenError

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

AMPLITUDE = 0  # the first column of a table of measurements; frequency and decay rate follow


def _pumped(mode: RingingMode, seed: complex, gain: float) -> np.ndarray:
    """The state after pumping ψ = seed by what would multiply a linear mode by `gain`."""
    system = mode.system
    x0 = system.equilibrium
    if mode.alone:
        return x0 + 2 * (gain * seed * mode.right).real
    duration = mode.period * round(np.clip(2 / mode.decrement, *_PUMPING_CYCLES))
    mean_pumping = np.log(gain) / duration - mode.eigenvalue.real

    def rhs(t: float, x: np.ndarray) -> np.ndarray:
        if not np.isfinite(x).all() or system.level(x[None]) > 1:
            raise DivergenceError
        g = 2 * mean_pumping * np.sin(np.pi * t / duration) ** 2
        modal = 2 * (mode.left @ (x - x0) * mode.right).real
        return system.rhs_at(x) + g * modal

    def jacobian(t: float, x: np.ndarray) -> sparse.csc_array:
        return system.jacobian_at(x)  # the pumping term is dense, and not stiff

    start = x0 + 2 * (seed * mode.right).real
    atol = 1e-6 * system.size(x0 + np.abs(seed * mode.right))
    t = np.array([0, duration])
    return integrate_function(
        rhs, jacobian, start, t, atol, _PUMPING_RTOL, max_evaluations=_MAX_EVALUATIONS
    )[-1]


def _first_amplitude(mode: RingingMode, state: np.ndarray) -> float:
    """The first amplitude that is measured in the decay from this state."""
    return _decay(mode, state, np.inf)[0, AMPLITUDE]


def _decay(mode: RingingMode, state: np.ndarray, down_to: float) -> np.ndarray:
    """Rows of amplitude, frequency and decay rate, one a cycle, until `down_to` is passed."""
    system = mode.system
    y = np.empty(0)
    psi = np.empty(0)
    amplitudes = np.empty(0)
    while len(y) < _MAX_CYCLES * _SAMPLES:
        runs_so_far = len(y) // (_CYCLES_A_RUN * _SAMPLES)
        for _ in range(runs_so_far + 1):  # the record doubles before it is measured again
            states = system.run(state, 0.0, mode.eigenvalue.imag, _CYCLES_A_RUN, _SAMPLES)
            state = states[-1]
            states = states[:-1]
            outputs = system.output(states, np.zeros(len(states)))
            y = np.append(y, outputs[:, mode.output])
            psi = np.append(psi, (states - system.equilibrium) @ mode.left)
        rows = _measure_cycles(y, np.unwrap(np.angle(psi)), mode.period / _SAMPLES)
        amplitudes = rows[:, AMPLITUDE]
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


def _require_affordable(mode: RingingMode, seed: complex) -> None:
    """Refuse a model whose smallest oscillation is already beyond the solver's limit of work."""
    try:
        _pumped(mode, seed, 1.0)
    except WorkLimitError:
        raise RomgenError(
            f"The free decays of {mode.system.name!r} take too many steps, since it has very fast "
            "modes with little damping. Take the backbone of its surrogate."
        ) from None


def _pumped_to(mode: RingingMode, target: float, phase: float) -> np.ndarray | None:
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
            state = _pumped(mode, seed, np.exp(log_gain))
            reached = _first_amplitude(mode, state)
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


def measured_decays(mode: RingingMode, target: float) -> np.ndarray:
    """Enough decays to cover the amplitudes up to `target` closely, in ascending order."""
    interleaved = int(np.clip(mode.decrement / _WIDEST_SPACING, 1, _MAX_INTERLEAVED))
    decays = [np.empty((0, 3))]
    for turn in np.arange(interleaved) / interleaved:
        level = target * np.exp(mode.decrement * turn)
        while level > _MIN_SHARE * target:
            state = _pumped_to(mode, level, 2 * np.pi * turn)
            if state is None:
                break
            top = min(target, _first_amplitude(mode, state))
            decays.append(_decay(mode, state, _MIN_SHARE * top))
            if interleaved > 1:
                break
            # One decay of a very light damping covers little, so the next starts lower.
            lowest = decays[-1][-1, AMPLITUDE]
            level = min(0.9 * lowest, level - target / 25)
    measured = np.concatenate(decays)
    descending = measured[np.argsort(measured[:, AMPLITUDE])[::-1]]
    bins = np.round(np.log(descending[:, AMPLITUDE]) / _CLOSEST_SPACING)
    _, highest_of_bin = np.unique(bins, return_index=True)
    return descending[highest_of_bin]
