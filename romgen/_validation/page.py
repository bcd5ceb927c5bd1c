"""The report as one self-contained HTML page."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from romgen._periodic import ResponseCurve
from romgen._support import short_list
from romgen._validation import figures as _figures
from romgen._validation.comparison import FULL, SURROGATE, Comparison
from romgen._validation.description import error_text, facts, n_integrators
from romgen._validation.markup import image, opening, table, tag, write_html
from romgen._validation.resonance import ResponseComparison
from surrogates import Surrogate
from surrogates._internal import Attempt, BuildRecord, parts_of

if TYPE_CHECKING:
    from romgen._validation.report import Report

_LISTED_OUTPUTS = 24  # the worst ones
_LISTED_FOLDS = 8
_NOTABLE_ERROR = 0.01  # from which the worst output's curve is drawn, and not the largest
_DRAWN_INPUTS = 8  # the first few, and those with the largest errors
_ON_ERRORS = (
    "Each error is an NRMSE: an output's root-mean-square error, over the standard "
    "deviation of its true response. The expected error is the worst on random test inputs "
    "that took no part in the build. The validation error is the worst on the sines and "
    "steps below. Both hold only inside the inputs' range and band."
)


def _outputs(report: "Report") -> list[str]:
    expected = report.surrogate.output_errors
    found = report.output_errors
    names = sorted(found, key=lambda name: -np.fmax(found[name], expected.get(name, 0)))
    rows = [
        (
            name,
            error_text(expected[name]) if expected.get(name, np.nan) >= 0 else "not measured",
            error_text(found[name]),
        )
        for name in names[:_LISTED_OUTPUTS]
    ]
    text = "Each output on its own, with the worst first."
    if len(names) > len(rows):
        text += f" The other {len(names) - len(rows)} have smaller errors."
    return [
        tag("h2", "Outputs"),
        tag("p", text),
        table(["Output", "Expected error", "Validation error"], rows),
    ]


def _errors(report: "Report") -> list[str]:
    systems = next(iter(report.errors.values()))
    rows = [
        [
            name,
            *(error_text(e) if np.isfinite(e) else "failed" for e in errors.values()),
        ]
        for name, errors in report.errors.items()
    ]
    sentences = ["The worst output's NRMSE under each input, in a run from the fixed point."]
    if report.surrogate.dimension:
        lacking = "no lags, no integrators" if n_integrators(report.surrogate) else "no lags"
        sentences.append(f"Plain is the manifold alone, with {lacking} and no fitted correction.")
    if any("failed" in row[1:] for row in rows):
        sentences.append(
            "A run fails if it leaves the surrogate's region, or if the full model's run fails."
        )
    return [
        tag("h2", "Errors"),
        tag("p", " ".join(sentences)),
        table(["Input", *(system.capitalize() for system in systems)], rows),
    ]


def _traces(report: "Report", comparisons: list[Comparison]) -> list[str]:
    by_error = sorted(comparisons, key=lambda case: -case.errors[SURROGATE])
    names = [case.name for case in (*comparisons[: _DRAWN_INPUTS - 3], *by_error)]
    drawn = list(dict.fromkeys(names))[:_DRAWN_INPUTS]
    images = [
        image(_figures.traces(case, report.surrogate), case.name)
        for case in comparisons
        if case.name in drawn
    ]
    text = "The dashed surrogate should lie on the solid full model."
    if len(comparisons[0].shown) < len(report.surrogate.output_names):
        text += " Each figure shows the worst output, and those that move most."
    return [tag("h2", "Time traces"), tag("p", text), *images]


def _spectrum(report: "Report") -> list[str]:
    eigenvalues = report.surrogate.eigenvalues
    values = ", ".join(
        f"{value.real:.5g} ± {value.imag:.5g}i" if value.imag else f"{value.real:.5g}"
        for value in eigenvalues
    )
    sentences = [
        "The full model's slowest eigenvalues at the fixed point, and the surrogate's.",
        f"The manifold has λ = {values}." if values else "There is no manifold.",
    ]
    if report.surrogate.n_lags > n_integrators(report.surrogate):
        sentences.append("The lags are fitted to the response, so they need not match any mode.")
    if parts_of(report.surrogate).accumulates:
        sentences.append("Eigenvalues of zero are not drawn.")
    figure = _figures.spectrum(report)
    return [
        tag("h2", "Spectrum"),
        tag("p", " ".join(sentences)),
        "" if figure is None else image(figure, "Eigenvalues at the fixed point"),
    ]


def _manifold(report: "Report") -> list[str]:
    surrogate = report.surrogate
    if not surrogate.dimension:
        return []
    name = "slow manifold" if surrogate.eigenvalues.all() else "line of equilibria"
    if surrogate.dimension == 1:
        text = (
            f"The outputs along the {name}, against its isostable coordinate ψ. "
            "The fixed point is at ψ = 0."
        )
    else:
        text = (
            f"The first isostable coordinate ψ₁ and the outputs on the {name}, over the "
            "surrogate's states q₁ and q₂. The cross marks the fixed point."
        )
    if surrogate.dimension > 2:
        text += " The other states are held at zero."
    return [
        tag("h2", "Manifold"),
        tag("p", text),
        image(_figures.manifold(surrogate), f"The outputs on the {name}"),
    ]


def _attempts(attempts: Sequence[Attempt]) -> str:
    """The inputs' ranges get a column only if they changed."""
    if len({inputs for inputs, *_ in attempts}) > 1:
        return table(["Inputs", "Tried", "Outcome"], attempts)
    return table(["Tried", "Outcome"], [attempt[1:] for attempt in attempts]) if attempts else ""


