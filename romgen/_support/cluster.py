"""Running tasks on a Dask cluster, which may have no workers yet."""

import logging
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, TypeVar
from uuid import uuid4

from romgen._support.progress import is_watched, report_progress
from surrogates import RomgenError

Result = TypeVar("Result")

WAITING = "Waiting for the cluster's workers"
_POLL_SECONDS = 0.02  # Ctrl-C can end a sleep on every system, unlike a wait inside Dask


@contextmanager
def connected(cluster: Any) -> Iterator[Any]:
    """A client for a Dask client, a Dask cluster or a scheduler's address; None for None."""
    if cluster is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise RomgenError('A cluster needs Dask. Run: pip install "romgen[cluster]"') from None
    if isinstance(cluster, Client):
        yield cluster
        return
    try:
        client = Client(cluster, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise RomgenError(
            f"Cannot reach the cluster {cluster!r}: {error}. Give a running scheduler's address."
        ) from error
    with client:
        yield client


def wait_for_threads(client: Any) -> int:
    """The number of threads on the cluster, once it has a worker. A batch queue may take hours."""
    with _reporting_loss():
        if not client.nthreads():
            if not is_watched():
                logging.getLogger("romgen").warning("%s. Press Ctrl-C to stop.", WAITING)
            # An adaptive cluster asks for workers only once it has a task.
            with _submitted(client, [int], "probe") as (probe,):
                while not probe.done():
                    report_progress(WAITING, 0, 1)
                    time.sleep(_POLL_SECONDS)
                probe.result()
            report_progress(WAITING, 1, 1)
        return max(1, sum(client.nthreads().values()))


def run_on_cluster(
    client: Any, tasks: Sequence[Callable[[], Result]]
) -> Generator[Result, None, None]:
    """The tasks' results, in order. Dask repeats a task whose worker dies."""
    with _reporting_loss(), _submitted(client, tasks, "batch") as futures:
        for future in futures:
            while not future.done():
                time.sleep(_POLL_SECONDS)
            yield future.result()


@contextmanager
def _submitted(client: Any, tasks: Sequence[Callable[[], Any]], kind: str) -> Iterator[list[Any]]:
    """The tasks' futures. However the block ends, it leaves no task queued on the cluster."""
    futures = []
    try:
        for task in tasks:
            futures.append(client.submit(task, key=f"romgen-{kind}-{uuid4().hex}"))
        yield futures
    finally:
        for future in futures:
            future.release()


@contextmanager
def _reporting_loss() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise RomgenError(
            "The cluster's workers died repeatedly on one task. Give them more memory or more "
            "time, and see their logs."
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise RomgenError(
            "The cluster closed or cancelled the work. Check that its scheduler is running."
        ) from error
