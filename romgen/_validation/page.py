"""The report as one self-contained HTML page. All text is escaped where it enters a tag."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from romgen._validation import figures as _figures
from romgen._validation.comparison import SURROGATE, Comparison
from romgen._validation.description import error_text, facts, n_integrators
from surrogates._internal import Attempt, BuildRecord, parts_of, replacing

if TYPE_CHECKING:
    from romgen._validation.report import Report

_OPTION = re.compile(r"`([a-z_ ]+(?:\(\))?)`")  # as a message names an option or a function
_LISTED_OUTPUTS = 24  # the worst ones
_DRAWN_INPUTS = 8  # the first few, and those with the largest errors


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _list(items: Iterable[str]) -> str:
    marked = [_OPTION.sub(r"<code>\1</code>", _tag("li", item)) for item in items]
    return f"<ul>{''.join(marked)}</ul>"


def _facts(entries: dict[str, str]) -> str:
    items = [_tag("dt", heading) + _tag("dd", text) for heading, text in entries.items()]
    return f"<dl>{''.join(items)}</dl>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[_tag("th", cell) for cell in header], *([_tag("td", c) for c in row] for row in rows)]
    return "<table>" + "".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table>"


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _verdict(report: "Report") -> list[str]:
    return [
        f'<section class="verdict {"passed" if report.passed else "failed"}">',
        _tag("p", report.verdict),
        _tag(
            "p",
            "Each error is an NRMSE: an output's root-mean-square error, over the standard "
            "deviation of its true response. The expected error is the worst on random test inputs "
            "that took no part in the build. The validation error is the worst on the sines and "
            "steps below. Both hold only inside the inputs' range and band.",
        ),
        _tag("p", "What would help:") + _list(report.advice) if report.advice else "",
        "</section>",
        _facts(facts(report.surrogate)),
        _tag("h2", "Notices") + _list(report.notices) if report.notices else "",
    ]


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
        _tag("h2", "Outputs"),
        _tag("p", text),
        _table(["Output", "Expected error", "Validation error"], rows),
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
        _tag("h2", "Errors"),
        _tag("p", " ".join(sentences)),
        _table(["Input", *(system.capitalize() for system in systems)], rows),
    ]


def _traces(report: "Report", comparisons: list[Comparison]) -> list[str]:
    by_error = sorted(comparisons, key=lambda case: -case.errors[SURROGATE])
    names = [case.name for case in (*comparisons[: _DRAWN_INPUTS - 3], *by_error)]
    drawn = list(dict.fromkeys(names))[:_DRAWN_INPUTS]
    images = [
        _image(_figures.traces(case, report.surrogate), case.name)
        for case in comparisons
        if case.name in drawn
    ]
    text = "The dashed surrogate should lie on the solid full model."
    if len(comparisons[0].shown) < len(report.surrogate.output_names):
        text += " Each figure shows the worst output, and those that move most."
    return [_tag("h2", "Time traces"), _tag("p", text), *images]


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
        _tag("h2", "Spectrum"),
        _tag("p", " ".join(sentences)),
        "" if figure is None else _image(figure, "Eigenvalues at the fixed point"),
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
        _tag("h2", "Manifold"),
        _tag("p", text),
        _image(_figures.manifold(surrogate), f"The outputs on the {name}"),
    ]


def _attempts(attempts: Sequence[Attempt]) -> str:
    """The inputs' ranges get a column only if they changed."""
    if len({inputs for inputs, *_ in attempts}) > 1:
        return _table(["Inputs", "Tried", "Outcome"], attempts)
    return _table(["Tried", "Outcome"], [attempt[1:] for attempt in attempts]) if attempts else ""


def _search(record: BuildRecord | None) -> list[str]:
    if record is None or not record.candidates:
        return []
    return [
        _tag("h2", "What was tried"),
        _attempts(record.attempts),
        _tag(
            "p",
            "Each point is a candidate, labelled with its number of states. Its error is from "
            "random runs that were held out of the fit, and are not the test runs. The options "
            "accuracy and max_states choose among the candidates.",
        ),
        _image(_figures.candidates(record), "Error against size for each candidate"),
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
        _tag("h2", "Bifurcation diagram"),
        _tag(
            "p",
            f"The peaks of the periodic response to a sine in {report.surrogate.input_names[0]} at "
            f"ω = {frequency:.4g}, as its amplitude grows. Dotted orbits are unstable.",
        ),
        _image(
            _figures.bifurcations(report, output), "Peaks of the response against the amplitude"
        ),
        _table(["System", "Bifurcation", "Amplitude", "Cycles in the orbit"], rows)
        if rows
        else _tag("p", "No bifurcation lies on these branches."),
    ]


def write_page(report: "Report", comparisons: list[Comparison], path: Path) -> Path:
    """Write the page: the verdict, then the evidence."""
    surrogate = report.surrogate
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    title = f"Surrogate of {surrogate.name}"
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}<style>{style}</style></head><body>",
        _tag("h1", title),
        *_verdict(report),
        *_outputs(report),
        *_errors(report),
        *_traces(report, comparisons),
        *_spectrum(report),
        *_manifold(report),
        *_search(parts_of(surrogate).record),
        *_bifurcations(report, comparisons[1].shown[0]),
        _tag(
            "footer",
            "Made by romgen. Method: D. Wilson, Identification and Computation of Slow Manifolds "
            "Using the Isostable Coordinate System.",
        ),
        "</body></html>\n",
    ]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines), encoding="utf-8", errors="replace")
    return path
