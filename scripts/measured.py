"""Print the accuracy page's tables for `romgen.identify`.

    python -m scripts.measured [silverbox drives tanks sloshing goodwin]

All but the last read the measured sets in ../shared/corpus/measured: see docs/development.md.
"""

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import romgen
from experiments.reference import CORPUS
from scripts._tables import print_header, print_row

Run = tuple[np.ndarray, np.ndarray | None, np.ndarray]
Row = list[str]

_DELAYS = 5  # samples in each vector of the sloshing's error measure
_CALIBRATION_LEVEL = 0.17  # of the sloshing's forcing, whose highest point sets the gain
_GOODWIN_DRAWS = 5
_GOODWIN_SIZES = {"full": np.full(8, 0.03), "graded": 0.03 * np.arange(1, 9) / 8}
_DAY = math.tau / 24


def _columns(name: str) -> np.ndarray:
    return np.genfromtxt(CORPUS / "measured" / f"{name}.csv", delimiter=",", names=True)


def _runs(name: str) -> list[Run]:
    table = _columns(name)
    titles = table.dtype.names or ()
    numbers = table["run"] if "run" in titles else np.zeros(len(table))
    parts = [table[numbers == number] for number in np.unique(numbers)]
    return [(part["time"], part["u"] if "u" in titles else None, part["y"]) for part in parts]


def _both(runs: list[Run], **options: Any) -> tuple[list[romgen.Surrogate], Row]:
    """The surrogate and the best linear model, and the cells that describe the first."""
    start = time.process_time()
    surrogate = romgen.identify(runs, **options)
    seconds = time.process_time() - start
    cells = [str(surrogate.n_states), f"{surrogate.expected_error:.2g}", f"{seconds:.0f}"]
    return [surrogate, romgen.identify(runs, linear=True, **options)], cells


def _free_run(surrogate: romgen.Surrogate, run: Run, lead: int, hold: bool = False) -> np.ndarray:
    """The response, from the state that the first samples give."""
    t, u, y = run
    state = surrogate.estimate_state(t[:lead], None if u is None else u[:lead], y[:lead], hold)
    try:
        return surrogate.simulate(t, u, hold=hold, state=state, extrapolate=True).y[:, 0]
    except romgen.OutOfRangeError:
        return np.full(len(t), np.inf)


def _forced_rows(
    name: str, tests: dict[str, Run], lead: int, hold: bool, unit: float = 1.0
) -> Iterator[Row]:
    surrogates, cells = _both(_runs(f"{name}-train"), hold=hold)
    for label, run in tests.items():
        misfits = [(_free_run(each, run, lead, hold) - run[2])[lead:] for each in surrogates]
        yield [label, *(f"{np.sqrt(np.mean(misfit**2)) / unit:.3g}" for misfit in misfits), *cells]


def silverbox() -> Iterator[Row]:
    """An electronic Duffing oscillator. The arrow grows beyond the training data."""
    t, u, y = arrow = _runs("silverbox-arrow-test")[0]
    assert u is not None
    tests = {
        "Silverbox, multisine, mV": _runs("silverbox-test")[0],
        "Silverbox, whole arrow, mV": arrow,
        "Silverbox, arrow within the data, mV": (t[:32_000], u[:32_000], y[:32_000]),
    }
    return _forced_rows("silverbox", tests, lead=50, hold=False, unit=1e-3)


def drives() -> Iterator[Row]:
    """Two motors and a belt, whose sensor loses the speed's sign."""
    labels = [f"Coupled drives, {size} input, ticks/s" for size in ("low", "high")]
    tests = dict(zip(labels, _runs("drives-test"), strict=True))
    return _forced_rows("drives", tests, lead=10, hold=True)


def tanks() -> Iterator[Row]:
    """Two tanks that overflow."""
    return _forced_rows("tanks", {"Cascaded tanks, V": _runs("tanks-test")[0]}, lead=50, hold=True)


def _decay_error(surrogate: romgen.Surrogate) -> float:
    """The mean distance between delay vectors, over the largest measured one's norm."""
    t, _, y = _runs("sloshing-test")[0]
    later = t >= 1
    simulated = _free_run(surrogate, (t[later], None, y[later]), _DELAYS)
    distances = np.linalg.norm(sliding_window_view(simulated - y[later], _DELAYS), axis=1)
    return distances.mean() / np.linalg.norm(sliding_window_view(y[later], _DELAYS), axis=1).max()


