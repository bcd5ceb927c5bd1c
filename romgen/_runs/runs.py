"""Forced runs of the full model: they mark out the region, and the correction is fitted to them."""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np

from romgen._equilibrium import Equilibrium, Modes
from romgen._numerics import TOLERANCE, leading_rows, nrmse
from romgen._ode import Forcing, IntegrationError, integrate
from romgen._runs.envelope import InputEnvelope
from romgen._runs.excitation import as_signal, covering_inputs, random_inputs, run_times
from romgen._support import parallel_map
from surrogates import RomgenError

TRAIN = 0
VALIDATION = 1
TEST = 2
SENSITIVE = 3
INPUT_PERTURBATION = 0.003
_FEW_OUTPUTS = 64
_RTOL = 1e-8


class EscapeError(Exception):
    """Under some input in the envelope the model does not come back to its fixed point."""

    def __init__(self, sides: tuple[int, ...]) -> None:
        super().__init__(sides)
        self.sides = sides  # the ends of the range that it takes: -1 low, 1 high, 0 both or unknown


def unmoved() -> RomgenError:
    """The refusal for inputs that have no effect."""
    return RomgenError(
        "The inputs do not move the outputs. Choose another input or output; "
        "`romgen inspect` ranks the candidates."
    )


@dataclass(frozen=True)
class Runs:
    """All runs share the times `t`. Where the input jumps, samples are taken just before."""

    t: np.ndarray  # (time,)
    role: np.ndarray  # (run,): FIT, CHOOSE, TEST, or SENSITIVE for a test run that is set aside
    u: np.ndarray  # (run, time - 1, 4, input): cubic pieces of the offset from nominal
    modal: np.ndarray  # (run, time, dimension): W (x − x₀)
    velocity: np.ndarray  # (run, time, dimension): W F(x, u)
    y: np.ndarray  # (run, time, component): the outputs are y₀ + y @ output_basis
    output_basis: np.ndarray  # (component, output)
    excursion: np.ndarray  # (state,): the largest |x − x₀|


