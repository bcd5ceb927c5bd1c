"""FMUs as full models, against closed forms and the same equations in Python."""

import gc
import os
import pickle
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import fmpy
import numpy as np
import pytest
from foreign_fmus import QUIRKS, members, write_archive
from numpy.testing import assert_allclose
from synthetic import synthetic
from targets import needs_compiler

import romgen
import surrogates
from romgen import Model, RomgenError, load_model
from romgen._model import centred_on, equations_of, rank_inputs, units_of
from romgen._model.fmu import archive, reader
from romgen._model.model import definition_of
from romgen._support import Unit, Units, parallel_map, working_on

pytestmark = needs_compiler

T = np.linspace(0, 20, 11)
X = np.array([[1.3, 0.6], [0.2, 2.0]])
VALUES = {"pump": 0.5, "feed": 0.0, "valve": 0.4, "tank.area": 2.0}
XML = "modelDescription.xml"


def tanks(x, u, p):
    between = p["valve"] / p["tank.area"] * np.sqrt(x[0])
    return [p["pump"] / p["tank.area"] - between, p["feed"] + between - 0.5 * np.sqrt(x[1])]


def reference(inputs):
    return Model.from_function(tanks, [1, 1], inputs, parameters=VALUES)


def quirk(name):
    return {"quirk": QUIRKS.index(name)}


@pytest.fixture(params=[2, 3])
def version(request):
    return request.param


@pytest.fixture
def plant(version, tmp_path):
    return write_archive(tmp_path / "plant.fmu", members(version))


def edited(tmp_path, version, old, new):
    files = members(version)
    assert old in files[XML]
    return write_archive(tmp_path / "plant.fmu", files | {XML: files[XML].replace(old, new)})


def assert_same_equations(model, expected, u, rtol):
    found = equations_of(model)
    expected = equations_of(expected)
    assert_allclose(found.rhs(X, u), expected.rhs(X, u), rtol=1e-14)
    assert_allclose(found.jacobians(X, u).toarray(), expected.jacobians(X, u).toarray(), rtol=rtol)
    assert_allclose(found.input_jacobian(X, u), expected.input_jacobian(X, u), rtol, atol=rtol)


def test_an_fmu_has_its_own_signals_and_exact_derivatives(plant):
    model = load_model(plant)
    assert (model.name, model.state_names) == ("plant", ["upper", "lower"])
    assert (model.input_names, model.output_names) == (["pump", "feed"], ["outflow"])
    assert model.parameters == VALUES | {"level": 1.0}
    assert_allclose(model.fixed_point, [1.5625, 0.25])
    assert_allclose(model.eigenvalues, [-0.08, -0.5], rtol=1e-12)
    assert definition_of(model).notices == ()
    equations = equations_of(model)
    assert model.derivatives == "exact"
    assert equations.pattern.toarray().tolist() == [[1, 0], [1, 1]]
    u = np.array([[0.7, 0.1], [0.3, 0.2]])
    assert_same_equations(model, reference(["pump", "feed"]), u, rtol=1e-14)
    by_state, by_input = equations.output_jacobians(X[0], u[0])
    assert_allclose(by_state.toarray(), [[0, 0.5 / np.sqrt(0.6)]], rtol=1e-14)
    assert_allclose(by_input, [[0.1, 0]], rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "values", "notice"),
    [
        ({"slopes": False}, {}, "offers no directional derivatives"),
        ({}, quirk("bad_slope"), "directional derivatives fail, or disagree"),
        ({"slopes": False, "dependencies": ["1 7", "2 8"]}, {}, "dependencies disagree"),
    ],
)
def test_derivatives_and_dependencies_are_used_only_if_right(
    version, tmp_path, options, values, notice
):
    path = write_archive(tmp_path / "plant.fmu", members(version, **options))
    model = load_model(path, ["pump"], parameters=values)
    assert_same_equations(model, reference(["pump"]), np.array([0.7]), rtol=1e-9)
    assert notice in model.notices[0]
    assert model.derivatives == "finite differences"


@pytest.mark.parametrize(
    ("name", "values", "restarts"),
    [("valve", {}, False), ("valve", quirk("stale"), True), ("tank.area", {}, True)],
)
def test_a_parameter_can_be_an_input(plant, name, values, restarts):
    model = load_model(plant, [name, "pump"], ["upper", "lower"], values)
    expected = reference([name, "pump"])
    assert any("initialised again" in notice for notice in model.notices) == restarts
    assert_same_equations(model, expected, np.array([[0.7, 0.4], [1.1, 0.6]]), rtol=1e-8)
    u = model.nominal_input * (1 + 0.2 * np.sin(T))[:, None]
    assert_allclose(model.simulate(T, u).y, expected.simulate(T, u).y, rtol=1e-7)


