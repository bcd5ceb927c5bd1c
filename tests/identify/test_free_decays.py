"""`identify` on free decays alone: the backbone, and the forced response from one point."""

import numpy as np
import pytest

import romgen


def beam(x, u):
    """It softens, and its damping grows with the amplitude. The input's gain is 3."""
    return [x[1], 3 * u - (0.08 + 0.1 * x[0] ** 2) * x[1] - 4 * x[0] + 0.5 * x[0] ** 3]


@pytest.fixture(scope="module")
def model():
    return romgen.Model.from_function(lambda x, u: beam(x, u[0]), [0, 0])


@pytest.fixture(scope="module")
def decays(measured):
    t = np.linspace(0, 70, 420)
    return [(t, None, measured(beam, start, t)[:, 0]) for start in ([1, 0], [0, -1.5])]


def response(system, amplitude, frequency):
    data = romgen.sweep(system, (0, amplitude), frequency).data
    return float(data["maximum"][-1, 0] - data["minimum"][-1, 0]) / 2


def test_one_point_gives_the_forced_response_elsewhere(decays, model):
    point = (0.03, 1.98, response(model, 0.03, 1.98))
    surrogate = romgen.identify(decays, dimension=2, forced_point=point)
    assert surrogate.notices == []
    for sine in [point[:2], (0.05, 1.95), (0.04, 2.1)]:
        assert response(surrogate, *sine) == pytest.approx(response(model, *sine), rel=0.01)
    found, exact = (romgen.backbone(system, 0.8, points=4) for system in (surrogate, model))
    assert found["frequency"].values == pytest.approx(exact["frequency"].values, rel=1e-3)
    assert found["decay_rate"].values == pytest.approx(exact["decay_rate"].values, rel=0.02)


@pytest.fixture(scope="module")
def cooling(measured):
    t = np.linspace(0, 6, 100)
    states = [measured(lambda x, u: -x - x**3, [start], t)[:, 0] for start in (1.5, -1.2)]
    return [(t, None, 20 - 2 * x) for x in states]


def test_without_a_point_the_input_adds_to_the_rate(cooling):
    with pytest.warns(romgen.RomgenWarning, match="adds to y′. .* `forced_point`"):
        surrogate = romgen.identify(cooling, dimension=1)
    assert surrogate.simulate([0, 30], 1.25).y[:, 0] == pytest.approx([20, 21], abs=0.02)


def test_a_point_beyond_the_decays_is_refused(cooling):
    with pytest.raises(romgen.RomgenError, match="decays cover amplitudes only up to"):
        romgen.identify(cooling, dimension=1, forced_point=(1, 0.5, 50))
