"""One SBML file as a libsbml document that has passed every check."""

from pathlib import Path
from typing import Any

import libsbml

from romgen._model.model_file import read_model_text
from romgen._model.sbml.checks import check_errors, check_packages
from romgen._model.sbml.xml import checked_sbml

MAX_BYTES = 50_000_000  # libsbml holds a whole document in memory, at many times its size


def read_document(path: Path) -> tuple[Any, dict[str, str]]:
    """The document, and a notice of each thing that was assumed. No other file is opened."""
    return parse_document(read_model_text(path, MAX_BYTES), path.name)


def parse_document(text: str, name: str) -> tuple[Any, dict[str, str]]:
    """As `read_document`, for a text that a refusal calls `name`."""
    document = libsbml.readSBMLFromString(checked_sbml(text, name))
    check_packages(document)
    return document, check_errors(document, name)
