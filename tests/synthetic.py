"""Surrogates written down from known polynomial equations, with no build."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import solve_ivp

from surrogates import Surrogate
from surrogates._internal import (
    Accuracy,
    BuildRecord,
    ChebyshevExpansion,
    ConservationLaws,
    Dynamics,
    IsostableMap,
    LagMap,
    Parts,
    Polynomial,
    Region,
    StateMap,
    Uncorrected,
    graded_powers,
)

REST_OUTPUT = np.array([10.0, -1.0])


def coefficients_of(features, values):
    """Those of values that lie in the features' span, with exact zeros."""
    coefficients = np.linalg.lstsq(features, values)[0].T
    for row, column in zip(coefficients, values.T, strict=True):
        used = np.abs(row) > 1e-12 * np.abs(row).max()
        row[~used] = 0
        row[used] = np.linalg.lstsq(features[:, used], column)[0]
    return np.ascontiguousarray(coefficients)


def bend(v, knot, width):
    """A hyperbola with its corner at the knot, less its tangent at zero."""
    at_zero = (knot**2 + width**2) ** 0.5
    return ((v - knot) ** 2 + width**2) ** 0.5 - at_zero + knot * v / at_zero


def polynomial(function, centre, n_states, n_inputs, bent=()):
    """The polynomial that equals function(state, w), which takes rows.

    Its terms are at most cubic, or have the powers in `bent`.
    """
    points = np.random.default_rng(0).uniform(-1, 1, (400, n_states + n_inputs))
    powers = np.vstack([graded_powers(n_states + n_inputs, 3), *bent])
    features = Polynomial(centre, powers, np.eye(len(powers)))(points)
    values = function(points[:, :n_states], points[:, n_states:])
    return Polynomial(centre, powers, coefficients_of(features, values)).rows(slice(None))


def expansion(function, centre, degree):
    """The expansion that equals function(q)."""
    q = np.random.default_rng(0).uniform(-1, 1, (100, len(centre)))
    blank = ChebyshevExpansion(centre, degree, None)
    return replace(blank, coefficients=coefficients_of(blank.features(q), function(q)))


def dynamics_of(rates, readout, centre, n_states, n_inputs, bent=()):
    return Dynamics(*(polynomial(f, centre, n_states, n_inputs, bent) for f in (rates, readout)))


def uncorrected(eigenvalues, modal, dynamics):
    """The paper's form, with ψ = modal q."""
    centre = dynamics.rates.centre
    psi = expansion(lambda q: np.hstack([q @ modal.real.T, q @ modal.imag.T]), centre, 1)
    seeds = np.vstack([np.zeros(len(centre)), 0.8 * np.eye(len(centre))])
    return Uncorrected(
        decay_rates=eigenvalues.real.copy(),
        frequencies=eigenvalues.imag.copy(),
        isostables=IsostableMap(psi, seeds, 0.0),
        dynamics=dynamics,
        accuracy=Accuracy(0.1, np.array([0.1, 0.05])),
    )


def graph_map(centre, n_full):
    """Full states 1 + (q, q₁², 0, …), whose fibres keep q."""
    d = len(centre)

    def manifold(q):
        return np.pad(np.column_stack([q, q[:, 0] ** 2]), ((0, 0), (0, n_full - d - 1)))

    fibres = expansion(lambda q: np.tile(np.eye(d, n_full).ravel(), (len(q), 1)), centre, 0)
    return StateMap(np.ones(n_full), np.ones(n_full), expansion(manifold, centre, 2), fibres)


def surrogate_of(n_inputs, **fields):
    """Each input has the nominal value 2 and the range 1.5 to 2.5."""
    common = {
        "input_names": tuple(f"u{k + 1}" for k in range(n_inputs)),
        "output_names": ("a", "b"),
        "notices": (),
        "nominal": np.full(n_inputs, 2.0),
        "input_range": np.tile([1.5, 2.5], (n_inputs, 1)),
        "band": np.array([0.0, 2.0]),
        "rest_output": REST_OUTPUT,
        "accuracy": Accuracy(0.001, np.array([0.001, 0.0004])),
    }
    return Surrogate(Parts(**common | fields))