def _amplitude_errors(surrogate: romgen.Surrogate, points: np.ndarray) -> Iterator[float]:
    """Relative to each measured amplitude, of the nearest stable response at its frequency."""
    ends = 0.98 * points["frequency_rad_s"].min(), 1.02 * points["frequency_rad_s"].max()
    for level in np.unique(points["forcing_percent"]):
        data = romgen.sweep(surrogate, level, ends, doublings=0).data
        frequencies = data["frequency"].values
        amplitudes = (data["maximum"] - data["minimum"]).values[:, 0] / 2
        is_stable = data["stable"].values[1:] | data["stable"].values[:-1]
        for point in points[points["forcing_percent"] == level]:
            shares = (point["frequency_rad_s"] - frequencies[:-1]) / np.diff(frequencies)
            crossings = is_stable & (shares >= 0) & (shares <= 1)
            responses = (amplitudes[:-1] + shares * np.diff(amplitudes))[crossings]
            yield np.abs(responses / point["amplitude_percent"] - 1).min(initial=np.inf)


def sloshing() -> Iterator[Row]:
    """A liquid's centre of mass, from two free decays and one forced point."""
    points = _columns("sloshing-forced-test")
    is_at_level = points["forcing_percent"] == _CALIBRATION_LEVEL
    top = int(np.argmax(points["amplitude_percent"] * is_at_level))
    point = (_CALIBRATION_LEVEL, points["frequency_rad_s"][top], points["amplitude_percent"][top])
    surrogates, cells = _both(_runs("sloshing-train"), dimension=2, forced_point=point)
    yield ["Sloshing, decay, %", *(f"{100 * _decay_error(s):.3g}" for s in surrogates), *cells]
    medians = [np.median(list(_amplitude_errors(s, np.delete(points, top)))) for s in surrogates]
    yield ["Sloshing, forced amplitudes, %", *(f"{100 * m:.3g}" for m in medians), *cells]


def _goodwin_runs(model: romgen.Model, seed: int, sizes: np.ndarray) -> list[Run]:
    """Runs of D under sums of six random sines, with these peaks, and with 1% noise."""
    random = np.random.default_rng(seed)
    t = np.arange(601.0)
    runs = []
    for size in sizes:
        phases = random.uniform(0.15, 0.38, 6) * t[:, None] + random.uniform(0, math.tau, 6)
        u = np.sin(phases).sum(axis=1)
        u *= size / np.abs(u).max()
        runs.append((t, u, model.simulate(t, u).y[:, model.output_names.index("D")]))
    noise = 0.01 * np.std([y for _, _, y in runs])
    return [(t, u, y + random.normal(scale=noise, size=len(t))) for t, u, y in runs]


def _doubling(system: romgen.Model | romgen.Surrogate) -> float:
    found = romgen.sweep(system, (0, 0.026), _DAY, doublings=0).bifurcations
    return next((each.amplitude for each in found if each.kind == "period-doubling"), math.nan)


def goodwin() -> Iterator[Row]:
    """The built-in model, whose eigenvalues and period doubling are known."""
    model = romgen.load_model("goodwin")
    doubling = _doubling(model)
    for design, draw in itertools.product(_GOODWIN_SIZES, range(1, 1 + _GOODWIN_DRAWS)):
        runs = _goodwin_runs(model, 100 + draw, _GOODWIN_SIZES[design])
        start = time.process_time()
        surrogate = romgen.identify(runs)
        seconds = time.process_time() - start
        found = surrogate.identification
        assert found is not None
        true_rate = model.eigenvalues[0].real
        yield [
            f"{design} {draw}",
            f"{100 * (found['eigenvalues'][0].real / true_rate - 1):+.1f}"
            f" ± {100 * found['uncertainties'][0].real / -true_rate:.1f}",
            ", ".join(f"{value.real:.2f}" for value in found["eigenvalues"][1:]),
            f"{100 * (_doubling(surrogate) / doubling - 1):+.2f}",
            f"{surrogate.expected_error:.3f}",
            f"{found['linear_errors']['y']:.2f}",
            f"{surrogate.dimension} + {surrogate.n_lags}",
            f"{seconds:.0f}",
        ]


_MEASURED = {case.__name__: case for case in (silverbox, drives, tanks, sloshing)}


def main() -> None:
    """Identify the sets that are named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join([*_MEASURED, "goodwin"]))
    names = parser.parse_args().names or [*_MEASURED, "goodwin"]
    if unknown := set(names) - {*_MEASURED, "goodwin"}:
        parser.error(f"unknown sets: {', '.join(sorted(unknown))}")
    measured = [name for name in names if name in _MEASURED]
    if measured and not (CORPUS / "measured").is_dir():
        parser.error("the measured sets are not in ../shared/corpus: see docs/development.md")
    warnings.simplefilter("ignore", romgen.RomgenWarning)
    if measured:
        print_header("Test", "romgen", "Linear", "States", "Expected NRMSE", "CPU s")
        for name in measured:
            for row in _MEASURED[name]():
                print_row(*row)
    if "goodwin" in names:
        titles = ["Draw", "Error of Re λ, %", "Other Re λ", "Error of the doubling, %"]
        print_header(*titles, "Expected NRMSE", "Linear", "States", "CPU s")
        for row in goodwin():
            print_row(*row)


if __name__ == "__main__":
    main()
