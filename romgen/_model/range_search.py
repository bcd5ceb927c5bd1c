"""A range to suggest for an input: one over which the model keeps its stable fixed point."""

import numpy as np

from romgen._equilibrium import Equilibrium, newton, signs
from romgen._model.model import Model, equations_of, equilibrium_of
from romgen._numerics import factorize

_FIRST_SHARE = 0.5  # of an input's nominal value; it keeps the sign of a rate constant
_MAX_HALVINGS = 10  # a range a thousand times narrower than the first is of no use
_MAX_HALVINGS_ABOUT_ZERO = 4  # then one side of zero is tried, as for a dose
_MAX_STATE_CHANGE = 10.0  # in a state's typical sizes; beyond it the root may be another one
_MIN_DECAY_SHARE = 0.1  # of the slowest decay rate; less means that a bifurcation is near
_MAX_STATES_CHECKED_THROUGHOUT = 100  # with more, eigenvalues are dear: only the ends are checked
_DRIFT_TIME = 3.0  # time constants, in which the modes that decay have all but settled
_STEPS = (0.125, 0.25, 0.5, 0.75, 1.0)  # shares of the change, each near enough for Newton


@np.errstate(all="ignore")
def stable_range(model: Model, index: int) -> tuple[float, float] | None:
    """A range for one of the model's inputs, at whose ends the model keeps its stable fixed point.

    It starts at ±50%, and is halved until it holds. For an input that is zero it starts where the
    resonant or steady response of a state is half its size, and it may lie to one side of zero.
    On a line of equilibria no other input has a fixed point, so the first range is not tested.
    """
    equilibrium = equilibrium_of(model)
    nominal = equilibrium.u[index]
    direction = np.arange(len(equilibrium.u)) == index
    positive, _ = signs(equations_of(model), model.fixed_point, equilibrium.u)
    if nominal:
        width = _FIRST_SHARE * abs(nominal)
        attempts = {(-1, 1): _MAX_HALVINGS}
    else:
        width = _width_about_zero(equilibrium, model.eigenvalues, index)
        attempts = {
            (-1, 1): _MAX_HALVINGS_ABOUT_ZERO,
            (0, 1): _MAX_HALVINGS,
            (-1, 0): _MAX_HALVINGS,
        }
    for sides, max_halvings in attempts.items():
        for halvings in range(max_halvings):
            step = width / 2**halvings
            digits = 1 - int(np.floor(np.log10(step)))  # two significant figures of the step
            low, high = (round(float(nominal + side * step), digits) for side in sides)
            changes = [(end - nominal) * direction for end in (low, high)]
            if equilibrium.null_space or all(
                _stays_stable(model, change, positive) for change in changes
            ):
                return low, high
    return None


def _width_about_zero(equilibrium: Equilibrium, eigenvalues: np.ndarray, index: int) -> float:
    """The input at which a state's steady or resonant linear response is half its size.

    Along a line of equilibria it is the response within _DRIFT_TIME slowest time constants.
    """
    slowest = next(iter(eigenvalues[eigenvalues != 0]), complex(-_DRIFT_TIME))
    steady = -slowest.real / _DRIFT_TIME if equilibrium.null_space else 0
    equations = equilibrium.equations
    f_u = equations.input_jacobian(equilibrium.x[None], equilibrium.u)[0]
    forcing = f_u[:, index].astype(complex)
    jacobian = equations.jacobian(equilibrium.x, equilibrium.u).astype(complex)
    responses = [
        factorize(jacobian, shift)(forcing) for shift in (steady, 1j * slowest.imag or steady)
    ]
    gain = max(np.abs(response / equilibrium.scale).max() for response in responses)
    return float(f"{_FIRST_SHARE / gain:.1g}") if 0 < gain < np.inf else 1.0


def _stays_stable(model: Model, change: np.ndarray, positive: np.ndarray) -> bool:
    """Whether the fixed point stays stable, and nearby, as the input moves by `change`."""
    equilibrium = equilibrium_of(model)
    equations = equations_of(model)
    x = model.fixed_point
    unsigned = np.zeros(equations.n_states, dtype=bool)
    max_growth_rate = _MIN_DECAY_SHARE * model.eigenvalues[0].real
    for share in _STEPS:
        root = newton(equations, equilibrium.u + share * change, equilibrium.states, x, unsigned)
        if root is None:
            return False
        x = root.full
        is_far = (np.abs(root.x - equilibrium.x) > _MAX_STATE_CHANGE * equilibrium.scale).any()
        if is_far or (x[positive] < 0).any():
            return False
        is_checked = share == 1 or len(x) < _MAX_STATES_CHECKED_THROUGHOUT
        if is_checked and (root.degenerate or root.eigenvalues[0].real > max_growth_rate):
            return False
    return True
