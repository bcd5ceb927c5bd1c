"""Two data-driven peers, trained on forced runs in the slow modal coordinates q = W (x − x₀).

Both get a cubic decoder from q to the state, and their settings are chosen by simulating runs
that they were not trained on.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import opinf
import pysindy
from scipy.integrate import solve_ivp
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import romgen
from scripts._cases import Input, Simulator

Field = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True)
class Training:
    """Samples of scaled modal coordinates, their exact rates, and the scaled input."""

    q: np.ndarray
    rates: np.ndarray
    w: np.ndarray


def sindy_fields(data: Training) -> Iterator[Field]:
    """Polynomials in q and the input."""
    for degree, threshold in itertools.product((3, 5, 7), (0, 1e-4)):
        library = pysindy.PolynomialLibrary(degree, include_bias=False)
        fitted = pysindy.SINDy(pysindy.STLSQ(threshold, alpha=1e-8), library)
        fitted.fit(data.q, t=1.0, x_dot=data.rates, u=data.w)
        powers = library.powers_
        weights = fitted.coefficients()
        yield lambda q, w, p=powers, c=weights: c @ (np.append(q, w) ** p).prod(axis=1)  # type: ignore[misc]


def opinf_fields(data: Training) -> Iterator[Field]:
    """Linear, quadratic and cubic operators, with the input and its product with q."""
    for operators, ridge in itertools.product(("AHGB", "AHGBN"), (1e-3, 1e-1)):
        fitted = opinf.models.ContinuousModel(operators, solver=opinf.lstsq.L2Solver(ridge))
        fitted.fit(data.q.T, data.rates.T, data.w.T)
        yield lambda q, w, model=fitted: model.rhs(0, q, lambda _: np.array([w]))  # type: ignore[misc]


def train(model: romgen.Model, fields: Callable[[Training], Iterator[Field]]) -> Simulator:
    """The best of a peer's settings, on 40 training and 6 held-out sines in the range and band."""
    assert model.input_range and model.band
    random = np.random.default_rng(7)
    rest = model.fixed_point
    reach = model.input_range["u"][1]
    left = romgen.isostable(model, rest)[1][0]
    left = np.array([left.real, left.imag])
    t = np.arange(0, 10 / -model.eigenvalues[0].real, 0.4 / model.band[1])
    sines = [
        lambda time, a=a, w=w: a * np.sin(w * time)
        for a, w in zip(
            reach * random.uniform(0.1, 1, 46), random.uniform(*model.band, 46), strict=True
        )
    ]
    runs = [model.simulate(t, u).y for u in sines]
    x = np.concatenate(runs[:40])
    u = np.concatenate([u(t) for u in sines[:40]])[:, None]
    left /= np.abs((x - rest) @ left.T).max()
    data = Training((x - rest) @ left.T, model._equations.rhs(x, u) @ left.T, u / reach)
    decoder = make_pipeline(PolynomialFeatures(3), LinearRegression()).fit(data.q, x)

    def simulator(field: Field) -> Simulator:
        def simulate(times: np.ndarray, u: Input) -> np.ndarray:
            def rhs(time: float, q: np.ndarray) -> np.ndarray:
                return field(q, u(time) / reach) if q @ q < 25 else 0 * q  # a runaway stops

            q = solve_ivp(rhs, times[[0, -1]], [0, 0], t_eval=times, rtol=1e-6, atol=1e-8).y.T
            return decoder.predict(q)

        return simulate

    def held_out(simulate: Simulator) -> float:
        pairs = zip(sines[40:], runs[40:], strict=True)
        return float(np.mean([romgen.nrmse(simulate(t, u), y) for u, y in pairs]))

    return min(map(simulator, fields(data)), key=held_out)
