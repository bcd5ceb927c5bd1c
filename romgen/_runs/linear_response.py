"""The linearisation's frequency response, from which the band and each mode's share follow.

    G(s) = C (s − J)⁻¹ B + D = C (s E − E J)⁻¹ E B + D

Inputs are scaled by their ranges, and each output is judged against its own peak.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from romgen._numerics import Solve, Spectrum, is_resonant, with_modes_near
from romgen._runs.envelope import Range
from romgen._runs.system import DrivenSystem

# The default band ends where ω |dG/dω| has fallen to this part of the peak for every output. For a
# first-order lag that is ten times its corner frequency.
_QUIET = 0.1
_MAX_SPAN = 1e4  # of the default band over the slowest rate: faster modes act as feedthrough
_POINTS_PER_DECADE = 6
_NO_RESPONSE = 1e-9  # a response this small, against the terms that it sums, is rounding error
_MAX_VIEWED = 256  # outputs of a field, which are thinned evenly to this many
_SLOW_SHARE = 0.01  # a mode with a smaller share does not set the slow time scale
# A run covers this many time constants, but no more cycles of a resonance than are affordable.
TIME_CONSTANTS = 7
_CYCLES = (5, 40)  # for a large model and for a small one
_STATE_CYCLES = 800
_MULTIPLES = (0.5, 1, 2, 3)  # of the input's frequency, at which a mode may come to resonate
_HOLDS_TO_LIMIT = 5  # time constants in which a full input takes the state to its farther limit


def corner_band(eigenvalues: np.ndarray) -> Range:
    """From zero to past the corner frequencies and resonances of these modes."""
    corners = 1.5 * np.abs(eigenvalues) - 0.5 * eigenvalues.real
    return 0.0, float(corners.max() - 2 * eigenvalues.real.max())


def spectrum_for(system: DrivenSystem, spectrum: Spectrum, band: Range | None) -> Spectrum:
    """The spectrum, with the modes that a band around a resonance may excite, however fast."""
    if band is None or not band[0] or not is_resonant(spectrum.eigenvalues).any():
        return spectrum
    equilibrium = system.equilibrium
    count = 1 + int(np.log(band[1] / band[0]) / np.log(1.5))
    frequencies = np.outer(_MULTIPLES, np.geomspace(*band, 2 * count + 1)[1::2]).ravel()
    jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u)
    return with_modes_near(spectrum, jacobian, frequencies)


class LinearResponse:
    """The response of a system's outputs; of its states, if no output responds to first order."""

    def __init__(self, system: DrivenSystem, spectrum: Spectrum, input_scale: np.ndarray) -> None:
        equations = system.equations
        n = system.n_dynamic
        self.spectrum = spectrum
        self._system = system
        self._mass = equations.mass
        self._jacobian = equations.forces.jacobian(system.x, system.u)  # E J
        self._forcing = equations.input_jacobian(system.x[None], system.u)[0] * input_scale
        by_state, by_input = equations.output_jacobians(system.x, system.u)
        self._by_state = sparse.csr_array(by_state)
        viewed = slice(None, None, -(-by_state.shape[0] // _MAX_VIEWED))
        # An integrator shows whatever drives its rate, so that rate is viewed as an output.
        rates = sparse.csr_array(self._jacobian)[n:, :n]
        self._view = sparse.vstack([self._by_state[viewed, :n], rates]).tocsr()
        self._direct = np.vstack([by_input[viewed] * input_scale, self._forcing[n:]])
        decays = -spectrum.eigenvalues.real
        self._slowest = float(decays[decays > 0][0]) if decays.any() else 1.0

        self.is_parametric = not self._forcing.any()  # the inputs leave the fixed point in place
        probe = self._solve(self._slowest, self._forcing[:n])
        terms = np.linalg.norm(abs(self._view) @ np.abs(probe), axis=1)
        moves = np.linalg.norm(self._view @ probe, axis=1) > _NO_RESPONSE * terms
        self._view = self._view[np.flatnonzero(moves)]
        self._direct = self._direct[moves]
        if not moves.any():
            states = np.flatnonzero(probe.any(axis=1))
            states = states[:: max(1, len(states) // _MAX_VIEWED)]
            self._view = sparse.eye_array(n, format="csr")[states]
            self._direct = np.zeros((len(states), len(input_scale)))

    def _resolvent(self, s: complex, n: int) -> Solve:
        """b ↦ (s − J)⁻¹ b, on the first n states."""
        mass = self._mass[:n, :n]
        factors = splu(sparse.csc_array(s * mass - self._jacobian[:n, :n]))
        return lambda columns: factors.solve(mass @ columns)

    def _solve(self, s: complex, forcing: np.ndarray) -> np.ndarray:
        """(s − J)⁻¹ forcing, on as many of the states as `forcing` has rows."""
        n = len(forcing)
        return self._resolvent(s, n)(forcing.astype(type(s)))

    def _gains(
        self, frequencies: np.ndarray, forcing: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """|G| and ω |dG/dω|, as norms over the inputs: (n_frequencies, n_viewed).

        `forcing` takes the place of B.
        """
        n = self._system.n_dynamic
        forcing = self._forcing[:n] if forcing is None else forcing
        gains, slopes = np.zeros((2, len(frequencies), self._view.shape[0]))
        for k, frequency in enumerate(frequencies):
            solve = self._resolvent(1j * frequency, n)
            states = solve(forcing.astype(complex))
            gains[k] = np.linalg.norm(self._view @ states + self._direct, axis=1)
            slopes[k] = frequency * np.linalg.norm(self._view @ solve(states), axis=1)
        return gains, slopes

    def _frequencies(self, low: float, high: float) -> np.ndarray:
        """A logarithmic grid, with the resonances that it could step over."""
        count = 2 + int(_POINTS_PER_DECADE * np.log10(high / low))
        ringing = self.spectrum.eigenvalues.imag
        ringing = ringing[(ringing > low) & (ringing < high)]
        return np.unique([*np.geomspace(low, high, count), *ringing])

    @cached_property
    def time_to_limits(self) -> float:
        """How long a full input takes to drive an integrator to its farther limit; else zero."""
        system = self._system
        limits = system.limits
        drifts = self.spectrum.eigenvalues[0] == 0 or not system.integrators.linear.all()
        if not (limits and drifts):
            return 0.0
        s = 1e-6 * self._slowest
        velocity = s * self._solve(s, self._forcing).T
        speeds = np.abs(limits.values(velocity, velocity @ self._by_state.T)).sum(axis=0)
        y = system.equations.output(system.x[None], system.u)
        start = limits.values(system.x[None], y)[0]
        room = np.maximum(limits.high - start, start - limits.low)
        fastest = (speeds / room).max()
        return float(1 / fastest) if fastest > 0 else 0.0

    @property
    def _lowest_frequency(self) -> float:
        """Below this every response is flat, or an integrator has reached its limits."""
        return 1 / self.time_to_limits if self.time_to_limits else self._slowest / 100

    def _modal_response(self, members: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """The part of G that these eigenvalues give, with their conjugates: (frequency, view)."""
        n = self._system.n_dynamic
        spectrum = self.spectrum
        right = spectrum.right[members].T
        left = spectrum.left[members]
        block = np.diag(spectrum.eigenvalues[members])
        if set(members) & set(spectrum.defective):
            on_forces = self._system.equilibrium.equations.over_mass(left, transposed=True)
            block = on_forces @ (self._jacobian[:n, :n] @ right)
        resolvents = 1j * frequencies[:, None, None] * np.eye(len(members)) - block
        response = (self._view @ right) @ np.linalg.solve(resolvents, left @ self._forcing[:n])
        return np.linalg.norm(response, axis=2)

    def share(self, members: np.ndarray, band: Range) -> float:
        """The peak of these eigenvalues' part of the response, over the peak of the whole.

        It is taken in the band, for the output in which it is largest. Above 1, other modes cancel
        part of it. With no linear response at all, every mode has the share 1.
        """
        low = band[0] or min(self._lowest_frequency, band[1] / 100)
        if (low, band[1]) not in self._peaks:
            frequencies = self._frequencies(low, band[1])
            self._peaks[low, band[1]] = frequencies, self._gains(frequencies)[0].max(axis=0)
        frequencies, peaks = self._peaks[low, band[1]]
        if not peaks.any():
            return 1.0
        part = self._modal_response(members, frequencies).max(axis=0)
        return float((part[peaks > 0] / peaks[peaks > 0]).max())

    @cached_property
    def _peaks(self) -> dict[Range, tuple[np.ndarray, np.ndarray]]:
        """For each band so far, its frequencies and each viewed output's peak."""
        return {}

    def shares(self, band: Range) -> np.ndarray:
        """The share of each eigenvalue, joined with its conjugate and repeats. NaN if unknown."""
        eigenvalues = self.spectrum.eigenvalues
        shares = np.full(len(eigenvalues), np.nan)
        known = eigenvalues[: len(self.spectrum.right)]
        for k, value in enumerate(known):
            members = np.flatnonzero((known == value) | (known == value.conjugate()))
            shares[k] = self.share(members, band)
        return shares

    @cached_property
    def settling_rates(self) -> np.ndarray:
        """The decay rate of each eigenvalue, raised for a resonance that no run can wait out."""
        eigenvalues = self.spectrum.eigenvalues
        cycles = np.clip(_STATE_CYCLES / self._system.n_dynamic, *_CYCLES)
        least = TIME_CONSTANTS * np.abs(eigenvalues.imag) / (2 * np.pi * cycles)
        return np.maximum(-eigenvalues.real, least * is_resonant(eigenvalues))

    @cached_property
    def slow_rate(self) -> float:
        """One over the time in which the outputs settle.

        In transport that time is a delay, far longer than any mode's time constant. So it is the
        larger of the slowest visible mode's time constant and the group delay at zero frequency.
        """
        if self.time_to_limits:
            return _HOLDS_TO_LIMIT / self.time_to_limits
        eigenvalues = self.spectrum.eigenvalues
        everything = 0.0, _MAX_SPAN * float(np.abs(eigenvalues[: len(self.spectrum.right)]).max())
        visible = ~(self.shares(everything) < _SLOW_SHARE)
        decay = self.settling_rates[visible if visible.any() else 0].min()
        frequencies, peaks = next(v for k, v in self._peaks.items() if k[1] == everything[1])
        probe = np.array([max(frequencies[0], decay / 100)])
        slopes = self._gains(probe)[1][0]
        delay = (slopes[peaks > 0] / peaks[peaks > 0]).max(initial=0) / probe[0]
        return float(decay / max(1, decay * delay))

    def _activity(self, frequencies: np.ndarray) -> np.ndarray:
        """The largest ω |dG/dω| of any output over its peak, or zero if none responds.

        The drift along a line of equilibria would dwarf the modes that decay. So their part is also
        judged by itself, wherever it is not small beside the whole response.
        """
        gains, slopes = self._gains(frequencies)
        sizes = np.broadcast_to(gains.max(axis=0), gains.shape)
        spectrum = self.spectrum
        drifts = np.flatnonzero(spectrum.eigenvalues == 0)
        if drifts.size:
            forcing = self._forcing[: self._system.n_dynamic]
            decaying = forcing - spectrum.right[drifts].T @ (spectrum.left[drifts] @ forcing)
            own_gains, own_slopes = self._gains(frequencies, decaying)
            slopes = np.hstack([slopes, own_slopes])
            sizes = np.hstack([sizes, np.maximum(gains, own_gains.max(axis=0))])
        shares = np.divide(slopes, sizes, out=np.zeros_like(slopes), where=sizes > 0)
        return shares.max(axis=1, initial=0)

    def default_band(self) -> Range:
        """From zero to where every output's response has died away or gone flat."""
        eigenvalues = self.spectrum.eigenvalues
        reach = _MAX_SPAN * max(self.slow_rate, eigenvalues[0].imag)
        frequencies = self._frequencies(min(self._lowest_frequency, self.slow_rate), reach)
        activity = self._activity(frequencies)
        top = corner_band(np.array([complex(-self.slow_rate, 0)]))[1]
        if not activity.any():
            top = corner_band(eigenvalues[:1])[1]
        for k in np.flatnonzero(activity > _QUIET)[-1:]:
            following = min(k + 1, len(frequencies) - 1)
            ends = [following, k]
            crossing = np.interp(_QUIET, activity[ends], np.log(frequencies[ends]))
            top = max(top, np.exp(crossing))
        ringing = eigenvalues[(eigenvalues.imag > -eigenvalues.real) & (eigenvalues.imag <= top)]
        if ringing.size:  # a resonance bends with the amplitude, so it needs room
            top = max(top, corner_band(ringing[np.argmax(ringing.imag), None])[1])
        return 0.0, float(f"{top:.3g}")
