"""The controller of the closed-loop studies: an extended Kalman filter that feeds an MPC."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np

from romgen import Model, Surrogate

STEP_TOLERANCE = 0.01  # of the sampled model, near the region's edge: it is far better inside
REGION_PENALTY = 100  # the cost of leaving the region, far above that of any tracking error


@dataclass(frozen=True)
class Predictor:
    """A sampled model with one input: x⁺ = step(x, u) and y = output(x, u), where faces · x ≤ 1."""

    step: casadi.Function
    output: casadi.Function
    faces: np.ndarray


def predictor(surrogate: Surrogate, dt: float, linear: bool = False) -> Predictor:
    """The surrogate, or its linearisation, with the input held over each sample."""
    _, output = surrogate.to_casadi()
    faces, _ = surrogate.region()
    if not linear:
        return Predictor(surrogate.casadi_step(dt, tolerance=STEP_TOLERANCE), output, faces)
    fixed_point = np.zeros(surrogate.n_states)
    a, b = surrogate.step_jacobians(fixed_point, surrogate.nominal_input, dt)
    c, d = surrogate.output_jacobians(fixed_point)
    x = casadi.SX.sym("x", surrogate.n_states)
    u = casadi.SX.sym("u")
    offset = u - surrogate.nominal_input
    return Predictor(
        casadi.Function("step", [x, u], [a @ x + b @ offset]),
        casadi.Function("output", [x, u], [surrogate.output(fixed_point) + c @ x + d @ offset]),
        np.zeros((1, surrogate.n_states)),  # a linear model knows of no limit
    )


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
