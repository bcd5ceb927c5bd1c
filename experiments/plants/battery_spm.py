"""Single-particle model of an LG M50 cell at half charge. The charge is an integrator.

Chen et al., J. Electrochem. Soc. 167, 080534 (2020). Each particle has ten shells, and the voltage
is read through a lag of 1 s. Positive current discharges; 5 A is 1C. Units: s, A, V.
"""

import numpy as np

N = 10
FARADAY = 96485.0
THERMAL = 0.025693
PLATE = 0.065 * 1.58
EDGES = np.linspace(0, 1, N + 1)
SHELLS = np.diff(EDGES**3) / 3


def particle(
    z: np.ndarray,
    current: float,
    radius: float,
    diffusivity: float,
    c_max: float,
    solid: float,
    thickness: float,
    k: float,
) -> tuple[np.ndarray, float]:
    """The shells' rates and the overpotential, for a current that draws lithium out."""
    density = current * radius / (3 * solid * thickness * PLATE)
    inner = -diffusivity / radius**2 * N * EDGES[1:-1] ** 2 * (z[1:] - z[:-1])
    outward = np.concatenate([[0.0], inner, [density / (FARADAY * c_max * radius)]])
    exchange = k * c_max * np.sqrt(1000.0 * z[-1] * (1 - z[-1]))
    return (outward[:-1] - outward[1:]) / SHELLS, 2 * THERMAL * np.arcsinh(density / (2 * exchange))


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    dn, eta_n = particle(x[:N], u[0], 5.86e-6, 3.3e-14, 33133.0, 0.75, 85.2e-6, 6.48e-7)
    dp, eta_p = particle(x[N:-1], -u[0], 5.22e-6, 4e-15, 63104.0, 0.665, 75.6e-6, 3.42e-6)
    n = x[N - 1]
    p = x[-2]
    anode = (
        0.2482
        + 1.9793 * np.exp(-39.3631 * n)
        - 0.0909 * np.tanh(29.8538 * (n - 0.1234))
        - 0.04478 * np.tanh(14.9159 * (n - 0.2769))
        - 0.0205 * np.tanh(30.4444 * (n - 0.6103))
    )
    cathode = (
        4.4875
        - 0.809 * p
        - 0.0428 * np.tanh(18.5138 * (p - 0.5542))
        - 17.7326 * np.tanh(15.789 * (p - 0.3117))
        + 17.5842 * np.tanh(15.9308 * (p - 0.312))
    )
    return np.concatenate([dn, dp, [cathode + eta_p - anode - eta_n - x[-1]]])


initial_state = np.concatenate([np.full(N, 0.468), np.full(N, 0.559), [3.75]])
states = [f"n{i}" for i in range(1, N + 1)] + [f"p{i}" for i in range(1, N + 1)] + ["V"]
inputs = {"I": 0.0}
outputs = ["V", "n10"]
ranges = {"I": (-5.0, 5.0)}
limits = {"n10": (0.15, 0.8)}
hold = 300.0
