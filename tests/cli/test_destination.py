"""A command never loses a user's file, and two builds never share a folder."""

import subprocess
import sys

import pytest

from romgen import RomgenError
from romgen._cli.destination import drafting, sole_build_in

TANK = "par a=0\nx'=a-x-x^3\n"
HOLD_THE_FOLDER = """
import pathlib, sys
from romgen._cli.destination import sole_build_in
with sole_build_in(pathlib.Path("out")) as stages:
    (stages / "runs.npz").write_text("finished")
    print("holding", flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("build tank.ode --input a=-1:1 -o .", "tank.py"),
        ("build tank.ode --input a=-1:1 -o .", "report.html"),
        ("validate planar planar", "report.html"),
        ("tabulate planar -o other.ode", "other.ode"),
        ("fit table.nc -o rom.c", "rom.h"),
        ("export planar rom.py", "rom.py"),
    ],
)
def test_a_user_s_file_is_refused_before_the_work(run, tmp_path, line, name):
    (tmp_path / "tank.ode").write_text(TANK)
    (tmp_path / name).write_text("my analysis")
    status, _, err = run(*line.split())
    assert status == 2 and err.startswith(f"error: {name} exists") and "--overwrite" in err
    assert (tmp_path / name).read_text() == "my analysis"


def test_overwrite_replaces_anything_but_the_model(run, tmp_path):
    (tmp_path / "tank.ode").write_text(TANK)
    status, _, err = run("tabulate", "tank.ode", "-o", "tank.ode", "--overwrite")
    assert status == 2 and "model's own file" in err
    (tmp_path / "rom.py").write_text("my analysis")
    assert run("export", "planar", "rom.py", "--overwrite")[0] == 0
    assert "written by romgen" in (tmp_path / "rom.py").read_text("utf-8")


def test_a_file_that_appears_during_a_build_is_kept(tmp_path):
    paths = [tmp_path / "table.nc", tmp_path / "tank.py"]
    with (
        pytest.raises(RomgenError, match="tank.py exists"),
        drafting(paths, tmp_path, overwrite=False) as drafts,
    ):
        drafts.mkdir()
        for path in paths:
            (drafts / path.name).write_text("new")
        paths[1].write_text("my analysis")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["my analysis"]


def test_a_second_build_is_refused_until_the_first_is_killed(run, tmp_path, monkeypatch, request):
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD_THE_FOLDER], text=True, **pipes) as first:
        assert first.stdout.readline() == "holding\n"
        status, _, err = run("build", "planar")
        first.kill()
    assert status == 2 and "Another build" in err
    with sole_build_in(tmp_path / "out") as stages:
        assert (stages / "runs.npz").read_text() == "finished"
    assert not list((tmp_path / "out").iterdir())


def test_a_tilde_is_the_home_folder(run, tmp_path, monkeypatch):
    home = tmp_path / "home"
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    assert run("export", "planar", "~/s.npz")[0] == 0
    (home / "u.csv").write_text("t,u\n0,0\n1,0\n")
    assert run("simulate", "~/s.npz", "--input-file", "~/u.csv")[0] == 0
    sine = ["--amplitude", "0:0.001", "--frequency", "0.1"]
    assert run("sweep", "~/s.npz", *sine, "-o", "~/b.nc")[0] == 0
    (home / "report.html").write_text("my page")
    assert "exists" in run("build", "planar", "-o", "~")[2]
    assert "exists" in run("validate", "planar", "planar", "-o", "~")[2]
    assert list(tmp_path.iterdir()) == [home] and (home / "b.nc").exists()
