"""Short aligned tables for the terminal."""

from collections.abc import Iterator, Sequence

MAX_ROWS = 10  # of a list, so that the whole stays about a screen long


def table(rows: Sequence[Sequence[str]], total: int = 0) -> Iterator[str]:
    """Aligned lines, and a count of the rows out of `total` that are not shown."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
    if total > len(rows):
        yield f"  ... and {total - len(rows)} more"
