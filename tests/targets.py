"""Running a surrogate's exported forms. Inputs are samples at t, one row a time."""

import importlib.util
import shutil
import subprocess

import numpy as np
import pytest

import romgen

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]

# Reads rows of dt and u. Prints the status, the flag, x, y and dx/dt after each step.
DRIVER = r"""
#include <stdio.h>
#include "rom.h"
static void show(const double values[], int count) {
    for (int i = 0; i < count; i++) printf(" %.17g", values[i]);
}
int main(int ramp, char **arguments) {
    double dt, u[ROM_N_INPUTS], before[ROM_N_INPUTS], y[ROM_N_OUTPUTS], dxdt[ROM_N_STATES];
    rom_state state;
    (void)arguments;
    rom_init(&state);
    rom_nominal_input(before);
    while (scanf("%lf", &dt) == 1) {
        for (int i = 0; i < ROM_N_INPUTS; i++) if (scanf("%lf", &u[i]) != 1) return 1;
        int status = ramp > 1 ? rom_step_ramp(&state, before, u, dt) : rom_step(&state, u, dt);
        status |= rom_output(state.x, u, y) | rom_rhs(state.x, u, dxdt);
        printf("%d %d", status, state.out_of_range);
        show(state.x, ROM_N_STATES); show(y, ROM_N_OUTPUTS); show(dxdt, ROM_N_STATES);
        printf("\n");
        for (int i = 0; i < ROM_N_INPUTS; i++) before[i] = u[i];
    }
    return 0;
}
"""


def c_program(s, folder, *options):
    """(dt, u, ramp) -> the status, flag, x, y and dx/dt that the compiled C gives."""
    romgen.export(s, folder / "rom.c")
    (folder / "main.c").write_text(DRIVER)
    compiling = [*STRICT, *options, "main.c", "rom.c", "-o", "rom", "-lm"]
    subprocess.run(compiling, cwd=folder, check=True)

    def run(dt, u, ramp=False):
        text = " ".join(map(repr, np.column_stack([dt, u]).ravel().tolist()))
        command = [folder / "rom"] + ["ramp"] * ramp
        result = subprocess.run(command, input=text, capture_output=True, text=True)
        assert (result.returncode, result.stderr) == (0, "")
        table = np.loadtxt(result.stdout.splitlines(), ndmin=2)
        return table[:, 0], table[:, 1], *np.split(table[:, 2:], [s.n_states, -s.n_states], axis=1)

    return run


def import_file(path):
    """The module in a file, without Numba."""
    specification = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    module.compiled = lambda: None
    return module


def run_fmu(path, kind, t, u, **options):
    """FMPy's outputs at evenly spaced t, with each sample held.

    Co-Simulation records an output before the input steps, and Model Exchange after. FMPy's solver
    sees an input change only at an event, which is a time that is given twice.
    """
    import fmpy

    variables = fmpy.read_model_description(path).modelVariables
    inputs, outputs = ([v.name for v in variables if v.causality == c] for c in ("input", "output"))
    times = t
    if kind == "ModelExchange":
        times = np.repeat(t, 2)[1:]
        u = np.repeat(u, 2, axis=0)[:-1]
    samples = np.rec.fromarrays(
        [times, *np.transpose(u)], dtype=[(n, float) for n in ["time", *inputs]]
    )
    result = fmpy.simulate_fmu(
        str(path), fmi_type=kind, input=np.asarray(samples), start_time=t[0], stop_time=t[-1],
        output_interval=t[1] - t[0], relative_tolerance=1e-11, record_events=False, **options,
    )  # fmt: skip
    assert result["time"] == pytest.approx(t)
    return np.column_stack([result[name] for name in outputs])