def test_any_real_variable_can_be_an_output(plant):
    model = load_model(plant, ["pump"], ["stored", "tank.h", "pump", "drain", "der(upper)"])
    equations = equations_of(model)
    u = np.array([0.7])
    assert_allclose(equations.output(X[:1], u), [[3.8, 1.3, 0.7, 0.2, 0.35 - 0.2 * np.sqrt(1.3)]])
    by_state, by_input = equations.output_jacobians(X[0], u)
    assert_allclose(by_state.toarray()[:4], [[2, 2], [1, 0], [0, 0], [0, 0]], atol=1e-9)
    assert_allclose(by_input[:, 0], [0, 0, 1, 0, 0.5], atol=1e-9)


def test_values_take_effect_and_stay_with_their_own_model(plant):
    original = load_model(plant)
    changed = load_model(plant, parameters={"level": 3, "tank.h": 2, "tank.area": 1, "feed": 0.1})
    assert changed.initial_state.tolist() == [2, 3]
    assert_allclose(changed.fixed_point, [1.5625, 1.44])
    assert_allclose(original.fixed_point, [1.5625, 0.25])
    original.parameters["valve"] = 0.5
    assert_allclose(original.fixed_point, [1, 0.25])


def test_a_start_value_of_zero_is_a_default(plant):
    ranges = np.array([[1, 2], [0.1, 0.3]])
    assert_allclose(centred_on(load_model(plant), ranges).nominal_input, [0.5, 0.2])


def test_inputs_and_parameters_are_ranked(plant):
    ranking = rank_inputs(load_model(plant, outputs=["upper"]))
    effects = {candidate.name: candidate.effect for candidate in ranking.candidates}
    assert effects == pytest.approx({"pump": 2, "valve": 2, "feed": 0, "tank.area": 0}, abs=1e-6)


def test_the_entries_of_arrays_are_signals(tmp_path):
    path = write_archive(tmp_path / "plant.fmu", members(3, arrays=True))
    model = load_model(path)
    assert (model.state_names, model.input_names) == (["h[1]", "h[2]"], ["q[1]", "q[2]"])
    assert_same_equations(model, reference(["pump", "feed"]), np.array([0.7, 0.1]), rtol=1e-14)
    second = load_model(model, ["q[2]"], ["der(h)[2]"], {"q[1]": 0.8})
    expected = load_model(reference(["feed"]), parameters={"pump": 0.8})
    assert_same_equations(second, expected, np.array([0.1]), rtol=1e-14)
    rates = equations_of(expected).rhs(X, np.array([0.1]))
    assert_allclose(equations_of(second).output(X, np.array([0.1])), rates[:, 1:])


def test_an_error_is_nan_and_the_fmu_recovers(plant):
    model = load_model(plant)
    rates = equations_of(model).rhs(np.array([[-1, 1], [1, 1]]), model.nominal_input)
    assert_allclose(rates, [[np.nan, np.nan], [0.05, -0.3]])


def test_after_a_fatal_error_the_fmu_is_not_called(version, tmp_path):
    model = load_model(
        write_archive(tmp_path / "fatal.fmu", members(version)), None, None, quirk("fatal")
    )
    for x in ([-1, 1], [1, 1]):
        with pytest.raises(RomgenError, match="fatal error"):
            equations_of(model).rhs(np.array([x]), model.nominal_input)


def test_units_follow_the_signals(plant):
    model = load_model(plant, outputs=["outflow", "stored", "upper"])
    model.input_names = ["supply", "feed"]
    flow = Unit("l/min", {"m": 3, "s": -1}, 1e-3 / 60)
    outputs = {"outflow": flow, "stored": Unit("buckets")}
    assert model.units == Units(Unit("min", {"s": 1}, 60), {"supply": flow}, outputs)
    assert Units.from_json(units_of(model)) == model.units == romgen.linearize(model).units


