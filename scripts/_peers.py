"""Two data-driven peers, trained on forced runs in the slow modal coordinates q = W (x − x₀).

Both get a cubic decoder from q to the state, and their settings are chosen by simulating runs
that they were not trained on.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import opinf
import pysindy
from scipy.integrate import solve_ivp
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import romgen
from romgen._model import equations_of
from scripts._cases import Input, Simulator

TRAINING_RUNS = 40
VALIDATION_RUNS = 6
RUNAWAY = 5.0  # a run is frozen at this |q|; the training data stay within ±1

Field = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True)
class Training:
    """Samples of scaled modal coordinates, their exact rates, and the scaled input."""

    q: np.ndarray
    rates: np.ndarray
    w: np.ndarray


def _polynomial_field(powers: np.ndarray, weights: np.ndarray) -> Field:
    def field(q: np.ndarray, w: float) -> np.ndarray:
        monomials = (np.append(q, w) ** powers).prod(axis=1)
        return weights @ monomials

    return field


def sindy_fields(data: Training) -> Iterator[Field]:
    """Polynomials in q and the input."""
    for degree, threshold in itertools.product((3, 5, 7), (0, 1e-4)):
        library = pysindy.PolynomialLibrary(degree, include_bias=False)
        fitted = pysindy.SINDy(pysindy.STLSQ(threshold, alpha=1e-8), library)
        fitted.fit(data.q, t=1.0, x_dot=data.rates, u=data.w)
        yield _polynomial_field(library.powers_, fitted.coefficients())


def _operator_field(fitted: opinf.models.ContinuousModel) -> Field:
    def field(q: np.ndarray, w: float) -> np.ndarray:
        return fitted.rhs(0, q, lambda _: np.array([w]))

    return field


def opinf_fields(data: Training) -> Iterator[Field]:
    """Linear, quadratic and cubic operators, with the input and its product with q."""
    for operators, ridge in itertools.product(("AHGB", "AHGBN"), (1e-3, 1e-1)):
        fitted = opinf.models.ContinuousModel(operators, solver=opinf.lstsq.L2Solver(ridge))
        fitted.fit(data.q.T, data.rates.T, data.w.T)
        yield _operator_field(fitted)


def _sine(amplitude: float, frequency: float) -> Callable[[Any], Any]:
    return lambda time: amplitude * np.sin(frequency * time)


def train(model: romgen.Model, fields: Callable[[Training], Iterator[Field]]) -> Simulator:
    """The best of a peer's settings, on training and validation sines in the range and band."""
    assert model.input_range and model.band
    random = np.random.default_rng(7)
    _, largest_input = model.input_range["u"]
    count = TRAINING_RUNS + VALIDATION_RUNS
    amplitudes = largest_input * random.uniform(0.1, 1, count)
    frequencies = random.uniform(*model.band, count)
    sines = list(map(_sine, amplitudes, frequencies))
    decay_rate = -model.eigenvalues[0].real
    t = np.arange(0, 10 / decay_rate, 0.4 / model.band[1])
    runs = [model.simulate(t, sine).y for sine in sines]

    x = np.concatenate(runs[:TRAINING_RUNS])
    u = np.concatenate([sine(t) for sine in sines[:TRAINING_RUNS]])[:, None]
    offsets = x - model.fixed_point
    _, gradients = romgen.isostable(model, model.fixed_point)
    left = np.array([gradients[0].real, gradients[0].imag])
    left /= np.abs(offsets @ left.T).max()
    rates = equations_of(model).rhs(x, u)
    data = Training(offsets @ left.T, rates @ left.T, u / largest_input)
    decoder = make_pipeline(PolynomialFeatures(3), LinearRegression()).fit(data.q, x)

    def simulator(field: Field) -> Simulator:
        def simulate(times: np.ndarray, u: Input) -> np.ndarray:
            def rhs(time: float, q: np.ndarray) -> np.ndarray:
                if q @ q < RUNAWAY**2:
                    return field(q, u(time) / largest_input)
                return np.zeros_like(q)

            solution = solve_ivp(rhs, times[[0, -1]], [0, 0], t_eval=times, rtol=1e-6, atol=1e-8)
            return decoder.predict(solution.y.T)

        return simulate

    def validation_error(simulate: Simulator) -> float:
        pairs = zip(sines[TRAINING_RUNS:], runs[TRAINING_RUNS:], strict=True)
        return float(np.mean([romgen.nrmse(simulate(t, u), y) for u, y in pairs]))

    return min(map(simulator, fields(data)), key=validation_error)