def _search(record: BuildRecord | None) -> list[str]:
    if record is None or not record.candidates:
        return []
    return [
        tag("h2", "What was tried"),
        _attempts(record.attempts),
        tag(
            "p",
            "Each point is a candidate, labelled with its number of states. Its error is from "
            "random runs that were held out of the fit, and are not the test runs. The options "
            "accuracy and max_states choose among the candidates.",
        ),
        image(_figures.candidates(record), "Error against size for each candidate"),
    ]


def _bifurcations(report: "Report", output: int) -> list[str]:
    if not report.branches:
        return []
    frequency = float(next(iter(report.branches.values())).data["frequency"][0])
    rows = [
        (label, point.kind, f"{point.amplitude:.6g}", str(point.cycles))
        for label, branch in report.branches.items()
        for point in branch.bifurcations
    ]
    return [
        tag("h2", "Bifurcation diagram"),
        tag(
            "p",
            f"The peaks of the periodic response to a sine in {report.surrogate.input_names[0]} at "
            f"ω = {frequency:.4g}, as its amplitude grows. Dotted orbits are unstable.",
        ),
        image(_figures.bifurcations(report, output), "Peaks of the response against the amplitude"),
        table(["System", "Bifurcation", "Amplitude", "Cycles in the orbit"], rows)
        if rows
        else tag("p", "No bifurcation lies on these branches."),
    ]


def _landmarks(curves: list[ResponseCurve], column: int) -> list[str]:
    """The peak and the folds."""
    if not curves:
        return ["none", "none"]
    peak = max(curve.swing[:, column].max() for curve in curves)
    folds = np.sort(np.concatenate([curve.folds for curve in curves]))
    return [f"{peak:.5g}", short_list([f"{fold:.6g}" for fold in folds], _LISTED_FOLDS) or "none"]


def _response(surrogate: Surrogate, case: ResponseComparison) -> list[str]:
    swings = [curve.swing.max(axis=0) for curve in case.full + case.surrogate]
    shows_worst = _NOTABLE_ERROR < case.error < np.inf or not swings
    column = int(np.argmax(case.errors if shows_worst else np.max(swings, axis=0)))
    name = surrogate.output_names[case.outputs[column]]
    outcome = f"The curves differ by {error_text(case.error)} of the peak's height or width."
    if case.failure:
        outcome = f"Here {case.failure}."
    elif case.wrong_stability is not None:
        outcome += " That is how far an orbit lies from the nearest of like stability."
    rows = [
        [label, *_landmarks(curves, column)]
        for label, curves in ((FULL, case.full), (SURROGATE, case.surrogate))
    ]
    return [
        tag("p", f"The periodic response to a sine of {case.inputs}. {outcome}"),
        image(_figures.frequency_response(surrogate, case, column), "The frequency response"),
        table(["System", f"Peak of {name}", "Folds"], rows),
    ]


def _responses(surrogate: Surrogate, responses: Sequence[ResponseComparison]) -> list[str]:
    if not responses:
        return []
    text = (
        "The amplitude is half the swing in one period. The backbone is the frequency of the "
        "surrogate's free oscillation. At light damping the runs above are shorter than the "
        "resonance takes to settle, and these curves test the steady state instead."
    )
    sections = [line for case in responses for line in _response(surrogate, case)]
    return [tag("h2", "Frequency response"), tag("p", text), *sections]


def write_page(
    report: "Report",
    comparisons: list[Comparison],
    responses: Sequence[ResponseComparison],
    path: Path,
) -> Path:
    """Write the page: the verdict, then the evidence."""
    surrogate = report.surrogate
    body = [
        *opening(report, _ON_ERRORS, facts(report.surrogate)),
        *_outputs(report),
        *_errors(report),
        *_responses(surrogate, responses),
        *_traces(report, comparisons),
        *_spectrum(report),
        *_manifold(report),
        *_search(parts_of(surrogate).record),
        *_bifurcations(report, comparisons[1].shown[0]),
    ]
    return write_html(path, f"Surrogate of {surrogate.name}", body)