def _output_sizes(y: np.ndarray) -> np.ndarray:
    sizes = np.abs(y).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _compressed(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors (rows, component) and (component, output) of y, right relative to each output."""
    if y.shape[1] <= _FEW_OUTPUTS:
        return y, np.eye(y.shape[1])
    sizes = _output_sizes(y)
    scaled = y / sizes
    basis = leading_rows(scaled, _FEW_OUTPUTS, 1e-6)
    weights = scaled @ basis.T
    norms = np.linalg.norm(weights, axis=0)
    return weights / norms, norms[:, None] * basis * sizes


def _returns(
    equilibrium: Equilibrium, modes: Modes, forcing: Forcing, x: np.ndarray, scale: np.ndarray
) -> bool:
    """Whether a run that ended with a free decay goes on to the fixed point."""

    def distance(states: np.ndarray) -> np.ndarray:
        return np.linalg.norm((states - equilibrium.x) / scale, axis=1)

    unforced = replace(Forcing.constant(forcing.t, equilibrium.u), waves=forcing.waves)
    farthest = distance(x).max()
    tail = x[-len(x) // 20 :]
    decay = np.exp(modes.eigenvalues[0].real * forcing.t[-1] / 8)
    if distance(tail).max() <= max(decay, 0.1) * farthest:
        return True
    for _ in range(12):
        tail = integrate(equilibrium.equations, tail[-1], unforced, scale, 1e-6)[-len(x) // 20 :]
        if distance(tail).max() <= 0.02 * farthest + 1e-5:
            return True
    return False


def _sides(forcing: Forcing, nominal: np.ndarray) -> tuple[int, ...]:
    """For a hold or a single swing, the ends of the range that it visits, in order."""
    levels = dict.fromkeys(map(tuple, np.sign(forcing.level - nominal)))
    if forcing.waves[0].any() or len(np.unique(forcing.level, axis=0)) > 3:
        return (0,)
    return tuple(int(np.mean(signs)) for signs in levels if any(signs)) or (0,)


def _run(
    equilibrium: Equilibrium, modes: Modes, scale: np.ndarray, forcing: Forcing
) -> tuple[np.ndarray, ...]:
    equations = equilibrium.equations
    projector = modes.real_left
    try:
        x = integrate(
            equations,
            equilibrium.x,
            forcing,
            scale,
            _RTOL if len(equilibrium.x) < 300 else 10 * _RTOL,
        )
        if not _returns(equilibrium, modes, forcing, x, scale):
            raise EscapeError(_sides(forcing, equilibrium.u))
    except IntegrationError:
        raise EscapeError(_sides(forcing, equilibrium.u)) from None
    signal = as_signal(forcing, equilibrium.u)
    u = signal.values
    pieces = signal.pieces
    pieces[:, 0] -= equilibrium.u
    y = equations.output(x, u)
    velocity = equations.rhs(x, u) @ projector.T
    if not (np.isfinite(y).all() and np.isfinite(velocity).all()):
        raise EscapeError(_sides(forcing, equilibrium.u))
    x -= equilibrium.x
    y -= y[0].copy()
    return pieces, x @ projector.T, velocity, np.abs(x).max(axis=0), *_compressed(y)


def resolved_sizes(equilibrium: Equilibrium, modes: Modes, envelope: InputEnvelope) -> np.ndarray:
    """Sizes to resolve the states to: their own, or less under an input that barely moves them."""
    forcing = (
        equilibrium.equations.input_jacobian(equilibrium.x[None], equilibrium.u)[0] * envelope.scale
    )
    amplitudes = np.abs(modes.left @ forcing).sum(axis=1) / -modes.eigenvalues.real
    relative = (amplitudes @ np.abs(modes.right) / equilibrium.scale).max()
    return equilibrium.scale * (np.clip(relative, 1e-12, 0.1) if relative > 0 else 0.1)


def _nudged(forcing: Forcing, nominal: np.ndarray) -> Forcing:
    level = forcing.level - INPUT_PERTURBATION * (forcing.level - nominal)
    return replace(forcing, level=level, gate=(1 - INPUT_PERTURBATION) * forcing.gate)


def forced_runs(equilibrium: Equilibrium, modes: Modes, envelope: InputEnvelope) -> Runs:
    """Runs to fit on, to choose by and to test on. Raises EscapeError if one leaves the basin.

    Near a bifurcation, a nudge to the input can send the full model itself down another branch.
    Such a run measures luck, so it is set aside from the test, unless more than a few are like it.
    """
    t = run_times(modes.eigenvalues, envelope.band, len(equilibrium.x))
    costly = len(t) > 1700 or len(t) * len(equilibrium.x) > 300_000
    unit = (8 if costly else 16) + 4 * min(len(equilibrium.u) - 1, 4)
    design = envelope, modes.eigenvalues, t
    groups = [
        covering_inputs(*design, (6 if len(t) < 500 and not costly else 3) * unit, seed=1),
        random_inputs(*design, unit, seed=3),
        random_inputs(*design, max(3 * unit // 2, 12), seed=4),
    ]
    role = np.repeat([TRAIN, VALIDATION, TEST], [len(group) for group in groups])
    twins = [_nudged(forcing, equilibrium.u) for forcing in groups[TEST] if modes.dimension > 1]
    run = functools.partial(_run, equilibrium, modes, resolved_sizes(equilibrium, modes, envelope))
    results = parallel_map(run, [*itertools.chain(*groups), *twins], "Running the full model")
    u, modal, velocity, excursions, weights, bases = zip(*results[: len(role)], strict=True)
    pairs = zip(np.flatnonzero(role == TEST), results[len(role) :], strict=False)
    sensitive = [k for k, twin in pairs if nrmse(twin[1], modal[k]) > TOLERANCE]
    if len(sensitive) <= len(twins) // 6:
        role[sensitive] = SENSITIVE
    if not np.any([np.any(part) for part in weights]):
        raise unmoved()
    mixing, basis = _compressed(np.concatenate(bases))
    blocks = np.split(mixing, np.cumsum([len(part) for part in bases])[:-1])
    y = np.array([part @ block for part, block in zip(weights, blocks, strict=True)])
    return Runs(
        t, role, np.array(u), np.array(modal), np.array(velocity), y, basis, np.max(excursions, 0)
    )
