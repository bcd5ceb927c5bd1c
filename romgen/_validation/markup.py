"""The pieces of a report's page. All text is escaped where it enters a tag."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Protocol

from matplotlib.figure import Figure

from surrogates._internal import replacing

_OPTION = re.compile(r"`([a-z_ ]+(?:\(\))?)`")  # as a message names an option or a function


def tag(name: str, text: str) -> str:
    """An element that holds this text."""
    return f"<{name}>{escape(text)}</{name}>"


def bullets(items: Iterable[str]) -> str:
    """A list, with the options that its items name set as code."""
    marked = [_OPTION.sub(r"<code>\1</code>", tag("li", item)) for item in items]
    return f"<ul>{''.join(marked)}</ul>"


def definitions(entries: dict[str, str]) -> str:
    """Headings, each beside its text."""
    items = [tag("dt", heading) + tag("dd", text) for heading, text in entries.items()]
    return f"<dl>{''.join(items)}</dl>"


class _Outcome(Protocol):
    @property
    def passed(self) -> bool: ...
    @property
    def verdict(self) -> str: ...
    @property
    def advice(self) -> list[str]: ...
    @property
    def notices(self) -> list[str]: ...


def opening(report: _Outcome, on_errors: str, facts: dict[str, str]) -> list[str]:
    """The top of a report: its verdict with what the errors mean, the facts, and the notices."""
    return [
        f'<section class="verdict {"passed" if report.passed else "failed"}">',
        tag("p", report.verdict),
        tag("p", on_errors),
        tag("p", "What would help:") + bullets(report.advice) if report.advice else "",
        "</section>",
        definitions(facts),
        tag("h2", "Notices") + bullets(report.notices) if report.notices else "",
    ]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of texts."""
    lines = [[tag("th", cell) for cell in header], *([tag("td", c) for c in row] for row in rows)]
    return "<table>" + "".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table>"


def image(figure: Figure, description: str) -> str:
    """A figure, embedded in the page."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def write_html(path: Path, title: str, body: Iterable[str]) -> Path:
    """Write a self-contained page."""
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{tag('title', title)}<style>{style}</style></head><body>",
        tag("h1", title),
        *body,
        tag(
            "footer",
            "Made by romgen. Method: D. Wilson, Identification and Computation of Slow Manifolds "
            "Using the Isostable Coordinate System.",
        ),
        "</body></html>\n",
    ]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines), encoding="utf-8", errors="replace")
    return path
