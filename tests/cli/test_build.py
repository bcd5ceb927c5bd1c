import subprocess
import sys
import warnings

import pytest

import romgen
import surrogates

FILES = ["planar.py", "report.html", "surrogate.npz", "table.nc"]
QUICK = ["--accuracy", "0.01", "--workers", "1"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_build_writes_four_files_and_a_failure_leaves_them(run, tmp_path, monkeypatch):
    status, out, err = run("build", "planar", "-o", "out")
    assert status == 0 and "Expected error" in out and "Running the full model" in err
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == FILES
    code = "import planar; print(planar.surrogate.simulate([0, 400], 0.05).y[-1, 0])"
    alone = subprocess.run([sys.executable, "-Bc", code], cwd=tmp_path / "out", capture_output=True)
    assert float(alone.stdout) == pytest.approx(1, abs=1e-4)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    before = contents(tmp_path / "out")
    with monkeypatch.context() as patch:
        patch.setattr("romgen._validation.page.write_page", interrupt)
        assert run("build", "planar", "--input", "u=-0.02:0.02", *QUICK)[0] == 130
    assert contents(tmp_path / "out") == before

    monkeypatch.setattr("romgen._validation.page.write_page", lambda *given: given[-1].touch())
    status, out, err = run(
        "build", "planar", "--input", "u=-0.02:0.02", "--tolerance", "1e-9", *QUICK
    )
    assert status == 1 and "Failed" in out and "narrower" in out and "Resuming" in err
    assert surrogates.load(tmp_path / "out" / "surrogate.npz").input_range == {"u": (-0.02, 0.02)}


def test_the_stages_one_at_a_time(run, tmp_path):
    assert run("tabulate", "planar", "--output", "x2", "--set", "rate=0.07", "--workers=1")[0] == 0
    assert run("fit", "table.nc", "-o", "s.npz")[0] == 0
    assert surrogates.load(tmp_path / "s.npz").eigenvalues == pytest.approx([-0.07])
    assert run("validate", "s.npz", "planar", "--set", "rate=0.07", "--workers=1")[0] == 0
    status, out, _ = run("validate", "s.npz", "planar", "-o", "other", "--workers=1")
    assert status == 1 and "parameters" in out and (tmp_path / "other" / "report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["build", "godwin"], "goodwin"),
        (["build", "goodwin", "--input", "u=1:-1"], "reversed"),
        (["build", "goodwin", "--input", "u=1"], "LOW:HIGH"),
        (["build", "goodwin", "--input", "h1"], "has no range"),
        (["build", "goodwin", "--output", "E"], "Unknown output"),
        (["build", "goodwin", "--set", "h1=much"], "not a finite number"),
        (["build", "goodwin", "--dimension", "1"], "splits"),
        (["build", "goodwin", "--lags", "3"], "from 0 to 1"),
        (["build", "goodwin", "-o", "toy.py/out"], "not a writable folder"),
        (["build", "toy.py:toy", "--input", "u=0:1", "-o", "."], "model's own file"),
        (["fit", "toy.py"], "damaged"),
        (["validate", "toy.py", "goodwin"], "damaged"),
    ],
)
def test_refusals(run, tmp_path, arguments, message):
    (tmp_path / "toy.py").write_text(
        "import romgen\ntoy = romgen.Model.from_function(lambda x, u: u - x, [0], name='toy')\n"
    )
    status, out, err = run(*arguments)
    assert status == 2 and message in err and not out
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("number", ["26", "54", "159", "341", "805"])
def test_biomodels_follow_their_staircases(corpus, number):
    from scripts.biomodels import entries, indexed_outputs, staircase_error

    entry = entries()[number]
    nominal = entry["input"]["nominal"]
    inputs = [entry["input"]["name"]]
    model = romgen.load_model(corpus / entry["file"], inputs, indexed_outputs(entry))
    with warnings.catch_warnings(action="ignore", category=romgen.RomgenWarning):
        surrogate = romgen.build(model, (0.5 * nominal, 1.5 * nominal))
        assert staircase_error(surrogate, entry) < 0.01
