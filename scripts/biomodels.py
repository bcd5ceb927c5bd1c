"""Build the indexed BioModels with default options, and print their table of docs/accuracy.md.

The index in experiments/reference names an input, one or three outputs and the response to a
staircase for each. The input's range is half to one and a half times its nominal value.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import romgen
from experiments.reference import CORPUS, Entry, biomodels
from scripts._tables import percent, print_header
from scripts._trials import (
    SHARED_TITLES,
    Drive,
    Problem,
    Reference,
    Row,
    add_options,
    print_rows,
    row_of,
    run_trial,
    steps,
    surrogate_outputs,
)

GOOD_NRMSE = 0.02  # the summary counts the models that reach this
_N_OUTPUTS = 3
_RESPONDS = 1e-3  # of its size: a quantity that varies less under the staircase is not drawn


def entries() -> dict[str, Entry]:
    """The models that have a staircase, by their numbers and in that order."""
    driven = [entry for entry in biomodels() + biomodels("hard") if "staircase" in entry]
    ordered = sorted(driven, key=lambda entry: entry["id"])
    return {entry["id"].removeprefix("BIOMD").lstrip("0"): entry for entry in ordered}


def indexed_outputs(entry: Entry) -> list[str]:
    """The outputs for which the index holds a response."""
    return list(entry.get("outputs") or [entry["output"]])


def staircase(entry: Entry) -> Drive:
    """An entry's own staircase. Its reference outputs start at t[1]."""
    stairs = entry["staircase"]
    levels = entry["input"]["nominal"] * np.array(stairs["levels"])
    return steps(levels[:, None], stairs["hold"], len(stairs["y"]) // len(levels))


def staircase_error(surrogate: romgen.Surrogate, entry: Entry) -> float:
    """The worst NRMSE against libRoadRunner; infinite if an output is missing or the run lost."""
    names = indexed_outputs(entry)
    if not set(names) <= set(surrogate.output_names):
        return np.inf
    drive = staircase(entry)
    y = np.reshape(entry["staircase"]["y"], (-1, len(names)))
    reference = Reference(drive, names, np.pad(y, ((1, 0), (0, 0))))
    return reference.worst_error(surrogate_outputs(surrogate, drive), surrogate.output_names)


def chosen_outputs(path: Path, entry: Entry) -> list[str]:
    """The index's outputs, made up to three by a draw among the others that respond."""
    names = indexed_outputs(entry)
    if len(names) >= _N_OUTPUTS:
        return names
    model = romgen.load_model(path, [entry["input"]["name"]])
    drive = staircase(entry)
    y = model.simulate(drive.t, drive.u, hold=True, tolerance=1e-8).y
    responds = np.ptp(y, axis=0) > _RESPONDS * np.abs(y[0])
    responds &= np.abs(y).max(axis=0) > 1e-9 * np.abs(y).max()  # the rest is the solver's noise
    others = [model.output_names[k] for k in np.flatnonzero(responds)]
    drawn = np.random.default_rng(0).permutation([name for name in others if name not in names])
    return [*names, *drawn.tolist()][:_N_OUTPUTS]


def problem_of(corpus: Path, entry: Entry) -> Problem:
    """One model, with its outputs and its range."""
    path = corpus / entry["file"]
    name = entry["input"]["name"]
    nominal = entry["input"]["nominal"]
    model = romgen.load_model(path, [name], chosen_outputs(path, entry))
    low, high = sorted([0.5 * nominal, 1.5 * nominal])
    return Problem(model, {name: (low, high)}, entry["staircase"]["hold"])


def measure(number: str, corpus: Path = CORPUS, n_random: int = 20, workers: int = 1) -> Row:
    """Build and try one model."""
    entry = entries()[number]
    problem = problem_of(corpus, entry)
    trial = run_trial(problem, n_random, workers)
    surrogate = trial.surrogate
    sizes = [f"{surrogate.dimension} + {surrogate.n_lags} of {entry['n_independent']}"]
    if trial.is_narrowed:
        return row_of(number, trial, sizes, ["out of range"])
    error = staircase_error(surrogate, entry)
    return row_of(number, trial, sizes, [percent(error)], error)


def main() -> None:
    """Print one row a model, then the summary."""
    known = list(entries())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", default=known, help="such as 102; by default, all")
    parser.add_argument("--corpus", type=Path, default=CORPUS, help="the folder that holds sbml/")
    add_options(parser)
    options = parser.parse_args()
    if not (options.corpus / "sbml").is_dir():
        parser.error(
            f"{options.corpus} has no folder sbml. docs/development.md says how to fill it."
        )
    if unknown := sorted(set(options.numbers) - set(known)):
        parser.error(f"The index has no model {unknown[0]}. Choose from {', '.join(known)}.")
    print_header("BioModels", "States", *SHARED_TITLES, "Against libRoadRunner")
    one = partial(measure, corpus=options.corpus, n_random=options.random, workers=options.workers)
    print_rows(one, options.numbers, options.jobs, GOOD_NRMSE)


if __name__ == "__main__":
    main()
