"""Surrogates with no manifold, with integrators, and with lags that the state map fills."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic import FORMS, Form, expansion, of_form

import romgen
import surrogates
from surrogates import OutOfRangeError, RomgenError, RomgenWarning, Surrogate
from surrogates._internal import Accuracy, parts_of

pytestmark = pytest.mark.filterwarnings("error::surrogates.RomgenWarning")

T = np.linspace(0, 10, 41)
U = 2 + 0.4 * np.sin(T)


def changed(name, **fields):
    return Surrogate(replace(parts_of(of_form(name)), **fields))


@pytest.mark.parametrize(
    "call", [Surrogate.plain, lambda s: s.x(0), lambda s: s.i(0), lambda s: s.rhs(0, 2)]
)
def test_dimension_0_explains_what_it_lacks(call):
    with pytest.raises(RomgenError, match="dimension 0: it has no manifold"):
        call(of_form("no manifold"))


def test_dimension_0_has_lags_alone():
    s = of_form("no manifold")
    assert (s.dimension, s.state_names, s.eigenvalues.size) == (0, ["z1", "z2", "z3"], 0)
    assert s.simulate(T, U).psi.shape == (len(T), 0)
    assert s.reduce([1.2, 0.7, 1.1, 1]) == pytest.approx([0.2, -0.3, 0.1])
    state_map = replace(parts_of(s).state_map, lags=None)
    with pytest.raises(RomgenError, match="no map from the full state"):
        changed("no manifold", state_map=state_map).reduce([1.2, 0.7, 1.1, 1])


def test_a_line_of_equilibria_keeps_its_psi():
    s = of_form("line of equilibria")
    assert s.simulate([0, 1e4], state=[0.6, 0.3]).psi[:, 0] == pytest.approx([0.6, 0.6])
    assert s.x([0.6]) == pytest.approx([10.6 - 0.3 * 0.6**3, -1])
    assert s.rhs([0.6], 2.5) == pytest.approx([0.1 * (1 - 0.3 * 0.36)])


def test_a_region_may_have_no_face():
    s = of_form("no face")
    assert [array.shape for array in s.region()] == [(0, 2), (0,)]
    assert s.casadi_region()([5, 5]).shape == (0, 1)
    assert s.simulate([0, 1e3], 2.5).state[-1] == pytest.approx([120, 12_000])


def test_the_region_bounds_the_lags():
    s = of_form("lags that see the state")
    with pytest.raises(OutOfRangeError, match="starts outside"):
        s.simulate(T, state=[0, 1.6, 0])
    with pytest.warns(RomgenWarning, match="outside its region"):
        assert s.output([0, 3, 0]) == pytest.approx(s.output([0, 1.529999999, 0]))


def test_reduce_fills_the_lags_and_says_what_it_drops():
    s = of_form("lags that see the state")
    x = 1 + np.array([[0.5, 0.25, 0.3, -0.2, 0], [-0.4, 0.2, 0, 1.0, 0.1]])
    assert s.reduce(x) == pytest.approx(np.array([[0.5, 0.3, -0.2], [-0.4, 0, 1.0]]))
    assert s.plain().reduce(x) == pytest.approx(np.array([[0.5], [-0.4]]))
    assert s.without_feedthrough().reduce(x[0]) == pytest.approx([0.5, 0.3, -0.2, 0, 0])
    with pytest.warns(RomgenWarning, match=r"unlike any .* 'x\[4\]'"):
        s.reduce([1, 1, 1, 1, 1.9])
    with pytest.raises(OutOfRangeError):
        s.reduce([1, 1, 3, 1, 1])


def test_psi_off_the_manifold_takes_the_lags_into_account():
    plain = parts_of(of_form("integrator")).plain
    shift = expansion(lambda q: np.hstack([0.2 + q, 0 * q]), plain.dynamics.rates.centre, 1)
    isostables = replace(plain.isostables, shift=shift)
    s = changed("integrator", plain=replace(plain, isostables=isostables))
    expected = pytest.approx(0.5 + 0.7 * 0.1)
    assert s.simulate([0], state=[0.5, 0.1, 3]).psi.item() == expected
    assert s.select("a").simulate([0], state=[0.5, 0.1]).psi.item() == expected
    assert s.plain().simulate([0], state=[0.5]).psi.item() == pytest.approx(0.5)


def test_each_output_keeps_its_own_error():
    s = of_form("stiff")
    assert s.output_errors == {"a": 0.001, "b": 0.0004}
    assert list(s.select(["b", "a"]).output_errors.items()) == [("b", 0.0004), ("a", 0.001)]
    assert (s.select("b").expected_error, s.select("b").plain().expected_error) == (0.0004, 0.05)
    record = replace(parts_of(s).record, constant_outputs=np.array([1, 0]))
    still = changed("stiff", record=record, accuracy=Accuracy(0.01, np.array([0, 0.01])))
    assert still.output_errors == still.select(["b", "a"]).output_errors == {"b": 0.01}


def test_select_drops_the_integrators_that_no_output_needs(tmp_path):
    s = of_form("integrator")
    s.state_names = ["slow", "fast", "total"]
    y = s.simulate(T, U, tolerance=1e-8).y
    assert s.select("b").state_names == s.state_names
    kept = s.without_feedthrough().select("a")
    assert kept.state_names == ["slow", "fast", "z2"]
    for variant in (kept, surrogates.load(romgen.export(kept, tmp_path / "a.npz"))):
        assert variant.simulate(T, U, tolerance=1e-8).y == pytest.approx(y[:, :1], abs=1e-7)
        assert variant.reduce([1.5, 1.25, 1.1, 9, 1]) == pytest.approx([0.5, 0.1, 0])


def test_an_integrator_stays_if_a_kept_one_depends_on_it_and_goes_with_its_limits():
    s = of_form(replace(FORMS["no face"], bounds=(5, 1)))
    assert (s.select("a").n_states, s.select("b").n_states) == (1, 2)
    assert s.select("a").simulate([0, 20], 2.5).y[-1] == pytest.approx([12.4])
    with pytest.raises(OutOfRangeError):
        s.simulate([0, 20], 2.5)


@pytest.mark.parametrize("name", FORMS)
def test_variants_and_files_keep_the_response_and_the_units(name, tmp_path):
    s = changed(name, units='{"time": null}')
    u = np.tile(U, (len(s.input_names), 1)).T
    y = s.simulate(T, u, tolerance=1e-8).y
    filtered = s.without_feedthrough(1e7)
    assert not filtered.linearize().D.any()
    widened = s.select(["a", "b"])
    widened.input_range["u1"] = (1, 2.7)
    for variant in (s, filtered, widened):
        loaded = surrogates.load(romgen.export(variant, tmp_path / "s.npz"))
        assert loaded.simulate(T, u, tolerance=1e-8).y == pytest.approx(y, abs=1e-6)
        assert parts_of(loaded).units == '{"time": null}'


def test_extrapolation_warns_and_goes_on_but_a_runaway_is_refused():
    form = FORMS["line of equilibria"]
    with pytest.warns(RomgenWarning, match="t = 11.*extrapolation"):
        state = of_form(form).simulate([0, 20], 2.5, extrapolate=True).state
    assert state == pytest.approx(form.by_scipy([0, 20], lambda t: 2.5), abs=1e-7)
    for bound in (1, np.inf):
        # z = tan t
        blowing_up = of_form(Form(lambda z, w: [w + z * z], lambda z, w: [z, w], (bound,), 2))
        with pytest.raises(OutOfRangeError) as caught:
            blowing_up.simulate([0, 2], 2.5, extrapolate=True)
        assert caught.value.time == pytest.approx(np.pi / 2, abs=2e-3)


def test_a_bend_in_an_input_is_saved_and_survives_an_edit_to_the_range(tmp_path):
    parts = parts_of(of_form("bends"))
    powers = parts.dynamics.rates.powers.copy()
    powers[(powers == (0, 0, -6, 1)).all(axis=1), 3] = -3
    dynamics = replace(parts.dynamics, rates=replace(parts.dynamics.rates, powers=powers))
    s = Surrogate(replace(parts, dynamics=dynamics))
    y = s.simulate(T, U).y
    assert not np.allclose(y, of_form("bends").simulate(T, U).y)
    loaded = surrogates.load(romgen.export(s, tmp_path / "s.npz"))
    loaded.input_range["u1"] = (1, 2.7)
    edited = surrogates.load(romgen.export(loaded, tmp_path / "edited.npz"))
    assert edited.input_range["u1"] == (1, 2.7)
    assert np.array_equal(edited.simulate(T, U).y, y)
