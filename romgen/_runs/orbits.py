"""Periodic orbits around a resonance, as runs.

A resonance's peak lies on a branch that a run from the fixed point reaches slowly or never.
Harmonic balance finds the whole branch, at a cost that does not depend on the damping.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from romgen._numerics import differentiation_matrix, is_resonant, phases
from romgen._ode import Forcing
from romgen._periodic import RESOLVED, Balance, FrequencyResponse, Harmonic, frequency_response
from romgen._runs.envelope import InputEnvelope, Range
from romgen._runs.excitation import as_signal
from romgen._runs.linear_response import LinearResponse
from romgen._runs.simulation import Run
from romgen._runs.system import DrivenSystem
from romgen._runs.time_scales import VISIBLE_SHARE
from romgen._support import on_spare_cores, parallel_map

_REACH = 1.2  # a resonance bends, so one that is this factor outside the band still counts
_BELOW_RESONANCE = 0.6  # of the lowest one's frequency: where a band from zero is swept from
# Near a fold an orbit changes this many times as much as the input, and its error measures luck.
_MAX_SENSITIVITY = 7.0
_UNRESOLVED = 10 * RESOLVED  # an orbit with stronger last harmonics marks out the region, no more
_SAMPLE_COUNTS = range(17, 46, 4)  # of an orbit to fit: a candidate's costs their cube
_MAX_INPUTS_ALONE = 3
_THREADED = 200  # states, below which harmonic balance spends most of its time in Python


@dataclass(frozen=True)
class Sine:
    """u = nominal + size · direction · (offset + sin θ), which fills the range at size 1."""

    direction: np.ndarray
    offset: float = 0.0


def _resonances(response: LinearResponse, band: Range) -> np.ndarray:
    """The positions in the spectrum of the lightly damped modes that the band's sines excite."""
    eigenvalues = response.spectrum.eigenvalues[: len(response.spectrum.right)]
    if not eigenvalues[0]:  # on a line of equilibria no response is periodic
        return np.zeros(0, dtype=int)

    def in_band(frequencies: np.ndarray) -> np.ndarray:
        return (frequencies > band[0] / _REACH) & (frequencies < band[1] * _REACH)

    if response.is_parametric:
        rings = eigenvalues.imag > -eigenvalues.real
        return np.flatnonzero(rings & (in_band(eigenvalues.imag) | in_band(2 * eigenvalues.imag)))
    visible = response.shares(band)[: len(eigenvalues)] >= VISIBLE_SHARE
    return np.flatnonzero(visible & is_resonant(eigenvalues) & in_band(eigenvalues.imag))


def _swept_band(response: LinearResponse, band: Range) -> Range:
    """The part of the band that holds its resonances. Far below them the orbits are transients."""
    lowest = response.spectrum.eigenvalues[_resonances(response, band)].imag.min()
    return max(band[0], _BELOW_RESONANCE * min(lowest, band[1])), band[1]


def _strongest_sines(
    system: DrivenSystem, response: LinearResponse, envelope: InputEnvelope
) -> list[Sine]:
    """The first inputs alone, and all together with the signs that drive each resonance hardest."""
    half = (envelope.high - envelope.low) / 2
    offsets = (envelope.low + half - envelope.nominal) / half
    alone = list(map(Sine, np.diag(half), offsets))[:_MAX_INPUTS_ALONE]
    reach = half * (1 - np.abs(offsets))
    if np.count_nonzero(reach) < 2:
        return alone
    forcing = system.equations.input_jacobian(system.x[None], system.u)[0][: system.n_dynamic]
    signs = set()
    for gains in response.spectrum.left[_resonances(response, envelope.band)] @ forcing * reach:
        aligned = (gains * gains[np.argmax(np.abs(gains))].conj()).real
        signs.add(tuple(np.where(aligned * aligned[0] < 0, -1, 1)))
    return [Sine(reach * each) for each in sorted(signs)] + alone


def _suits_threads(system: DrivenSystem) -> bool:
    return system.equations.suits_threads and len(system.x) >= _THREADED


