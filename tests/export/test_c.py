import functools
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from synthetic import FORMS, Form, of_form, stiff_form, synthetic
from targets import STRICT, c_program, import_file, needs_compiler

import romgen
from surrogates._internal import Accuracy, Dynamics, Polynomial, Region, graded_powers, parts_of

pytestmark = needs_compiler

EXTRAPOLATED = 1
OUT_OF_RANGE = 2
INVALID = 4
SANITIZERS = "-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    return c_program(synthetic(), tmp_path_factory.mktemp("c"), *SANITIZERS)


def test_rest_is_exact(sanitized):
    status, _, x, y, dxdt = sanitized([0, 100], [2, 2])
    assert not (status.any() or x.any() or dxdt.any()) and y.tolist() == [[10, -1]] * 2


@pytest.mark.parametrize("u", [30, -1e6, 1e300])
def test_leaving_the_region_sets_the_flag_for_good(sanitized, u):
    status, flag, *values = sanitized([1, 0.01, 20, 200], [2.4, 2.6, u, 2])
    assert status.tolist() == [0, EXTRAPOLATED, EXTRAPOLATED + OUT_OF_RANGE, OUT_OF_RANGE]
    assert flag.tolist() == [0, 0, 1, 1]
    assert np.isfinite(np.hstack(values)).all() and np.abs(values[0][-1]).max() < 1e-9


@pytest.mark.parametrize("ramp", [False, True])
@pytest.mark.parametrize(
    ("dt", "u"), [(1, np.nan), (1, np.inf), (np.nan, 2), (-1, 2), (np.inf, 2), (1e300, 2)]
)
def test_an_invalid_step_is_flagged_and_changes_nothing(sanitized, dt, u, ramp):
    status, flag, x, y, dxdt = sanitized([1, dt], [2.4, u], ramp)
    assert (status[1], flag[1]) == (INVALID + OUT_OF_RANGE, 1)
    assert x[0].tolist() == x[1].tolist() and np.isfinite(np.hstack([y, dxdt])).all()


def test_the_step_is_of_fifth_order(tmp_path):
    s = synthetic()
    run = c_program(s, tmp_path, "-DROM_MAX_SUBSTEP=10")
    exact = s.simulate([0, 4], [2, 2.5], tolerance=1e-14).state[-1]

    def error(n):
        x = run(np.full(n, 4 / n), np.linspace(2, 2.5, n + 1)[1:], ramp=True)[2]
        return np.abs(x[-1] - exact).max()

    assert np.log2(error(64) / error(128)) == pytest.approx(5, abs=0.4)


def test_a_lightly_damped_mode_keeps_its_phase(tmp_path):
    s = synthetic([-0.003 + 3j]).plain()
    t = np.linspace(0, 1000, 201)
    y = c_program(s, tmp_path, "-O2")(np.diff(t, prepend=0), np.full(201, 2.1))[3]
    expected = s.simulate(t, 2.1, tolerance=1e-13).y
    assert np.abs(y - expected).max() < 1e-6 * np.ptp(expected, axis=0).min()


def test_a_lightly_damped_pair_of_lags_keeps_its_phase(tmp_path):
    ringing = Form(
        lambda y, z, w: [3 * z - 0.003 * y, w - 3 * y - 0.003 * z],
        lambda y, z, w: [y, z],
        (1, 1),
        3,
    )
    t = np.linspace(0, 1000, 201)
    x = c_program(of_form(ringing), tmp_path, "-O2")(np.diff(t, prepend=0), np.full(201, 2.1))[2]
    pole = -0.003 - 3j
    expected = 0.2j * np.expm1(pole * t) / pole
    assert np.abs(x[:, 0] + 1j * x[:, 1] - expected).max() < 1e-6 * np.ptp(expected.real)


@pytest.mark.parametrize("name", ["integrator", "line of equilibria", "no face"])
def test_an_integrator_does_not_drift_over_a_long_run(tmp_path, name):
    s = of_form(name)
    t = np.arange(1001) * 1.5
    u = 2 + 0.5 * (-1) ** np.arange(len(t))
    expected = s.simulate(t, u, hold=True, tolerance=1e-13).y[1:]
    status, _, _, y, _ = c_program(s, tmp_path, *SANITIZERS)(np.diff(t), u[:-1])
    assert not status.any() and (np.abs(y - expected) < 1e-6 * np.ptp(expected, axis=0)).all()


