"""Markdown tables for the manual, printed a row at a time as the figures come in."""


def print_row(*cells: object) -> None:
    """Print one row."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles: str) -> None:
    """Print the titles of the columns, and the rule below them."""
    print_row(*titles)
    print("|---" * len(titles) + "|")