@dataclass(frozen=True)
class _OrbitFinder:
    """Finds a system's periodic responses across a band."""

    system: DrivenSystem
    response: LinearResponse
    band: Range

    def __call__(self, case: tuple[Sine, float]) -> FrequencyResponse:
        """The response to a sine of this size."""
        sine, size = case
        assert self.system.forced is not None
        balance = Balance(self.system.forced.along(sine.direction), sine.offset)
        return frequency_response(balance, size, self.band, self.response.spectrum)

    def runs(self, found: FrequencyResponse, count: int) -> tuple[list[Run], list[Run]]:
        """About this many orbits to fit or test on, spread along the branches; and the others."""
        balance = found.balance
        moving = [orbit for orbit in found.orbits if orbit.x.any()]
        orbits = [balance.thinned(orbit, _SAMPLE_COUNTS) for orbit in moving]
        spaced = set(np.linspace(0, len(orbits) - 1, count).round().astype(int).tolist())

        def judged(k: int) -> tuple[Run | None, bool]:
            run = self.run(balance, orbits[k])
            return run, run is not None and k in spaced and self._is_fit_to_fit(balance, orbits[k])

        each = on_spare_cores if _suits_threads(self.system) else map
        results = list(each(judged, range(len(orbits))))
        fitted = [run for run, is_fitted in results if run is not None and is_fitted]
        others = [run for run, is_fitted in results if run is not None and not is_fitted]
        return fitted, others

    def _is_fit_to_fit(self, balance: Balance, orbit: Harmonic) -> bool:
        if len(self.system.integrators.states):  # they need not be periodic
            return False
        is_resolved = len(orbit.x) <= _SAMPLE_COUNTS[-1] and balance.tails(orbit)[-1] < _UNRESOLVED
        return is_resolved and balance.sensitivity(orbit) < _MAX_SENSITIVITY

    def run(self, balance: Balance, orbit: Harmonic) -> Run | None:
        """One period, with both of its ends. None if it passes a limit."""
        system = self.system
        rate = orbit.frequency / orbit.cycles
        t = np.append(phases(len(orbit.x)), 2 * np.pi) / rate
        amplitude = orbit.p[0] * balance.system.direction
        steady = Forcing.constant(t, system.u + balance.offset * amplitude)
        waves = np.array([amplitude, 0 * amplitude, orbit.frequency + 0 * amplitude, 0 * amplitude])
        forcing = Forcing(t, steady.level, steady.slope, steady.gate + 1, waves[:, None])
        signal = as_signal(forcing, steady.level[0])

        def closed(samples: np.ndarray) -> np.ndarray:
            padding = (0, 0), (0, len(system.integrators.states))
            return np.pad(np.vstack([samples, samples[0]]), padding)

        x = system.x + closed(orbit.x)
        rates = closed(rate * differentiation_matrix(len(orbit.x)) @ orbit.x)
        y = system.equations.output(x, signal.values)
        if not np.isfinite(y).all() or (system.limits and not system.limits.hold(x, y).all()):
            return None
        return Run.of(system, t, signal.pieces, x, rates, y)


def _felt_sizes(system: DrivenSystem, left: np.ndarray, found: FrequencyResponse) -> np.ndarray:
    """For each state, the size at which it takes its share of the force on a resonance.

    A beam's axial displacement is ten thousand times smaller than its deflection, yet sets its
    frequency. So a state cannot be called negligible by its size beside the others.

    `left` holds the resonances' left eigenvectors.
    """
    n = system.n_dynamic
    equations = system.equilibrium.equations
    amplitudes = np.array([np.abs(orbit.x @ left.T).max(axis=0) for orbit in found.orbits])
    largest, mode = np.unravel_index(np.argmax(amplitudes), amplitudes.shape)
    orbit = found.orbits[largest]
    force = amplitudes.max() * orbit.frequency / orbit.cycles
    left = equations.over_mass(left[[mode]], transposed=True)[0]
    states = system.x[:n] + orbit.x[:: len(orbit.x) // 8]
    slopes = np.array([np.abs(left @ equations.forces.jacobian(x, system.u)) for x in states])
    with np.errstate(divide="ignore"):
        return force / (n * np.nan_to_num(slopes).max(axis=0))


@dataclass(frozen=True)
class Resonances:
    """The lightly damped modes that an envelope's sines excite. It is false if there are none."""

    system: DrivenSystem
    response: LinearResponse
    envelope: InputEnvelope
    _found: dict[float, list[FrequencyResponse]] = field(default_factory=dict, init=False)

    def __bool__(self) -> bool:
        return bool(self._modes.size)

    @cached_property
    def _modes(self) -> np.ndarray:
        return _resonances(self.response, self.envelope.band)

    @cached_property
    def band(self) -> Range:
        """The frequencies across which the orbits are followed."""
        return _swept_band(self.response, self.envelope.band)

    def find(self, sizes: Sequence[float]) -> None:
        """Follow the responses to sines of these sizes now, so that they share the cores."""
        if not self or not (missing := [size for size in sizes if size not in self._found]):
            return
        sines = _strongest_sines(self.system, self.response, self.envelope)
        finder = _OrbitFinder(self.system, self.response, self.band)
        cases = [(sine, size) for size in missing for sine in sines]
        found = parallel_map(finder, cases, "Finding periodic orbits", _suits_threads(self.system))
        for k, size in enumerate(missing):
            self._found[size] = found[k * len(sines) : (k + 1) * len(sines)]

    def _responses(self, size: float) -> list[FrequencyResponse]:
        self.find([size])
        return self._found.get(size, [])

    @property
    def full_responses(self) -> list[FrequencyResponse]:
        """The periodic responses to the sines that drive them hardest, at full amplitude."""
        return self._responses(1.0)

    @cached_property
    def felt_sizes(self) -> np.ndarray | None:
        """For each state, the size at which it matters to them. None if no orbit moves."""
        left = self.response.spectrum.left[self._modes]
        sizes = [
            _felt_sizes(self.system, left, found)
            for found in self.full_responses
            if any(orbit.x.any() for orbit in found.orbits)
        ]
        return np.min(sizes, axis=0) if sizes else None

    def runs(self, sizes: Sequence[float], count: int) -> tuple[list[Run], list[Run]]:
        """Under sines of each size, about this many orbits to fit or test on; and the others."""
        fitted: list[Run] = []
        others: list[Run] = []
        for size in sizes:
            responses = self._responses(size)
            for found in responses:
                finder = _OrbitFinder(self.system, self.response, self.band)
                chosen, rest = finder.runs(found, count and count // len(responses) + 1)
                fitted += chosen
                others += rest
        return fitted, others
