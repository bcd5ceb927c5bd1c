import os
import threading
import time

import joblib
import psutil
import pytest
import xarray
from distributed import Client, LocalCluster, SchedulerPlugin

import romgen
from romgen._support import (
    local_workers,
    on_spare_cores,
    parallel_map,
    time_left,
    time_limited,
    watching,
    working_on,
)
from romgen._support.cluster import WAITING


def test_the_table_does_not_depend_on_the_workers(builtin, planar_table):
    xarray.testing.assert_identical(romgen.tabulate(builtin("planar"), workers=2), planar_table)


def test_a_cluster_gives_the_same_table_though_a_worker_dies(builtin, planar_table):
    class KillOne(SchedulerPlugin):
        """Ends the first worker that finishes a task, with others still to run."""

        killed = threading.Event()

        def transition(self, key, start, finish, *args, **details):
            if finish == "memory" and "batch" in str(key) and not self.killed.is_set():
                self.killed.set()
                os.kill(pids[details["worker"]], 9)

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        pids = client.run(os.getpid)
        cluster.scheduler.add_plugin(KillOne())
        table = romgen.tabulate(builtin("planar"), cluster=cluster.scheduler_address)
    assert KillOne.killed.is_set()
    xarray.testing.assert_identical(table, planar_table)


def test_an_interrupted_build_resumes(builtin, planar_table, tmp_path):
    def tabulate(model, stop_at=None):
        stages = []

        def watch(stage, done, total):
            stages.append(stage)
            if stage == stop_at:
                raise KeyboardInterrupt

        with watching(watch):
            return romgen.tabulate(model, checkpoint=tmp_path), set(stages)

    with pytest.raises(KeyboardInterrupt):
        tabulate(builtin("planar"), stop_at="Filling the table")
    table, stages = tabulate(builtin("planar"))
    assert "Running the full model" not in stages and "Filling the table" in stages
    xarray.testing.assert_identical(table, planar_table)

    table, stages = tabulate(builtin("planar"))
    assert stages == {"Resuming from a saved table"}
    xarray.testing.assert_identical(table, planar_table)

    table, stages = tabulate(romgen.load_model("planar", parameters={"rate": 0.06}))
    assert "Running the full model" in stages and table.eigenvalue_re[0] == pytest.approx(-0.06)

    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:999])
    xarray.testing.assert_identical(tabulate(builtin("planar"))[0], planar_table)


def test_a_model_that_cannot_be_sent_is_built_in_this_process():
    lock = threading.Lock()

    def rhs(x, u):
        with lock:
            return [u[0] - x[0].__float__(), x[0] ** 2 - 7.3 * x[1]]

    table = romgen.tabulate(romgen.Model.from_function(rhs, [0, 0]), (-1, 1), workers=2)
    x = table.x.dropna("q1").values
    assert x[:, 1] == pytest.approx(x[:, 0] ** 2 / 5.3, abs=1e-7)


def test_threads_run_at_once_in_order_and_under_the_deadline():
    both = threading.Barrier(2, timeout=30)

    def task(item):
        both.wait()
        return item, local_workers(), time_left() < 1000

    with working_on(2), time_limited(1000):
        found = parallel_map(task, range(4), "Test", in_threads=True)
    assert found == [(item, 1, True) for item in range(4)]


def test_threads_raise_the_first_items_error_whichever_fails_first():
    has_failed = threading.Event()

    def task(item):
        if item == 0:
            has_failed.wait(30)
        has_failed.set()
        raise ValueError(f"item {item}")

    with working_on(2), pytest.raises(ValueError, match="item 0"):
        parallel_map(task, range(2), "Test", in_threads=True)


def test_minus_one_means_all_cores():
    with working_on(1), working_on(-1):
        assert local_workers() == joblib.cpu_count()
    for workers in (-2, True, 1.5):
        with pytest.raises(romgen.RomgenError, match="-1, for all cores"), working_on(workers):
            pass


@pytest.fixture
def empty_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=0, **options) as cluster:
        yield cluster


def test_work_waits_for_a_cluster_whose_workers_are_queued(empty_cluster):
    waits = []

    def watch(stage, done, total):
        if stage == WAITING:
            waits.append(done)
            if len(waits) == 3:
                empty_cluster.scale(1)

    with working_on(cluster=empty_cluster), watching(watch):
        assert parallel_map(abs, [-1, -2, -3, -4], "Test") == [1, 2, 3, 4]
    assert waits[:3] == [0, 0, 0] and waits[-1] == 1


def test_the_wait_for_a_cluster_can_be_interrupted(empty_cluster):
    def watch(stage, done, total):
        if stage == WAITING:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), working_on(cluster=empty_cluster), watching(watch):
        parallel_map(abs, [-1], "Test")


def test_an_interrupt_stops_the_worker_processes(tmp_path):
    started = tmp_path / "pid"

    def task(is_endless):
        if is_endless:
            started.with_suffix(".new").write_text(str(os.getpid()))
            started.with_suffix(".new").rename(started)
            time.sleep(600)

    def watch(stage, done, total):
        while done and not started.exists():
            time.sleep(0.01)
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as held, working_on(2), watching(watch):
        parallel_map(task, [False, True], "Test")
    # `held` keeps the frames alive, as a notebook does, so the garbage collector is no help.
    assert held.traceback and not psutil.pid_exists(int(started.read_text()))


def test_a_worker_process_that_dies_is_reported():
    with pytest.raises(romgen.RomgenError, match="ended unexpectedly"), working_on(2):
        parallel_map(os._exit, [1, 1], "Test")


def test_nested_work_on_spare_cores_keeps_its_order_and_its_number_of_threads():
    busy = []
    counts = []
    both_began = threading.Barrier(2, timeout=30)

    def leaf(item):
        busy.append(item)
        time.sleep(0.002)
        counts.append(len(busy))
        busy.remove(item)
        return item

    def branch(first):
        both_began.wait()
        return on_spare_cores(leaf, range(first, first + 9))

    with working_on(workers=3):
        assert on_spare_cores(branch, [0, 9]) == [list(range(9)), list(range(9, 18))]
        for items in ([0, 1], [1, 0]):
            with pytest.raises(ZeroDivisionError):
                on_spare_cores(lambda item: 1 / item, items)
    assert max(counts) <= 3
