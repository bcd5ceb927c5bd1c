"""What every stage needs: parallel work, progress, text files and argument checks."""

from romgen._support.arguments import (
    name_list,
    named_numbers,
    require_known,
    short_list,
    whole_number,
)
from romgen._support.parallel import UnsendableError, local_workers, parallel_map, working_on
from romgen._support.progress import report_progress, watching
from romgen._support.text import read_text

__all__ = [
    "UnsendableError",
    "local_workers",
    "name_list",
    "named_numbers",
    "parallel_map",
    "read_text",
    "report_progress",
    "require_known",
    "short_list",
    "watching",
    "whole_number",
    "working_on",
]
