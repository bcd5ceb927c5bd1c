"""Build the structures of experiments/structures, and print their table of docs/structures.md."""

import argparse
import time
import warnings

import numpy as np

import romgen
from experiments import structures
from romgen._periodic import Balance, ForcedModel, frequency_response
from scripts._tables import print_header, print_row

_BIFURCATIONS = ("fold", "period-doubling")


def _reference(name: str, model: romgen.Model) -> tuple[float, np.ndarray]:
    """The full model's peak, and its folds or, if it has none, its doublings."""
    problem = structures.load(name)
    forced = ForcedModel(model, None)
    found = frequency_response(Balance(forced), problem.amplitude, problem.band, forced.spectrum())
    curves = found.curves([0])
    peak = max(np.abs([curve.maximum, curve.minimum]).max() for curve in curves)
    folds = np.concatenate([curve.folds for curve in curves])
    return peak, np.sort(getattr(problem, "doublings", folds))


def _signed(error: float) -> str:
    return f"{error:+.3%}".replace("-", "−")


def measure(name: str) -> list[object]:
    """Build, validate and sweep one structure."""
    problem = structures.load(name)
    began = time.process_time()
    model = structures.model(name)
    surrogate = romgen.build(model, workers=1)
    seconds = time.process_time() - began
    report = romgen.validate(surrogate, model, sweeps=False, workers=1)
    row: list[object] = [
        name,
        f"{surrogate.dimension} + {surrogate.n_lags} of {len(model.state_names)}",
        f"{seconds:.0f}",
        "passed" if report.passed else "failed",
        f"{surrogate.expected_error:.2%}",
    ]
    if report.response_error == np.inf:
        return [*row, "cut short", "", ""]
    branch = romgen.sweep(surrogate, problem.amplitude, problem.band)
    peak = np.abs([branch.data["maximum"], branch.data["minimum"]]).max()
    found = np.sort([each.frequency for each in branch.bifurcations if each.kind in _BIFURCATIONS])
    true_peak, true = _reference(name, model)
    worst = "another number"
    if len(found) == len(true):
        worst = _signed(max(found / true - 1, key=abs))
    return [*row, _signed(peak / true_peak - 1), worst, ", ".join(f"{f:.6g}" for f in found)]


def main() -> None:
    """Print one row a structure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=structures.names(), help="by default, all")
    options = parser.parse_args()
    warnings.simplefilter("ignore", romgen.RomgenWarning)
    print_header(
        "Structure", "States", "Seconds", "Verdict", "Expected", "Peak", "Worst fold", "Folds"
    )
    for name in options.names:
        print_row(*measure(name))


if __name__ == "__main__":
    main()