@pytest.mark.parametrize("rate", [2e3, 1e10])
def test_a_stiff_model_follows_scipy_through_jumps_and_ramps_and_stops_at_its_edge(tmp_path, rate):
    # Explicit substeps would take hours at the higher rate.
    form = stiff_form(rate)
    run = c_program(of_form(form), tmp_path, *SANITIZERS, "-Wshadow", "-Wconversion")
    u = [2.4, 1.6, 2.2]
    for ramp in (False, True):
        status, _, x, _, _ = run([0.5, 3, 0.01], u, ramp)
        expected = np.zeros(3)
        for dt, before, after, found in zip([0.5, 3, 0.01], [2, *u], u, x, strict=False):
            ends = [before if ramp else after, after]
            signal = functools.partial(np.interp, xp=[0, dt], fp=ends)
            expected = form.by_scipy([0, dt], signal, expected)[-1]
            assert found == pytest.approx(expected, abs=2e-7)
        assert not status.any()
    status, flag, x, _, _ = run([100, 1e300, 1], [3.5, 2, 1e300])
    assert status.tolist() == [3, INVALID + OUT_OF_RANGE, 3] and flag.all()
    assert 0.99 < x[0, 0] <= 1 and np.abs(x).max() <= 2


def test_a_stiff_model_that_rings_keeps_its_phase(tmp_path):
    form = Form(
        lambda y, z, v, w: [3 * z - 0.003 * y, v - 3 * y - 0.003 * z, 1e9 * (w - v)],
        lambda y, z, v, w: [y, z],
        (1, 1, 2),
        1e9,
    )
    t = np.linspace(0, 300, 61)
    x = c_program(of_form(form), tmp_path, "-O2")(np.diff(t, prepend=0), np.full(61, 2.1))[2]
    pole = -0.003 - 3j
    expected = 0.2j * np.expm1(pole * t) / pole
    assert np.abs(x[:, 0] + 1j * x[:, 1] - expected).max() < 1e-6 * np.ptp(expected.real)


def test_outside_the_region_c_draws_the_state_in_as_python_does(tmp_path):
    s = of_form("integrator")
    state = [0.5, 4.0, 7.0]
    romgen.export(s, tmp_path / "rom.c")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "rom.h"\nint main(void) {'
        "double x[] = {0.5, 4, 7}, u[] = {2.2}, v[5];"
        "int status = rom_rhs(x, u, v) & rom_output(x, u, v + 3);"
        'for (int k = 0; k < 5; k++) printf("%.17g ", v[k]);'
        "return status != ROM_OUT_OF_RANGE;}"
    )
    subprocess.run([*STRICT, "main.c", "rom.c"], cwd=tmp_path, check=True)
    values = list(map(float, subprocess.check_output([tmp_path / "a.out"]).split()))
    with pytest.warns(romgen.RomgenWarning, match="outside its region"):
        assert values == pytest.approx([*s.derivative(state, 2.2), *s.output(state, 2.2)])


def test_outputs_with_no_term_are_constant(tmp_path):
    s = of_form(replace(FORMS["no face"], readout=lambda y, z, w: [0 * y, 0 * y])).select("b")
    assert c_program(s, tmp_path, *SANITIZERS)([1], [2.3])[3].tolist() == [[-1]]
    assert s.to_casadi()[1](0.1, 2.3) == s.simulate([0, 1], 2.3).y[-1] == -1


def test_the_header_lists_errors_and_shortfalls(tmp_path):
    parts = parts_of(of_form("stiff"))
    record = replace(parts.record, shortfalls=("Narrowed */",), constant_outputs=np.array([0, 1]))
    s = romgen.Surrogate(replace(parts, record=record, notices=("Narrowed */", "Other")))
    header = romgen.export(s, tmp_path / "rom.c").with_suffix(".h").read_text()
    lines = [" ".join(line.split()[1:]) for line in header.splitlines()]
    first = lines.index("Output 0: 'a', error 0.001")
    assert lines[first + 1 : first + 4] == [
        "Output 1: 'b', constant",
        r"Shortfall: 'Narrowed *\x2f'",
        "Notice: 'Other'",
    ]


