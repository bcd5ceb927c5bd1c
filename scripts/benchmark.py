"""Measure the speed and scale figures of docs/performance.md, all in one run.

Each build runs in a process of its own, so that its memory can be measured. Needs a C compiler.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy.integrate import solve_ivp

import romgen
import surrogates
from experiments.common.reaction_diffusion import brusselator, heat
from scripts._baselines import best_time, exported_c, fastest_full_model
from scripts._tables import print_header, print_row


@dataclass(frozen=True)
class Problem:
    """A model of any number of states with one output, and the sine that it is timed under."""

    model: Callable[[int], romgen.Model]
    amplitude: float
    frequency: float
    t: np.ndarray

    def sine(self, time: Any) -> Any:
        """The input."""
        return self.amplitude * np.sin(self.frequency * time)


PROBLEMS = {
    "heat": Problem(
        model=lambda n: heat(n, [f"w{n // 2}"]),
        amplitude=15,
        frequency=1.5,
        t=np.linspace(0, 15, 301),
    ),
    "brusselator": Problem(
        model=lambda n: brusselator(n // 2, [f"X{n // 4}"]),
        amplitude=0.04,
        frequency=2.1,
        t=np.linspace(0, 100, 1001),
    ),
}


def _tree_memory(process: psutil.Process) -> int:
    try:
        return sum(p.memory_info().rss for p in [process, *process.children(recursive=True)])
    except psutil.Error:
        return 0


def timed_build(name: str, n: int, folder: Path) -> tuple[surrogates.Surrogate, float, float]:
    """The surrogate, the seconds to load and build it, and the peak GB of all its processes."""
    path = folder / f"{name}-{n}.npz"
    command = [sys.executable, "-m", "scripts.benchmark", "--build", name, str(n), str(path)]
    with psutil.Popen(command, stdout=subprocess.PIPE) as process:
        peak = 0
        while process.poll() is None:
            peak = max(peak, _tree_memory(process))
            time.sleep(0.1)
        return surrogates.load(path), json.load(process.stdout), peak / 1e9


def scale_and_speed(name: str, sizes: list[int], folder: Path) -> None:
    """One row for each size."""
    problem = PROBLEMS[name]
    t = problem.t
    previous = None
    for n in sizes:
        surrogate, seconds, memory = timed_build(name, n, folder)
        model = problem.model(n)
        exact = model.simulate(t, problem.sine, tolerance=1e-8).y
        error = romgen.nrmse(surrogate.simulate(t, problem.sine).y, exact)
        run = partial(surrogate.simulate, t, problem.sine(t), tolerance=1e-4)
        sampled_error = romgen.nrmse(run().y, exact)
        reduced = best_time(run, 200)
        solver, full = fastest_full_model(
            model, t, problem.amplitude, problem.frequency, exact, sampled_error
        )
        growth = ""
        if previous:
            growth = f"×{seconds / previous[0]:.1f}, ×{memory / previous[1]:.1f}"
        print_row(
            name,
            n,
            surrogate.n_states,
            f"{error:.4f}",
            f"{seconds:.0f} s, {memory:.2f} GB",
            growth,
            f"{1e3 * full:.1f} ms, {solver}",
            f"{1e3 * reduced:.2f} ms, {sampled_error:.4f}",
            f"{full / reduced:.0f}",
            f"{seconds / (full - reduced):.0f}" if full > reduced else "never",
        )
        previous = (seconds, memory)


def inner_loop(folder: Path) -> None:
    """Each shipped surrogate's `simulate` against its exported C."""
    for name in surrogates.names():
        surrogate = surrogates.load(name)
        frequency = abs(surrogate.eigenvalues[0])
        t = np.arange(100 * 48) * 2 * np.pi / frequency / 48
        u = 0.8 * surrogate.input_range["u"][1] * np.sin(frequency * t)
        in_c = exported_c(surrogate, folder)
        python = best_time(partial(surrogate.simulate, t, u))
        c = best_time(partial(in_c, t, u))
        batch = best_time(partial(surrogate.simulate_batch, t, [u] * 32)) / 32
        print(f"{name}: simulate takes {python / c:.2f} times the C; in a batch, {batch / c:.2f}")


def import_time() -> None:
    """Importing the runtime against importing NumPy, each in a new process."""

    def fresh(module: str) -> float:
        return best_time(partial(subprocess.run, [sys.executable, "-c", f"import {module}"]), 5)

    print(f"Importing surrogates takes {fresh('surrogates') / fresh('numpy'):.2f} times NumPy")


def small_builds() -> None:
    """The cost of building Goodwin, also in runs of the model by SciPy, and the population."""

    def goodwin(time: float, x: np.ndarray) -> Any:
        u = 0.027 * np.sin(2 * np.pi * time / 24)
        production = np.array([0.84 / (1 + x[2] ** 6) + 0.025 + u, 0.7 * x[0], 0.7 * x[1]])
        degradation = np.array([0.42, 0.35, 0.35]) * x / (1 + x)
        return production - degradation

    start = romgen.load_model("goodwin").fixed_point
    run = best_time(partial(solve_ivp, goodwin, (0, 2400), start, rtol=1e-8, atol=1e-10), 3)
    build = best_time(lambda: romgen.build(romgen.load_model("goodwin")), 2)
    print(f"A warm Goodwin build takes {build:.1f} s, or {build / run:.0f} runs of RK45")
    build = best_time(lambda: romgen.build(romgen.load_model("population")), 1)
    print(f"The population builds in {build:.0f} s")


def main() -> None:
    """Print every figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--heat", type=int, nargs="*", default=[20, 200, 2000, 20000])
    parser.add_argument("--brusselator", type=int, nargs="*", default=[20, 200, 2000])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", romgen.RomgenWarning)
    if arguments.build:
        name, n, path = arguments.build
        began = time.perf_counter()
        model = PROBLEMS[name].model(int(n))
        romgen.export(romgen.build(model), path)
        print(time.perf_counter() - began)
        return
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    with tempfile.TemporaryDirectory() as folder:
        inner_loop(Path(folder))
        import_time()
        small_builds()
        print()
        print_header(
            "Model",
            "States",
            "Reduced",
            "NRMSE",
            "Build",
            "Growth",
            "Full model",
            "Surrogate, NRMSE",
            "Speed-up",
            "Pays after",
        )
        for name in PROBLEMS:
            scale_and_speed(name, getattr(arguments, name), Path(folder))


if __name__ == "__main__":
    main()
