"""Machine code gives what the loops give, alone and in batches."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from synthetic import FORMS, Form, of_form, stiff_form, synthetic

import surrogates
from surrogates import InputRangeWarning, OutOfRangeError, RomgenError, Surrogate
from surrogates._internal import parts_of, run_dynamics
from surrogates._solver import kernel, stepping
from surrogates._solver.runner import Runner

T = np.linspace(0, 10, 203)


def fresh(name, steps_to_code):
    """A surrogate that has run nothing yet, and makes machine code after this many steps."""
    s = Surrogate(copy.copy(parts_of(of_form(name))))
    parts_of(s).helper(Runner)._steps_to_code = steps_to_code
    return s


def varied_inputs(n_inputs, count=19):
    """Sines, staircases and constants, so that the lanes take different steps."""
    random = np.random.default_rng(0)
    kinds = [
        lambda: np.sin(T[:, None] * random.uniform(0.3, 1.5, n_inputs)),
        lambda: random.uniform(-1, 1, (5, n_inputs))[(T / 2.5).astype(int)],
        lambda: np.ones((len(T), n_inputs)),
    ]
    return np.array([2 + random.uniform(-0.3, 0.3) * kinds[k % 3]() for k in range(count)])


@pytest.mark.parametrize("name", FORMS)
def test_every_way_to_run_gives_the_same_bits(name):
    in_loops = fresh(name, np.inf)
    native = fresh(name, 0)
    inputs = varied_inputs(len(native.input_names))
    for hold in (False, True):
        expected = [in_loops.simulate(T, u, hold=hold) for u in inputs]
        batch = native.simulate_batch(T, inputs, hold=hold, workers=1 + hold)
        assert np.array_equal(batch.state, [response.state for response in expected])
        assert np.array_equal(batch.y, [response.y for response in expected])
        assert np.array_equal(native.simulate(T, inputs[0], hold=hold).y, expected[0].y)
        assert np.array_equal(in_loops.simulate_batch(T, inputs, hold=hold).y, batch.y)
    assert not parts_of(in_loops).helper(Runner)._code
    assert set(parts_of(native).helper(Runner)._code) == {1, kernel.LANES, "outputs"}


def test_rates_that_are_summed_side_by_side_give_the_same_bits():
    def rates(a, b, c, d, e, f, w):
        terms = [1e-3, a, b, c, a * b, c * c, a * w, b**3, w]
        weights = np.random.default_rng(0).uniform(-0.2, 0.2, (3, len(terms)))
        weights[1, 4] = 0
        first = [sum(k * term for k, term in zip(row, terms, strict=True)) for row in weights]
        return [first[0] - a, first[1] - b, first[2] - c, 0 * w, w - e + f, w - e - f]

    s = of_form(Form(rates, lambda a, b, c, d, e, f, w: [a, e], (2,) * 6, 2))
    assert [rows.stop for rows in parts_of(s).dynamics.rates.alike] == [3, 4, 6]
    runner = parts_of(s).helper(Runner)
    inputs = varied_inputs(1, count=3)
    runner._steps_to_code = np.inf
    expected = [s.simulate(T, u).state for u in inputs]
    runner._steps_to_code = 0
    assert np.array_equal([s.simulate(T, u).state for u in inputs], expected)
    assert np.array_equal(s.simulate_batch(T, inputs).state, expected)


def test_a_batch_names_its_first_run_that_fails_and_warns_once():
    s = fresh("line of equilibria", 0)
    inputs = np.full(30, 2.1)
    inputs[[13, 27]] = 2.7, 2.9
    with warnings.catch_warnings(record=True, action="always") as caught:
        with pytest.raises(OutOfRangeError, match="^Run 13: .*left its region") as error:
            s.simulate_batch(T, inputs)
        assert [warning.category for warning in caught] == [InputRangeWarning]
        assert "reaches 2.9" in str(caught[0].message) and caught[0].filename == __file__
        with pytest.raises(OutOfRangeError) as alone:
            s.simulate(T, 2.7)
    assert error.value.time == alone.value.time


def test_one_run_outside_the_band_is_noticed_among_many():
    inputs = varied_inputs(1)
    inputs[11, :, 0] = 2 + 0.2 * np.sin(2 * np.pi * T)
    with pytest.warns(InputRangeWarning, match=r"period (1|1\.0\d|0\.9\d+)\)"):
        synthetic().simulate_batch(T, inputs)


def test_a_batch_may_be_empty_or_have_one_time():
    s = fresh("bends", 0)
    assert s.simulate_batch(T, []).y.shape == (0, len(T), 2)
    assert np.array_equal(s.simulate_batch([0], [2.0] * 9).y, np.tile([10, -1], (9, 1, 1)))


def test_a_surrogate_with_machine_code_can_be_pickled_and_copied():
    s = fresh("bends", 0)
    y = s.simulate(T, 2.2).y
    system = s.to_control()
    for _ in range(600):
        slope = system.dynamics(0, np.full(3, 0.1), np.array([2.1]))
    for other in (pickle.loads(pickle.dumps(s)), copy.deepcopy(s)):
        assert np.array_equal(other.simulate(T, 2.2).y, y)
    assert copy.deepcopy(system).dynamics(0, np.full(3, 0.1), [2.1]) == pytest.approx(slope)


@pytest.mark.parametrize("form", ["bends", stiff_form(1e5)])
def test_runs_with_times_of_their_own_go_side_by_side_as_they_do_alone(form):
    parts = parts_of(of_form(form))
    random = np.random.default_rng(0)
    times = [np.cumsum(random.uniform(0.01, 1, count)) for count in (9, 1, 30, 2, *range(5, 13))]
    pieces = [random.uniform(-0.3, 0.3, (len(t) - 1, 2, 1)) for t in times]
    starts = random.uniform(-0.1, 0.1, (len(times), parts.dynamics.n_states))
    pieces[2][10:] = 50  # this one leaves the region

    def run(which):
        runs = times[which], pieces[which], starts[which]
        return run_dynamics(parts.dynamics, parts.region, *runs, 1e-6, parts.fastest_rate)

    states, exit_times, _ = run(slice(None))
    assert np.flatnonzero(np.isfinite(exit_times)).tolist() == [2]
    for k in range(len(times)):
        alone = run(slice(k, k + 1))
        assert np.array_equal(alone[0][0], states[k])
        assert alone[1][0] == exit_times[k]


def test_read_only_arrays_do_not_compile_the_loops_again():
    parts = copy.deepcopy(parts_of(of_form("bends")))
    arrays = T.copy(), np.zeros((len(T) - 1, 2, 1)), np.zeros(3)
    for array in (*arrays, parts.dynamics.rates.centre, parts.region.normals):
        array.flags.writeable = False
    run_dynamics(parts.dynamics, parts.region, *([array] for array in arrays), 1e-6, 4)
    Surrogate(parts).simulate_batch(arrays[0], varied_inputs(1), state=arrays[2])
    assert [len(loop.signatures) for loop in stepping.compiled()] == [1, 1]


@pytest.mark.parametrize("name", FORMS)
def test_single_calls_follow_the_equations_before_and_after_they_are_compiled(name, monkeypatch):
    monkeypatch.setattr(kernel, "_CALLS_BEFORE_CODE", 5)
    form = FORMS[name]
    s = fresh(name, np.inf)
    random = np.random.default_rng(0)
    for kind in (np.array, list, tuple) * 4:
        state = random.uniform(-0.9, 0.9, s.n_states)
        u = random.uniform(1.5, 2.5, form.n_inputs)
        assert s.derivative(kind(state), kind(u)) == pytest.approx(form.derivative(state, u))
        assert s.output(kind(state), kind(u)) == pytest.approx(form.output(state, u))
    outside = np.full(s.n_states, 3.0)
    with warnings.catch_warnings(action="ignore"):
        assert s.derivative(outside, u) == pytest.approx(s.derivative([outside] * 2, u)[0])


def test_single_calls_still_check_their_arguments_and_see_edits():
    s = fresh("integrator", np.inf)
    state = np.array([0.1, 0.1, 0.1])
    s.derivative(state, 2.4)
    for bad, u in ((state * [1, 1, np.inf], 2), (state, np.nan), (state[:2], 2), (state, "2")):
        with pytest.raises(RomgenError):
            s.derivative(bad, u)
    s.input_range["u1"] = (1.9, 2.1)
    with pytest.warns(InputRangeWarning):
        s.derivative(state, 2.4)
    s.nominal_input[0] = 3
    with pytest.raises(RomgenError, match="cannot be changed"):
        s.derivative(state, 2.0)


@pytest.mark.parametrize("name", ["planar", "pendulum", "goodwin"])
def test_one_value_of_psi_gives_what_many_give(name):
    s = surrogates.load(name)
    high = s.input_range["u"][1]
    t = np.linspace(0, 30 / s.band[1], 12)
    psi = s.plain().simulate(t, lambda time: 0.6 * high * np.sin(np.mean(s.band) * time)).psi
    for method in (s.x, s.i, lambda value: s.rhs(value, high)):
        assert np.array([method(row) for row in psi]) == pytest.approx(method(psi), abs=1e-6)
