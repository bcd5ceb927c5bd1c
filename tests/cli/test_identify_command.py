"""`romgen identify` and `romgen compare`."""

from pathlib import Path

import numpy as np
import pytest

import surrogates


def write_run(name, seed, header="Time (s);valve;level"):
    """d(level)/dt = (2 valve − level) / 5, with a held valve, as a German spreadsheet saves it."""
    random = np.random.default_rng(seed)
    valve = np.repeat(random.uniform(1, 3, 20), 10)
    level = [4.0]
    for value in valve[:-1]:
        level.append(2 * value + (level[-1] - 2 * value) * np.exp(-1 / 5))
    rows = zip(range(200), valve, level + random.normal(scale=0.003, size=200), strict=True)
    lines = [header, *(f"{t};{u:.4f};{y:.4f}".replace(".", ",") for t, u, y in rows)]
    Path(name).write_text("\n".join(lines))


SIGNALS = ("--input", "valve", "--output", "level")


def test_runs_become_a_surrogate_which_a_new_run_confirms(run):
    write_run("tank.csv", 0)
    write_run("more.csv", 1)
    status, out, err = run("identify", "tank.csv", "more.csv", *SIGNALS, "--hold")
    assert status == 0 and "Choosing states and terms" in err
    assert "Best linear model: level" in out and "Noise: level" in out and "Passed" in out
    assert {path.name for path in Path("out").iterdir()} == {
        "surrogate.npz",
        "tank.py",
        "report.html",
    }
    assert surrogates.load("out/surrogate.npz").eigenvalues == pytest.approx([-0.2], rel=0.01)

    write_run("new.csv", 2, header="t;valve;sensor 3")
    compare = ("compare", "out/surrogate.npz", "new.csv", "--column", "level=sensor 3")
    assert run(*compare, "--hold")[0] == 0 and Path("report.html").exists()
    status, out, _ = run(*compare)
    assert status == 1 and "Check `hold`" in out


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lines: lines[:50] + lines[90:], "In tank.csv, there is a gap from t = 48 to 89"),
        (lambda lines: lines + lines[1:], "give each a file of its own"),
        (lambda lines: ["t;valve;height", *lines[1:]], "no column for the output 'level'"),
        (lambda lines: [*lines[:9], "8;1;NaN", *lines[10:]], "tank.csv, line 10"),
    ],
)
def test_a_faulty_file_is_named_and_nothing_is_written(run, edit, message):
    write_run("tank.csv", 0)
    Path("tank.csv").write_text("\n".join(edit(Path("tank.csv").read_text().split("\n"))))
    status, _, err = run("identify", "tank.csv", *SIGNALS)
    assert status == 2 and message in err and not Path("out").exists()
