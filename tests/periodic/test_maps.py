import numpy as np
import pytest
import xarray
from synthetic import synthetic

import romgen
from romgen import Model, RomgenError, RomgenWarning

DAY = 2 * np.pi / 24


def mathieu():
    def f(x, u):
        return [x[1], -0.02 * x[1] - (1 + u[0]) * x[0] - x[0] ** 3]

    return Model.from_function(f, [0, 0])


def test_the_diagram_agrees_with_continuation(builtin):
    model = builtin("goodwin")
    diagram = romgen.bifurcation_diagram(model, [0, 0.023, 0.027], DAY, workers=1)
    assert diagram["period"].values.tolist() == [1, 1, 2]
    assert diagram["peak"][0, 0].values == pytest.approx(model.fixed_point)
    followed = romgen.sweep(model, (0.023, 0.027), DAY).data["peak"].values
    assert diagram["peak"][1].values == pytest.approx(followed[0], rel=1e-4)
    assert np.sort(diagram["peak"][2], axis=0)[::-1] == pytest.approx(followed[-1], rel=1e-4)


def test_a_slowly_dying_alternation_is_not_called_doubled(builtin):
    diagram = romgen.bifurcation_diagram(builtin("goodwin"), [0.024], DAY, max_cycles=200)
    assert diagram["period"].item() == 0


def test_the_diagram_along_the_frequency_gives_the_linear_gain():
    model = Model.from_function(lambda x, u: [u[0] - x[0]], [3.0], inputs={"k": 3})
    diagram = romgen.bifurcation_diagram(model, 2, (0.5, 4), points=3, cycles=3)
    exact = 3 + 2 / np.hypot(1, [0.5, 2.25, 4])
    assert diagram["peak"][..., 0].values == pytest.approx(np.tile(exact, (3, 1)).T, rel=1e-6)


def test_a_run_that_leaves_the_region_is_marked():
    surrogate = synthetic((-0.01 + 1j,))
    with pytest.warns(RomgenWarning, match="1 of 2 runs.*region"):
        diagram = romgen.bifurcation_diagram(surrogate, [0.02, 0.5], 1)
    assert diagram["period"].values.tolist() == [1, -1] and diagram["peak"][1].isnull().all()
    followed = romgen.sweep(surrogate, (0, 0.02), 1).data["maximum"][-1]
    assert diagram["peak"][0, 0].values == pytest.approx(followed.values, abs=1e-5)


def test_the_map_finds_mathieus_tongue(tmp_path):
    frequencies = np.array([1.8, 1.98, 2.0, 2.02])
    found = romgen.doubling_map(mathieu(), (0, 0.1), frequencies, workers=1)
    averaged = 2 * np.hypot(1 - frequencies**2 / 4, 0.01 * frequencies)  # exact to first order
    assert found["onset"][1:].values == pytest.approx(averaged[1:], rel=5e-3)
    assert np.isnan(found["onset"][0]) and (found["reached"] == 0.1).all()
    assert (found["doubled"] == (found["amplitude"] > found["onset"])).all()
    found.to_netcdf(tmp_path / "map.nc")
    assert xarray.load_dataset(tmp_path / "map.nc").identical(found)


def test_the_map_is_blank_where_a_surrogate_ends():
    with pytest.warns(RomgenWarning, match="1 of 2 sweeps end early"):
        found = romgen.doubling_map(synthetic((-0.01 + 1j,)), (0, 0.5), [0.5, 1])
    assert (found["doubled"].isnull() == (found["amplitude"] > found["reached"])).all()
    assert found["reached"][1] < 0.5 and not found.attrs["complete"]


def test_results_do_not_depend_on_the_number_of_workers():
    for analysis, system, frequency in [
        (romgen.doubling_map, mathieu(), (1.98, 2.02)),
        (romgen.bifurcation_diagram, synthetic(), 1),
    ]:
        one, two = (analysis(system, (0, 0.1), frequency, points=2, workers=n) for n in (1, 2))
        assert one.identical(two)


@pytest.mark.parametrize("decay, mode", [(0.02, 0), (0.001, 0), (0.02, 1)])
def test_the_backbone_of_a_normal_form(decay, mode):
    def f(x, u):  # a second pair, which the first drives, must not disturb the measurement
        square = x[0] ** 2 + x[1] ** 2
        loss = decay * (1 + square)
        turn = 1 + 0.2 * square
        other = decay * (0.5 if mode else 3)
        return [
            -loss * x[0] - turn * x[1] + u[0],
            -loss * x[1] + turn * x[0],
            -other * x[2] - 2.6 * x[3] + x[0] ** 2,
            -other * x[3] + 2.6 * x[2],
        ]

    curve = romgen.backbone(Model.from_function(f, np.zeros(4)), 0.6, mode=mode, points=7)
    squares = np.linspace(0, 0.6, 7) ** 2
    assert curve["frequency"].values == pytest.approx(1 + 0.2 * squares, rel=2e-3)
    assert curve["decay_rate"].values == pytest.approx(decay * (1 + squares), rel=5e-3)


def test_the_backbone_passes_through_the_resonance_peak(builtin):
    model = builtin("shaw-pierre")
    data = romgen.sweep(model, 0.1, (1.7, 1.8)).data.sel(output="x")
    peak = data.isel(point=int(data["maximum"].values.argmax()))
    curve = romgen.backbone(model, float(peak["maximum"]), output="x")
    assert curve["frequency"][-1] == pytest.approx(float(peak["frequency"]), rel=3e-4)
    assert curve["decay_rate"][0] == pytest.approx(0.015)


def test_a_surrogates_backbone_goes_as_far_as_its_region():
    surrogate = synthetic((-0.01 + 1j,))
    curve = romgen.backbone(surrogate)
    assert 0.75 < curve["amplitude"][-1] < 1.1
    assert curve["frequency"].values == pytest.approx(1, abs=1e-4)
    assert curve["decay_rate"].values == pytest.approx(0.01, rel=1e-3)
    with pytest.warns(RomgenWarning, match="ends at amplitude"):
        assert romgen.backbone(surrogate, 5)["amplitude"][-1] < 1.1


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda get: romgen.backbone(get("planar"), 1), "0 oscillating"),
        (lambda get: romgen.backbone(get("goodwin")), "amplitude is missing"),
        (lambda get: romgen.backbone(get("goodwin"), (0, 1)), "one positive number"),
        (lambda get: romgen.backbone(get("pendulum"), 1, output="x3"), "does not oscillate"),
        (lambda get: romgen.backbone(get("pendulum"), 1, output="x4"), "Unknown output"),
        (lambda get: romgen.backbone(synthetic((-1 + 1j,))), "dies within a cycle"),
        (lambda get: romgen.doubling_map(get("goodwin"), (0, 1), 1), "several frequencies"),
        (lambda get: romgen.doubling_map(get("goodwin"), 1, (1, 2)), "Give a range"),
        (lambda get: romgen.bifurcation_diagram(get("goodwin"), [], 1), "shape"),
        (lambda get: romgen.bifurcation_diagram(get("goodwin"), (0, 1), 1, cycles=0), "cycles"),
    ],
)
def test_bad_arguments_are_refused(builtin, call, message):
    with pytest.raises(RomgenError, match=message):
        call(builtin)


def test_points_are_not_silently_ignored():
    with pytest.warns(RomgenWarning, match="points=9 has no effect"):
        romgen.bifurcation_diagram(synthetic(), [0, 0.1], 1, points=9, workers=1)
    with pytest.warns(RomgenWarning, match="points=9 has no effect"):
        romgen.doubling_map(synthetic(), (0, 0.1), [1], points=9, workers=1)
