"""Every target gives the runtime's response, to 1e-6 of its range."""

import casadi
import control
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from synthetic import FORMS, of_form, synthetic
from targets import c_program, import_file, needs_compiler, run_fmu

import romgen
import surrogates

MODES = {"real": [-0.2], "pair": [-0.2 + 1j], "two-real": [-0.2, -0.5]}
CASES = {name: (modes, 1) for name, modes in MODES.items()}
CASES["two-pairs-2"] = ([-0.2 + 1j, -0.3 + 1.5j], 2)


class Case:
    def __init__(self, s):
        self.s = s
        top = s.band[1]
        self.t = np.arange(41) * 2.0 ** np.round(np.log2(0.7 / top))
        middle = np.mean(ranges := [*s.input_range.values()], 1)
        spread = np.ptp(ranges, 1)
        waves = np.outer(self.t, top * np.array([0.6, 0.35])[: len(middle)])
        self.u = middle + 0.35 * spread * np.sin(waves)
        self.joined = s.simulate(self.t, self.u, tolerance=1e-12).y
        held = s.simulate(self.t, self.u, hold=True, tolerance=1e-12)
        self.held = held.y
        stepped = zip(self.u, held.state, strict=True)
        self.after_steps = np.vstack([s.simulate([0], u, state=x).y for u, x in stepped])

    def error(self, y, expected):
        return (np.abs(y - expected).max(axis=0) / np.ptp(expected, axis=0)).max()


@pytest.fixture(scope="module", params=[*CASES, *FORMS, "goodwin"])
def case(request):
    name = request.param
    if name in FORMS:
        return Case(of_form(name))
    return Case(synthetic(*CASES[name]) if name in CASES else surrogates.load(name))


def test_python(case, tmp_path):
    exported = import_file(romgen.export(case.s, tmp_path / "rom.py")).surrogate
    assert case.error(exported.simulate(case.t, case.u, tolerance=1e-8).y, case.joined) < 1e-6
    assert case.error(exported.simulate(case.t, case.u).y, case.s.simulate(case.t, case.u).y) < 1e-6
    assert np.array_equal(exported.linearize().A, case.s.linearize().A)
    arguments = np.full(case.s.n_states, 0.1), case.u[1]
    ours, theirs = (s.to_casadi()[1](*arguments).full() for s in (case.s, exported))
    assert np.array_equal(ours, theirs)


def test_control(case):
    options = {"method": "LSODA", "rtol": 1e-9, "atol": 1e-11}
    response = control.input_output_response(
        case.s.to_control(), case.t, case.u.T, solve_ivp_kwargs=options
    )
    assert case.error(response.outputs.T, case.joined) < 1e-6


def test_casadi(case):
    dynamics, output = case.s.to_casadi()
    x, u = dynamics.sx_in()
    problem = {"x": x, "p": u, "ode": dynamics(x, u)}
    options = {"abstol": 1e-12, "reltol": 1e-11}
    run = casadi.integrator("run", "cvodes", problem, 0, case.t[1], options).mapaccum(
        len(case.t) - 1
    )
    states = casadi.horzcat(np.zeros(x.shape), run(x0=0, p=case.u[:-1].T)["xf"])
    y = output(states, np.vstack([case.u[:1], case.u[:-1]]).T).full().T
    assert case.error(y, case.held) < 1e-6


@needs_compiler
def test_c(case, tmp_path):
    run = c_program(case.s, tmp_path)
    dt = np.diff(case.t, prepend=0)
    status, _, x, y, dxdt = run(dt, case.u, ramp=True)
    assert not status.any() and case.error(y, case.joined) < 1e-6
    assert dxdt == pytest.approx(case.s.to_casadi()[0](x.T, case.u.T).full().T, abs=1e-9)
    assert case.error(run(dt, np.vstack([case.u[:1], case.u[:-1]]))[3], case.held) < 1e-6


@needs_compiler
@pytest.mark.parametrize("version", [2, 3])
def test_fmu(case, tmp_path, version, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")  # it compiles sooner
    path = romgen.export(case.s, tmp_path / "rom.fmu", fmi_version=version)
    assert validate_fmu(str(path)) == []
    assert case.error(run_fmu(path, "ModelExchange", case.t, case.u), case.after_steps) < 1e-6
    assert case.error(run_fmu(path, "CoSimulation", case.t, case.u), case.held) < 1e-6
