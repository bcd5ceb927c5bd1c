import functools
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from synthetic import synthetic

import surrogates
from surrogates import InputRangeWarning, OutOfRangeError, RomgenError
from surrogates._solver import stepping

TOY = synthetic()
T = np.linspace(0, 20, 81)
tightly = functools.partial(TOY.simulate, tolerance=1e-8)


def wave(t):
    return 2 + 0.5 * np.sin(1.3 * t)


def by_scipy(u, t):
    """The toy's equations, written out."""

    def rhs(time, state):
        (a, b, z) = state
        w = (u(time) - 2) / 0.5
        push = 0.06 * (1 + 0.3 * a) * w
        extra = 0.05 * a * z + 0.02 * w * z
        return [-0.2 * a - b + push + extra, a - 0.2 * b + np.cos(1) * push + extra, 3 * (w - z)]

    return solve_ivp(rhs, t[[0, -1]], [0, 0, 0], "DOP853", t, rtol=1e-12, atol=1e-14).y.T


def test_the_error_falls_with_the_tolerance():
    t = T[::20]
    exact = by_scipy(wave, T[::20])
    for tolerance in (1e-5, 1e-8, 1e-11):
        state = TOY.simulate(t, wave, tolerance=tolerance).state
        assert np.abs(state - exact).max() < 30 * tolerance


def test_samples_are_joined_linearly_or_held():
    t = T[:13]
    u = wave(T[:13])
    joined = by_scipy(lambda time: np.interp(time, t, u), t)
    held = by_scipy(lambda time: u[min(int(time / t[1]), 11)], t)
    np.testing.assert_allclose(tightly(t, u).state, joined, atol=1e-8)
    np.testing.assert_allclose(tightly(t, u, hold=True).state, held, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Much of the input lies outside the band")
def test_a_function_with_jumps_matches_held_samples():
    t = np.array([0, 1, 2.7, 2.9, 4, 9])
    held = tightly(t, [2.4, 2.4, 1.5, 2.2, 2.2, 2.2], hold=True).y[[0, 4, 5]]
    called = tightly(t[[0, 4, 5]], lambda s: 2.4 if s < 2.7 else 1.5 if s < 2.9 else 2.2).y
    np.testing.assert_allclose(called, held, atol=1e-7)


def test_a_short_pulse_is_not_stepped_over():
    response = TOY.simulate([0, 50, 50 + 1e-6, 51], [2, 2.5, 2, 2], hold=True)
    assert response.state[-1, 2] == pytest.approx(3e-6 * np.exp(-3), rel=1e-4)


def test_without_numba_the_result_is_the_same(monkeypatch):
    compiled = TOY.simulate(T, wave(T)).y
    monkeypatch.setattr(stepping, "compiled", lambda: None)
    np.testing.assert_allclose(TOY.simulate(T, wave(T)).y, compiled, atol=1e-12)


def test_a_batch_is_its_runs():
    inputs = [wave, wave(T), 2.3, None]
    batch = TOY.simulate_batch(T, inputs)
    assert batch.psi.shape == (4, len(T), 1)
    assert (batch.y == [TOY.simulate(T, u).y for u in inputs]).all()


def test_a_run_can_be_continued():
    whole = tightly(T, wave)
    np.testing.assert_allclose(
        tightly(T[40:], wave, state=whole.state[40]).y, whole.y[40:], atol=1e-7
    )


def test_shapes():
    psi = np.full((4, 3, 1), 0.1 + 0.2j)
    assert TOY.x(psi).shape == (4, 3, 2) and TOY.i(psi).shape == (4, 3, 1, 1)
    assert TOY.rhs(psi, 2.1).shape == TOY.rhs(psi, np.full((4, 3, 1), 2.1)).shape == (4, 3, 1)
    assert TOY.x(np.zeros((0, 1))).shape == (0, 2)
    assert TOY.rhs(psi, 2.0) == pytest.approx((-0.2 + 1j) * psi)


def test_leaving_the_range_warns_and_leaving_the_region_raises():
    with pytest.warns(InputRangeWarning, match="2.6"):
        TOY.simulate(T, 2.6)
    with pytest.warns(InputRangeWarning), pytest.raises(OutOfRangeError, match="t = ") as caught:
        TOY.simulate(T, np.where(T > 10, 40, 2))
    assert 10 < caught.value.time < 11
    for call in (TOY.x, TOY.i, lambda psi: TOY.reduce([psi[0], 0, 0])):
        with pytest.raises(OutOfRangeError):
            call([30.0])


@settings(max_examples=60)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=5, max_size=5),
    st.booleans(),
)
def test_no_input_gives_nan(u, hold):
    with warnings.catch_warnings(action="ignore"):
        try:
            assert np.isfinite(surrogates.load("goodwin").simulate(T[::20], u, hold=hold).y).all()
        except OutOfRangeError as error:
            assert 0 <= error.time <= 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": [0, 2, 1]}, "must increase"),
        ({"t": []}, "vector of times"),
        ({"u": np.zeros(7)}, "shape"),
        ({"u": np.nan}, "NaN"),
        ({"u": 1j}, "real numbers"),
        ({"u": lambda t: np.nan if t > 3 else 2}, r"u\(3.* holds NaN"),
        ({"u": lambda t: [2, 2]}, "2 values for 1 input"),
        ({"start": [1, 1]}, "shape"),
        ({"start": [1, 1, 1], "state": [0, 0, 0]}, "one of them"),
        ({"state": [5, 0, 0]}, "left its region at t = 0"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(RomgenError, match=message):
        TOY.simulate(**{"t": T} | arguments)


def test_the_runtime_needs_numpy_alone():
    code = (
        "import sys; before = set(sys.modules); import surrogates; surrogates.load('goodwin')\n"
        "new = {name.split('.')[0] for name in set(sys.modules) - before}\n"
        "print(*new - sys.stdlib_module_names)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert set(loaded.stdout.split()) == {"numpy", "surrogates"}
