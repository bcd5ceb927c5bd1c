"""What the surrogate's speed is measured against."""

import contextlib
import ctypes
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from scipy.integrate import solve_ivp

import romgen
from romgen._model import equations_of
from romgen._ode import SymbolicEquations

_TOLERANCES = 10.0 ** np.arange(-2, -9.5, -0.5)
_MAX_COMPILED = 5000  # states; the compiler takes many minutes over more
_CLOCK_TICKS = 0.1  # seconds: some systems count processor time in steps of 16 ms
_DRIVER = """#include "rom.h"
int run(int n, const double *t, const double *u, double *y) {
    rom_state s;
    rom_init(&s);
    for (int k = 0; k < n; k++) {
        if (k) rom_step_ramp(&s, u + k - 1, u + k, t[k] - t[k - 1]);
        rom_output(s.x, u + k, y + k * ROM_N_OUTPUTS);
    }
    return s.out_of_range;
}
"""


def best_time(call: Callable[[], Any], repeats: int = 30) -> float:
    """The shortest of several calls, in seconds. A long one is not charged for a busy machine."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        began_on_processor = time.process_time()
        call()
        seconds = time.perf_counter() - began
        if seconds > _CLOCK_TICKS:
            seconds = min(seconds, time.process_time() - began_on_processor)
        times.append(seconds)
    return min(times)


def exported_c(surrogate: romgen.Surrogate, folder: Path) -> Callable[..., np.ndarray]:
    """(t, u) to the outputs, by the exported C at -O2, with the loop over samples in C too."""
    romgen.export(surrogate, folder / "rom.c")
    (folder / "run.c").write_text(_DRIVER)
    library = folder / f"{surrogate.name}.so"
    flags = ["-std=c99", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "run.c", "rom.c", "-lm", "-o", library], cwd=folder, check=True)
    compiled = ctypes.CDLL(str(library)).run

    def run(t: np.ndarray, u: np.ndarray) -> np.ndarray:
        y = np.empty((len(t), len(surrogate.output_names)))
        if compiled(len(t), t.ctypes, u.ctypes, y.ctypes):
            raise RuntimeError("the C code left its region")
        return y

    return run


def full_model_times(
    model: romgen.Model,
    t: np.ndarray,
    amplitude: float,
    frequency: float,
    exact: np.ndarray,
    accuracy: float,
) -> dict[str, float]:
    """The seconds that CVODES and BDF take under a sine, at the loosest tolerance that is accurate.

    Both have a sparse Jacobian. CVODES has compiled equations, in an order with little fill.
    """
    equations = equations_of(model)
    fixed_point = model.fixed_point
    assert isinstance(equations, SymbolicEquations)
    shown = model.state_names.index(model.output_names[0])
    size = np.abs(exact - exact[0]).max()
    pattern = equations.field.jac_sparsity(0, 0)
    order = (pattern + pattern.T).amd()
    x = equations.symbols()[0]
    clock = casadi.SX.sym("t")
    rhs = equations.field(x + fixed_point, amplitude * casadi.sin(frequency * clock))
    problem = {"t": clock, "x": x[order], "ode": rhs[order]}
    common = {"linear_solver": "csparse", "max_num_steps": 10**6}

    def cvodes(rtol: float, **more: Any) -> Callable[[], np.ndarray]:
        options = common | {"reltol": rtol, "abstol": rtol * size} | more
        solver = casadi.integrator("full", "cvodes", problem, 0.0, t.tolist(), options)
        states = np.empty((len(t), len(fixed_point)))
        buffer, run = solver.buffer()
        buffer.set_res(solver.index_out("xf"), states.ravel().data)

        # `run` points into the solver and the buffer, so the default argument keeps them alive.
        def call(owners: Any = (solver, buffer)) -> np.ndarray:
            run()
            return fixed_point[shown] + states[:, [order.index(shown)]]

        return call

    def bdf(rtol: float) -> Callable[[], np.ndarray]:
        def at(function: Callable[..., Any], time: float, offset: np.ndarray) -> Any:
            return function(fixed_point + offset, amplitude * np.sin([frequency * time]))

        def call() -> np.ndarray:
            solution = solve_ivp(
                partial(at, equations.rhs_at),
                t[[0, -1]],
                np.zeros_like(fixed_point),
                method="BDF",
                t_eval=t,
                jac=partial(at, equations.jacobian),
                rtol=rtol,
                atol=rtol * size,
            )
            return fixed_point[shown] + solution.y[[shown]].T

        return call

    def loosest(make: Callable[[float], Callable[[], np.ndarray]]) -> float:
        for rtol in _TOLERANCES:
            simulate = make(rtol)
            if romgen.nrmse(simulate(), exact) <= accuracy:
                return rtol
        raise RuntimeError(f"No tolerance gives the full model an NRMSE of {accuracy:.2g}.")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        jit = {
            "jit": True,
            "compiler": "shell",
            "jit_options": {"flags": ["-O1"]},
            "jit_cleanup": False,
        }
        rtol = loosest(cvodes)
        if len(fixed_point) <= _MAX_COMPILED:
            times = {"CVODES": best_time(cvodes(rtol, **jit), 5)}
        else:
            times = {"CVODES uncompiled": best_time(cvodes(rtol), 5)}
    times["BDF"] = best_time(bdf(loosest(bdf)), 2)
    return times


def default_bdf_time(
    model: romgen.Model, t: np.ndarray, amplitude: float, frequency: float
) -> dict[str, float]:
    """The same for SciPy's BDF with no options, and so with a dense Jacobian by differences."""
    equations = equations_of(model)

    def rates(time: float, state: np.ndarray) -> np.ndarray:
        return equations.rhs_at(state, amplitude * np.sin([frequency * time]))

    run = partial(solve_ivp, rates, t[[0, -1]], model.fixed_point, method="BDF", t_eval=t)
    return {"default BDF": best_time(run, 1)}
