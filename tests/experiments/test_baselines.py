"""The scripts' inputs keep to their rules, and their baseline is a true projection."""

from types import SimpleNamespace

import numpy as np
import pytest

import surrogates
from scripts._galerkin import galerkin_errors
from scripts._trials import Reference, Trial, random_drives, staircases
from scripts.plants import problem_of


def test_pod_galerkin_is_exact_with_every_state_and_not_with_one():
    problem = problem_of("van_de_vusse")
    names = problem.model.output_names
    drives = staircases(problem.ranges, problem.hold)
    references = [Reference(drive, names, problem.run(drive)[2]) for drive in drives]

    def errors(n_states):
        size = SimpleNamespace(input_range=problem.ranges, n_states=n_states)
        return galerkin_errors(Trial(problem, size, 0, True, references, []))

    assert max(errors(4)) < 1e-4
    assert min(errors(1)) > 0.05


def test_each_output_is_scored_alone():
    y = np.array([[0, 0], [1000, 1], [-1000, -1]])
    reference = Reference(None, ["large", "small"], y)
    assert reference.worst_error(y[:, ::-1] * [1.25, 1], ["small", "large"]) == pytest.approx(0.25)


@pytest.mark.filterwarnings("error::surrogates.RomgenWarning")
def test_the_random_inputs_lie_in_the_range_and_the_band():
    surrogate = surrogates.load("planar")
    for drive in random_drives(surrogate, hold=60, count=20):
        assert np.isfinite(surrogate.simulate(drive.t, drive.u, hold=drive.hold).y).all()
