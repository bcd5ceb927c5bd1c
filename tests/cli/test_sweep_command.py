import csv

import pytest
import xarray
from synthetic import synthetic
from typer.testing import CliRunner

import romgen
from romgen.cli import app


def sweep(line, *more):
    return CliRunner().invoke(
        app, ["sweep", *line.split(), *map(str, more)], catch_exceptions=False
    )


def test_bifurcations_are_printed_and_files_written(tmp_path):
    files = [tmp_path / f"branch.{suffix}" for suffix in ("nc", "csv", "png")]
    options = [word for path in files for word in ("-o", path)]
    result = sweep("goodwin --amplitude 0:0.03 --period 24 --output B", *options)
    kind, amplitude, *_ = result.stdout.splitlines()[-1].split()
    assert kind == "period-doubling" and float(amplitude) == pytest.approx(0.024018, abs=2e-6)
    rows = list(csv.DictReader(files[1].read_text().splitlines()))
    maxima = xarray.load_dataset(files[0])["maximum"].values[:, 0]
    assert [float(row["maximum B"]) for row in rows] == maxima.tolist()
    assert files[2].read_bytes().startswith(b"\x89PNG")


def test_a_surrogate_with_awkward_names_over_a_range_of_periods(tmp_path):
    name = '=a,"$\\x{$'
    romgen.export(synthetic(n_inputs=2, name=name, outputs=(name, "b")), tmp_path / "s.npz")
    files = "-o", tmp_path / "b.csv", "-o", tmp_path / "b.svg"
    result = sweep("--amplitude 0.2 --period 4:8 --input u2 --plain", tmp_path / "s.npz", *files)
    assert "from frequency 0.785398 to 1.5708" in result.stdout
    assert f"mean {name}" in next(csv.reader((tmp_path / "b.csv").read_text().splitlines()))


@pytest.mark.parametrize(
    "line, message",
    [
        ("goodwin --amplitude 0:1", "one of --frequency and --period"),
        ("goodwin --amplitude 0:1 --period 1 --frequency 1", "one of --frequency and --period"),
        ("goodwin --amplitude 0:1 --period 0", "positive"),
        ("goodwin --amplitude 1 --period 3:2", "in order"),
        ("goodwin --amplitude 0-1 --period 1", "not a finite number"),
        ("goodwin --amplitude 0:1 --period 1 -o branch.xls", "End its name"),
        ("goodwin --amplitude 0:1 --period 1 --input u=0:1", "name alone"),
        ("s.npz --amplitude 0:1 --period 1 --set k=1", "need a model"),
    ],
)
def test_bad_options_are_refused(line, message):
    with pytest.raises(romgen.RomgenError, match=message):
        sweep(line)
