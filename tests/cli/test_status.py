"""Each way in which a command can fail has its own status, and none is a traceback."""

import errno
import os
import subprocess
import sys

import pytest

import surrogates


def failing_with(error):
    def fail(*arguments):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "expected", "message"),
    [
        (KeyError("x"), 3, "internal error: KeyError: 'x'. "),
        (EOFError(), 3, "internal error: EOFError. "),
        (SystemExit("stop"), 3, "internal error: SystemExit: stop. "),
        (OSError(errno.ENOSPC, "No space left"), 2, "No space left. Free some space."),
        (MemoryError(), 2, "Out of memory"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_a_failure_is_a_short_message(run, monkeypatch, error, expected, message):
    monkeypatch.setattr(surrogates, "load", failing_with(error))
    status, _, err = run("export", "planar", "rom.c")
    assert status == expected and message in err and "Traceback" not in err


def test_an_interruption_that_a_solver_wraps_is_still_one(run, monkeypatch):
    error = SystemError("a compiled function returned with an exception set")
    error.__context__ = KeyboardInterrupt()
    monkeypatch.setattr(surrogates, "load", failing_with(error))
    assert run("export", "planar", "rom.c") == (130, "", "")


def test_the_traceback_can_be_asked_for(run, monkeypatch):
    monkeypatch.setattr(surrogates, "load", failing_with(KeyError("x")))
    monkeypatch.setenv("ROMGEN_TRACEBACK", "1")
    status, _, err = run("export", "planar", "rom.c")
    assert status == 3 and "Traceback" in err and "in fail" in err


def test_a_model_that_exits_is_a_refusal(run, tmp_path):
    (tmp_path / "toy.py").write_text(
        "import sys\ninitial_state = [0.0]\ndef model(x, u):\n"
        "    if x[0].__float__() > 50:\n        sys.exit(1)\n    return [u[0] - x[0].__float__()]\n"
    )
    status, _, err = run("sweep", "toy.py", "--amplitude", "0:1000", "--frequency", "1")
    assert status == 2 and "toy.py, line 5" in err


def test_a_jacobian_that_raises_is_a_refusal(run, tmp_path):
    (tmp_path / "toy.py").write_text(
        "initial_state = [0.0]\ndef model(x, u):\n    return [u[0] - x[0].__float__()]\n"
        "def jacobian(x, u):\n    return {True: [[-1.0]]}[bool(x[0] < 50)]\n"
    )
    status, _, err = run("sweep", "toy.py", "--amplitude", "0:1000", "--frequency", "1")
    assert status == 2 and "Jacobian failed (KeyError" in err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's full device")
def test_a_closed_pipe_is_quiet_and_a_full_disk_is_a_refusal():
    def inspect_into(stdout):
        command = [sys.executable, "-m", "romgen", "inspect", "planar"]
        result = subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True)
        return result.returncode, result.stderr

    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed, open("/dev/full", "wb") as full:
        assert inspect_into(closed) == (141, "")
        status, err = inspect_into(full)
    assert status == 2 and err.startswith("error: Cannot write the output") and err.count("\n") == 1
