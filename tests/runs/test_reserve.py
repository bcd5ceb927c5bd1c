"""A large model is run only as often as the fit gains from it."""

import pytest

import romgen
from romgen._build import table_and_surrogate
from romgen._fit import FitOptions, Fitted
from romgen._runs import TRAIN, runs
from romgen._table import TableOptions


@pytest.fixture
def training_runs(monkeypatch):
    """The number that a build of a model uses, if it counts as large."""
    monkeypatch.setattr(runs, "_LARGE", 1)
    model = romgen.Model.from_function(lambda x, u: [u[0] - x[0] - x[0] ** 3], [0.0])

    def count():
        table, surrogate = table_and_surrogate(model, TableOptions((-1, 1)), FitOptions(), None)
        assert surrogate.expected_error < 0.001
        return int((table.run_role == TRAIN).sum())

    return count


def test_the_reserve_is_run_only_for_a_fit_that_lacks_runs(training_runs, monkeypatch):
    few = training_runs()
    monkeypatch.setattr(Fitted, "lacks_runs", True)
    assert training_runs() > 1.5 * few
