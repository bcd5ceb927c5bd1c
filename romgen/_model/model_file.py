"""The text of a model's file, whatever its format."""

import re
from pathlib import Path

from romgen._support import read_text
from surrogates import RomgenError

_WEB_PAGE = re.compile(
    r"\s*(<\?xml[^>]*>\s*)?(<!--.{0,2000}?-->\s*)?<(!doctype\s+html|html|head|body)\b",
    re.IGNORECASE | re.DOTALL,
)


def read_model_text(path: Path, max_bytes: int) -> str:
    """The file's text. A download often saves the page that shows a model, so that is refused."""
    text = read_text(path, max_bytes)
    if _WEB_PAGE.match(text):
        raise RomgenError(
            f"{path.name} is an HTML page, not a model. Download the raw file instead of the web "
            "page that shows it."
        )
    return text
