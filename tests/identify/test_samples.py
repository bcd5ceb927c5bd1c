"""The test blocks, the thinning of long records, and the derivatives of a shot."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from romgen._fit import FitOptions
from romgen._identify import IdentifyOptions, identification
from romgen._identify.fitting.equations import LinearModel, pole_slopes
from romgen._identify.fitting.shooting import Shot, Work
from romgen._identify.fitting.transfer import without_slow_poles
from romgen._identify.scaling import Scaling, training_and_test
from romgen._measurements import correlation_length, read_measurements, white_noise


def samples_of(runs, hold=False):
    measurements = read_measurements(runs, hold, None, None)
    return Scaling.of(measurements, None).samples(measurements)


def lagged(u, step):
    """dy/dt = u − y, exactly, for a held input."""
    return signal.lfilter([0, 1 - np.exp(-step)], [1, -np.exp(-step)], u)


def staircase(count, length):
    return np.repeat(np.random.default_rng(0).uniform(-1, 1, count // length + 1), length)[:count]


def test_a_fault_in_the_test_block_shows_in_the_expected_error_alone(monkeypatch):
    u = staircase(700, 10)
    runs = [(0.2 * np.arange(700), u, lagged(u, 0.2))]
    training, (test,) = training_and_test(samples_of(runs, hold=True))
    assert len(training) == 600
    assert not np.isin(test.samples.numbers[test.n_known :], training.numbers).any()
    spoilt = replace(test, samples=replace(test.samples, y=test.samples.y + 0.1))
    monkeypatch.setattr(identification, "training_and_test", lambda _: (training, [spoilt]))
    measurements = read_measurements(runs, True, None, None)
    surrogate = identification.identified(measurements, IdentifyOptions(FitOptions()))
    assert surrogate.expected_error == pytest.approx(0.1, rel=1e-3)
    assert surrogate.eigenvalues == pytest.approx([-1], rel=1e-4)


def test_thinning_keeps_the_response_to_steps_that_fall_between_its_samples():
    u = staircase(30_000, 307)
    samples = samples_of([(0.01 * np.arange(30_000), u, lagged(u, 0.01))], hold=True)
    thinned = samples.at_most(5000, shortest=100)
    assert len(thinned) == 5000 and len(thinned.firsts) == 1
    equations = LinearModel(np.array([[-1.0, 1], [1, 0]]), np.zeros(1)).equations()
    full, few = (Shot(equations, s, np.zeros((1, 1)), Work()).states for s in (samples, thinned))
    assert few == pytest.approx(full[thinned.numbers], abs=1e-4)


def test_shedding_a_slow_mode_keeps_the_nonlinear_response():
    u = staircase(600, 10)
    samples = samples_of([(0.2 * np.arange(600), u, lagged(u, 0.2))], hold=True)
    # dx/dt = w − x − 2x³ and y = x, beside a state that hardly moves or matters.
    matrix = np.array([[-1, 0, 1], [0, -1e-3, 1e-3], [1, 0.01, 0]])
    linear = LinearModel(matrix, np.zeros(1)).equations()
    equations = linear.among(np.vstack([linear.powers, [[3, 0, 0]]]))
    equations.active[0, -1] = True
    equations.weights[0, -1] = -2
    start = np.zeros((1, 2))
    samples = replace(samples, y=samples.y - Shot(equations, samples, start, Work()).residuals)
    shed = without_slow_poles(Shot(equations, samples, start, Work()), samples, 1)
    assert shed.poles == pytest.approx([-1])
    assert shed.error < 1e-3


def test_excerpts_of_a_fast_record_hold_its_largest_output():
    u = np.random.default_rng(0).normal(size=20_000)
    samples = samples_of([(np.arange(20_000.0), u, lagged(u, 1))])
    excerpts = samples.at_most(3000, shortest=100)
    assert len(excerpts) <= 3000 and excerpts.interval == 1
    assert np.abs(excerpts.y).max() == np.abs(samples.y).max()


@pytest.mark.parametrize("hold", [False, True])
def test_the_derivatives_of_a_shot_are_its_finite_differences(hold):
    random = np.random.default_rng(0)
    t = np.cumsum(random.uniform(0.1, 0.4, 60))
    samples = samples_of([(t, random.normal(size=60), random.normal(size=(60, 2)))], hold).cut(20)
    matrix = np.array([[-0.2, 1, 0.3], [-1, -0.4, 1], [1, 0.5, 0.1], [0, 1, 0]])
    linear = LinearModel(matrix, np.zeros(2)).equations()
    equations = linear.among(np.vstack([linear.powers, [[2, 1, 0], [-2, 0, 1]]]))
    equations.active[:, -2:] = True
    equations.weights[:, -2:] = 0.2
    shot = Shot(equations, samples, random.uniform(-0.5, 0.5, (3, 2)), Work())
    weights = 1e-5 * random.normal(size=equations.weights.shape) * equations.active
    starts = 1e-5 * random.normal(size=(3, 2))
    moved = replace(equations, weights=equations.weights + weights)
    change = shot.residuals - replace(shot, equations=moved, starts=shot.starts + starts).residuals
    predicted = shot.by_weights(equations.powers, equations.active) @ weights[equations.active]
    predicted += np.einsum("sji,si->sj", shot.by_initial_state(), starts[samples.stretch_of])
    assert predicted == pytest.approx(change, abs=2e-3 * np.abs(change).max())
    poles, slopes = pole_slopes(equations)
    assert pole_slopes(moved)[0] - poles == pytest.approx(
        slopes @ weights[equations.active], rel=1e-3
    )


def test_the_statistics_of_known_noise():
    white = np.random.default_rng(0).normal(size=(40_000, 1))
    smooth = 30 * np.sin(0.05 * np.arange(40_000))[:, None]
    assert white_noise([white + smooth]) == pytest.approx([1], rel=0.02)
    coloured = signal.lfilter([1], [1, -0.8], white, axis=0)
    assert correlation_length(coloured) == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.15)
