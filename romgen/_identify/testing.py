"""Chosen equations on the test blocks, and then refined on all the samples."""

from dataclasses import replace

import numpy as np

from romgen._identify.fitting.descent import descended
from romgen._identify.fitting.segments import lengthened, short_length, working_length
from romgen._identify.fitting.shooting import Shot
from romgen._identify.samples import Samples
from romgen._identify.scaling import TestRun

LOST = 1.0  # the error charged for a block in which the equations run away
_STEPS = 8
_AS_GOOD = 1.5  # times the error on the samples that were fitted
_MAX_SEGMENT = 4000  # samples: an initial state is no longer worth saving beyond this


def on_whole_runs(shot: Shot, samples: Samples) -> Shot:
    """A shot on segments of these samples, refined on ones that are as long as can be followed."""
    return lengthened(shot, samples, _MAX_SEGMENT, _STEPS)


def _guessed_states(shot: Shot, samples: Samples) -> np.ndarray:
    """The shot's own states at those of these samples that it has, and elsewhere a free run's."""
    assert shot.states is not None
    places = np.searchsorted(shot.samples.numbers, samples.numbers, side="right") - 1
    is_known = shot.samples.numbers[places] == samples.numbers
    known = shot.states[places] * is_known[:, None]
    running = replace(shot, samples=samples, starts=known[samples.firsts]).states
    return known if running is None else np.where(is_known[:, None], known, running)


def _moved_to(samples: Samples, shot: Shot) -> Shot:
    """The same equations on these samples: in whole runs if they can follow those."""
    states = _guessed_states(shot, samples)
    short = round(short_length(shot.samples) * shot.samples.interval / samples.interval)
    tried = []
    for length in (_MAX_SEGMENT, short):
        segments = samples.cut(length)
        guess = replace(shot, samples=segments, starts=states[segments.firsts])
        tried.append(descended(guess, _STEPS, fits_weights=False))
        if tried[-1].error < _AS_GOOD * shot.error:
            break
    return min(tried, key=lambda found: found.error)


def _last_known(shot: Shot, test: TestRun) -> tuple[int, np.ndarray]:
    """The last row before the block at which the state is known, and that state.

    If the fit was to excerpts from elsewhere, the samples before the block set the state now.
    """
    run = test.samples
    span = working_length(shot.samples) * shot.samples.interval
    first = min(int(np.searchsorted(run.t, run.t[test.n_known] - span)), test.n_known // 2)
    lead = run.stretch(slice(first, test.n_known))
    if not np.isin(lead.numbers, shot.samples.numbers).any():
        shot = _moved_to(lead, shot)
    if shot.states is None:
        return first, shot.starts[0]
    place = np.searchsorted(shot.samples.numbers, lead.numbers[-1], side="right") - 1
    return int(shot.samples.numbers[place] - run.numbers[0]), shot.states[place]


def _test_residuals(shot: Shot, test: TestRun) -> np.ndarray:
    """In a free run that goes on from the samples before the block."""
    run = test.samples
    row, state = _last_known(shot, test)
    free = replace(shot, samples=run.stretch(slice(row, None)), starts=state[None])
    if free.states is None:
        return np.full_like(run.y[test.n_known :], LOST)
    return free.residuals[test.n_known - len(run) :]


def errors_on(tests: list[TestRun], shot: Shot) -> np.ndarray:
    """Each output's NRMSE over all the test blocks."""
    residuals = np.vstack([_test_residuals(shot, test) for test in tests])
    return np.sqrt(np.mean(residuals**2, axis=0))


def refined_on(samples: Samples, shot: Shot) -> Shot:
    """The same terms, with their weights refined on these samples. It may have run away."""
    return on_whole_runs(descended(_moved_to(samples, shot), _STEPS), samples)
