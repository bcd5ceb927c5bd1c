"""`romgen inspect`."""

import shlex

import pytest
from typer.testing import CliRunner

from romgen import Model, RomgenError, load_model
from romgen._model import rank_inputs, stable_range
from romgen.cli import app

PATHWAY = """
par supply=2, decay=4, on=1, off=3, leak=0, unused=5
x'=supply-sqrt(decay)*x
a'=off*b-on*a-leak*a
b'=on*a-off*b
area'=x
init a=4
"""


def inspect(*arguments):
    result = CliRunner().invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def command(text):
    return shlex.split(text.splitlines()[-1])


@pytest.fixture
def pathway(tmp_path):
    path = tmp_path / "my [bold]model's.ode"
    path.write_text(PATHWAY)
    return path


def test_a_built_in_model_needs_no_range():
    text = inspect("goodwin")
    assert "0.12241841" in text and "-0.0219968 ± 0.256317i" in text
    assert "Dimension 2: mode 0. The next mode with a share decays 24.2 times faster" in text
    assert command(text) == ["romgen", "build", "goodwin"]


def test_laws_accumulating_states_and_a_quoted_command(pathway):
    text = inspect(pathway, "--output", "x", "--set", "supply=4")
    assert "a + b = 4" in text and "area  keep changing" in text and "[bold]" in text
    assert "would break a conservation law: leak" in text
    options = ["--input", "supply=2:6", "--output", "x", "--set", "supply=4"]
    assert command(text) == ["romgen", "build", str(pathway), *options]


def test_a_chosen_input_is_kept_and_given_a_range_if_it_has_none(pathway):
    words = command(inspect(pathway, "--input", "on", "--input", "off=2:2.5"))
    assert sorted(words[4::2]) == ["off=2:2.5", "on=0.5:1.5"]


def test_effects_are_the_relative_steady_gains(pathway):
    ranking = rank_inputs(load_model(pathway))
    effects = {candidate.name: candidate.effect for candidate in ranking.candidates}
    assert effects == pytest.approx({"supply": 1, "on": 0.75, "off": 0.75, "decay": 0.5})
    assert list(effects) == ["supply", "on", "off", "decay"]


def test_the_range_stops_short_of_a_hopf_bifurcation():
    def brusselator(x, u):
        return [1 - (u[0] + 1) * x[0] + x[0] ** 2 * x[1], u[0] * x[0] - x[0] ** 2 * x[1]]

    low, high = stable_range(Model.from_function(brusselator, [1, 1], {"b": 1.8}), 0)
    assert low < 1.8 and 1.9 <= high < 2


def test_the_range_of_a_zero_valued_source_keeps_a_species_positive():
    low, high = stable_range(Model.from_function(lambda x, u: [u[0] - 2 * x[0]], [0]), 0)
    assert low == 0 < high


def test_a_long_model_prints_a_bounded_amount(tmp_path):
    path = tmp_path / "long.ode"
    path.write_text("".join(f"par k{k}={k}\nx{k}'=1-k{k}^2*x{k}\n" for k in range(1, 121)))
    text = inspect(path)
    assert len(text.splitlines()) < 80 and "and 90 more" in text


def test_a_model_that_nothing_drives_is_told_so(tmp_path):
    path = tmp_path / "idle.ode"
    path.write_text("x'=1-x\n")
    text = inspect(path)
    assert "add a forcing parameter" in text and "romgen build" not in text


def test_a_volume_is_not_the_first_choice(corpus):
    ranking = rank_inputs(load_model(corpus / "sbml/BIOMD0000000048.xml"))
    assert ranking.candidates[0].name != "compartment"
    assert [c.name for c in ranking.candidates if c.direct] == ["compartment"]


def modes(text):
    """The rows of the spectrum, as lists of words."""
    rows = text.split("Spectrum, slowest first\n")[1].split("  stiffness")[0]
    return [row.split() for row in rows.splitlines()[1:]]


@pytest.fixture
def ode(tmp_path):
    def write(text):
        path = tmp_path / "model.ode"
        path.write_text(text)
        return path

    return write


def test_a_slow_mode_that_the_input_cannot_move_is_passed_over(ode):
    path = ode("par u=0\nidle'=-0.1*idle\na'=u-a\nb'=10*(u-b)\naux y=idle+3*a+b\n")
    text = inspect(path, "--input", "u=-1:1", "--output", "y", "--band", "0:20")
    idle, first, second = modes(text)
    assert (idle[0], idle[-1]) == ("0", "0.0%")
    assert (first[0], *first[-2:]) == ("1", "75.0%", "chosen")
    assert (second[0], second[-1]) == ("2", "25.0%")
    assert "Band: 0 to 20 radians" in text and "Dimension 1: mode 1." in text
    assert command(text)[-2:] == ["--band", "0:20"]


def test_a_chain_without_a_gap_gets_dimension_0(ode):
    chain = "".join(f"x{k}'=x{k - 1}-x{k}\n" for k in range(1, 9))
    text = inspect(ode("par x0=1\n" + chain), "--output", "x8")
    assert "Default band: 0 to" in text and "Dimension 0: " in text
    assert command(text)[3:5] == ["--input", "x0=0.5:1.5"]


def test_a_line_of_equilibria_asks_for_limits(ode):
    path = ode("par q=0, k=2\na'=q+k*(b-a)\nb'=k*(a-b)\ninit a=2\n")
    options = [path, "--input", "q", "--output", "b"]
    text = inspect(*options)
    assert "line of equilibria" in text and "makes b drift" in text
    assert command(text)[-2:] == ["--limit", "b=LOW:HIGH"]
    text = inspect(*options, "--limit", "b=0:2")
    assert modes(text)[0][:3] == ["0", "0", "infinite"] and "Dimension 1: mode 0." in text
    assert command(text)[-2:] == ["--limit", "b=0:2"]
    assert "a + b = 2" in inspect(path)


def test_an_input_is_found_for_an_output_that_accumulates(pathway):
    text = inspect(pathway, "--output", "area")
    assert "makes area drift" in text
    assert command(text)[3:5] == ["--input", "supply=1:3"]


@pytest.mark.parametrize(
    ("limit", "message"), [("x", "has no range"), ("x=1", "not a range"), ("z=0:1", "'z'")]
)
def test_a_bad_limit_is_refused(pathway, limit, message):
    with pytest.raises(RomgenError, match=message):
        inspect(pathway, "--limit", limit)
