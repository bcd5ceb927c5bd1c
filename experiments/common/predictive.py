"""The controller of the closed-loop studies: an extended Kalman filter that feeds an MPC."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np

from romgen import Model, Surrogate

MAX_POLE_STEP = 1.5  # |pole| times the step; RK4 is unstable from about 2.8
REGION_PENALTY = 100  # the cost of leaving the region, far above that of any tracking error


@dataclass(frozen=True)
class Predictor:
    """A sampled model with one input: x⁺ = step(x, u) and y = output(x, u), where faces · x ≤ 1."""

    step: casadi.Function
    output: casadi.Function
    faces: np.ndarray


def predictor(surrogate: Surrogate, dt: float, linear: bool = False) -> Predictor:
    """The surrogate, or its linearisation, sampled by Runge-Kutta steps."""
    dynamics, output = surrogate.to_casadi()
    system = surrogate.linearize()
    faces, _ = surrogate.region()
    x = casadi.SX.sym("x", surrogate.n_states)
    u = casadi.SX.sym("u")
    if linear:
        offset = u - surrogate.nominal_input
        y0 = output(0, surrogate.nominal_input)
        dynamics = casadi.Function("dynamics", [x, u], [system.A @ x + system.B @ offset])
        output = casadi.Function("output", [x, u], [y0 + system.C @ x + system.D @ offset])
        faces = 0 * faces[:1]  # a linear model knows of no limit
    fastest = np.abs(system.poles()).max()
    substeps = int(np.ceil(dt * fastest / MAX_POLE_STEP))
    end = casadi.simpleRK(dynamics, substeps, 4)(x, u, dt)
    return Predictor(casadi.Function("step", [x, u], [end]), output, faces)


def with_input_bias(model: Predictor, size: float) -> Predictor:
    """One more state, a constant added to the input. Estimating it removes a steady offset."""
    state = casadi.SX.sym("x", model.faces.shape[1] + 1)
    u = casadi.SX.sym("u")
    x = state[:-1]
    bias = state[-1]
    end = casadi.vertcat(model.step(x, u + size * bias), bias)
    return Predictor(
        casadi.Function("step", [state, u], [end]),
        casadi.Function("output", [state, u], [model.output(x, u + size * bias)]),
        np.pad(model.faces, ((0, 0), (0, 1))),
    )


class KalmanFilter:
    """Estimates the state from one output. Its first guess is the fixed point."""

    def __init__(self, model: Predictor, sensor: int, noise: float, drift: np.ndarray) -> None:
        x = casadi.SX.sym("x", len(drift))
        u = casadi.SX.sym("u")

        def with_jacobian(value: casadi.SX) -> casadi.Function:
            return casadi.Function("linearised", [x, u], [value, casadi.jacobian(value, x)])

        self._step = with_jacobian(model.step(x, u))
        self._sense = with_jacobian(model.output(x, u)[sensor])
        self.sensor = sensor
        self._faces = model.faces
        self._noise = noise
        self._drift = np.diag(drift**2)
        self.state = np.zeros(len(drift))
        self._covariance = np.diag(drift / drift.max()) ** 2 / 4

    def correct(self, measured: float, u: float) -> None:
        """Take in a measurement."""
        expected, c = (value.full().ravel() for value in self._sense(self.state, u))
        gain = self._covariance @ c / (c @ self._covariance @ c + self._noise**2)
        self._covariance -= np.outer(gain, c @ self._covariance)
        self.state = self.state + gain * (measured - expected)
        self.state /= max(1, (self._faces @ self.state).max())  # back into the region

    def predict(self, u: float) -> None:
        """Move on by one sample."""
        state, a = (value.full() for value in self._step(self.state, u))
        self.state = state.ravel()
        self._covariance = a @ self._covariance @ a.T + self._drift


def planner(
    model: Predictor, horizon: int, bound: float, scale: float, smoothing: float
) -> Callable[[np.ndarray, float, np.ndarray], float]:
    """(state, last input, target) ↦ the first of the inputs, each within ±bound, that minimise

    Σ |(y − target) / scale|² + smoothing · (Δu / bound)², with a steep cost on leaving the region.
    """
    n = model.faces.shape[1]
    problem = casadi.Opti()
    states = problem.variable(n, horizon)
    moves = problem.variable(1, horizon)
    excess = problem.variable(1, horizon)
    start = problem.parameter(n)
    last = problem.parameter(1)
    target = problem.parameter(model.output.size1_out(0))
    error = (model.output.map(horizon)(states, bound * moves) - target) / scale
    changes = casadi.diff(casadi.horzcat(last / bound, moves), 1, 1)
    cost = casadi.sumsqr(error) + smoothing * casadi.sumsqr(changes)
    problem.minimize(cost + REGION_PENALTY * casadi.sum2(excess))
    before = casadi.horzcat(start, states[:, :-1])
    problem.subject_to(states == model.step.map(horizon)(before, bound * moves))
    relaxed = model.faces @ states - casadi.repmat(excess, len(model.faces))
    problem.subject_to(casadi.vec(relaxed) <= 1)
    problem.subject_to([problem.bounded(-1, moves, 1), excess >= 0])
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_init": 1e-3}
    problem.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, quiet)

    def plan(state: np.ndarray, u: float, goal: np.ndarray) -> float:
        problem.set_value(start, state)
        problem.set_value(last, u)
        problem.set_value(target, goal)
        solution = problem.solve()
        shifted = [*range(1, horizon), -1]
        for variable in (states, moves):  # the next search starts from what is left of this plan
            problem.set_initial(variable, solution.value(variable[:, shifted]))
        return bound * float(np.clip(solution.value(moves[0]), -1, 1))

    return plan


def closed_loop(
    plant: Model,
    start: np.ndarray,
    t: np.ndarray,
    observer: KalmanFilter,
    plan: Callable[[np.ndarray, float, np.ndarray], float],
    targets: np.ndarray,
    noise: np.ndarray,
    u: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The full model's outputs at the times t, and the input held from each.

    `u` is the input that was held before t[0].
    """
    response = plant.simulate(t[:1], u, start=start)
    outputs = []
    inputs = []
    for target, error in zip(targets, noise, strict=True):
        outputs.append(response.y[-1])
        observer.correct(outputs[-1][observer.sensor] + error, u)
        u = plan(observer.state, u, target)
        observer.predict(u)
        inputs.append(u)
        response = plant.simulate(t[:2], u, start=response.state[-1])
    return np.array(outputs), np.array(inputs)
