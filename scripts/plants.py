"""Build the plants of experiments/plants, and print their table of docs/accuracy.md."""

import argparse
from functools import partial

import romgen
from experiments import plants
from romgen._model import equations_of
from romgen._numerics import ACCURACY
from scripts._galerkin import galerkin_errors
from scripts._tables import print_header
from scripts._trials import (
    SHARED_TITLES,
    Problem,
    Row,
    add_options,
    pair,
    print_rows,
    row_of,
    run_trial,
)

GOOD_NRMSE = 0.03  # the summary counts the plants that reach this


def problem_of(name: str) -> Problem:
    """A plant, with its ranges and limits."""
    plant = plants.load(name)
    model = romgen.Model.from_function(
        plant.f, plant.initial_state, plant.inputs, plant.states, plant.outputs, name=name
    )
    return Problem(model, plant.ranges, plant.hold, getattr(plant, "limits", None))


def measure(name: str, accuracy: float = ACCURACY, n_random: int = 20, workers: int = 1) -> Row:
    """Build and try one plant."""
    problem = problem_of(name)
    trial = run_trial(problem, n_random, workers, accuracy=accuracy)
    surrogate = trial.surrogate
    n_states = len(problem.model.state_names)
    operations = equations_of(problem.model).operations
    sizes = [
        f"{surrogate.dimension} + {surrogate.n_lags} of {n_states}",
        f"{surrogate.operations} of {operations or 'unknown'}",
    ]
    if surrogate.n_states >= n_states:
        galerkin = "exact"
    else:
        galerkin = pair(galerkin_errors(trial)) if operations else "not traced"
    return row_of(name, trial, sizes, [galerkin])


def main() -> None:
    """Print one row a plant, then the summary."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=plants.names(), help="by default, all")
    parser.add_argument("--accuracy", type=float, default=ACCURACY, help="as for romgen.build")
    add_options(parser)
    options = parser.parse_args()
    if unknown := sorted(set(options.names) - set(plants.names())):
        parser.error(f"There is no plant {unknown[0]}. Choose from {', '.join(plants.names())}.")
    print_header("Plant", "States", "Operations", *SHARED_TITLES, "POD-Galerkin")
    one = partial(
        measure, accuracy=options.accuracy, n_random=options.random, workers=options.workers
    )
    print_rows(one, options.names, options.jobs, GOOD_NRMSE)


if __name__ == "__main__":
    main()
