"""Print the tables of docs/accuracy.md, from fresh builds. Needs the `benchmarks` extra."""

import warnings

import numpy as np

import romgen
import surrogates
from scripts._cases import chirp_error, goodwin_error, random_errors, simulator
from scripts._peers import opinf_fields, sindy_fields, train


def main() -> None:
    """The comparison on Goodwin and the population, then the check of expected_error."""
    warnings.simplefilter("ignore", romgen.RomgenWarning)
    goodwin, population = models = [romgen.load_model(name) for name in ("goodwin", "population")]
    tables = [romgen.tabulate(model) for model in models]
    default = [romgen.fit(table) for table in tables]
    systems: dict[str, list[romgen.Model] | list[romgen.Surrogate]] = {
        "romgen, default": default,
        "romgen, `lags=0`": [romgen.fit(table, lags=0) for table in tables],
        "romgen, `plain()`": [surrogate.plain() for surrogate in default],
        "linearisation": [romgen.linearize(model) for model in models],
    }
    rows = {
        label: ([len(s.state_names) for s in pair], [simulator(s) for s in pair])
        for label, pair in systems.items()
    }
    for label, fields in (("PySINDy", sindy_fields), ("opinf", opinf_fields)):
        rows[label] = [2, 2], [train(model, fields) for model in models]
    print("| | Goodwin: states | a = 0.010 | a = 0.027 | Population: states | chirp |")
    print("|---" * 6 + "|")
    for label, (states, (first, second)) in rows.items():
        small, large = (goodwin_error(first, goodwin, amplitude) for amplitude in (0.010, 0.027))
        print(
            f"| {label} | {states[0]} | {small:.3g} | {large:.3g} "
            f"| {states[1]} | {chirp_error(second, population):.3g} |"
        )
    print("\n| Shipped surrogate | States | `expected_error` | Below twice that | Median | Worst |")
    print("|---" * 6 + "|")
    for name in surrogates.names():
        surrogate = surrogates.load(name)
        errors = random_errors(surrogate, romgen.load_model(name))
        print(
            f"| {name} | {surrogate.n_states} | {surrogate.expected_error:.2g} "
            f"| {np.sum(errors < 2 * surrogate.expected_error)} of {len(errors)} "
            f"| {np.median(errors):.2g} | {errors.max():.2g} |"
        )


if __name__ == "__main__":
    main()
