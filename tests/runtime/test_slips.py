"""Arguments and edits take effect or are refused, and are never misread."""

import pickle
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import synthetic

import romgen
import surrogates
from surrogates import InputRangeWarning, OutOfRangeError, RomgenError, RomgenWarning, Surrogate
from surrogates._internal import ChebyshevExpansion, ConservationLaws, StateMap, parts_of

pytestmark = pytest.mark.filterwarnings("error::surrogates.RomgenWarning")

T = np.linspace(0, 2, 5)
U = 2 + 0.4 * np.sin(np.outer(T, [1, -2]))
FRAME = pd.DataFrame({"u2": U[:, 1], "u1": U[:, 0]}, index=T)
STATE = [0.3, -0.2, 0.1]
NAMED_STATE = pd.Series({"z1": 0.1, "q1": 0.3, "q2": -0.2})


@pytest.fixture
def s():
    return synthetic(n_inputs=2)


def test_every_method_matches_labels_by_name(s):
    y = s.simulate(T, U, state=STATE).y
    assert (s.simulate(T, FRAME, state=NAMED_STATE).y == y).all()
    assert (
        s.simulate(T, lambda t: {"u2": 2.1, "u1": 1.8}).y == s.simulate(T, lambda t: [1.8, 2.1]).y
    ).all()
    assert (s.rhs(0.1j, FRAME) == s.rhs(0.1j, U)).all()
    expected = s.linearize(STATE, U[1]).A
    assert (expected == s.linearize(NAMED_STATE, FRAME.iloc[1]).A).all()
    assert (expected == s.to_control().linearize(NAMED_STATE, FRAME.iloc[1]).A).all()


def test_a_labelled_batch_has_its_runs_first(s):
    cube = xr.DataArray([FRAME, FRAME], dims=["run", "t", "u"], coords={"u": ["u2", "u1"], "t": T})
    y = s.simulate_batch(T, [U, U]).y
    for inputs in ([FRAME, FRAME], cube, cube.transpose("u", ...), cube.to_dataset("u")):
        assert (s.simulate_batch(T, inputs, workers=-1).y == y).all()
    assert (s.simulate_batch(T, FRAME).y == s.simulate_batch(T, U).y).all()


def test_a_full_state_is_matched_by_name():
    swapped = surrogates.load("planar").select(["x2", "x1"])
    assert (swapped.reduce({"x2": 0.1, "x1": 0.5}) == swapped.reduce([0.5, 0.1])).all()


def test_in_format_1_a_full_state_is_matched_by_name_where_the_outputs_are_the_states():
    planar = surrogates.load(Path(__file__).parents[1] / "formats" / "surrogate-1.npz")
    start = pd.Series({"x2": 0.1, "x1": 0.5})
    assert (planar.simulate(T, start=start).y == planar.simulate(T, start=[0.5, 0.1]).y).all()
    with pytest.warns(RomgenWarning, match="by position"):
        planar.select(["x2", "x1"]).reduce(start)


def test_another_time_index_is_not_ignored_silently(s):
    uneven = pd.to_timedelta([0, 1, 2, 3, 9], "s")
    for u in (FRAME.set_axis(2 * T), FRAME.set_axis(uneven), FRAME.set_axis(T + 1).to_xarray()):
        with pytest.warns(RomgenWarning, match="time index"):
            s.simulate(T, u)
    even = FRAME.set_axis(pd.to_timedelta(T, "h"))
    assert (s.simulate(T, even).y == s.simulate(T, U).y).all()


def test_hold_applies_to_a_function(s):
    held = s.simulate(T, lambda t: 2 + 0.4 * np.sin([t, -2 * t]), hold=True)
    assert held.y == pytest.approx(s.simulate(T, U, hold=True).y, abs=1e-14)