@pytest.mark.parametrize("name", ["lags that see the state", "no face", "stiff"])
def test_there_is_no_writable_data_and_no_call_to_a_library(tmp_path, name):
    romgen.export(of_form(name), tmp_path / "rom.c")
    options = ["-Wshadow", "-Wconversion", "-fno-stack-protector", "-c", "rom.c"]
    subprocess.run([*STRICT, *options], cwd=tmp_path, check=True)
    listing = subprocess.check_output(["nm", tmp_path / "rom.o"], text=True).splitlines()
    assert {line.split()[-2].lower() for line in listing} <= {"t", "r", "s"}


def test_names_stay_text(tmp_path):
    inputs = ['int */ "x" ??/\n\\', "int x"]
    outputs = ["温度 /* '''\"\"\"", "ü$name" * 900]
    s = synthetic(n_inputs=2, name="*/ #error\rimport os\\", inputs=inputs, outputs=outputs)
    romgen.export(s, tmp_path / "2 tänks.c")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "2 tänks.h"\nint main(void) {'
        'for (int k = 0; k < 2; k++) printf("%s|%s|", model_2_tanks_input_name(k), '
        "model_2_tanks_output_name(k));"
        "return MODEL_2_TANKS_U_int_x + MODEL_2_TANKS_U_int_x_2 != 1"
        " || model_2_tanks_input_name(2);}",
        encoding="utf-8",
    )
    subprocess.run([*STRICT, "main.c", "2 tänks.c"], cwd=tmp_path, check=True)
    names = subprocess.check_output([tmp_path / "a.out"]).decode().split("|")
    assert (names[0:4:2], names[1:4:2]) == (inputs, outputs)
    exported = import_file(romgen.export(s, tmp_path / "rom.py")).surrogate
    assert (exported.name, exported.input_names, exported.output_names) == (s.name, inputs, outputs)


def test_a_file_name_that_cannot_be_included_is_refused(tmp_path):
    with pytest.raises(romgen.RomgenError, match="a_b.c"):
        romgen.export(synthetic(), tmp_path / 'a"b.c')


@pytest.mark.parametrize(
    ("modes", "degree", "lags", "n_outputs"), [([-1], 40, 0, 120), ([-1 + 1j, -2 + 1j], 3, 8, 3000)]
)
def test_high_degrees_and_many_lags_and_outputs(tmp_path, modes, degree, lags, n_outputs):
    parts = parts_of(synthetic(modes, n_inputs=2))
    n = parts.dimension + lags
    random = np.random.default_rng(1)
    powers = graded_powers(n + 2, degree)
    powers = powers[powers[:, parts.dimension :].sum(axis=1) <= 2]

    def polynomial(count):
        shape = (count, len(powers))
        coefficients = random.normal(0, 1e-3, shape) * (random.random(shape) < 10 / len(powers))
        return Polynomial(parts.dynamics.rates.centre, powers, coefficients)

    dynamics = Dynamics(polynomial(n), polynomial(n_outputs))
    s = romgen.Surrogate(
        replace(
            parts,
            dynamics=dynamics,
            region=Region(np.eye(n)),
            output_names=tuple(f"y{k}" for k in range(n_outputs)),
            rest_output=np.ones(n_outputs),
            accuracy=Accuracy(0.5, np.linspace(0, 0.5, n_outputs)),
            record=None,
        )
    )
    u = random.uniform(1.5, 2.5, (5, 2))
    status, _, x, y, dxdt = c_program(s, tmp_path, *SANITIZERS)(np.ones(5), u)
    symbolic = [function(x.T, u.T).full().T for function in s.to_casadi()]
    assert not status.any() and x.any()
    for slope, outputs in ((dxdt, y), symbolic):
        assert np.abs(slope - dynamics.derivative(x, 2 * (u - 2))).max() < 1e-13
        assert np.abs(outputs - 1 - dynamics.output(x, 2 * (u - 2))).max() < 1e-13
    assert (tmp_path / "rom.c").stat().st_size < 20_000 + 400 * n_outputs
    assert f"the worst is 'y{n_outputs - 1}', error 0.5" in (tmp_path / "rom.h").read_text()
