"""Where the growth of terms starts from: linear models, in coordinates that suit sparse terms."""

import math
from dataclasses import replace

import numpy as np

from romgen._identify.fitting.descent import Iterate, Objective, descended
from romgen._identify.fitting.equations import LinearModel, with_lag
from romgen._identify.fitting.segments import short_length
from romgen._identify.fitting.shooting import Shot, Work
from romgen._identify.fitting.subspace import HORIZON, Subspace
from romgen._identify.samples import Samples

_TRIAL_STEPS = 3  # by which first guesses are compared
_STEPS = 12
_LAG_RATES = 3  # that are tried, from the pace of the outputs to that of the sampling


def _with_gains(model: LinearModel, samples: Samples, work: Work) -> Shot:
    """A and C, with the B, D, offsets and initial states that suit them: one linear solve."""
    equations = model.equations()
    shot = Shot(equations, samples, np.zeros((len(samples.firsts), model.n_states)), work)
    objective = Objective(np.ones(len(model.offset)), 1e-12, np.ones(len(model.matrix)), True)
    return Iterate(shot, objective, np.ones(equations.weights.shape)).stepped(1e-6).shot


def _in_states(shot: Shot, samples: Samples, rows: np.ndarray, count: int, n_slow: int = 0) -> Shot:
    """The linearisation on short segments of these samples, in the first of the states rows @ x."""
    assert shot.states is not None
    rows = rows / (np.abs(shot.states @ rows.T).max(axis=0)[:, None] + 1e-300)
    model = LinearModel.of(shot.equations)
    model = model.in_coordinates(rows[:count], np.linalg.pinv(rows)[:, :count])
    short = samples.cut(short_length(samples))
    starts = shot.states[short.firsts] @ rows[:count].T
    return Shot(model.equations(n_slow), short, starts, shot.work)


def observed(shot: Shot, n_slow: int) -> list[np.ndarray]:
    """Coordinates for so many slow modes, and for the others."""
    assert shot.states is not None
    model = LinearModel.of(shot.equations)
    slow, fast = model.modal_rows(n_slow)
    return [model.observed_rows(shot.states, *rows) for rows in ((slow, fast), (fast, slow))]


def linearised(shot: Shot, samples: Samples, n_slow: int = 0) -> Shot:
    """The linearisation in observed coordinates. With `n_slow`, the faster modes become lags."""
    n = len(shot.poles)
    return _in_states(shot, samples, np.vstack(observed(shot, n_slow or n)), n, n_slow)


def without_slowest(shot: Shot | None, samples: Samples) -> Shot | None:
    """The linearisation less its slowest mode, if that is real.

    A linear model takes such a mode to follow the shift of the mean that a large input causes.
    """
    if shot is None or shot.states is None or len(shot.poles) < 2 or shot.poles[0].imag:
        return None
    slow, fast = observed(shot, 1)
    return best_of([_in_states(shot, samples, np.vstack([fast, slow]), len(fast))], steps=0)


def without_fastest(shot: Shot, samples: Samples) -> Shot | None:
    """The linearisation with one state fewer: the fastest mode goes, and a pair leaves one lag."""
    count = len(shot.poles) - (2 if shot.poles[-1].imag else 1)
    if count < 1:
        return None
    smaller = best_of([_in_states(shot, samples, np.vstack(observed(shot, count)), count)], 0)
    return with_another_state(smaller) if smaller and shot.poles[-1].imag else smaller


def pinned(shot: Shot) -> Shot:
    """A linear shot whose states are the first output and its derivatives."""
    assert shot.states is not None
    model = LinearModel.of(shot.equations)
    rows = np.array(
        [model.c[0] @ np.linalg.matrix_power(model.a, k) for k in range(model.n_states)]
    )
    rows /= np.abs(shot.states @ rows.T).max(axis=0)[:, None]
    equations = model.in_coordinates(rows, np.linalg.inv(rows)).equations(len(rows), is_pinned=True)
    return replace(shot, equations=equations, starts=shot.starts @ rows.T)


def best_of(guesses: list[Shot], steps: int = _STEPS) -> Shot | None:
    """The guess that is best after a few steps, refined. None if all of them run away."""
    tried = [descended(guess, _TRIAL_STEPS) for guess in guesses if guess.states is not None]
    if not tried:
        return None
    best = min(tried, key=lambda shot: shot.error)
    return (descended(best, steps) if steps else best).normalised()


def with_another_state(shot: Shot) -> Shot | None:
    """The shot with a lag on its inputs, at the rate that helps most."""
    samples = shot.samples
    rates = np.geomspace(math.tau / samples.period / 2, 1.5, _LAG_RATES) / samples.interval
    starts = np.pad(shot.starts, ((0, 0), (0, 1)))
    drive = np.ones(samples.w.shape[1]) / samples.w.shape[1]
    larger = [with_lag(shot.equations, rate, drive) for rate in rates]
    return best_of([replace(shot, equations=equations, starts=starts) for equations in larger])


class LinearStarts:
    """Linear models of each order, fitted on short segments."""

    def __init__(self, samples: Samples, work: Work) -> None:
        self._samples = samples
        self._short = samples.cut(short_length(samples))
        self._work = work
        self._found: dict[int, Shot | None] = {}
        # One horizon sees the fastest motion, and the other spans the outputs' period.
        stride = min(round(samples.period / HORIZON), samples.longest // (6 * HORIZON))
        self._subspaces = [Subspace(samples, step) for step in sorted({1, max(1, stride)})]

    def of_order(self, order: int) -> Shot | None:
        """None if the samples are too few for this order, or give no stable model."""
        if order not in self._found:
            self._found[order] = self._fitted(order)
        return self._found[order]

    def _fitted(self, order: int) -> Shot | None:
        models = [found.model(order) for found in self._subspaces if order <= found.highest_order]
        with np.errstate(all="ignore"):
            guesses = [_with_gains(model, self._short, self._work) for model in models]
            finite = [guess for guess in guesses if guess.states is not None]
            return best_of([linearised(guess, self._samples) for guess in finite])