CALLS = {
    "t": lambda s, v: s.simulate(v),
    "u": lambda s, v: s.simulate(T, v),
    "u(t)": lambda s, v: s.simulate(T, lambda t: v),
    "start": lambda s, v: s.simulate(T, start=v),
    "state": lambda s, v: s.simulate(T, state=v),
    "hold": lambda s, v: s.simulate(T, hold=v),
    "tolerance": lambda s, v: s.simulate(T, tolerance=v),
    "inputs": lambda s, v: s.simulate_batch(T, v),
    "workers": lambda s, v: s.simulate_batch(T, [None], workers=v),
    "extrapolate": lambda s, v: s.simulate(T, extrapolate=v),
    "derivative state": lambda s, v: s.derivative(v),
    "output u": lambda s, v: s.output(STATE, v),
    "step dt": lambda s, v: s.step(STATE, None, v),
    "casadi_step dt": lambda s, v: s.casadi_step(v),
    "casadi_step tolerance": lambda s, v: s.casadi_step(1, tolerance=v),
    "reduce": lambda s, v: s.reduce(v),
    "x": lambda s, v: s.x(v),
    "i": lambda s, v: s.i(v),
    "rhs psi": lambda s, v: s.rhs(v, [2, 2]),
    "rhs u": lambda s, v: s.rhs(0, v),
    "select": lambda s, v: s.select(v),
    "rate": lambda s, v: s.without_feedthrough(v),
    "full_state": lambda s, v: s.to_control(full_state=v),
    "linearize state": lambda s, v: s.linearize(v),
    "linearize u": lambda s, v: s.linearize(u=v),
    "control x0": lambda s, v: s.to_control().linearize(v, 2),
    "load": lambda s, v: surrogates.load(v),
}
SLIPS = ["0.1", object(), {"k": 1}, [[1], [1, 2]], np.nan, np.timedelta64(1, "s")]
SLIPS += [np.ma.array(np.zeros(n), mask=np.arange(n) == 0) for n in (1, 2, 3)]


@pytest.mark.parametrize("argument", CALLS)
def test_a_slip_in_any_argument_is_a_romgen_error(s, argument):
    for value in SLIPS:
        with pytest.raises(RomgenError):
            CALLS[argument](s, value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.simulate(T, lambda t, x: 2), "time alone"),
        (lambda s: s.simulate([0, 1e15], lambda t: [2, 2]), "unit of time"),
        (lambda s: s.simulate_batch(T, pd.DataFrame(U)), "one u for each run"),
        (lambda s: s.simulate_batch(T, [None], workers=-2), "-1 for all cores"),
        (lambda s: s.rhs(np.zeros(3), U), "one for each point"),
        (lambda s: s.to_control(name=3), "string"),
        (lambda s: s.to_control().linearize(0, 2, params={"k": 1}), "no parameters"),
        (lambda s: s.to_control().linearize(0, 2, dt=0.1), "continuous"),
        (lambda s: s.to_control().linearize(0, 2, colour="red"), "colour"),
        (lambda s: Surrogate("goodwin"), "surrogates.load"),
    ],
)
def test_refusals_name_the_remedy(s, call, message):
    with pytest.raises(RomgenError, match=message):
        call(s)


def test_the_defaults_of_control_do_not_leak_in(s, monkeypatch):
    monkeypatch.setitem(control.config.defaults, "control.default_dt", 2.0)
    monkeypatch.setitem(control.config.defaults, "statesp.remove_useless_states", True)
    system = s.to_control()
    for made in (system, system.copy(), s.linearize(), control.linearize(system, 0, 2)):
        assert (made.dt, made.nstates) == (0, 3)


def test_a_surrogate_its_response_and_its_control_system_can_be_pickled(s):
    response = s.simulate(T, U)
    system = s.to_control(name="plant")
    s2, response2, system2 = pickle.loads(pickle.dumps((s, response, system)))
    assert (s2.simulate(T, U).y == response.y).all() and (response2.psi == response.psi).all()
    assert system2.name == "plant"
    assert (system2.dynamics(0, STATE, U[1]) == system.dynamics(0, STATE, U[1])).all()
    assert (system2.linearize(STATE, U[1]).A == s.linearize(STATE, U[1]).A).all()


