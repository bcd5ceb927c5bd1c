"""Work limits, threads and interrupts, with each of the solvers."""

import pickle
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose
from opaque import number
from scipy import sparse

from romgen import Model
from romgen._model import equations_of
from romgen._ode import (
    DivergenceError,
    Forcing,
    UnforcedSolver,
    WorkLimitError,
    integrate,
    integrate_function,
)
from romgen._support import interruptible

ONES = np.ones(2)
START = np.array([1.0, 0.0])
traced_and_opaque = pytest.mark.parametrize("read", [lambda x: x, number], ids=["traced", "opaque"])
lsoda_and_bdf = pytest.mark.parametrize("stiff", [False, True], ids=["LSODA", "BDF"])


def spring(read=lambda x: x):
    return Model.from_function(lambda x, u: [read(x[1]), u[0] - x[0]], START)


def held(*t):
    return Forcing.constant(np.array(t, dtype=float), np.zeros(1))


def scalar_run(rhs, slope, **options):
    def jacobian(t, x):
        return sparse.csc_array([[slope(x[0])]])

    one = np.ones(1)
    return integrate_function(rhs, jacobian, one, np.arange(3.0), 1e-8 * one, 1e-6, **options)


@pytest.fixture
def ctrl_c():
    """Python's usual handler, which a test runner in the background may lack."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@traced_and_opaque
def test_a_step_limit_is_not_divergence(read):
    equations = equations_of(spring(read))
    with pytest.raises(WorkLimitError, match="step limit") as failure:
        integrate(equations, START, held(0, 50), ONES, 1e-9, max_steps=100)
    assert str(pickle.loads(pickle.dumps(failure.value))) == str(failure.value)
    states = integrate(equations, START, held(*range(51)), ONES, 1e-9, max_steps=100)
    assert_allclose(states[:, 0], np.cos(np.arange(51)), atol=1e-6)


@traced_and_opaque
def test_a_blow_up_is_divergence_and_is_silent(read, capfd, recwarn):
    model = Model.from_function(lambda x, u: [read(x[0]) ** 2], [1.0])
    with pytest.raises(DivergenceError), np.errstate(all="raise"):
        model.simulate([0, 2], start=[1])
    assert capfd.readouterr().err == ""
    assert not recwarn


@lsoda_and_bdf
def test_a_plain_function_and_its_limits(stiff, recwarn):
    decay = (lambda t, x: -x), (lambda x: -1.0)
    assert_allclose(scalar_run(*decay, stiff=stiff)[:, 0], np.exp([0, -1, -2]), rtol=1e-4)
    for limit in ("max_steps", "max_evaluations"):
        with pytest.raises(WorkLimitError):
            scalar_run(*decay, stiff=stiff, **{limit: 5})
    for rhs in (lambda t, x: x**2, lambda t, x: np.nan * x):
        with pytest.raises(DivergenceError):
            scalar_run(rhs, lambda x: 2 * x, stiff=stiff)
    assert not recwarn


@traced_and_opaque
def test_a_run_leaves_the_process_alone_while_it_lasts(read):
    def process_state():
        return id(sys.stderr), id(warnings.filters), len(warnings.filters)

    model = Model.from_function(lambda x, u: [u[0] - read(x[0])], [1.0])
    seen = {process_state()}
    profiler = sys.getprofile()
    sys.setprofile(lambda *_: seen.add(process_state()))
    try:
        model.simulate([0, 1], 1.0)
    finally:
        sys.setprofile(profiler)
    assert len(seen) == 1


@traced_and_opaque
def test_threads_share_a_model(read):
    model = Model.from_function(lambda x, u: [u[0] - read(x[0])], [0.0])

    def error(k):
        t = np.linspace(0, 2, 20 + k)  # more grids than there are solvers kept
        u = (lambda _: k) if k < 3 else k
        return np.abs(model.simulate(t, u).y[:, 0] - k * (1 - np.exp(-t))).max()

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(error, range(1, 13))) < 1e-7


def test_threads_do_not_share_the_arrays_of_a_right_hand_side():
    equations = equations_of(spring())

    class Preempted:
        """An input that lets another thread evaluate the equations while it is being read."""

        def __array__(self, dtype=None, copy=None):
            other = threading.Thread(target=equations.rhs_at, args=(9 * ONES, np.zeros(1)))
            other.start()
            other.join()
            return np.zeros(1)

    assert equations.rhs_at(START, Preempted()).tolist() == [0, -1]


@pytest.mark.parametrize("forced", [False, True])
def test_an_interrupt_that_cvodes_reports_as_a_failure(ctrl_c, monkeypatch, forced):
    class Interrupting(casadi.Callback):
        """A right-hand side that receives Ctrl-C while CVODES is calling it."""

        def eval(self, arguments):
            if not sent:
                sent.append(True)
                ctrl_c()
            return [0.0]

    sent = []
    callback = Interrupting()
    callback.construct("interrupting", {"enable_fd": True})
    x = casadi.MX.sym("x", 2)
    problem = {"x": x, "ode": x * callback(x[0]), "p": casadi.MX.sym("p", 3)}
    problem["u"] = casadi.MX.sym("u", 3 if forced else 0)
    solver = casadi.integrator("interrupted", "cvodes", problem, 0, [1.0])
    monkeypatch.setattr(casadi, "integrator", lambda *_: solver)
    equations = equations_of(spring())
    with pytest.raises(KeyboardInterrupt):
        if forced:
            integrate(equations, START, held(0, 1), ONES, 1e-9)
        else:
            UnforcedSolver(equations, np.zeros(1), np.zeros(2, bool), 2).run(START, 1.0, ONES, 1e-9)


@lsoda_and_bdf
@pytest.mark.parametrize("place", ["rhs", "jacobian"])
def test_an_interrupt_in_a_callback_of_scipy(ctrl_c, stiff, place):
    def rhs(t, x):
        if place == "rhs" and t > 0.5:
            ctrl_c()
        return -1e6 * (x - np.cos(t))

    def slope(x):
        if place == "jacobian":
            ctrl_c()
        return -1e6

    with pytest.raises(KeyboardInterrupt):
        scalar_run(rhs, slope, stiff=stiff)


@pytest.mark.parametrize("stage", ["tracing", "fixed point"])
def test_an_interrupt_that_a_library_discards(ctrl_c, stage):
    def f(x, u):
        if armed and (stage != "tracing" or x.dtype == object):
            armed.clear()
            try:
                ctrl_c()
            except KeyboardInterrupt:
                return [np.nan]
        return [1 - number(x[0])]

    armed = [True] if stage == "tracing" else []
    with pytest.raises(KeyboardInterrupt):
        model = Model.from_function(f, [0.0])
        if stage == "fixed point":
            armed.append(True)
        _ = model.fixed_point


def test_a_programs_own_handler_still_decides(ctrl_c):
    received = []
    signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
    with interruptible():
        ctrl_c()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert received == [signal.SIGINT]


def test_a_very_long_run_under_a_conservation_law_is_silent(capfd):
    model = Model.from_function(lambda x, u: [x[1] - x[0], x[0] - x[1]], START)
    assert_allclose(model.simulate([0, 1e19], start=START).y[-1], [0.5, 0.5], rtol=1e-6)
    assert capfd.readouterr().err == ""
