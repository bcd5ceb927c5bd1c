"""The parts of a surrogate, from equations that have been tested and refined."""

from dataclasses import dataclass, replace

import numpy as np

from romgen._fit import fastest_rate
from romgen._identify.assembly.coverage import box_around, forced_band, free_band
from romgen._identify.assembly.diagnosis import (
    Poles,
    drift_caveats,
    input_caveats,
    settling_caveats,
)
from romgen._identify.assembly.forcing import with_force, with_gain_from
from romgen._identify.assembly.isostables import with_manifold
from romgen._identify.fitting.equations import LinearModel
from romgen._identify.fitting.shooting import Shot
from romgen._identify.options import IdentifyOptions
from romgen._identify.samples import Samples
from romgen._identify.scaling import Scaling
from romgen._identify.testing import LOST
from romgen._measurements import Measurements
from romgen._numerics import percent
from surrogates import RomgenError
from surrogates._internal import (
    Accuracy,
    Dynamics,
    Identification,
    Parts,
    evaluate_rows,
    run_dynamics,
)

_GOOD_PSI = 0.01  # a larger error of ψ gets a notice
_USABLE_PSI = 0.3  # and with a larger one than this, a manifold that was not asked for is dropped
_MOSTLY_NOISE = 0.7  # of the error
_NO_PSI = (
    "So the surrogate has dimension 0, and no isostable coordinates. Its eigenvalues are in "
    "`identification`."
)


@dataclass(frozen=True)
class Tested:
    """Equations on all the samples, and what was measured before they saw the test blocks."""

    shot: Shot
    dimension: int  # of the manifold that they keep invariant
    errors: np.ndarray
    linear_errors: np.ndarray
    rivals: list[Shot]  # other equations that fit about as well
    unstable: Shot | None  # equations with an unstable fixed point, if those fit better


