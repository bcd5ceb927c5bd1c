"""Measure the speed and scale figures of docs/performance.md. Needs a C compiler.

Each part can be run alone. Each build runs in a process of its own, so that its memory can be
measured, and with --keep it is made only once.
"""

import argparse
import json
import math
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
from experiments.common.reaction_diffusion import brusselator, heat, square
from scripts._baselines import best_time, default_bdf_time, full_model_times
from scripts._runtime_costs import batch_ratio, call_times, long_file, shipped, start_up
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


def _square_of(n_states: int) -> romgen.Model:
    """The square with about this many states. Its output is the node nearest to the centre."""
    side = round(math.sqrt(n_states))
    middle = (side + 1) // 2
    return square(side, [f"w{middle}_{middle}"])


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
    "square": Problem(model=_square_of, amplitude=45, frequency=1.5, t=np.linspace(0, 15, 301)),
}
SIZES = {"heat": [20, 200, 2000], "brusselator": [20, 200, 2000], "square": [400, 4000]}
_MAX_DENSE = 2000  # states, for a solver that is not told that the Jacobian is sparse
Sizes = dict[str, list[int]]


def _tree_memory(process: psutil.Process) -> int:
    try:
        return sum(p.memory_info().rss for p in [process, *process.children(recursive=True)])
    except psutil.Error:
        return 0


def timed_build(name: str, n: int, folder: Path) -> tuple[surrogates.Surrogate, float, float]:
    """The surrogate, the seconds to load and build it, and the peak GB of all its processes."""
    path = folder / f"{name}-{n}.npz"
    costs = path.with_suffix(".json")
    if not costs.exists():
        command = [sys.executable, "-m", "scripts.benchmark", "--build", name, str(n), str(path)]
        with psutil.Popen(command, stdout=subprocess.PIPE) as process:
            peak = 0
            while process.poll() is None:
                peak = max(peak, _tree_memory(process))
                time.sleep(0.1)
            costs.write_text(json.dumps([json.load(process.stdout), peak / 1e9]))
    seconds, memory = json.loads(costs.read_text())
    return surrogates.load(path), seconds, memory


def scale(sizes: Sizes, folder: Path) -> None:
    """The cost of each build, and its growth from one size to the next."""
    print_header("Model", "States", "Reduced", "Expected error", "Build", "Growth")
    for name, counts in sizes.items():
        previous = None
        for n in counts:
            surrogate, seconds, memory = timed_build(name, n, folder)
            growth = ""
            if previous:
                growth = f"×{seconds / previous[0]:.1f}, ×{memory / previous[1]:.1f}"
            cost = f"{seconds:.0f} s, {memory:.2f} GB"
            error = f"{surrogate.expected_error:.4f}"
            print_row(name, n, surrogate.n_states, error, cost, growth)
            previous = (seconds, memory)


def speed(sizes: Sizes, folder: Path, default_bdf: bool = False) -> None:
    """`simulate` with its default options, against the full model at the same accuracy."""
    solvers = ["default BDF"] if default_bdf else ["CVODES", "BDF"]
    print_header("Model", "States", "NRMSE", "Surrogate", *solvers, "Pays after")
    for name, counts in sizes.items():
        problem = PROBLEMS[name]
        t = problem.t
        for n in counts:
            if default_bdf and n > _MAX_DENSE:
                continue
            surrogate, seconds, _ = timed_build(name, n, folder)
            model = problem.model(n)
            exact = model.simulate(t, problem.sine, tolerance=1e-8).y
            run = partial(surrogate.simulate, t, problem.sine(t))
            error = romgen.nrmse(run().y, exact)
            reduced = best_time(run, 1000)
            forced = model, t, problem.amplitude, problem.frequency
            times = (
                default_bdf_time(*forced)
                if default_bdf
                else full_model_times(*forced, exact, error)
            )
            reduced = min(reduced, best_time(run, 1000))
            cells = [f"{1e3 * full:,.0f} ms, ×{full / reduced:,.0f}" for full in times.values()]
            saved = min(times.values()) - reduced
            print_row(
                name,
                n,
                f"{error:.4f}, {romgen.nrmse(surrogate.simulate(t, problem.sine).y, exact):.4f}",
                f"{1e3 * reduced:.2f} ms",
                *cells,
                f"{seconds / saved:.0f}" if saved > 0 else "never",
            )


def calls(sizes: Sizes, folder: Path) -> None:
    """Batches and single calls, on the surrogate of each problem's last size."""
    print_header("Surrogate", "Batch", "derivative", "rhs")
    for name, counts in sizes.items():
        problem = PROBLEMS[name]
        for n in counts[-1:]:
            run = timed_build(name, n, folder)[0], problem.t, problem.sine(problem.t)
            print_row(f"{name}, {n}", batch_ratio(*run), *call_times(*run))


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


PARTS: dict[str, Callable[[Sizes, Path], None]] = {
    "scale": scale,
    "speed": speed,
    "default-bdf": partial(speed, default_bdf=True),
    "calls": calls,
    "shipped": lambda sizes, folder: shipped(folder),
    "start-up": lambda sizes, folder: start_up(folder),
    "csv": lambda sizes, folder: long_file(folder),
    "small-builds": lambda sizes, folder: small_builds(),
}


def main() -> None:
    """Print the figures of the parts that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(PARTS)}")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the builds for later runs")
    parser.add_argument("--build", nargs=3, help=argparse.SUPPRESS)
    for name, counts in SIZES.items():
        words = f"numbers of states, by default {counts}; naming one problem leaves out the others"
        parser.add_argument(f"--{name}", type=int, nargs="+", help=words)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(PARTS)}")
    warnings.simplefilter("ignore", romgen.RomgenWarning)
    if arguments.build:
        name, n, path = arguments.build
        began = time.perf_counter()
        model = PROBLEMS[name].model(int(n))
        romgen.export(romgen.build(model), path)
        print(time.perf_counter() - began)
        return
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    sizes = {name: counts for name in SIZES if (counts := getattr(arguments, name))} or SIZES
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.keep or Path(temporary)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        for part in arguments.parts or PARTS:
            PARTS[part](sizes, folder)
            print()


if __name__ == "__main__":
    main()
