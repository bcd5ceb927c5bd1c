"""Independent tasks, in threads, in processes through joblib, or on a Dask cluster."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, partial
from numbers import Integral
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from romgen._support.arguments import whole_number
from romgen._support.cluster import connected, run_on_cluster, wait_for_threads
from romgen._support.progress import report_progress
from surrogates import RomgenError

Item = TypeVar("Item")
Result = TypeVar("Result")

_START_UP_SECONDS = 3.0  # less work than this is done before new processes could begin it
_LONG_TASK_SECONDS = 10.0  # longer than any setting up
_BATCHES_PER_WORKER = 3  # more even out the load, but each one sends the model again


@dataclass(frozen=True)
class _Pool:
    """Where tasks run. With neither field set, all cores are used when the work repays it."""

    workers: int | None = None
    client: Any = None


_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)


class UnsendableError(RomgenError):
    """A task needs something that could not be sent to its process."""


@contextmanager
def working_on(workers: int | None = None, cluster: Any = None) -> Iterator[None]:
    """Run the block's `parallel_map` calls on so many local processes, or on a cluster.

    `workers` may be -1, for all cores. `cluster` is a Dask client, a Dask cluster or a scheduler's
    address. With neither argument, an enclosing block's choice stands.
    """
    if isinstance(workers, Integral) and workers == -1:
        workers = joblib.cpu_count()
    elif workers is not None:
        workers = whole_number(workers, "workers", 1, hint="Or give -1, for all cores.")
    with connected(cluster) as client:
        is_chosen = workers is not None or client is not None
        token = _pool.set(_Pool(workers, client) if is_chosen else _pool.get())
        try:
            yield
        finally:
            _pool.reset(token)


def local_workers() -> int:
    """How many of this machine's cores to use."""
    return (_pool.get() or _Pool()).workers or joblib.cpu_count()


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], stage: str, in_threads: bool = False
) -> list[Result]:
    """[function(item) for item in items], reported as the progress of `stage`.

    `in_threads` says that threads may share the function, and that it mostly lets them run. They
    then take the place of local processes, which take seconds to start.
    """
    pool = _pool.get() or _Pool()
    results: list[Result] = []

    def collect(batch: list[Result]) -> None:
        results.extend(batch)
        report_progress(stage, len(results), len(items))

    report_progress(stage, 0, len(items))
    if pool.client is None and in_threads and local_workers() > 1:
        _run_in_threads(function, items, collect, local_workers())
    elif pool.client is None and pool.workers in (None, 1):
        _run_here(function, items, collect, until_worth_spreading=pool.workers is None)
    try:
        _spread(function, items[len(results) :], collect, pool.client)
    except UnsendableError:
        if pool.client is not None:
            raise
        _run_here(function, items[len(results) :], collect, until_worth_spreading=False)
    return results


@cache
def _spare_cores(n_workers: int) -> threading.Semaphore:
    return threading.Semaphore(n_workers - 1)


def on_spare_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """[function(item) for item in items], for the parts of one step, which let other threads run.

    The calling thread begins with the first. Others join in on the local cores that no such call
    is using, so calls may nest.
    """
    waiting = deque(enumerate(items))
    results: list[Any] = [None] * len(waiting)
    if len(waiting) < 2:
        return [function(item) for _, item in waiting]
    spare = _spare_cores(local_workers())

    def work(task: tuple[int, Item] | None = None) -> None:
        try:
            while task := task or _next_of(waiting):
                results[task[0]] = function(task[1])
                task = None
        finally:  # after an error, nothing more is begun
            waiting.clear()

    def assist() -> None:
        try:
            work()
        finally:
            spare.release()

    first = waiting.popleft()
    threads = ThreadPoolExecutor(len(waiting))
    assistants = [
        threads.submit(copy_context().run, assist)
        for _ in range(len(waiting))
        if spare.acquire(blocking=False)
    ]
    threads.shutdown(wait=False)
    work(first)
    for assistant in assistants:
        assistant.result()
    return results


def _next_of(queue: deque[Item]) -> Item | None:
    try:
        return queue.popleft()
    except IndexError:  # testing first would race with other threads
        return None


@contextmanager
def serial_linear_algebra() -> Iterator[None]:
    """Keep BLAS to one thread. Its own would fight romgen's, and their number changes rounding."""
    with ThreadpoolController().limit(limits=1):
        yield


@contextmanager
def _on_one_thread() -> Iterator[None]:
    """With no threads and no nested pool, a result is the same wherever it is computed."""
    with serial_linear_algebra(), working_on(workers=1):
        yield


def _run_here(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    collect: Callable[[list[Result]], None],
    until_worth_spreading: bool,
) -> None:
    with _on_one_thread():
        for done, item in enumerate(items, 1):
            began = time.perf_counter()
            collect([function(item)])
            seconds = time.perf_counter() - began
            # The first item's time includes setting up, so it says little unless it is long.
            is_telling = done > 1 or seconds > _LONG_TASK_SECONDS
            is_worthwhile = seconds * (len(items) - done) > _START_UP_SECONDS
            if until_worth_spreading and is_telling and is_worthwhile and len(items) - done > 1:
                return


def _run_in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    collect: Callable[[list[Result]], None],
    n_threads: int,
) -> None:
    threads = ThreadPoolExecutor(n_threads)
    with _on_one_thread():
        try:
            tasks = [threads.submit(copy_context().run, function, item) for item in items]
            for task in tasks:
                collect([task.result()])
        finally:  # an error or a Ctrl-C does not wait for the tasks that have begun
            threads.shutdown(wait=False, cancel_futures=True)


def _run_batch(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with _on_one_thread():
        return [function(item) for item in items]


def _spread(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    collect: Callable[[list[Result]], None],
    client: Any,
) -> None:
    """Run the items in other processes, and collect their results in order, batch by batch."""
    if not items:
        return
    n_workers = local_workers() if client is None else wait_for_threads(client)
    size = math.ceil(len(items) / (_BATCHES_PER_WORKER * n_workers))
    batches = [items[start : start + size] for start in range(0, len(items), size)]
    tasks = [partial(_run_batch, function, batch) for batch in batches]
    if client is None:
        run = joblib.Parallel(n_workers, return_as="generator", max_nbytes=None)
        running = run(joblib.delayed(task)() for task in tasks)
    else:
        running = run_on_cluster(client, tasks)
    try:
        for batch in running:
            collect(batch)
    except BrokenProcessPool as error:
        raise RomgenError(
            "A worker process ended unexpectedly, perhaps for lack of memory. Use fewer workers, "
            "or workers=1 (--workers 1) to run in this process."
        ) from error
    except BaseException as error:
        # A Ctrl-C may arrive between two results. The generator must see it, to stop its workers.
        running.throw(error)
        raise
