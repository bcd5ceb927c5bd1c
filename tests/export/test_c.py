import subprocess
from dataclasses import replace

import numpy as np
import pytest
from synthetic import synthetic
from targets import STRICT, c_program, import_file, needs_compiler

import romgen
from surrogates._expansion import ChebyshevExpansion, graded_powers
from surrogates._parts import Dynamics

pytestmark = needs_compiler

EXTRAPOLATED = 1
OUT_OF_RANGE = 2
INVALID = 4


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    options = "-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    return c_program(synthetic(), tmp_path_factory.mktemp("c"), *options)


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


def test_there_is_no_writable_data_and_no_call_to_a_library(tmp_path):
    romgen.export(synthetic(), tmp_path / "rom.c")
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


@pytest.mark.parametrize(("modes", "degree", "lags"), [([-1], 40, 0), ([-1 + 1j, -2 + 1j], 5, 8)])
def test_high_degrees_and_many_lags_and_outputs(tmp_path, modes, degree, lags):
    parts = synthetic(modes, n_inputs=2)._parts
    random = np.random.default_rng(1)
    monomials = graded_powers(2 + lags, 2)

    def expansion(count):
        degrees = np.array([degree, degree // 2, 1])[monomials.sum(axis=1)]
        empty = ChebyshevExpansion(parts.dynamics.flow.centre, monomials, degrees, None)
        return replace(empty, coefficients=random.normal(0, 1e-3, (count, empty.sizes.sum())))

    lag_input = random.normal(size=(lags, 2))
    dynamics = Dynamics(expansion(parts.dimension), expansion(120), -np.eye(lags), lag_input)
    names = tuple(f"y{k}" for k in range(120))
    s = romgen.Surrogate(
        replace(parts, dynamics=dynamics, output_names=names, rest_output=np.ones(120))
    )
    u = random.uniform(1.5, 2.5, (5, 2))
    status, _, x, y, dxdt = c_program(s, tmp_path)(np.ones(5), u)
    q = x[:, : s.dimension]
    v = np.hstack([2 * (u - 2), x[:, s.dimension :]])
    symbolic = [function(x.T, u.T).full().T for function in s.to_casadi()]
    assert not status.any()
    for slope, outputs in ((dxdt, y), symbolic):
        assert slope[:, : s.dimension] == pytest.approx(dynamics.flow(q, v), abs=1e-13)
        assert outputs == pytest.approx(1 + dynamics.readout(q, v), abs=1e-13)
