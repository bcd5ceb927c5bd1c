"""The report as one self-contained HTML page. All text is escaped where it enters a tag."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from romgen._numerics import percent
from romgen._validation import figures as _figures
from romgen._validation.validation import Report
from surrogates._internal import replacing


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(_tag("li", item) for item in items) + "</ul>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[_tag("th", cell) for cell in header], *([_tag("td", c) for c in row] for row in rows)]
    return "<table>" + "".join(f"<tr>{''.join(line)}</tr>" for line in lines if line) + "</table>"


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _verdict(report: Report) -> list[str]:
    surrogate = report.surrogate
    outputs = report.surrogate.output_names
    ranges = (
        f"{name} from {lo:.4g} to {hi:.4g}" for name, (lo, hi) in surrogate.input_range.items()
    )
    facts = [
        ("Inputs", "; ".join(ranges)),
        ("Band", "{:.4g} to {:.4g} radians per time unit".format(*surrogate.band)),
        ("Outputs", ", ".join(outputs[:8]) + (f", … ({len(outputs)})" if len(outputs) > 8 else "")),
        (
            "States",
            f"{surrogate.n_states} ({surrogate.dimension} on the manifold, {surrogate.n_lags} for "
            f"lags), from the full model's {report.n_states}",
        ),
    ]
    return [
        f'<section class="verdict {"passed" if report.passed else "failed"}">',
        _tag("p", report.verdict),
        _tag(
            "p",
            "The expected error is the worst NRMSE on random inputs that took no part in fitting "
            "or choosing. It holds only inside the range and the band below.",
        ),
        _list(report.advice) if report.advice else "",
        "</section>",
        _table((), facts),
        _tag("h2", "Notices") + _list(report.notices) if report.notices else "",
    ]


def _spectrum(report: Report) -> list[str]:
    d = report.surrogate.dimension
    values = report.eigenvalues
    slow = ", ".join(
        f"{value.real:.5g} ± {value.imag:.5g}i" if value.imag else f"{value.real:.5g}"
        for value in report.surrogate.eigenvalues
    )
    gap = "No mode is left out."
    if len(values) > d:
        gap = f"The next mode decays {values[d].real / values[d - 1].real:.3g} times faster."
    return [
        _tag("h2", "Spectrum"),
        _tag("p", f"Slow eigenvalues: {slow}. {gap}"),
        _image(_figures.spectrum(report), "Eigenvalues at the fixed point"),
    ]


def _errors(report: Report) -> list[str]:
    rows = [
        [name, *(percent(error) if np.isfinite(error) else "failed" for error in errors.values())]
        for name, errors in report.errors.items()
    ]
    return [
        _tag("h2", "Errors"),
        _tag(
            "p",
            "NRMSE against the full model over each whole run, from rest. The plain surrogate has "
            "no correction. A run fails if it leaves the region.",
        ),
        _table(["Input", "Surrogate", "Plain", "Linearisation"], rows),
    ]


def _bifurcations(report: Report) -> list[str]:
    heading = _tag("h2", "Bifurcation diagram")
    if not report.branches:
        return [heading, _tag("p", "No amplitude sweep was run.")]
    frequency = float(next(iter(report.branches.values())).data["frequency"][0])
    rows = [
        (label, point.kind, f"{point.amplitude:.6g}", str(point.cycles))
        for label, branch in report.branches.items()
        for point in branch.bifurcations
    ]
    return [
        heading,
        _tag(
            "p",
            f"Periodic orbits under a sine in {report.surrogate.input_names[0]} at "
            f"ω = {frequency:.4g}. Dotted ones are unstable.",
        ),
        _image(_figures.bifurcations(report), "Peaks of the response against the amplitude"),
        _table(["System", "Bifurcation", "Amplitude", "Cycles in the orbit"], rows)
        if rows
        else _tag("p", "No bifurcation lies on these branches."),
    ]


def write_page(report: Report, path: Path) -> Path:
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
        *_spectrum(report),
        _tag("h2", "Manifold"),
        _tag(
            "p",
            "The slow manifold over the surrogate's region. The fixed point is at zero."
            + " This is the slice through it along the first two axes." * (surrogate.dimension > 2),
        ),
        _image(_figures.manifold(surrogate), "The outputs over the slow manifold"),
        _tag("h2", "Time traces"),
        *(_image(_figures.traces(case, surrogate), case.name) for case in report._comparisons),
        *_errors(report),
        *_bifurcations(report),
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
