"""What bounds a build: `accuracy`, `max_states` and `time_limit`."""

from types import SimpleNamespace

import numpy as np
import pytest

import romgen
from romgen import Model, RomgenError, RomgenWarning
from romgen._support import deadline, watching
from surrogates._internal import parts_of

T = np.linspace(0, 40, 401)
U = 0.9 * np.sin(0.1 * T**2 / 4)


@pytest.fixture(scope="module")
def ladder():
    """Six resistors and capacitors in a row, with a cubic leak from the first."""
    conduction = 4 * (np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6))

    def rhs(x, u):
        return conduction @ x + np.eye(6)[0] * (4 * u[0] - x[0] ** 3)

    return Model.from_function(rhs, np.zeros(6), outputs=["x2"])


@pytest.fixture(scope="module")
def table(ladder):
    return romgen.tabulate(ladder, (-1, 1), workers=1)


def error(surrogate, model):
    return romgen.nrmse(surrogate.simulate(T, U).y, model.simulate(T, U).y)


def test_a_looser_accuracy_gives_a_smaller_surrogate_and_each_is_met(ladder, table):
    loose, tight = (romgen.fit(table, accuracy=accuracy) for accuracy in (0.03, 0.003))
    assert loose.n_states <= tight.n_states < 6 and loose.operations < tight.operations
    assert error(loose, ladder) < 2 * 0.03 and error(tight, ladder) < 2 * 0.003
    candidates = parts_of(tight).record.candidates
    (chosen,) = (candidate for candidate in candidates if candidate.is_chosen)
    assert (chosen.n_states, chosen.operations) == (tight.n_states, tight.operations)
    smaller = [candidate.error for candidate in candidates if candidate.n_states < chosen.n_states]
    assert min(smaller) > 0.003


def test_max_states_comes_before_the_accuracy(ladder, table):
    surrogate = romgen.fit(table, accuracy=0.003, max_states=2, tolerance=1)
    assert surrogate.n_states == 2 and "max_states" in parts_of(surrogate).record.restrictions
    assert 0.003 < error(surrogate, ladder) < min(0.05, 2 * surrogate.expected_error)
    with pytest.raises(RomgenError, match="max_states is 2, but .* at least 3"):
        romgen.fit(table, lags=2, max_states=2)


def test_a_manifold_that_exceeds_max_states_is_left_out():
    model = Model.from_function(lambda x, u: [u[0] - x[0] - 0.3 * x[1], 0.3 * x[0] - x[1]], [0, 0])
    with pytest.warns(RomgenWarning, match="more states than `max_states` allows"):
        surrogate = romgen.build(model, (-1, 1), max_states=1, accuracy=0.5, tolerance=9, workers=1)
    assert (surrogate.dimension, surrogate.n_states) == (0, 1)


@pytest.fixture
def stalling(monkeypatch):
    """(stage, seconds) -> a context whose clock moves only once, when that stage begins."""

    def context(slow_stage, seconds):
        clock = SimpleNamespace(monotonic=lambda: 0.0)
        monkeypatch.setattr(deadline, "time", clock)

        def watcher(stage, done, total):
            if stage == slow_stage:
                clock.monotonic = lambda: seconds

        return watching(watcher)

    return context


def test_time_that_runs_out_in_the_fit_leaves_the_best_so_far(ladder, table, stalling):
    with stalling("Fitting the correction", 61), pytest.warns(RomgenWarning, match="best .* far"):
        surrogate = romgen.fit(table, time_limit=60, tolerance=1)
    assert "time_limit" in parts_of(surrogate).record.restrictions
    assert error(surrogate, ladder) < min(0.5, 2 * surrogate.expected_error)


def test_a_manifold_that_takes_too_long_is_left_out(ladder, stalling):
    with stalling("Solving for the manifold", 40), pytest.warns(RomgenWarning, match="time limit"):
        surrogate = romgen.build(ladder, (-1, 1), accuracy=0.01, time_limit=60, workers=1)
    assert surrogate.dimension == 0 and error(surrogate, ladder) < 0.02
    manifold, fit = parts_of(surrogate).record.attempts
    assert "The manifold" in manifold.tried and "Dropped: the time limit" in manifold.outcome
    assert "dimension 0" in fit.tried and fit.outcome.startswith("Kept")


def test_time_that_runs_out_in_the_runs_is_refused(ladder, stalling):
    refusal = pytest.raises(RomgenError, match="Running the full model.*longer `time_limit`")
    with stalling("Running the full model", 61), refusal:
        romgen.build(ladder, (-1, 1), time_limit=60, workers=1)
