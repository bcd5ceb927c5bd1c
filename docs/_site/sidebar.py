"""Make the sidebar from the tables of index.md, so that the list of pages is written once."""

import re

from sphinx.application import Sphinx

SECTION = re.compile(r"^## (.*)$", re.MULTILINE)
PAGE_IN_TABLE = re.compile(r"^\| \[.*?\]\((.*?)\.md\)", re.MULTILINE)


def _append_toctrees(app: Sphinx, name: str, source: list[str]) -> None:
    if name != app.config.root_doc:
        return
    _, *parts = SECTION.split(source[0])
    for caption, text in zip(parts[::2], parts[1::2], strict=True):
        pages = "\n".join(PAGE_IN_TABLE.findall(text))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app: Sphinx) -> None:
    """Extend the index page as it is read."""
    app.connect("source-read", _append_toctrees)
