"""The built-in models: the four of Wilson's paper, and the Shaw-Pierre oscillator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from romgen._model.model import Model

Parameters = Mapping[str, Any]
_OSCILLATORS = 10


@dataclass(frozen=True)
class Builtin:
    """A right-hand side f(x, u, p) with one input, u, and what to build it for."""

    function: Callable[[np.ndarray, np.ndarray, Parameters], Any]
    states: dict[str, float]
    parameters: dict[str, float]
    amplitude: float  # the input range is from minus this to plus this
    band: tuple[float, float]


def _goodwin(x: np.ndarray, u: np.ndarray, p: Parameters) -> Any:
    b, c, d = x
    repression = p["K1"] ** p["n"] / (p["K1"] ** p["n"] + d ** p["n"])
    return [
        p["h1"] * repression - p["h2"] * b / (p["K2"] + b) + p["alpha"] + u[0],
        p["h3"] * b - p["h4"] * c / (p["K4"] + c),
        p["h5"] * c - p["h6"] * d / (p["K6"] + d),
    ]


def _planar(x: np.ndarray, u: np.ndarray, p: Parameters) -> Any:
    return [-p["rate"] * x[0] + u[0], -(x[1] - x[0] ** 4 + 2 * x[0] ** 2)]


def _pendulum(x: np.ndarray, u: np.ndarray, p: Parameters) -> Any:
    angle, speed, energy = x
    friction = (p["beta"] + p["gamma"] * energy) * speed
    return [
        speed,
        -p["alpha"] * angle - np.sin(angle) - friction + u[0],
        -p["kappa"] * (energy - angle**2 - speed**2),
    ]


def _population(state: np.ndarray, u: np.ndarray, p: Parameters) -> Any:
    x = state[0::2]
    y = state[1::2]
    excess = x**2 + y**2 - p["mu"]
    turning = 1 + np.linspace(-0.2, 0.2, _OSCILLATORS) * excess
    coupling = p["K"] / _OSCILLATORS * (np.sum(x) - x)
    dx = -p["sigma"] * x * excess - y * turning + coupling + u[0]
    dy = -p["sigma"] * y * excess + x * turning
    return np.column_stack([dx, dy]).ravel()


def _shaw_pierre(state: np.ndarray, u: np.ndarray, p: Parameters) -> Any:
    x, y, vx, vy = state
    return [
        vx,
        vy,
        -p["c"] * (2 * vx - vy) - p["k"] * (2 * x - y) - p["gamma"] * x**3 + u[0],
        -p["c"] * (2 * vy - vx) - p["k"] * (2 * y - x),
    ]


BUILTINS = {
    "goodwin": Builtin(
        _goodwin,
        {"B": 0.12, "C": 0.32, "D": 1.84},
        {"n": 6, "h1": 0.84, "h2": 0.42, "h3": 0.7, "h4": 0.35, "h5": 0.7, "h6": 0.35}
        | {"K1": 1, "K2": 1, "K4": 1, "K6": 1, "alpha": 0.025},
        amplitude=0.03,
        band=(0.15, 0.38),
    ),
    "planar": Builtin(
        _planar, {"x1": 0, "x2": 0}, {"rate": 0.05}, amplitude=0.075, band=(0.0, 0.2)
    ),
    "pendulum": Builtin(
        _pendulum,
        {"x1": 0, "x2": 0, "x3": 0},
        {"alpha": 0.23, "beta": 0.1, "gamma": 0.01, "kappa": 8},
        amplitude=0.15,
        band=(0.6, 1.6),
    ),
    "population": Builtin(
        _population,
        {f"{axis}{j + 1}": 0 for j in range(_OSCILLATORS) for axis in "xy"},
        {"K": 1.54, "mu": -4.5, "sigma": 0.05},
        amplitude=0.0055,
        band=(0.21, 0.55),
    ),
    "shaw-pierre": Builtin(
        _shaw_pierre,
        {"x": 0, "y": 0, "vx": 0, "vy": 0},
        {"c": 0.03, "k": 3, "gamma": 0.5},
        amplitude=0.11,
        band=(1.5, 2.1),
    ),
}


def builtin_model(name: str) -> Model:
    """The built-in model of this name, with its input range and band."""
    builtin = BUILTINS[name]
    model = Model.from_function(
        builtin.function, builtin.states, {"u": 0.0}, parameters=builtin.parameters, name=name
    )
    model.input_range = {"u": (-builtin.amplitude, builtin.amplitude)}
    model.band = builtin.band
    return model
