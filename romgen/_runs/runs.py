"""The forced runs of a build. Training and validation runs decide; test runs only measure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from romgen._numerics import TOLERANCE, nrmse
from romgen._ode import Forcing
from romgen._runs.envelope import InputEnvelope
from romgen._runs.excitation import ExcitationDesign
from romgen._runs.linear_response import LinearResponse
from romgen._runs.orbits import Resonances
from romgen._runs.simulation import Escape, Run, Simulator
from romgen._runs.system import DrivenSystem
from romgen._runs.time_scales import TimeScale, time_scales
from romgen._support import parallel_map
from surrogates import RomgenError

# The roles, as a table stores them. A sensitive run is a test run that is set aside.
TRAIN, VALIDATION, TEST, SENSITIVE = 0, 1, 2, 3
OUTLINE = 4  # an orbit that only marks out the region, and is not stored

# Near a bifurcation, this relative change of the input can send the full model itself down another
# branch. Such a test run measures luck, so it is set aside, unless more than a few are like it.
INPUT_PERTURBATION = 0.003
_MAX_SENSITIVE = 1 / 6
_DEAR_SAMPLES = 1700  # runs are dear, and so fewer, beyond this many samples
_DEAR_VALUES = 300_000  # or beyond this many samples times states
_NOISE_OVER_RTOL = 100  # how far a solver's error builds up beyond its tolerance
_MAX_NOISE = 1e-5  # of a state: an output that moves more is scored, however loose the solver
_LARGE = 1000  # states, from which two thirds of the random training runs are held in reserve
_HUGE = 15_000  # states, from which a run takes many seconds, and their number is halved
_HUGE_TEST_RUNS = 8
# The usual number of random runs, of which training, validation and test each take a multiple.
_CHEAP_RUNS = 16
_DEAR_RUNS = 8
_HUGE_RUNS = 4
_RUNS_PER_INPUT = 4  # for each input after the first, up to _MAX_MORE_INPUTS of them
_MAX_MORE_INPUTS = 4
_DECAY_STEPS = 200  # for each radian that a mode turns through while it decays
_MIN_SAMPLES = 8  # a run that its limits cut shorter than this is of no use
_TRAINING_SKEW = 1.3  # the hardest inputs are all large, so the random ones lean to small
_CORNERS = 16  # of the range, at most, at which the inputs are held
_CORNER_HOLD = 8  # time constants, at most, before a random input takes over
# Where periodic orbits carry most of the fit, runs are fewer: for a large model and a small one.
_SHORT_RUNS = (4, 8)
_SHORT_RUN_STATES = 160
# The sines' sizes, as parts of the range, and how many orbits are taken from each response.
_SMALLER_SINE = 0.4
_TEST_SINE = 0.8
_FITTED_ORBITS = 24
_TESTED_ORBITS = 16
_HELD_OUT = 4  # one orbit in this many is for validation
_FROM_REST = 3  # where runs start on orbits, one in this many starts at the fixed point
_STAGE = "Running the full model"

Trial = tuple[Forcing, np.ndarray | None]  # an input, and the start if it is not the fixed point


class EscapeError(Exception):
    """Under some input in the envelope the model does not come back to its fixed point."""

    def __init__(self, escape: Escape) -> None:
        super().__init__(escape)
        self.sides = escape.sides
        self.stalled = escape.stalled


def unmoved() -> RomgenError:
    """The refusal for inputs that have no effect."""
    return RomgenError(
        "The inputs do not move the outputs. Choose another input or output; "
        "`romgen inspect` ranks the candidates."
    )


def below_threshold() -> RomgenError:
    """The refusal for a parametric input that is too weak, or at the wrong frequency."""
    return RomgenError(
        "The inputs act only through the state, and no sine in their range and band makes the "
        "fixed point unstable, so the response from rest is zero. Widen the range, or give a band "
        "around twice a mode's frequency; `romgen inspect` lists the modes."
    )


@dataclass(frozen=True)
class Runs:
    """Runs with their roles, and the number of test runs that escaped."""

    runs: list[Run]
    roles: np.ndarray
    n_escaped: int = 0
    felt: np.ndarray | None = None  # around a resonance, the size at which each state matters

    def having(self, role: int) -> list[Run]:
        """The runs with this role."""
        return [run for run, own in zip(self.runs, self.roles, strict=True) if own == role]

    @property
    def orbits(self) -> list[Run]:
        """The periodic ones."""
        return [run for run in self.runs if run.is_periodic]

    def joined(self, others: "Runs") -> "Runs":
        """These runs, and then the others."""
        return replace(
            self, runs=self.runs + others.runs, roles=np.append(self.roles, others.roles)
        )

    def without_outline(self) -> "Runs":
        """Those that a table stores."""
        kept = np.flatnonzero(self.roles != OUTLINE)
        return replace(self, runs=[self.runs[k] for k in kept], roles=self.roles[kept])

    @property
    def excursion(self) -> np.ndarray:
        """How far each state strays from the fixed point."""
        return np.max([run.excursion for run in self.runs], axis=0)

    def states(self, functionals: np.ndarray) -> np.ndarray:
        """Linear functions of the state, at every sample of every run."""
        return np.concatenate([run.states(functionals) for run in self.runs])


def _perturbed(forcing: Forcing, nominal: np.ndarray) -> Forcing:
    level = forcing.level - INPUT_PERTURBATION * (forcing.level - nominal)
    return replace(forcing, level=level, gate=(1 - INPUT_PERTURBATION) * forcing.gate)


def _is_sensitive(run: Run | Escape, perturbed: Run | Escape) -> bool:
    if isinstance(run, Escape) or isinstance(perturbed, Escape):
        return False
    count = min(len(run.t), len(perturbed.t))
    sizes = np.abs(run.y @ run.output_basis).max(axis=0) + 1e-300
    first, second = (r.y[:count] @ (r.output_basis / sizes) for r in (run, perturbed))
    return nrmse(second, first) > TOLERANCE


def _run(simulator: Simulator, trial: Trial) -> Run | Escape:
    return simulator(*trial)


def _run_or_raise(simulator: Simulator, trial: Trial) -> Run:
    run = simulator(*trial)
    if isinstance(run, Escape):
        raise EscapeError(run)
    return run


@dataclass(frozen=True)
class Experiment:
    """The inputs to put a system through, for one envelope."""

    system: DrivenSystem
    response: LinearResponse
    envelope: InputEnvelope

    @cached_property
    def time_scales(self) -> list[TimeScale]:
        """The time scales in the envelope's band."""
        return time_scales(self.response, self.envelope.band)

    @cached_property
    def resonances(self) -> Resonances:
        """Those in the envelope's band, with their periodic orbits."""
        return Resonances(self.system, self.response, self.envelope)

    @cached_property
    def _needs_orbits(self) -> bool:
        """Whether the runs are too short to reach a steady state, or would never leave rest.

        Otherwise the orbits only mark out the region.
        """
        is_cut_short = any(scale.is_cut_short for scale in self.time_scales)
        return bool(self.resonances) and (is_cut_short or self.response.is_parametric)

    def _trials(self, inputs: list[Forcing], orbits: list[Run], seed: int) -> list[Trial]:
        """The inputs with their starts, most of which are on orbits if the runs need them."""
        is_parametric = self.response.is_parametric
        if not orbits or not self._needs_orbits:
            return [(forcing, None) for forcing in inputs]
        chosen = np.random.default_rng(seed).integers(len(orbits), size=len(inputs))
        starts = [self.system.x + orbits[k].x[0] @ orbits[k].state_basis for k in chosen]
        return [
            (forcing, start if is_parametric or k % _FROM_REST else None)
            for k, (forcing, start) in enumerate(zip(inputs, starts, strict=True))
        ]

    @cached_property
    def simulator(self) -> Simulator:
        """Resolves the states to their own sizes, or finer if the inputs barely move them."""
        system = self.system
        spectrum = self.response.spectrum
        forcing = system.equations.input_jacobian(system.x[None], system.u)[0] * self.envelope.scale
        decays = -spectrum.eigenvalues[: len(spectrum.left)].real
        decays = np.where(decays > 0, decays, self.response.slow_rate)
        amplitudes = np.abs(spectrum.left @ forcing[: system.n_dynamic]).sum(axis=1) / decays
        relative = (amplitudes @ np.abs(spectrum.right) / system.equilibrium.scale).max()
        scale = system.scale * (np.clip(relative, 1e-12, 0.1) if relative > 0 else 0.1)
        if spectrum.eigenvalues[0] == 0:
            return Simulator(system, scale, settling_time=0.0, decay_steps=0)
        if self.resonances.felt_sizes is not None:
            orbits = [orbit for found in self.resonances.full_responses for orbit in found.orbits]
            swing = np.max([np.abs(orbit.x).max(axis=0) for orbit in orbits], axis=0)
            dynamic = scale[: system.n_dynamic]
            np.minimum(dynamic, np.maximum(swing, self.resonances.felt_sizes), out=dynamic)
        rates = self.response.settling_rates
        slowest = min(rates.min(), self.response.slow_rate)
        radians = (spectrum.eigenvalues.imag / np.maximum(rates, slowest)).max()
        steps = int(_DECAY_STEPS * (50 + radians))
        return Simulator(system, scale, 10 / slowest, steps, rings_on=decays[0] < slowest)

    @cached_property
    def output_noise(self) -> np.ndarray:
        """How far the solver's own error may move each output."""
        system = self.system
        by_state = system.equations.output_jacobians(system.x, system.u)[0]
        y = system.equations.output(system.x[None], system.u)[0]
        rtol = self.simulator.rtol
        growth = min(_NOISE_OVER_RTOL, _MAX_NOISE / rtol)
        state_error = rtol * (np.abs(system.x) + self.simulator.scale)
        return growth * (abs(by_state) @ state_error + np.spacing(np.abs(y)))

    def _designs(self, seed: int) -> list[ExcitationDesign]:
        n_states = len(self.system.x)
        return [
            ExcitationDesign(self.envelope, scale, scale.times(n_states), seed + 10 * k)
            for k, scale in enumerate(self.time_scales)
        ]

    def _map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        return parallel_map(function, items, _STAGE, self.system.equations.suits_threads)

    def _budget(self) -> tuple[float, float]:
        """The usual number of random runs in all, and a cap on the least for one time scale."""
        n_states = len(self.system.x)
        more_inputs = min(len(self.system.u) - 1, _MAX_MORE_INPUTS)
        if n_states >= _HUGE:
            return _HUGE_RUNS, _HUGE_TEST_RUNS
        if self.envelope.band[0] and self.resonances and self.time_scales[0].is_cut_short:
            return np.clip(_SHORT_RUN_STATES / n_states, *_SHORT_RUNS) + more_inputs, 0
        samples = max(len(scale.times(n_states)) for scale in self.time_scales)
        is_dear = samples > _DEAR_SAMPLES or samples * n_states > _DEAR_VALUES
        return (_DEAR_RUNS if is_dear else _CHEAP_RUNS) + _RUNS_PER_INPUT * more_inputs, np.inf

    def _count(self, multiple: float, least: int) -> int:
        """Each time scale's share of this multiple of the usual number of random runs."""
        usual, cap = self._budget()
        return int(max(min(least, cap), round(multiple * usual / len(self.time_scales))))

    def _training_inputs(self) -> list[Forcing]:
        designs = self._designs(seed=1)
        count = self._count(1, least=4) if self.has_reserve else self._count(3, least=8)
        inputs = designs[0].hardest(_CORNERS)
        for k, design in enumerate(designs):
            hardest = design.hardest(n_corners=0) if k else []
            inputs += hardest + design.random(count, _TRAINING_SKEW)
        if longest := self.response.time_to_limits:
            # Runs from the fixed point would seldom get near the limits, and never turn back there.
            inputs += [designs[0].after_lead_in(f, longest) for f in designs[0].random(count)]
            inputs += designs[0].reversals(count, longest)
        elif len(self.system.u) > 1 and not self.envelope.band[0]:
            # Several random inputs are seldom at their ends together, and then for long.
            longest = _CORNER_HOLD / self.time_scales[0].rate
            inputs += [designs[0].after_lead_in(f, longest) for f in designs[0].random(count)]
        return inputs

    def fitting_runs(self) -> Runs:
        """The training and validation runs. Raises EscapeError if one leaves the basin."""
        training = self._training_inputs()
        count = self._count(0.5 if self.has_reserve else 1, least=4)
        validation = [f for design in self._designs(seed=3) for f in design.random(count)]
        if longest := self.response.time_to_limits:
            validation += self._designs(seed=5)[0].reversals(count, longest)
        roles = np.repeat([TRAIN, VALIDATION], [len(training), len(validation)])
        sizes = (1.0, _SMALLER_SINE) if self._needs_orbits else (1.0,)
        if self._needs_orbits:
            self.resonances.find((*sizes, _TEST_SINE))
        orbits, outline = self.resonances.runs(sizes, _FITTED_ORBITS if self._needs_orbits else 0)
        if self.response.is_parametric and self.resonances and not (orbits or outline):
            raise below_threshold()
        self._check_long_holds()
        trials = self._trials(training + validation, orbits + outline, seed=1)
        runs = self._map(partial(_run_or_raise, self.simulator), trials)
        if not any(np.any(np.abs(run.y @ run.output_basis) > self.output_noise) for run in runs):
            raise unmoved()
        usable = self._usable(runs, roles)
        held_out = np.arange(len(orbits)) % _HELD_OUT == _HELD_OUT // 2
        roles = np.concatenate(
            [usable.roles, np.where(held_out, VALIDATION, TRAIN), [OUTLINE] * len(outline)]
        )
        return Runs(
            usable.runs + orbits + outline, roles.astype(int), felt=self.resonances.felt_sizes
        )

    @property
    def has_reserve(self) -> bool:
        """Whether the runs are so dear that `fitting_runs` leaves some to `reserve_runs`."""
        return len(self.system.x) >= _LARGE and not self._needs_orbits

    def reserve_runs(self) -> Runs:
        """Further training runs, for a fit that has too few. Raises EscapeError as those do."""
        count = self._count(2, least=4)
        designs = self._designs(seed=2)
        trials = [(f, None) for design in designs for f in design.random(count, _TRAINING_SKEW)]
        runs = self._map(partial(_run_or_raise, self.simulator), trials)
        return self._usable(runs, np.full(len(runs), TRAIN))

    def _check_long_holds(self) -> None:
        """Raise EscapeError if the model cannot stay at a corner of the range that is held."""
        if self.envelope.band[0] or self.system.limits or not self.simulator.settling_time:
            return
        holds = self._designs(seed=1)[0].holds(_CORNERS)
        for escape in self._map(self.simulator.escapes_when_held, holds):
            if escape is not None:
                raise EscapeError(escape)

    def test_runs(self) -> Runs:
        """New runs on every time scale. One that escapes is counted, and narrows nothing."""
        count = self._count(1.5, least=max(6, 12 // len(self.time_scales)))
        inputs = [f for design in self._designs(seed=4) for f in design.random(count)]
        sizes = (_TEST_SINE,) if self._needs_orbits else ()
        orbits, others = self.resonances.runs(sizes, _TESTED_ORBITS)
        trials = self._trials(inputs, orbits + others, seed=4)
        may_bifurcate = any(scale.rings and not scale.is_cut_short for scale in self.time_scales)
        perturbed = [(_perturbed(f, self.system.u), start) for f, start in trials if may_bifurcate]
        results = self._map(partial(_run, self.simulator), trials + perturbed)
        pairs = zip(results, results[len(inputs) :], strict=False)
        sensitive = [k for k, pair in enumerate(pairs) if _is_sensitive(*pair)]
        roles = np.full(len(inputs), TEST)
        if len(sensitive) <= _MAX_SENSITIVE * len(inputs):
            roles[sensitive] = SENSITIVE
        finished = {k: run for k, run in enumerate(results[: len(inputs)]) if isinstance(run, Run)}
        runs = self._usable(list(finished.values()), roles[list(finished)])
        roles = np.append(runs.roles, np.full(len(orbits), TEST))
        return Runs(runs.runs + orbits, roles, n_escaped=len(inputs) - len(finished))

    def _usable(self, runs: list[Run], roles: np.ndarray) -> Runs:
        long_enough = [k for k, run in enumerate(runs) if len(run.t) >= _MIN_SAMPLES]
        if set(roles[long_enough]) < set(roles):
            raise RomgenError(
                "Every run passes the limits almost at once. Widen them, or narrow the input range."
            )
        return Runs([runs[k] for k in long_enough], roles[long_enough])
