"""Each option of `romgen build` takes effect, and the terminal says what was delivered."""

import itertools
import re
import signal
import threading
import time
from types import SimpleNamespace

import pytest

import surrogates
from romgen._fit import scoring
from romgen._fit.correction.selection import Selector

MODELS = {
    "pair": "x'=u-x\ny'=6*(u-y)",
    "fold": "x'=u-x+x^2",
    "tank": "x'=u-x\nlevel'=x\naux area=level^2\ninit level=1",
    "bent": "x'=tanh(u)-x",
    "bell": "x'=y\ny'=u-40.5*x-2*y",
}


@pytest.fixture
def command(run, tmp_path, monkeypatch):
    """Runs a line on the small models. The report's page has its own tests, and is left empty."""
    for name, equations in MODELS.items():
        (tmp_path / f"{name}.ode").write_text(f"par u=0\n{equations}\n")
    monkeypatch.setattr("romgen._validation.page.write_page", lambda *given: given[-1].touch())
    monkeypatch.setattr("romgen._validation.validation._sweeps", lambda *given: ({}, []))
    return lambda line: run(*line.split(), *([] if line.startswith("fit") else ["--workers", "1"]))


def verdict(out):
    (line,) = re.findall(r"^(?:Passed|Failed).*", out, re.MULTILINE)
    return line


def test_the_sizes_and_the_band_are_printed(command):
    status, out, _ = command("build pair.ode --input u=-1:1 --band 0:2 --modes 1")
    surrogate = surrogates.load("out/surrogate.npz")
    assert status == 0 and surrogate.eigenvalues == pytest.approx([-6])
    assert "0 to 2 radians per time unit, or periods of 3.14 and longer" in out
    assert f"2 states (1 on the manifold, 1 lag) and {surrogate.operations} operations" in out
    assert re.search(r"full model has 2 states and \d+ operations. Nothing is gained in size", out)


def test_too_few_states_fail_with_advice_that_exists(command, run):
    status, out, _ = command("build pair.ode --input u=-1:1 --max-states 1 --accuracy 0.01")
    assert status == 1 and surrogates.load("out/surrogate.npz").n_states == 1
    assert "Above the tolerance" in verdict(out) and "--max-states" in out
    flags = set(re.findall(r"--[a-z-]+", run("build", "--help")[1]))
    assert set(re.findall(r"--[a-z-]+", out)) <= flags


def test_a_narrowed_range_is_in_the_verdict_and_strict_refuses_it(command, tmp_path):
    status, out, err = command("build fold.ode --input u=-0.2:0.4 --strict")
    assert status == 2 and "cannot be covered" in err and not (tmp_path / "out").exists()
    status, out, _ = command("build fold.ode --input u=-0.2:0.4 --accuracy 0.01")
    assert status == 0 and "narrowed to u from -0.2" in verdict(out)
    status, out, _ = command("fit out/table.nc --accuracy 0.1")
    assert status == 0 and "narrowed to u from -0.2" in out


def test_an_output_is_dropped_unless_its_integrator_has_limits(command):
    line = "build tank.ode --input u=-0.1:0.1 --output x --output area --accuracy 0.01"
    assert command(f"{line} --strict")[0] == 2
    status, out, _ = command(line)
    assert status == 0 and "left out: area" in verdict(out) and "--limit level=" in verdict(out)
    status, out, _ = command(f"{line} --strict --limit level=0.5:2")
    assert status == 0 and "left out" not in out and "1 integrator" in out
    y = surrogates.load("out/surrogate.npz").simulate([0, 9], 0.1).y[-1]
    assert y == pytest.approx([0.1, 1.8**2], rel=0.01)


def test_a_looser_accuracy_gives_a_smaller_surrogate(command):
    assert command("tabulate bent.ode --input u=-1:1")[0] == 0
    assert command("fit table.nc --accuracy 0.04 -o coarse.npz")[0] == 0
    assert command("fit table.nc --accuracy 0.002 -o fine.npz")[0] == 0
    coarse, fine = map(surrogates.load, ["coarse.npz", "fine.npz"])
    assert coarse.operations < fine.operations and fine.expected_error < coarse.expected_error


def test_the_table_s_warnings_are_printed(command):
    options = "bell.ode --input u=-1:1 --band 0.8:1.2"
    (warning,) = re.findall(r"warning: (.*2π.*)", command(f"tabulate {options}")[2])
    assert f"Note: {warning}" in command(f"build {options} --accuracy 0.01")[1]


@pytest.mark.parametrize("stage", ["build", "tabulate"])
def test_a_time_limit_that_ends_before_any_result_is_a_refusal(command, stage):
    status, _, err = command(f"{stage} bent.ode --input u=-1:1 --time-limit 1e-9")
    assert status == 2 and "--time-limit" in err


def test_a_time_limit_that_ends_in_the_fit_keeps_the_best_so_far(command, monkeypatch):
    scout = Selector.scout

    def scout_a_day_later(selector):
        clock = SimpleNamespace(monotonic=lambda: time.monotonic() + 86_400)
        monkeypatch.setattr("romgen._support.deadline.time", clock)
        return scout(selector)

    monkeypatch.setattr(Selector, "scout", scout_a_day_later)
    status, out, _ = command("build bent.ode --input u=-1:1 --time-limit 3600 --tolerance 1e-6")
    assert status == 1 and "best surrogate so far" in out and "--time-limit" in out
    assert surrogates.load("out/surrogate.npz").n_states == 1


def test_ctrl_c_in_the_fit_s_threads_ends_the_build(command, run, monkeypatch, tmp_path):
    assert command("tabulate bent.ode --input u=-1:1")[0] == 0
    run_dynamics = scoring.run_dynamics
    calls = itertools.count()

    def interrupt_once(*arguments):
        if next(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return run_dynamics(*arguments)

    monkeypatch.setattr(scoring, "local_workers", lambda: 2)
    monkeypatch.setattr(scoring, "run_dynamics", interrupt_once)
    threads = set(threading.enumerate())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status, out, _ = run("fit", "table.nc")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert status == 130 and not out and not (tmp_path / "surrogate.npz").exists()
    for thread in set(threading.enumerate()) - threads:  # one that was starting ends by itself
        thread.join(30)
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--modes slow", "whole numbers"),
        ("--modes 7", "7"),
        ("--modes 0 --dimension 1", "Give one of them"),
        ("--limit x", "has no range"),
        ("--limit z=0:1", "Unknown"),
        ("--limit x=1:2", "fixed point"),
        ("--accuracy 5", "between 0 and 1"),
        ("--max-states 0", "max_states"),
        ("--max-states 1 --dimension 2", "need at least 2"),
        ("--time-limit 0", "positive"),
    ],
)
def test_an_option_that_cannot_be_met_is_refused_before_the_runs(command, option, message):
    status, out, err = command(f"build pair.ode --input u=-1:1 {option}")
    assert status == 2 and message in err and "Running" not in err and not out
