"""Build each indexed BioModels file with default options, and print the table of docs/accuracy.md.

The index in experiments/reference names an input, an output and the response to a staircase for
each. The input's range is half to one and a half times its nominal value.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import romgen
from experiments.reference import CORPUS, Entry, biomodels
from scripts._tables import print_header, print_row

GOOD_NRMSE = 0.02  # the summary counts the models that reach this


@dataclass(frozen=True)
class Outcome:
    """A build, its time, and its NRMSE on the staircase."""

    n_states: int
    surrogate: romgen.Surrogate
    seconds: float
    error: float


def entries() -> list[Entry]:
    """The models that have a staircase, in the order of their numbers."""
    driven = [entry for entry in biomodels() if "staircase" in entry]
    return sorted(driven, key=lambda entry: entry["id"])


def staircase(entry: Entry) -> tuple[np.ndarray, np.ndarray]:
    """The times and held inputs of an entry's staircase. Its reference outputs start at t[1]."""
    stairs = entry["staircase"]
    levels = stairs["levels"]
    samples_per_level = len(stairs["y"]) // len(levels)
    factors = np.append(np.repeat(levels, samples_per_level), levels[-1])
    t = np.arange(len(factors)) * stairs["hold"] / samples_per_level
    return t, entry["input"]["nominal"] * factors


def staircase_error(surrogate: romgen.Surrogate, entry: Entry) -> float:
    """The NRMSE on the staircase, which is infinite if the run leaves the surrogate's region."""
    t, u = staircase(entry)
    try:
        y = surrogate.simulate(t, u, hold=True).y
    except romgen.OutOfRangeError:
        return np.inf
    return romgen.nrmse(y[1:, 0], entry["staircase"]["y"])


def measure(corpus: Path, entry: Entry) -> Outcome:
    """Load, build and run one model."""
    inputs = [entry["input"]["name"]]
    nominal = entry["input"]["nominal"]
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=romgen.RomgenWarning):
        model = romgen.load_model(corpus / entry["file"], inputs, [entry["output"]])
        surrogate = romgen.build(model, (0.5 * nominal, 1.5 * nominal))
        seconds = time.perf_counter() - began
        error = staircase_error(surrogate, entry)
    return Outcome(len(model.eigenvalues), surrogate, seconds, error)


def cells(entry: Entry, outcome: Outcome) -> list[str]:
    """One model's row of the table."""
    surrogate = outcome.surrogate
    label = entry["id"].removeprefix("BIOMD").lstrip("0")
    if any("cannot be covered" in notice for notice in surrogate.notices):
        label += " (range narrowed)"
    return [
        label,
        str(outcome.n_states),
        f"{surrogate.dimension} + {surrogate.n_lags}",
        f"{entry['staircase']['linearisation_nrmse']:.3f}",
        f"{outcome.error:.4f}",
        f"{surrogate.expected_error:.4f}",
        f"{outcome.seconds:.0f}",
    ]


def main() -> None:
    """Print one row a model, then the summary."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "corpus", type=Path, nargs="?", default=CORPUS, help="the folder that holds sbml/"
    )
    corpus = parser.parse_args().corpus
    if not (corpus / "sbml").is_dir():
        parser.error(f"{corpus} has no folder sbml. docs/development.md says how to fill it.")
    print_header(
        "BioModels", "States", "Manifold + lags", "Linear", "Surrogate", "Expected", "Seconds"
    )
    outcomes = []
    for entry in entries():
        outcome = measure(corpus, entry)
        outcomes.append(outcome)
        print_row(*cells(entry, outcome))
    errors = np.array([outcome.error for outcome in outcomes])
    seconds = [outcome.seconds for outcome in outcomes]
    print(
        f"\n{np.sum(errors <= GOOD_NRMSE)} of {len(errors)} reach {GOOD_NRMSE}. The median NRMSE "
        f"is {np.median(errors):.4f}, and the median build takes {np.median(seconds):.1f} s."
    )


if __name__ == "__main__":
    main()
