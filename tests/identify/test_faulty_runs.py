"""Each fault of a record gets a message with its cause and its remedy."""

import numpy as np
import pytest

import romgen

T = np.arange(200.0)
U = np.sin(0.3 * T)
Y = np.cos(0.3 * T)
RUN = (T, U, Y)
WITH_NAN = np.where(T == 17, np.nan, Y)
WIDE = np.column_stack([Y, U])


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        ([], {}, "runs are empty. Give a list"),
        (RUN, {}, r"Run 0 is not \(t, u, y\).* A single run is \["),
        ([(T[:30], U[:30], Y[:30])], {}, "too few samples: 30. Record at least"),
        ([RUN, (T[:3], U[:3], Y[:3])], {}, "In run 1, there are too few samples"),
        ([(T, 0 * U + 2, Y)], {}, "input 'u' never moves.* Record a run in which it varies"),
        ([(T, np.c_[U, 2 * U + 1], Y)], {}, "'u2' always moves in step with the others"),
        ([(T, U, 0 * Y)], {}, "output 'y' never moves.* Check its sensor"),
        ([RUN, (T, U, WITH_NAN)], {}, "In run 1, y is NaN.* t = 17. .* Split the run"),
        ([(T, np.ma.array(U, mask=T == 5), Y)], {}, "u is NaN, infinite or masked at sample 5"),
        ([(T + 40 * (T > 99), U, Y)], {}, "gap from t = 99 to 140.* Split the run"),
        ([(T[::-1], U, Y)], {}, "In run 0, t must increase"),
        ([RUN, (T, U, WIDE)], {}, "number of outputs: run 0 has 1, and run 1 has 2"),
        ([(T, U, WIDE.T)], {}, r"shape \(2, 200\).* one row for each time"),
        ([RUN], {"outputs": ["a", "b"]}, r"y has 1 column\(s\)"),
        ([(T, None, Y * 0.98**T)], {}, "Give `dimension`"),
        ([(T, None, Y)], {"dimension": 2}, "do not decay.* oscillates by itself, or drifts"),
        ([(T, None, T / 50)], {"dimension": 1}, "do not decay"),
        ([RUN], {"nominal": 3}, "nominal value of 'u' is 3, but the runs cover only"),
        ([RUN], {"forced_point": (1, 1, 1)}, "Leave forced_point out"),
        ([RUN], {"forced_point": (1, -1)}, "three positive numbers"),
        ([RUN], {"dimension": 2, "max_states": 1}, "Change one of them"),
        ([RUN], {"hold": "no"}, "True or False"),
    ],
)
def test_a_refusal(runs, options, message):
    with pytest.raises(romgen.RomgenError, match=message):
        romgen.identify(runs, **options)


def test_a_forced_system_that_oscillates_by_itself_is_refused(measured, sines):
    t = 0.3 * np.arange(250)
    u = 0.3 * sines(t, 0.3, 2)
    y = measured(lambda x, u: [x[1], u + 0.5 * (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], t, u)[:, 0]
    with pytest.raises(romgen.RomgenError, match="oscillate by itself"):
        romgen.identify([(t, u, y)], max_states=2)


def notices_of(runs, **options):
    with pytest.warns(romgen.RomgenWarning):
        return " ".join(romgen.identify(runs, **options).notices)


@pytest.mark.parametrize("max_states", [1, 2], ids=["in the residuals", "as a slow mode"])
def test_a_drift_is_named(measured, sines, max_states):
    t = 0.3 * np.arange(300)
    u = sines(t, 0.3, 2)
    y = measured(lambda x, u: u - x, [0], t, u)[:, 0] + t / 200
    assert "drift" in notices_of([(t, u, y)], max_states=max_states)


def test_a_state_that_the_data_do_not_show_is_named(sines):
    u = sines(T, 0.05, 0.5)
    y = u + np.random.default_rng(0).normal(scale=0.005, size=len(u))
    assert "do not fix the eigenvalue" in notices_of([(T, u, y)], max_states=1)


def test_an_input_that_differs_only_from_run_to_run_is_named():
    t = np.linspace(0, 5, 40)
    runs = [(t, 0 * t + level, level * (1 - np.exp(-t))) for level in (1, 2, -1)]
    assert "include some samples from before the step" in notices_of(runs, max_states=1)
