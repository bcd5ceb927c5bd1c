"""Cooled van de Vusse reactor (A -> B -> C, 2A -> D) at its point of best yield.

Klatt and Engell, Comput. Chem. Eng. 22 (1998); operating point and actuator limits of Chen,
Kremling and Allgower, Proc. ECC (1995). Units: h, mol/L, degrees C, kJ.
"""

import numpy as np

RHO_CP = 0.9342 * 3.01
VOLUME = 10.01
WALL = 4032 * 0.215
JACKET = 5.0 * 2.0
FEED_A = 5.1
FEED_T = 104.9


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    a, b, temp, coolant = x
    dilution, heat = u
    k12 = 1.287e12 * np.exp(-9758.3 / (temp + 273.15))
    k3 = 9.043e9 * np.exp(-8560.0 / (temp + 273.15))
    released = -4.2 * k12 * a + 11.0 * k12 * b + 41.85 * k3 * a**2
    exchanged = WALL * (coolant - temp)
    return np.array(
        [
            dilution * (FEED_A - a) - k12 * a - k3 * a**2,
            -dilution * b + k12 * (a - b),
            dilution * (FEED_T - temp) + (released + exchanged / VOLUME) / RHO_CP,
            (heat - exchanged) / JACKET,
        ]
    )


initial_state = [2.14, 1.09, 114.2, 112.9]
states = ["cA", "cB", "T", "Tk"]
inputs = {"F": 14.19, "Q": -1113.5}
outputs = ["cB", "T"]
ranges = {"F": (3.0, 35.0), "Q": (-9000.0, 0.0)}
hold = 0.4
