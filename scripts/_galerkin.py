"""POD-Galerkin, the usual projection of a nonlinear model, as a baseline for the plants.

    x = x₀ + S V a,        da/dt = Vᵀ S⁻¹ f(x, u)

V holds the leading singular vectors of snapshots of S⁻¹ (x − x₀), and S scales the states.
"""

import casadi
import numpy as np

from romgen._model import equations_of
from romgen._ode import Forcing, IntegrationError, SymbolicEquations, integrate
from scripts._trials import Drive, Problem, Trial, staircases

_SNAPSHOT_SEED = 7  # the snapshots come from staircases in another order than the test's
_SOLVER_TOLERANCE = 1e-7
_MAX_STEPS = 20_000  # between two samples: a run that needs more has run away


def _outputs(problem: Problem, basis: np.ndarray, scale: np.ndarray, drive: Drive) -> np.ndarray:
    """The projected model's outputs, which are infinite if it cannot be integrated."""
    equations = equations_of(problem.model)
    assert isinstance(equations, SymbolicEquations)
    start = problem.model.fixed_point
    decoder = scale[:, None] * basis
    a = casadi.SX.sym("a", basis.shape[1])
    u = casadi.SX.sym("u", equations.n_inputs)
    x = casadi.DM(start) + casadi.DM(decoder) @ a
    rates = casadi.DM(basis.T / scale) @ equations.field(x, u)
    projected = SymbolicEquations(a, u, rates, equations.observe(x, u))
    levels = drive.u[:-1]
    forcing = Forcing(drive.t, levels, 0 * levels, 0 * levels)
    ones = np.ones(basis.shape[1])
    try:
        path = integrate(projected, 0 * ones, forcing, ones, _SOLVER_TOLERANCE, _MAX_STEPS)
    except IntegrationError:
        return np.full((len(drive.t), equations.n_outputs), np.inf)
    return projected.output(path, np.vstack([levels[0], levels]))


def galerkin_errors(trial: Trial) -> list[float]:
    """Its error on each staircase, with as many states as the surrogate.

    The states are taken in their own units, and also scaled by how far each goes. The better of
    the two is reported, which favours the baseline.
    """
    problem = trial.problem
    drives = staircases(trial.surrogate.input_range, problem.hold, _SNAPSHOT_SEED)
    snapshots = np.vstack([problem.run(drive)[1] for drive in drives]) - problem.model.fixed_point
    reach = np.abs(snapshots).max(axis=0)
    largest = reach.max()
    results = []
    for scale in (np.full_like(reach, largest), np.maximum(reach, 1e-6 * largest)):
        directions = np.linalg.svd(snapshots / scale, full_matrices=False)[2]
        basis = directions[: trial.surrogate.n_states].T
        errors = []
        for reference in trial.references:
            y = _outputs(problem, basis, scale, reference.drive)
            errors.append(reference.worst_error(y, problem.model.output_names))
        results.append(errors)
    return min(results, key=max)
