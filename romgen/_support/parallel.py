"""Independent tasks through joblib, on local cores or on a Dask cluster."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from romgen._support.arguments import whole_number
from romgen._support.progress import report_progress
from surrogates import RomgenError

Item = TypeVar("Item")
Result = TypeVar("Result")

_START_UP_SECONDS = 3.0  # less work than this is done before new processes could begin it
_BATCHES_PER_WORKER = 3
_pool: ContextVar[tuple[int | None, Any]] = ContextVar("pool", default=(None, None))


class UnsendableError(RomgenError):
    """A task needs something that could not be sent to its process."""


@contextmanager
def working_on(workers: int | None = None, cluster: Any = None) -> Iterator[None]:
    """Run the block's `parallel_map` calls on so many local processes, or on a cluster.

    `cluster` is a Dask client, a Dask cluster or a scheduler's address. With neither argument,
    an enclosing block's choice stands; by default all cores are used when the work repays it.
    """
    if workers is not None:
        workers = whole_number(workers, "workers", 1)
    with _client(cluster) as client:
        token = _pool.set(_pool.get() if workers is None and client is None else (workers, client))
        try:
            yield
        finally:
            _pool.reset(token)


@contextmanager
def _client(cluster: Any) -> Iterator[Any]:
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


def local_workers() -> int:
    """How many of this machine's cores to use."""
    return _pool.get()[0] or joblib.cpu_count()


def _run_batch(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """On one thread and with no nested pool, so that a result is the same wherever it is made."""
    with ThreadpoolController().limit(limits=1), working_on(workers=1):
        return [function(item) for item in items]


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], stage: str
) -> list[Result]:
    """[function(item) for item in items], reported as the progress of `stage`."""
    workers, client = _pool.get()
    results: list[Result] = []
    report_progress(stage, 0, len(items))
    if client is None and workers in (None, 1):
        with ThreadpoolController().limit(limits=1), working_on(workers=1):
            for item in items:
                began = time.perf_counter()
                results.append(function(item))
                report_progress(stage, len(results), len(items))
                remaining = (time.perf_counter() - began) * (len(items) - len(results))
                if workers is None and len(results) > 1 and remaining > _START_UP_SECONDS:
                    break
    try:
        for batch in _spread(function, items[len(results) :], client):
            results += batch
            report_progress(stage, len(results), len(items))
    except UnsendableError:
        if client is not None:
            raise
        with working_on(workers=1):
            results += parallel_map(function, items[len(results) :], stage)
    return results


def _spread(
    function: Callable[[Item], Result], items: Sequence[Item], client: Any
) -> Iterable[list[Result]]:
    """The results in order, batch by batch, from other processes."""
    if not items:
        return []
    count = max(1, sum(client.nthreads().values())) if client else local_workers()
    size = -(-len(items) // (_BATCHES_PER_WORKER * count))
    batches = [items[start : start + size] for start in range(0, len(items), size)]
    tasks = [joblib.delayed(_run_batch)(function, batch) for batch in batches]
    if client is None:
        return joblib.Parallel(count, return_as="generator", max_nbytes=None)(tasks)
    with joblib.parallel_config(backend="dask", client=client):
        return joblib.Parallel(-1, batch_size=1)(tasks)