def test_threads_and_models_share_the_one_instance(plant):
    def rates(pair):
        model, u = pair
        return equations_of(model).rhs(np.tile(X, (100, 1)), u)

    names = ["pump", "valve", "tank.area"] * 2
    inputs = np.random.default_rng(0).uniform(0.5, 1, (len(names), 200, 1))
    models = [load_model(plant, [name]) for name in names[:3]] * 2
    with ThreadPoolExecutor(len(names)) as pool:
        found = list(pool.map(rates, zip(models, inputs, strict=True)))
    expected = list(map(rates, zip(map(reference, zip(names)), inputs, strict=True)))
    assert_allclose(found, expected, rtol=1e-12)


def test_a_worker_needs_no_file(tmp_path):
    path = write_archive(tmp_path / "plant.fmu", members(2))
    model = load_model(path, ["valve"], parameters={"pump": 0.8})
    path.unlink()
    with working_on(workers=2):
        states = parallel_map(partial(getattr, model), ["fixed_point"], "")
    assert_allclose(states, [[4, 0.64]])


def test_the_unpacked_folder_goes_with_the_last_model(version, tmp_path, monkeypatch):
    path = write_archive(tmp_path / "brief.fmu", members(version))
    scratch = tmp_path / "scratch ü"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(os, "chdir", None)  # other threads would see it
    model = load_model(path)
    data = pickle.dumps(model)
    assert len(list(scratch.iterdir())) == 1
    del model
    gc.collect()
    with pytest.raises(RomgenError):
        load_model(edited(tmp_path, version, "ModelExchange", "CoSimulation"))
    assert list(scratch.iterdir()) == []
    assert_allclose(pickle.loads(data).fixed_point, [1.5625, 0.25])


def test_goodwin_has_the_same_spectrum(builtin, tmp_path):
    for version in (2, 3):
        model = load_model(write_archive(tmp_path / "goodwin.fmu", members(version, goodwin=True)))
        assert_allclose(model.eigenvalues, builtin("goodwin").eigenvalues, rtol=1e-9)


def test_an_fmu_builds_to_a_surrogate_that_passes(tmp_path):
    path = write_archive(tmp_path / "plant.fmu", members(3))
    model = load_model(path, {"pump": (0.4, 0.6)}, parameters={"upper": 1.5, "lower": 0.25})
    surrogate = romgen.build(model, accuracy=0.003, workers=1)
    u = 0.5 + 0.08 * np.sin(0.1 * T)
    states = reference(["pump"]).simulate(T, u).state
    assert surrogate.expected_error < 0.01
    assert romgen.nrmse(surrogate.simulate(T, u).y[:, 0], np.sqrt(states[:, 1]) + 0.1 * u) < 0.01
    saved = surrogates.load(romgen.export(surrogate, tmp_path / "rom.npz"))
    units = load_model(romgen.export(saved, tmp_path / "rom.fmu", fmi_version=3)).units
    flow = Unit("l/min", {"m": 3, "s": -1}, 1e-3 / 60)
    assert units == Units(Unit("min", {"s": 1}, 60), {"pump": flow}, {"outflow": flow})


def test_an_export_loads_as_the_surrogate(version, tmp_path):
    surrogate = synthetic()
    model = load_model(romgen.export(surrogate, tmp_path / "rom.fmu", fmi_version=version))
    u = 2 + 0.4 * np.sin(T)
    assert model.derivatives == "exact"
    assert_allclose(model.simulate(T, u).y, surrogate.simulate(T, u).y, atol=1e-6)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"parameters": quirk("clock")}, r"depends on time explicitly.*der\(upper\) changed"),
        ({"parameters": quirk("hidden")}, "depends on time explicitly"),
        ({"parameters": quirk("delay")}, "through a delay"),
        ({"parameters": quirk("clock_output")}, "The output outflow depends on time"),
        ({"parameters": quirk("time_event")}, r"by time \(the first at t = 5\).*--ignore-events"),
        ({"parameters": quirk("step_event")}, "events that change its states"),
        ({"parameters": {"tank.area": -1}}, "cannot start.*The area must be positive"),
        ({"parameters": {"quirk": 0.5}}, "Give a whole number"),
        ({"parameters": {"quirk": 2**31}}, "Give a whole number"),
        ({"parameters": {"drain": 1}}, "drain cannot be given a value"),
        ({"parameters": {"upper": 1, "tank.h": 2}}, "are one variable"),
        ({"inputs": ["upper"]}, "upper cannot be an input"),
        ({"inputs": ["quirk"]}, "quirk is of type Int"),
        ({"inputs": ["pmup"]}, "Did you mean pump"),
        ({"outputs": ["quirk"]}, "cannot be an output"),
        ({"outputs": []}, "outputs is empty"),
    ],
)
def test_what_is_not_an_ode_or_not_a_choice_is_refused(plant, choices, message):
    with pytest.raises(RomgenError, match=message):
        load_model(plant, **choices)


