"""The warning of an input outside the band, which here ends at 2."""

import numpy as np
import pytest
from synthetic import synthetic

from surrogates import InputRangeWarning, OutOfRangeError

pytestmark = pytest.mark.filterwarnings("error::surrogates.RomgenWarning")

T = np.linspace(0, 60, 1201)


@pytest.fixture(scope="module")
def s():
    return synthetic()


@pytest.fixture(scope="module")
def narrow():
    surrogate = synthetic()
    surrogate.band = (1.2, 2)
    return surrogate


@pytest.mark.parametrize(
    ("u", "period"),
    [
        (lambda t: 2 + 0.4 * np.sin(2 * np.pi * t / 2), 2),
        (lambda t: 2 + 1e-4 * np.sin(2 * np.pi * t / 0.5), 0.5),
        (lambda t: 2 + 0.3 * np.sin(0.5 * t) + 0.12 * np.sin(2 * np.pi * t), 1),
        (lambda t: 2.3 + 0.1 * np.sin(2 * np.pi * t), 1),
        (lambda t: 2 + 0.4 * np.cos(2 * np.pi * t) * (t < 6), 1),
        (lambda t: 2 + 0.4 * np.sign(np.sin(2 * np.pi * t + 0.1)), 1),
    ],
    ids=["sine", "small sine", "ripple", "ripple on a constant", "burst", "square wave"],
)
def test_fast_content_is_named(s, u, period):
    for given, hold in ((u, False), (u(T), False), (u(T), True)):
        with pytest.warns(InputRangeWarning, match="outside the band .* is 0 to 2 rad") as caught:
            s.simulate(T, given, hold=hold, tolerance=1e-5)
        named = float(str(caught[0].message).split("(period ")[1].split(")")[0])
        assert named == pytest.approx(period, rel=0.03)


def test_slow_content_is_named(narrow):
    with pytest.warns(InputRangeWarning, match=r"near the frequency 0\.[34]"):
        narrow.simulate(T, 2 + 0.4 * np.sin(0.4 * T))


def test_one_input_s_ripple_is_not_hidden_by_another_s_steps():
    u = np.column_stack([2 + 0.3 * (T > 30), 2 + 0.2 * np.sin(8 * T)])
    with pytest.warns(InputRangeWarning, match="outside the band"):
        synthetic(n_inputs=2).simulate(T, u)


@pytest.mark.parametrize("cycles", [0.1, 0.3, 0.6, 1, 1.4, 2.5, 4, 7.3, 20])
def test_a_sine_in_the_band_passes_on_any_record(s, narrow, cycles):
    for surrogate, frequency in ((s, 0.3), (s, 2), (narrow, 1.2), (narrow, 2)):
        t = np.linspace(0, cycles * 2 * np.pi / frequency, 10 + int(12 * cycles))
        for phase in np.arange(8) * 0.4:
            for hold in (False, True):
                u = 2 + 0.3 * np.sin(frequency * t + phase)
                assert np.isfinite(surrogate.simulate(t, u, hold=hold).y).all()


def test_steps_and_slow_staircases_pass(s):
    random = np.random.default_rng(0)
    stair = np.floor(T / 1.25).astype(int)
    levels = [random.uniform(1.5, 2.5, 49) for _ in range(10)]
    levels += [2 + 0.4 * np.cos(angle * np.arange(49)) for angle in (np.pi, 2.6, 2.2)]
    inputs = [values[stair] for values in levels]
    inputs += [2 + 0.4 * (time < T) for time in (0.01, 0.5, 30, 59.9)]
    inputs += [inputs[-3] + random.normal(0, 0.005, len(T)), 2.3 + random.normal(0, 0.01, len(T))]
    for hold in (False, True):
        assert np.isfinite(s.simulate_batch(T, inputs, hold=hold, workers=1).y).all()
    by_function = s.simulate([0, 20], lambda t: levels[0][int(t / 1.25)])
    by_samples = s.simulate(1.25 * np.arange(17), levels[0][:17], hold=True)
    assert by_function.state[-1] == pytest.approx(by_samples.state[-1], abs=1e-6)


@pytest.mark.parametrize("dt", [1e-3, 1, 1e3])
def test_constants_and_single_control_steps_pass(s, narrow, dt):
    for surrogate in (s, narrow):
        for t, u in (([0, dt], 2.4), ([0, dt], [1.6, 2.4]), (T * dt, 2.4), (T * dt, None)):
            assert np.isfinite(surrogate.simulate(t, u, state=[0.1, 0, 0]).y).all()


def test_leaving_the_region_names_the_band_if_that_is_the_cause():
    resonant = synthetic([-0.01 + 1j])
    resonant.band = (0, 0.3)
    with pytest.warns(InputRangeWarning), pytest.raises(OutOfRangeError, match="band is 0 to 0.3"):
        resonant.simulate(T, 2 + 0.5 * np.sin(T))
    with pytest.raises(OutOfRangeError, match="Use a smaller input"):
        synthetic([-0.01 + 1j]).simulate(T, 2 + 0.5 * np.sin(T))
