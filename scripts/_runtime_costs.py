"""The parts of the benchmark that need no build: single calls, batches, start-up and files."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np

import romgen
import surrogates
from scripts._baselines import best_time, exported_c
from scripts._tables import print_header, print_row

_BATCH = 1000  # runs
_TURNS = 9
_CSV_ROWS = 1_000_000
_CALLS_AT_ONCE = 200  # of a method that takes microseconds
_MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[2:]], stdout=open(sys.argv[1], "w"), check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(min(time.perf_counter() - began, usage.ru_utime + usage.ru_stime), usage.ru_maxrss)
"""


def _forced(surrogate: surrogates.Surrogate, per_period: int) -> tuple[np.ndarray, np.ndarray]:
    """Twenty periods of a sine at the slowest mode's own rate."""
    frequency = abs(surrogate.eigenvalues[0])
    t = np.arange(20 * per_period) * 2 * np.pi / frequency / per_period
    return t, 0.8 * surrogate.input_range["u"][1] * np.sin(frequency * t)


def batch_ratio(surrogate: surrogates.Surrogate, t: np.ndarray, u: np.ndarray) -> str:
    """A batch of scaled copies of u, against one `simulate` for each: on all cores, and on one.

    They take turns, so that a change in the machine's load falls on all alike.
    """
    inputs = np.outer(np.linspace(0.5, 1, _BATCH), u)

    def one_by_one() -> None:
        for row in inputs:
            surrogate.simulate(t, row)

    batches = [partial(surrogate.simulate_batch, t, inputs, workers=n) for n in (None, 1)]
    ways: list[Callable[[], object]] = [one_by_one, *batches]
    seconds = np.array([[timeit(way, number=1) for way in ways] for _ in range(_TURNS)])
    ratios = np.median(seconds[:, 1:] / seconds[:, :1], axis=0)
    return ", ".join(f"{ratio:.2f}" for ratio in ratios)


def call_times(surrogate: surrogates.Surrogate, t: np.ndarray, u: np.ndarray) -> list[str]:
    """`derivative` and `rhs` along a run, in microseconds and in calls of `np.add`."""
    response = surrogate.simulate(t, u)
    rows = np.linspace(1, len(t) - 1, _CALLS_AT_ONCE).astype(int)
    states = list(response.state[rows])
    inputs = u[rows].tolist()
    unit = best_time(lambda: list(map(np.add, states, states)))
    cells = []
    for method, points in ((surrogate.derivative, states), (surrogate.rhs, response.psi[rows])):
        seconds = best_time(lambda: list(map(method, points, inputs)), 20)  # noqa: B023
        cells.append(f"{1e6 * seconds / _CALLS_AT_ONCE:.1f} µs, {seconds / unit:.0f}")
    return cells


def shipped(folder: Path) -> None:
    """Each shipped surrogate's `simulate` against its C, its batches and its single calls."""
    print_header("Surrogate", "Against C", "100 times the samples", "Batch", "derivative", "rhs")
    for name in surrogates.names():
        surrogate = surrogates.load(name)
        t, u = _forced(surrogate, 48)
        python = best_time(partial(surrogate.simulate, t, u))
        c = best_time(partial(exported_c(surrogate, folder), t, u), 5)
        finer = best_time(partial(surrogate.simulate, *_forced(surrogate, 4800)), 5)
        ratios = f"{python / c:.2f}", f"{finer / python:.0f}", batch_ratio(surrogate, t, u)
        print_row(name, *ratios, *call_times(surrogate, t, u))


def _process(folder: Path, *arguments: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a Python process, which keeps its bytecode."""
    # A child's peak memory starts from its parent's, so a small process stands in between.
    command = [sys.executable, "-c", _MEASURE, str(folder / "printed.txt"), *arguments]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    seconds, peak = map(float, subprocess.check_output(command, env=environment).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def start_up(folder: Path) -> None:
    """Short programs, each in a new process, against one that imports NumPy."""
    romgen.export(surrogates.load("goodwin"), folder / "exported.py")
    run = "surrogate.simulate(range(481), 0.01)"
    from_file = f"import sys; sys.path.append({str(folder)!r}); from exported import surrogate"
    loading = "import surrogates; surrogate = surrogates.load('goodwin')"
    programs = {
        "`import surrogates`": ("-c", "import surrogates"),
        "That, and loading Goodwin": ("-c", loading),
        "That, and a run of 20 days": ("-c", f"{loading}; {run}"),
        "The same run from an exported `.py`": ("-c", f"{from_file}; {run}"),
        "`romgen --help`": ("-m", "romgen", "--help"),
    }
    numpy = min(_process(folder, "-c", "import numpy")[0] for _ in range(5))
    print_header("Program", "Seconds", "Against `import numpy`")
    for label, arguments in programs.items():
        seconds = min(_process(folder, *arguments)[0] for _ in range(3))
        print_row(label, f"{seconds:.2f}", f"{seconds / numpy:.2f}")


def long_file(folder: Path) -> None:
    """`romgen simulate` on a long CSV file, against NumPy's reading of the same file."""
    path = folder / "long.csv"
    t = np.arange(_CSV_ROWS) / 100
    table = np.column_stack([t, 0.02 * np.sin(0.26 * t)])
    np.savetxt(path, table, fmt="%.9g", delimiter=",", header="t,u", comments="")
    command = "-m", "romgen", "simulate", "goodwin", "--input-file", str(path)
    seconds, megabytes = min(_process(folder, *command) for _ in range(2))
    reading = best_time(partial(np.loadtxt, path, delimiter=",", skiprows=1), 2)
    print(
        f"romgen simulate on {_CSV_ROWS:,} rows takes {seconds:.1f} s and {megabytes:.0f} MB, "
        f"or {seconds / reading:.0f} times np.loadtxt"
    )
