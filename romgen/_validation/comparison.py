"""The surrogate, its uncorrected form and the linearisation, against the model under one input."""

from dataclasses import dataclass, replace

import numpy as np

from romgen._numerics import rms, spread, time_shares
from romgen._ode import Equations, Forcing, IntegrationError, WorkLimitError, integrate
from romgen._runs import Simulator, as_signal, resampled
from surrogates import OutOfRangeError, Surrogate
from surrogates._internal import Signal, run_signal

FULL = "full model"
SURROGATE = "surrogate"
PLAIN = "plain"
LINEARISATION = "linearisation"

_SHOWN_OUTPUTS = 3
_TOLERANCE = 1e-7  # of the solvers, well below any error that a verdict turns on
_MIN_SPREAD = 1e-3  # of the largest: an output that moves less in a run is not chosen for showing


@dataclass(frozen=True)
class Comparison:
    """One input's outcome. A system whose run failed has infinite misfits and no trace."""

    name: str
    t: np.ndarray
    u: np.ndarray  # (n_times, n_inputs)
    misfits: dict[str, np.ndarray]  # each output's rms error, for each system but the full model
    spreads: np.ndarray  # each output's rms about its mean: the NRMSE's denominator
    shown: list[int]  # the outputs that are drawn: the worst one, and those that move most
    traces: dict[str, np.ndarray]  # (n_times, n_shown), for every system
    failure: str  # why the surrogate or the full model has no trace

    def output_errors(self, system: str = SURROGATE) -> np.ndarray:
        """Each output's NRMSE. An output that is not a number counts as a failed run."""
        errors = self.misfits[system] / self.spreads
        return np.where(np.isnan(errors), np.inf, errors)

    @property
    def errors(self) -> dict[str, float]:
        """The worst output's NRMSE, for each system."""
        return {system: float(self.output_errors(system).max()) for system in self.misfits}

    def with_floor(self, floor: np.ndarray) -> "Comparison":
        """The same, with no spread below the floor."""
        return replace(self, spreads=np.maximum(self.spreads, floor))


def _shown_outputs(misfits: np.ndarray, spreads: np.ndarray) -> list[int]:
    by_size = np.argsort(-spreads, kind="stable").tolist()
    moving = spreads > _MIN_SPREAD * np.median(spreads)
    worst = int(np.argmax(np.divide(misfits, spreads, out=0 * spreads, where=moving)))
    return sorted(list(dict.fromkeys([worst, *by_size]))[:_SHOWN_OUTPUTS])


@dataclass(frozen=True)
class ValidationSetup:
    """What runs side by side. The columns find the surrogate's outputs among a model's."""

    surrogate: Surrogate
    simulator: Simulator
    columns: list[int]
    linear: Equations
    linear_start: np.ndarray
    linear_scale: np.ndarray
    linear_columns: list[int]

    def _linear_outputs(self, forcing: Forcing, signal: Signal) -> np.ndarray:
        x = integrate(self.linear, self.linear_start, forcing, self.linear_scale, _TOLERANCE)
        return self.linear.output(x, signal.values)[:, self.linear_columns]

    def compare(self, case: tuple[str, Forcing]) -> Comparison:
        """Run them all from the fixed point, until the full model passes a limit."""
        name, forcing = case
        system = self.simulator.system
        surrogates = {SURROGATE: self.surrogate}
        if self.surrogate.dimension:
            surrogates[PLAIN] = self.surrogate.plain()
        y = {}
        failure = ""
        try:
            x = self.simulator.states(forcing)
            forcing = resampled(forcing, forcing.t[: max(2, len(x))])
        except IntegrationError as error:
            stalled = isinstance(error, WorkLimitError)
            failure = f"the {FULL} {'could not be integrated' if stalled else 'diverged'}"
        signal = as_signal(forcing, self.surrogate.nominal_input)
        if not failure:
            y[FULL] = system.equations.output(x, signal.values)[:, self.columns]
        for label, surrogate in surrogates.items():
            try:
                start = np.zeros(surrogate.n_states)
                y[label] = run_signal(surrogate, forcing.t, signal, start, _TOLERANCE).y
            except OutOfRangeError as error:
                if label == SURROGATE and not failure:
                    failure = f"the {label} left its region at t = {error.time:.4g}"
        y[LINEARISATION] = self._linear_outputs(forcing, signal)

        shares = time_shares(forcing.t)
        failed = np.full(len(self.columns), np.inf)
        misfits = {
            label: rms(y[label] - y[FULL], shares) if label in y and FULL in y else failed
            for label in [*surrogates, LINEARISATION]
        }
        spreads = spread(y.get(FULL, y[LINEARISATION]), shares)
        shown = _shown_outputs(np.nan_to_num(misfits[SURROGATE], posinf=0), spreads)
        traces = {label: values[:, shown] for label, values in y.items()}
        return Comparison(name, forcing.t, signal.values, misfits, spreads, shown, traces, failure)
