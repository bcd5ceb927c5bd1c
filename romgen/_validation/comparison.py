"""The surrogate, its plain form and the linearisation, against the full model under one input."""

from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import Equilibrium
from romgen._numerics import nrmse
from romgen._ode import Equations, Forcing, IntegrationError, integrate
from romgen._runs import as_signal
from surrogates import OutOfRangeError, Surrogate
from surrogates._internal import run_signal

_SHOWN_OUTPUTS = 3


@dataclass(frozen=True)
class Comparison:
    """One input's outcome. A system whose run failed has an infinite error and no trace."""

    name: str
    t: np.ndarray
    u: np.ndarray  # (n_times, n_inputs)
    errors: dict[str, float]  # the NRMSE of "surrogate", "plain" and "linearisation"
    output_errors: np.ndarray  # the surrogate's NRMSE in each output alone; NaN if it barely moves
    shown: list[int]  # the outputs that move most
    traces: dict[str, np.ndarray]  # (n_times, n_shown), for those systems and "full model"
    failure: str  # why the surrogate or the full model has no trace


@dataclass(frozen=True)
class ValidationSetup:
    """What runs side by side. `columns` finds the surrogate's outputs among the model's."""

    surrogate: Surrogate
    equilibrium: Equilibrium
    linear: Equations
    columns: list[int]
    scale: np.ndarray

    def compare(self, case: tuple[str, Forcing]) -> Comparison:
        """Run all four from rest."""
        (name, forcing) = case
        equilibrium = self.equilibrium
        signal = as_signal(forcing, self.surrogate.nominal_input)
        systems: dict[str, Equations | Surrogate] = {
            "full model": equilibrium.equations,
            "surrogate": self.surrogate,
            "plain": self.surrogate.plain(),
            "linearisation": self.linear,
        }
        y = {}
        failures = {}
        for label, system in systems.items():
            try:
                if isinstance(system, Surrogate):
                    y[label] = run_signal(
                        system, forcing.t, signal, np.zeros(system.n_states), 1e-8
                    ).y
                else:
                    x = integrate(system, equilibrium.x, forcing, self.scale, 1e-8)
                    y[label] = system.output(x, signal.values)[:, self.columns]
            except OutOfRangeError as error:
                failures[label] = f"the {label} left its region at t = {error.time:.4g}"
            except IntegrationError:
                failures[label] = f"the {label} diverged"
        full = y.get("full model")
        errors = {
            label: nrmse(y[label], full) if full is not None and label in y else np.inf
            for label in list(systems)[1:]
        }
        spreads = np.zeros(len(self.columns)) if full is None else full.std(axis=0)
        each = np.full(len(spreads), np.nan)
        if full is not None and "surrogate" in y:
            moving = spreads > 1e-5 * np.abs(full).max(axis=0) + 1e-12 * spreads.max()
            misfit = np.sqrt(np.mean((y["surrogate"] - full) ** 2, axis=0))
            each[moving] = misfit[moving] / spreads[moving]
        shown = sorted(np.argsort(-spreads, kind="stable")[:_SHOWN_OUTPUTS].tolist())
        traces = {label: values[:, shown] for label, values in y.items()}
        failure = failures.get("full model") or failures.get("surrogate", "")
        return Comparison(name, forcing.t, signal.values, errors, each, shown, traces, failure)
