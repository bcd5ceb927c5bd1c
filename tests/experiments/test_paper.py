import importlib
import math
import re
from pathlib import Path

import pytest


@pytest.fixture
def study(tmp_path):
    def run(name):
        numbers = importlib.import_module(f"experiments.paper_{name}").run(tmp_path, quick=True)
        assert list(tmp_path.glob(f"paper_{name}*.png"))
        return numbers

    return run


def test_naive_integration_leaves_at_the_fast_rate(study):
    numbers = study("naive")
    assert numbers["growth_rate"] == pytest.approx(0.532241, rel=1e-4)
    assert numbers["psi_3"] > 10 * numbers["psi_1"]


def test_planar(study):
    numbers = study("planar")
    assert numbers["order_4_error"] < 1e-6 and numbers["order_2_error"] > 1
    assert numbers["run_forward_error"] < numbers["predictor_corrector_error"] / 10


def test_pendulum(study):
    numbers = study("pendulum")
    reaches = [numbers[f"{name}_reach"] for name in ("order_4", "order_8", "predictor_corrector")]
    assert reaches == sorted(reaches) and numbers["level_error"] < 0.02


def test_goodwin(study):
    numbers = study("goodwin")
    assert numbers["predictor_corrector_reach"] > 0.33 > numbers["order_8_reach"]
    assert numbers["level_error"] < 0.03


def test_goodwin_doubles_its_period_and_its_linearisation_does_not(study):
    numbers = study("goodwin_forced")
    assert numbers["surrogate_split"] == pytest.approx(numbers["full_split"], rel=0.03)
    assert numbers["full_split"] > 0.05 and numbers["linear_split"] < 1e-5


def test_population(study):
    numbers = study("population")
    for name in ("predictor_corrector", "order_1", "order_4"):
        assert numbers[f"{name}_reach"] == pytest.approx(0.24, abs=0.01)


def test_chirp(study):
    numbers = study("chirp")
    for name, frequency in (("full", 0.285), ("surrogate", 0.285), ("linear", 0.308)):
        assert numbers[f"{name}_peak_frequency"] == pytest.approx(frequency, abs=5e-4)


def test_tables_agree(study):
    numbers = study("tables")
    assert numbers["planar_order_4_x_largest"] < 1e-5
    assert numbers["planar_predictor_corrector_x_largest"] < 0.005


def test_the_code_on_the_docs_page_runs():
    page = (Path(__file__).parents[2] / "docs" / "paper.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["psi"][:, 0] == pytest.approx([1.5, 0.2])
    assert names["path"].reach == pytest.approx(0.001 * math.exp(7.5))