def test_edits_reach_every_method_and_the_file(s, tmp_path):
    y = s.simulate(T, U).y
    response = s.i(0.2j)
    s.name = "oven"
    s.input_names[0] = "heat"
    s.output_names = ("left", "right")
    s.notices.append("Checked.")
    s.band = [0, 1]
    s.input_range = {"heat": (1.9, 2.45), "u2": (0, 3)}
    loaded = surrogates.load(romgen.export(s, tmp_path / "oven.npz"))
    for edited in (s, loaded, s.select(["left", "right"])):
        assert (edited.name, edited.band) == ("oven", (0, 1))
        assert edited.to_control().input_labels == ["heat", "u2"]
        assert edited.notices[0] == "Checked." and "'u2' was widened" in edited.notices[1]
        assert edited.simulate(T, U).y == pytest.approx(y, abs=1e-12)
        assert edited.i(0.2j) == pytest.approx(response, abs=1e-12)
        with pytest.warns(InputRangeWarning, match="'heat' reaches 1.8"):
            edited.simulate(T, [1.8, 2.8])


def test_renaming_an_input_renames_its_range(s):
    s.input_names = ["heat", "cool"]
    s.state_names[0] = "angle"
    assert s.plain().linearize().state_labels == ["angle", "q2"]
    assert list(s.input_range) == ["heat", "cool"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda s: s.nominal_input.fill(2.2), "give that as `u`"),
        (lambda s: s.eigenvalues.fill(-1), "cannot be changed"),
        (lambda s: setattr(s, "n_states", 2), "cannot be changed"),
        (lambda s: s.output_names.reverse(), "wrong signals"),
        (lambda s: s.output_names.pop(), "select"),
        (lambda s: s.input_range.update(u3=(0, 1)), "for each of 'u1', 'u2'"),
        (lambda s: s.input_range.update(u1=(3, 1)), "low, high"),
        (lambda s: setattr(s, "band", np.ones(3)), "low, high"),
    ],
)
def test_an_edit_that_cannot_take_effect_is_refused_and_undone(s, edit, message):
    y = s.simulate(T, U).y
    edit(s)
    with pytest.raises(RomgenError, match=message):
        s.simulate(T, U)
    assert (s.simulate(T, U).y == y).all()


def exchange(**records):
    """A surrogate whose two full states keep a sum of one."""
    parts = parts_of(synthetic([-1.0]))
    centre = parts.dynamics.rates.centre
    manifold = ChebyshevExpansion(centre, 1, np.array([[0, 0.1], [0, -0.1]]))
    projection = ChebyshevExpansion(centre, 0, np.array([[5.0], [-5.0]]))
    state_map = StateMap(np.array([0.25, 0.75]), np.full(2, 0.1), manifold, projection, **records)
    return Surrogate(replace(parts, state_map=state_map))


def test_a_start_with_another_total_is_refused(tmp_path):
    laws = ConservationLaws(np.array([0, 0]), np.array([0, 1]), np.ones(2))
    built = exchange(laws=laws, state_names=("free", "bound"))
    s = surrogates.load(romgen.export(built, tmp_path / "exchange.npz"))
    assert s.reduce({"bound": 0.7, "free": 0.3}) == pytest.approx([0.5, 0])
    with pytest.raises(OutOfRangeError, match="'free', 'bound'. It is 1.2 .* built for 1\\."):
        s.simulate(T, start=[0.3, 0.9])


def test_without_a_record_of_the_laws_such_a_start_gets_a_warning():
    assert exchange().reduce([0.3, 0.7]) == pytest.approx([0.5, 0])
    with pytest.warns(RomgenWarning, match=r"'x\[0\]', 'x\[1\]'.*conserves"):
        exchange().reduce([0.3, 0.75])
    no_laws = ConservationLaws(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    assert exchange(laws=no_laws).reduce([0.3, 0.75]) == pytest.approx([0.25, 0])