def synthetic(eigenvalues=(-0.2 + 1j,), n_inputs=1, name="toy", inputs=None, outputs=("a", "b")):
    """Modes that are linear without input, with ψ = q, one unbounded lag, and two outputs."""
    eigenvalues = np.array(eigenvalues, dtype=complex)
    d = len(eigenvalues) + np.count_nonzero(eigenvalues.imag)
    centre = np.linspace(0.1, -0.05, d)
    gain = 0.06 * np.cos(np.arange(d * n_inputs)).reshape(d, n_inputs)
    modal = np.zeros((len(eigenvalues), d), dtype=complex)
    axis = 0
    for mode, value in enumerate(eigenvalues):
        width = 2 if value.imag else 1
        modal[mode, axis : axis + width] = [1, 1j][:width]
        axis += width
    linear = (modal.conj().T @ (eigenvalues[:, None] * modal)).real

    def plain_flow(q, w):
        return q @ linear.T + (1 + 0.3 * q[:, :1]) * (w @ gain.T)

    def rates(state, w):
        q, z = np.hsplit(state, [d])
        flow = plain_flow(q, w) + 0.05 * q[:, :1] * z + 0.02 * w[:, :1] * z
        return np.hstack([flow, 3 * (w.mean(axis=1, keepdims=True) - z)])

    def manifold(q, w):
        return np.column_stack([q[:, 0] + 0.2 * q[:, -1] ** 3, q[:, -1] - 0.5 * q[:, 0] ** 2])

    def readout(state, w):
        q, z = np.hsplit(state, [d])
        return manifold(q, w) + np.column_stack([0.1 * z, 0.05 * w[:, 0] * (1 + q[:, 0])])

    faces = np.vstack([np.diag(1 / (1 + centre)), np.diag(-1 / (1 - centre))])
    plain = dynamics_of(plain_flow, manifold, centre, d, n_inputs)
    return surrogate_of(
        n_inputs,
        name=name,
        input_names=tuple(inputs or [f"u{k + 1}" for k in range(n_inputs)]),
        output_names=tuple(outputs),
        fastest_rate=3.0,
        region=Region(np.pad(faces, ((0, 0), (0, 1)))),
        dynamics=dynamics_of(rates, readout, centre, d + 1, n_inputs),
        plain=uncorrected(eigenvalues, modal, plain),
        state_map=graph_map(centre, d + 1),
    )


@dataclass(frozen=True)
class Form:
    """Equations in the states and scaled inputs, each of which is one argument."""

    rates: Callable
    readout: Callable
    bounds: tuple[float, ...]  # on the size of each state
    fastest_rate: float
    eigenvalue: float | None = None  # of the first state, if that is a manifold's coordinate
    n_inputs: int = 1
    bent: tuple[tuple[int, ...], ...] = ()  # the powers of the terms that hold bends

    def derivative(self, state, u):
        return np.array(self.rates(*state, *2 * (np.atleast_1d(u) - 2)))

    def output(self, state, u):
        return REST_OUTPUT + self.readout(*state, *2 * (np.atleast_1d(u) - 2))

    def by_scipy(self, t, u, start=None):
        """The states at t, for an input function."""
        start = np.zeros(len(self.bounds)) if start is None else start

        def rhs(time, state):
            return self.derivative(state, u(time))

        return solve_ivp(rhs, (t[0], t[-1]), start, "LSODA", t, rtol=1e-12, atol=1e-14).y.T


def stiff_form(rate):
    """A lag with about this rate, which the state moves, and a milder one."""
    return Form(
        lambda q, y, z, w: [
            -0.3 * q + 0.2 * y,
            rate * (w - (1 + 0.3 * q) * y - 0.2 * y**3),
            5 * (y * q - z),
        ],
        lambda q, y, z, w: [q + 0.3 * y, z + q * q],
        bounds=(1, 2, 2),
        fastest_rate=2 * rate,
        eigenvalue=-0.3,
    )


