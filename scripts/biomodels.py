"""Build each BioModels file of a corpus with default options, and print the table of the docs.

The corpus folder holds the files and sbml.json, which names an input, an output and the response
to a staircase for each. The input's range is half to one and a half times its nominal value.
"""

import argparse
import json
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import romgen


@dataclass(frozen=True)
class Outcome:
    """A build, its time, and its NRMSE on the staircase."""

    n_states: int
    surrogate: romgen.Surrogate
    seconds: float
    error: float


def entries(corpus: Path) -> list[dict[str, Any]]:
    """The models that have a staircase."""
    usable = json.loads((corpus / "sbml.json").read_text(encoding="utf-8"))["usable"]
    return sorted((entry for entry in usable if "staircase" in entry), key=lambda e: e["id"])


def measure(corpus: Path, entry: dict[str, Any]) -> Outcome:
    """Load, build and run one model."""
    nominal = entry["input"]["nominal"]
    stairs = entry["staircase"]
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=romgen.RomgenWarning):
        model = romgen.load_model(
            corpus / entry["file"], [entry["input"]["name"]], [entry["output"]]
        )
        surrogate = romgen.build(model, (0.5 * nominal, 1.5 * nominal))
        seconds = time.perf_counter() - began
        each = len(stairs["y"]) // len(stairs["levels"])
        u = nominal * np.append(np.repeat(stairs["levels"], each), stairs["levels"][-1])
        try:
            y = surrogate.simulate(np.arange(len(u)) * stairs["hold"] / each, u, hold=True).y
            error = romgen.nrmse(y[1:, 0], stairs["y"])
        except romgen.OutOfRangeError:
            error = np.inf
    return Outcome(len(model.eigenvalues), surrogate, seconds, error)


def main() -> None:
    """Print one row a model, then the summary."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    corpus = parser.parse_args().corpus
    outcomes = []
    print("| BioModels | States | Manifold + lags | Linear | Surrogate | Expected | Seconds |")
    print("|---" * 7 + "|")
    for entry in entries(corpus):
        outcomes.append(outcome := measure(corpus, entry))
        surrogate = outcome.surrogate
        narrowed = any("cannot be covered" in notice for notice in surrogate.notices)
        print(
            f"| {int(entry['id'][5:])}{' (range narrowed)' * narrowed} | {outcome.n_states} "
            f"| {surrogate.dimension} + {surrogate.n_lags} "
            f"| {entry['staircase']['linearisation_nrmse']:.3f} | {outcome.error:.4f} "
            f"| {surrogate.expected_error:.4f} | {outcome.seconds:.0f} |",
            flush=True,
        )
    errors = np.array([outcome.error for outcome in outcomes])
    print(
        f"\n{np.sum(errors <= 0.02)} of {len(errors)} reach 0.02. The median NRMSE is "
        f"{np.median(errors):.4f}, and the median build takes "
        f"{np.median([outcome.seconds for outcome in outcomes]):.1f} s."
    )


if __name__ == "__main__":
    main()