@dataclass(frozen=True)
class Assembly:
    """The runs and the options that a surrogate is made for."""

    measurements: Measurements
    scaling: Scaling
    samples: Samples
    options: IdentifyOptions

    def _dynamics(self, shot: Shot) -> Dynamics:
        """With the outputs in their own units, and zero at the fixed point."""
        readout = shot.equations.dynamics.readout
        coefficients = readout.coefficients * readout.powers.any(axis=1)
        scaled = replace(readout, coefficients=self.scaling.spread[:, None] * coefficients)
        return Dynamics(shot.equations.dynamics.rates, scaled.rows(slice(None)))

    def _without_manifold(self, tested: Tested, found: Identification) -> Parts:
        shot = tested.shot
        assert shot.states is not None
        scaling = self.scaling
        dynamics = self._dynamics(shot)
        rate = max(fastest_rate(dynamics, shot.points), np.abs(shot.poles).max())
        if len(scaling.nominal):
            nominal = scaling.nominal
            input_range = scaling.input_range
            band = forced_band(self.samples)
        else:
            dynamics, size = with_force(dynamics, shot)
            nominal = np.zeros(1)
            input_range = np.array([[-size, size]])
            band = free_band(shot.poles)
        return Parts(
            name=self.options.name,
            input_names=tuple(self.measurements.input_names or ["u"]),
            output_names=tuple(self.measurements.output_names),
            notices=(),
            nominal=nominal,
            input_range=input_range,
            band=band,
            rest_output=scaling.mean + scaling.spread * LinearModel.of(shot.equations).offset,
            fastest_rate=float(rate),
            accuracy=Accuracy(float(tested.errors.max()), tested.errors),
            region=box_around(shot.states),
            dynamics=dynamics,
            identification=found,
        )

    def _plain_accuracy(self, parts: Parts, shot: Shot) -> Accuracy:
        """The uncorrected model's errors on the runs, which it was not fitted to."""
        assert parts.plain is not None
        plain = parts.plain.dynamics
        samples = shot.samples
        region = parts.region.of_first(parts.dimension)
        missing = (0, len(parts.nominal) - samples.w.shape[1])
        pieces = np.pad(samples.pieces, ((0, 0), (0, 0), missing))
        residuals = np.full(samples.y.shape, LOST)
        times = [samples.t[span] for span in samples.spans]
        inputs = [pieces[span][1:] for span in samples.spans]
        starts = shot.starts[:, : parts.dimension]
        states, exit_times, _ = run_dynamics(
            plain, region, times, inputs, starts, 1e-6, parts.fastest_rate
        )
        for span, q, exit_time in zip(samples.spans, states, exit_times, strict=True):
            if exit_time == np.inf:
                points = np.pad(q, ((0, 0), (0, len(parts.nominal))))
                y = parts.rest_output + evaluate_rows(plain.readout, points)
                residuals[span] = samples.y[span] - (y - self.scaling.mean) / self.scaling.spread
        assert parts.accuracy.each is not None
        each = np.maximum(np.sqrt(np.mean(residuals**2, axis=0)), parts.accuracy.each)
        return Accuracy(float(each.max()), each)

    def _with_manifold(self, parts: Parts, tested: Tested) -> tuple[Parts, list[str]]:
        """The parts with ψ if it can be found, and the caveats on it."""
        shot = tested.shot
        assert shot.states is not None
        is_demanded = self.options.demanded_dimension(len(shot.poles)) is not None
        if not tested.dimension:
            reason = "No slow modes stand apart whose manifold fits the runs nearly as well."
            return parts, [] if is_demanded else [f"{reason} {_NO_PSI}"]
        try:
            whole = with_manifold(parts, shot.states, tested.dimension)
        except RomgenError as error:
            if is_demanded:
                raise
            return parts, [f"The equations have no usable manifold ({error}) {_NO_PSI}"]
        assert whole.plain is not None
        error_of_psi = whole.plain.isostables.error
        if not error_of_psi <= _USABLE_PSI and not is_demanded:
            return parts, [f"ψ cannot be resolved over the states that the runs visit. {_NO_PSI}"]
        whole = replace(
            whole, plain=replace(whole.plain, accuracy=self._plain_accuracy(whole, shot))
        )
        if error_of_psi <= _GOOD_PSI:
            return whole, []
        return whole, [
            f"ψ and i(ψ) are resolved only to about {percent(error_of_psi)}. Simulations do not "
            "depend on them."
        ]

    def _accuracy_caveats(self, tested: Tested, noise: np.ndarray) -> list[str]:
        tolerance = self.options.size.tolerance
        worst = int(np.argmax(tested.errors))
        error = tested.errors[worst]
        if error <= tolerance:
            return []
        remedy = "Check `hold`, and that every input is given. More or longer runs would help."
        if noise[worst] > _MOSTLY_NOISE * error:
            remedy = "Most of it is that noise."
        elif len(self.scaling.nominal) and (held_back := self.options.restrictions):
            remedy = f"Try without {' and '.join(f'`{name}`' for name in held_back)}."
        return [
            f"The expected error, {percent(error, unlike=tolerance)} in "
            f"{self.measurements.output_names[worst]}, is above the tolerance of "
            f"{percent(tolerance)}. The best linear model has "
            f"{percent(tested.linear_errors[worst])}, and the noise is about "
            f"{percent(noise[worst])}. {remedy}"
        ]

    def _with_gain(self, parts: Parts) -> tuple[Parts, list[str]]:
        """Of free decays, with the gain that the user has measured."""
        if len(self.scaling.nominal):
            return parts, []
        caveats = []
        if len(parts.eigenvalues) > 1:
            caveats.append(
                "Free decays do not show how an input would drive each mode. A forced response "
                "holds only near one resonance, with the gain set there."
            )
        if self.options.forced_point is not None:
            return with_gain_from(parts, np.asarray(self.options.forced_point, float)), caveats
        derivative = parts.output_names[0] + "′" * parts.dimension
        return parts, [
            f"Free decays do not show the input's gain, so the input simply adds to {derivative}. "
            "For a forced response in your own unit, give `forced_point` (--forced-point).",
            *caveats,
        ]

    def parts(self, tested: Tested, notices: list[str]) -> Parts:
        """Everything that the surrogate holds, with its caveats after these notices."""
        shot = tested.shot
        settling = settling_caveats(shot, tested.unstable, self.samples)
        poles = Poles.of(shot, tested.rivals)
        noise = shot.noise
        found = Identification(
            tested.linear_errors,
            noise,
            np.column_stack([poles.values.real, poles.values.imag]),
            np.column_stack([poles.errors.real, poles.errors.imag]),
        )
        parts, of_manifold = self._with_manifold(self._without_manifold(tested, found), tested)
        parts, of_gain = self._with_gain(parts)
        return replace(
            parts,
            notices=(
                *notices,
                *self._accuracy_caveats(tested, noise),
                *drift_caveats(shot, self.measurements.output_names),
                *input_caveats(self.samples, self.measurements.input_names),
                *settling,
                *poles.caveats(self.samples),
                *of_manifold,
                *of_gain,
            ),
        )
