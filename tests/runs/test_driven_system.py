"""The states, integrators, outputs and limits of the system that a surrogate stands for."""

import numpy as np
import pytest

from romgen import Model, RomgenError, load_model
from romgen._runs import driven_system


@pytest.fixture
def ode(tmp_path):
    """(equations, outputs) -> a model with the input u."""

    def load(text, outputs):
        path = tmp_path / "model.ode"
        path.write_text("par u=0\n" + text.replace("; ", "\n") + "\n")
        return load_model(path, ["u"], outputs)

    return load


def holds(system, change):
    x = (system.x + change)[None]
    return bool(system.limits.hold(x, system.equations.output(x, system.u))[0])


def test_a_chain_of_integrators_is_kept_as_far_as_the_outputs_need_it(ode):
    text = "a'=u-a; v'=a^3; p'=2*v+a; unused'=p; aux y=3*p+a^2; init p=5"
    system = driven_system(ode(text, ["y", "a"]))
    integrators = system.integrators
    assert integrators.states.tolist() == [1, 2] and integrators.linear.all()
    assert integrators.coefficients == pytest.approx(np.array([[0, 0], [2, 0], [0, 3], [0, 0]]))
    assert integrators.outputs.tolist() == [True, False]
    assert system.x == pytest.approx([0, 0, 5]) and not system.dropped
    x = np.array([[2.0, 3.0, 4.0]])
    assert system.equations.rhs(x, np.ones(1))[0] == pytest.approx([-1, 8, 8])
    assert system.equations.output(x, np.ones(1))[0] == pytest.approx([16, 2])
    assert len(driven_system(ode(text, ["a"])).x) == 1


def test_a_function_that_cannot_be_traced_has_integrators_too():
    model = Model.from_function(lambda x, u: [u[0] - float(x[0]), 1e3 + x[0], x[1] / 3], [0, 0, 0])
    system = driven_system(model)
    assert system.integrators.linear.all()
    assert system.integrators.coefficients[:2] == pytest.approx(np.array([[0, 0], [1 / 3, 0]]))
    assert system.equations.jacobian(system.x, system.u)[2, 1] == pytest.approx(1 / 3)


@pytest.mark.parametrize("use", ["p^2", "sqrt(p)", "a*p", "u*p", "min(p,100)", "abs(p)", "tanh(p)"])
def test_a_nonlinear_use_needs_limits(ode, use):
    text = f"a'=u-a; p'=a; aux y={use}; init p=1"
    system = driven_system(ode(text, ["a", "y"]))
    assert system.output_names == ["a"] and len(system.x) == 1
    assert "left out: y" in system.dropped and "--limit p=LOW:HIGH" in system.dropped
    with pytest.raises(RomgenError, match="No output .* --limit p=LOW:HIGH"):
        driven_system(ode(text, ["y"]))
    system = driven_system(ode(text, ["a", "y"]), {"p": (0.5, 3)})
    assert system.output_names == ["a", "y"] and not system.integrators.linear.any()
    assert system.integrators.bounds.tolist() == [[-0.5, 2]]
    assert holds(system, [9, 1.9]) and not holds(system, [0, 2.1])


def test_a_nonlinear_use_in_a_rate_needs_limits(ode):
    model = ode("a'=u-a; angle'=a; p'=sin(angle)", ["angle", "p"])
    assert driven_system(model).output_names == ["angle"]
    assert driven_system(model, {"angle": (-1, 1)}).integrators.linear.tolist() == [False, True]


def test_the_limits_of_a_linear_integrator_stop_no_run(ode):
    system = driven_system(ode("a'=u-a; p'=a", ["p"]), {"p": (-1, 2)})
    assert not system.limits and system.integrators.bounds.tolist() == [[-1, 2]]


def test_too_many_integrators_are_left_out(ode):
    text = "a'=u-a; " + "; ".join(f"p{k}'=a^{k}" for k in range(2, 20))
    system = driven_system(ode(text, None))
    assert system.output_names == ["a"] and "more than 16" in system.dropped


LINE = "a'=u+b-a; b'=a-b; c'=-u-b+a; aux y=4*b; aux gap=a-b; init a=1, b=1, c=8"


@pytest.mark.parametrize("limits", [{"b": (0, 2)}, {"y": (0, 8)}, {"c": (7, 9)}])
def test_a_line_is_bounded_by_a_state_an_output_or_a_dependent_state(ode, limits):
    system = driven_system(ode(LINE, ["y"]), limits)
    assert len(system.x) == 2
    assert holds(system, [0.9, 0.9]) and not holds(system, [1.1, 1.1])


@pytest.mark.parametrize("limits", [None, {"gap": (-1, 1)}])
def test_a_line_without_a_limit_on_it_is_refused(ode, limits):
    with pytest.raises(RomgenError, match="line of equilibria.* --limit b=LOW:HIGH"):
        driven_system(ode(LINE, ["gap", "b"]), limits)


def test_each_direction_of_a_plane_needs_a_limit():
    model = Model.from_function(lambda x, u: [u[0], u[1]], [0, 0], ["p", "q"])
    with pytest.raises(RomgenError, match="--limit x1=LOW:HIGH --limit x2=LOW:HIGH"):
        driven_system(model)
    with pytest.raises(RomgenError, match="or --limit x2=LOW:HIGH"):
        driven_system(model, {"x1": (-1, 1)})
    assert driven_system(model, {"x1": (-1, 1), "x2": (-1, 1)}).limits


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ((0, 2), r"Give \{name"),
        ({"z": (0, 2)}, "'z'"),
        ({"b": 2}, "two numbers"),
        ({"b": (2, 0)}, "reversed"),
        ({"b": (0, np.nan)}, "limit of 'b'"),
        ({"b": (1, 2)}, "b is 1 at the fixed point"),
        ({"y": (0, 2)}, "y is 4 at the fixed point"),
    ],
)
def test_bad_limits_are_refused(ode, limits, message):
    with pytest.raises(RomgenError, match=message):
        driven_system(ode(LINE, ["y"]), limits)
