"""Print the tables of docs/accuracy.md, from fresh builds. Needs the `benchmarks` extra."""

import warnings

import numpy as np

import romgen
import surrogates
from scripts._cases import Simulator, chirp_error, goodwin_error, random_errors, simulator
from scripts._peers import opinf_fields, sindy_fields, train
from scripts._tables import print_header, print_row


def compare_with_peers() -> None:
    """Each way to reduce Goodwin and the population, on the same test inputs."""
    goodwin = romgen.load_model("goodwin")
    population = romgen.load_model("population")
    models = [goodwin, population]
    tables = [romgen.tabulate(model) for model in models]
    default = [romgen.fit(table) for table in tables]
    systems: dict[str, list[romgen.Model] | list[romgen.Surrogate]] = {
        "romgen, default": default,
        "romgen, `lags=0`": [romgen.fit(table, lags=0) for table in tables],
        "romgen, `plain()`": [surrogate.plain() for surrogate in default],
        "linearisation": [romgen.linearize(model) for model in models],
    }

    def report(label: str, states: list[int], simulators: list[Simulator]) -> None:
        small = goodwin_error(simulators[0], goodwin, 0.010)
        large = goodwin_error(simulators[0], goodwin, 0.027)
        chirp = chirp_error(simulators[1], population)
        print_row(label, states[0], f"{small:.3g}", f"{large:.3g}", states[1], f"{chirp:.3g}")

    print_header("", "Goodwin: states", "a = 0.010", "a = 0.027", "Population: states", "chirp")
    for label, pair in systems.items():
        states = [len(system.state_names) for system in pair]
        report(label, states, [simulator(system) for system in pair])
    for label, fields in (("PySINDy", sindy_fields), ("opinf", opinf_fields)):
        report(label, [2, 2], [train(model, fields) for model in models])


def check_expected_errors() -> None:
    """Each shipped surrogate's expected_error, beside its errors on new random inputs."""
    print_header(
        "Shipped surrogate", "States", "`expected_error`", "Below twice that", "Median", "Worst"
    )
    for name in surrogates.names():
        surrogate = surrogates.load(name)
        errors = random_errors(surrogate, romgen.load_model(name))
        within = np.sum(errors < 2 * surrogate.expected_error)
        print_row(
            name,
            surrogate.n_states,
            f"{surrogate.expected_error:.2g}",
            f"{within} of {len(errors)}",
            f"{np.median(errors):.2g}",
            f"{errors.max():.2g}",
        )


def main() -> None:
    """Print both tables."""
    warnings.simplefilter("ignore", romgen.RomgenWarning)
    compare_with_peers()
    print()
    check_expected_errors()


if __name__ == "__main__":
    main()
