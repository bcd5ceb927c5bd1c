"""How equations of different orders and forms compare."""

import math

import numpy as np

from romgen._equilibrium import MAX_SLOW_DIMENSIONS
from romgen._identify.fitting.equations import LinearModel, n_slow
from romgen._identify.fitting.growth import Judged, n_nonlinear
from romgen._identify.fitting.shooting import Shot

STATE_CHARGE = 0.04  # of the error, which a state must save beyond the charge for its weights
_LASTING = 2  # time constants in a segment
_LASTING_CHARGE = 0.2  # more, for a mode that has fewer
# The parts of the error that may be added for the sake of the slow manifold: if all the states
# could be the manifold instead, and if they are too many or too wide apart in their rates for that.
_MANIFOLD_WORTH = 0.15
_PSI_WORTH = 0.35
_WIDE_RATES = 10


def lasting_poles(shot: Shot) -> np.ndarray:
    """Those that outlast the segments. Their initial states can mend any error in each."""
    return shot.poles[-shot.poles.real * shot.samples.duration < _LASTING]


def n_lasting(shot: Shot) -> int:
    """How many modes outlast the segments. A pair is one mode."""
    return int(np.sum(lasting_poles(shot).imag >= 0))


def _state_charge(judged: Judged) -> float:
    return STATE_CHARGE * judged.order + _LASTING_CHARGE * n_lasting(judged.shot)


def gain(judged: Judged, other: Judged) -> float:
    """`Judged.gain_over`, with a charge for each state."""
    return judged.gain_over(other) - _state_charge(judged) + _state_charge(other)


def has_slow_manifold(shot: Shot) -> bool:
    """Whether the lags are still the faster modes."""
    d = n_slow(shot.equations)
    a = LinearModel.of(shot.equations).a
    slowest_lag = np.linalg.eigvals(a[d:, d:]).real.max(initial=-np.inf)
    return bool(np.linalg.eigvals(a[:d, :d]).real.min(initial=0) > slowest_lag)


def is_worth_its_manifold(found: Judged, best: Judged) -> bool:
    """Whether equations with a slow manifold fit nearly as well as the best without one."""
    # The form needs more terms for the same response, so each is charged only half.
    more_terms = max(0, n_nonlinear(found.shot) - n_nonlinear(best.shot))
    loss = math.log(found.error / best.error) + more_terms * best.charge / 2
    rates = -best.shot.poles.real
    is_needed = len(rates) > MAX_SLOW_DIMENSIONS or rates[-1] > _WIDE_RATES * rates[0]
    return loss < (_PSI_WORTH if is_needed else _MANIFOLD_WORTH)