FORMS = {
    "lags that see the state": Form(
        lambda q, y, z, v, w: [
            -0.3 * q + 0.1 * v * (1 + 0.3 * q) + 0.05 * w + 0.05 * q * y,
            -(2 + 0.5 * q + 0.4 * v) * y + 0.5 * z + v,
            -3 * z + 0.8 * q * w - 0.3 * y * z + w,
        ],
        lambda q, y, z, v, w: [q + 0.2 * q**3 + 0.3 * y * y, z + 0.1 * q * w],
        bounds=(1, 1.5, 1.5),
        fastest_rate=4,
        eigenvalue=-0.3,
        n_inputs=2,
    ),
    "no manifold": Form(
        lambda x, y, z, w: [y, -x - 0.2 * x**3 - 0.06 * y + 0.05 * z, 4 * (w - z)],
        lambda x, y, z, w: [x, y + 0.1 * x * z],
        bounds=(1, 1.2, 1.5),
        fastest_rate=4,
    ),
    "integrator": Form(
        lambda q, y, z, w: [-0.3 * q + 0.2 * w, 2 * (w - y), 0.05 * (q + 0.3 * y * y)],
        lambda q, y, z, w: [q + 0.2 * y, z + 0.1 * q * q],
        bounds=(1, 1.5, np.inf),
        fastest_rate=2,
        eigenvalue=-0.3,
    ),
    "line of equilibria": Form(
        lambda q, z, w: [0.1 * w * (1 - 0.3 * q * q), -(2 + 0.5 * q) * z + w],
        lambda q, z, w: [q - 0.3 * q**3 + 0.1 * z, z * (1 + 0.2 * q)],
        bounds=(1, 1.5),
        fastest_rate=2.5,
        eigenvalue=0.0,
    ),
    "no face": Form(
        lambda y, z, w: [0.1 * w + 0.02 * w**3, 0.2 * y],
        lambda y, z, w: [y, z],
        bounds=(np.inf, np.inf),
        fastest_rate=0.002,
    ),
    "stiff": stiff_form(500),
    "bends": Form(
        lambda q, y, z, w: [
            -0.3 * q + 0.2 * w + 0.1 * q * bend(y, 0.5, 0.25),
            2 * (w - y) - 0.8 * bend(y, 0.5, 0.25) + 0.5 * bend(y, -0.5, 0.25),
            3 * (y - z) + 0.3 * w * bend(z, 0.25, 0.125),
        ],
        lambda q, y, z, w: [
            q + 0.4 * bend(y, 0, 0.5) * bend(z, 0.25, 0.125),
            z + y * y * bend(z, -0.125, 0.0625),
        ],
        bounds=(1, 1.5, 1.5),
        fastest_rate=4,
        eigenvalue=-0.3,
        bent=(
            (1, -3, 0, 0),
            (0, -3, 0, 0),
            (0, -2, 0, 0),
            (0, 0, -6, 1),
            (0, -1, -6, 0),
            (0, 2, -11, 0),
        ),
    ),
}


def of_form(form):
    """The surrogate with these equations, or with those of this name in FORMS.

    Its full state is 1 + (q, q², z, 0), or 1 + (z, 0) without a manifold.
    """
    return Surrogate(_parts_of_form(FORMS.get(form, form)))


@functools.cache
def _parts_of_form(form):
    n = len(form.bounds)
    d = int(form.eigenvalue is not None)
    centre = np.full(d, 0.1)

    def on_rows(function):
        return lambda state, w: np.column_stack(function(*state.T, *w.T))

    def without_lags(function, count):
        return lambda q, w: on_rows(function)(np.pad(q, ((0, 0), (0, n - d))), w)[:, :count]

    plain = None
    state_map = StateMap(np.ones(n + 1), np.ones(n + 1))
    if d:
        functions = without_lags(form.rates, d), without_lags(form.readout, 2)
        dynamics = dynamics_of(*functions, centre, d, form.n_inputs)
        plain = uncorrected(np.array([form.eigenvalue], dtype=complex), np.eye(1), dynamics)
        state_map = graph_map(centre, n + 2)
    lags = np.eye(n - d, len(state_map.scale), 2 * d)
    no_laws = ConservationLaws(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    faces = np.vstack([np.eye(n), -np.eye(n)]) / form.bounds
    equations = on_rows(form.rates), on_rows(form.readout)
    return surrogate_of(
        form.n_inputs,
        name="form",
        fastest_rate=float(form.fastest_rate),
        region=Region(faces[faces.any(axis=1)]),
        dynamics=dynamics_of(*equations, centre, n, form.n_inputs, form.bent),
        plain=plain,
        state_map=replace(state_map, lags=LagMap(lags, lags), laws=no_laws),
        record=BuildRecord(n + d + 1, 0, (), np.zeros(2, dtype=np.int64), (), (), ()),
    )._parts