def test_time_that_does_no_harm_is_accepted(plant):
    ignored = load_model(plant, parameters=quirk("time_event"), ignore_events=True)
    assert "Events triggered by time are ignored" in ignored.notices[0]
    unread = load_model(plant, outputs=["upper"], parameters=quirk("clock_output"))
    assert_allclose([ignored.fixed_point, unread.fixed_point], [[1.5625, 0.25]] * 2)


@pytest.mark.parametrize(
    ("version", "old", "new", "message"),
    [
        (2, "ModelExchange", "CoSimulation", "Co-Simulation alone.*Export it for Model Exchange"),
        (3, "ModelExchange", "CoSimulation", "Co-Simulation alone"),
        (2, "modelName", 'numberOfEventIndicators="2" modelName', "2 event indicator"),
        (3, "<Output ", '<EventIndicator valueReference="14"/><Output ', "1 event indicator"),
        (3, "<Int32", '<Clock name="tick" valueReference="17"/><Int32', r"clocks \(tick\)"),
        (3, "ContinuousStateDerivative", "InitialUnknown", "no continuous state"),
        (3, '<Alias name="tank.h"/>', '<Dimension start="10000000000"/>', "limit of 2,000,000"),
        (2, 'fmiVersion="2.0"', 'fmiVersion="1.0"', "FMI 1"),
        (2, "</ModelVariables>", "", "description of plant.fmu is damaged"),
        (2, 'derivative="1"', "", "description of plant.fmu is damaged"),
        (2, "?>", '?><!DOCTYPE a [<!ENTITY e "text">]>', "entities"),
        (3, "{plant}", "{other}", "could not be instantiated"),
        (2, 'modelIdentifier="plant"', 'modelIdentifier="../../plant"', "no binary"),
    ],
)
def test_a_description_is_refused(tmp_path, version, old, new, message):
    with pytest.raises(RomgenError, match=message):
        load_model(edited(tmp_path, version, old, new))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"binaries/win64/plant.dll": "", "binaries/win32/plant.dll": ""}, "for win32, win64"),
        ({"sources/plant.c": ""}, "no binaries. It has sources.*fmpy compile plant.fmu"),
        ({f"binaries/{fmpy.platform}/plant{fmpy.sharedLibraryExtension}": "?"}, "cannot be loaded"),
        ({"resources/../../out": ""}, "leads out of the archive"),
        ({"resources\\..\\..\\out": ""}, "leads out of the archive"),
        ({"/resources/out": ""}, "leads out of the archive"),
        ({"resources/C:out": ""}, "leads out of the archive"),
        ({"resources/a": "", "resources/a/b": ""}, "both a file and a folder"),
    ],
)
def test_an_archive_s_contents_are_refused(tmp_path, files, message):
    with pytest.raises(RomgenError, match=message):
        load_model(write_archive(tmp_path / "plant.fmu", {XML: members(2)[XML]} | files))


def test_paths_may_have_backslashes(tmp_path):
    files = {name.replace("/", "\\"): data for name, data in members(3).items()}
    assert load_model(write_archive(tmp_path / "plant.fmu", files)).output_names == ["outflow"]


def test_a_damaged_archive_is_refused(tmp_path):
    path = tmp_path / "damaged.fmu"
    data = write_archive(path, members(2)).read_bytes()
    for damaged in (b"", data[:-30], data[:200] + bytes(50) + data[250:]):
        path.write_bytes(damaged)
        with pytest.raises(RomgenError, match="not a zip archive, or it is damaged"):
            load_model(path)
    with pytest.raises(RomgenError, match="at its top level"):
        load_model(write_archive(path, {f"plant/{XML}": ""}))
    with pytest.raises(RomgenError, match="compression"):
        load_model(write_archive(path, members(2), zipfile.ZIP_BZIP2))


@pytest.mark.parametrize(
    ("module", "limit"),
    [
        (reader, "MAX_BYTES"),
        (archive, "MAX_UNPACKED_BYTES"),
        (archive, "MAX_DESCRIPTION_BYTES"),
        (archive, "MAX_FILES"),
    ],
)
def test_an_oversized_archive_is_refused(tmp_path, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(RomgenError, match="than the limit"):
        load_model(write_archive(tmp_path / "large.fmu", members(2)))
