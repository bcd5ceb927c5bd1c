"""Progress on standard error: bars on a terminal, one line a stage elsewhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from romgen._support import watching


@contextmanager
def progress_bars() -> Iterator[None]:
    """Show the progress of the block."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    tasks: dict[str, TaskID] = {}
    bars = Progress(
        *columns, console=console, disable=not console.is_terminal, redirect_stdout=False
    )

    def show(stage: str, done: int, total: int) -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage)
            if not console.is_terminal:
                print(f"{stage} ...", file=sys.stderr)
        bars.update(tasks[stage], completed=done, total=total)

    with bars, watching(show):
        yield
