"""Markdown tables for the manual, printed a row at a time as the figures come in."""

import math


def print_row(*cells: object) -> None:
    """Print one row."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles: str) -> None:
    """Print the titles of the columns, and the rule below them."""
    print_row(*titles)
    print("|---" * len(titles) + "|")


def percent(error: float) -> str:
    """An NRMSE as a percentage. A run that failed has an infinite one."""
    if not math.isfinite(error):
        return "lost"
    return f"{error:.2%}" if error < 0.01 else f"{error:.1%}" if error < 0.1 else f"{error:.0%}"
