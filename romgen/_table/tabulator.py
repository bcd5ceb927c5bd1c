"""The steps from a model to its table: the runs, the manifold or none, and what to say of them."""

import contextlib
import json
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray

from romgen._equilibrium import CLEAR_GAP, MAX_DIMENSIONS, MAX_SLOW_DIMENSIONS, Modes, slow_modes
from romgen._manifold import (
    CheckedManifold,
    Fault,
    ManifoldGraph,
    ManifoldSearch,
    backward_manifold,
    named_modes,
    ranked_modes,
    why_no_modes,
    with_internal_resonances,
)
from romgen._model import Model, centred_on, require_model, spectrum_of
from romgen._numerics import is_resonant
from romgen._runs import (
    EscapeError,
    Experiment,
    InputEnvelope,
    LinearResponse,
    Runs,
    corner_band,
    driven_system,
    missing_range,
    requested_band,
    requested_ranges,
    spectrum_for,
)
from romgen._support import OutOfTimeError, serial_linear_algebra, time_left, time_limited
from romgen._table.assemble import Findings, assemble_table
from romgen._table.checkpoint import Checkpoint
from romgen._table.options import TableOptions
from surrogates import RomgenError
from surrogates._internal import Attempt

_MANIFOLD_TIME = 0.5  # of the time that is left: the rest is kept for a fit without it
_CHEAP_DIMENSION = 2  # a second choice of modes is worth a solve up to here, if none is an option
# For the paper's methods, whose manifold is given and whose range must fit inside it.
_MAX_SHRINKINGS = 14
_INSIDE = 0.9  # the level that the runs may reach, which leaves room for other inputs
_AIM = 0.8


def _key(envelope: InputEnvelope) -> str:
    return repr([envelope.low.tolist(), envelope.high.tolist(), envelope.band])


class Tabulator:
    """Makes the table of a model, and on request the table of dimension 0 for the same runs."""

    def __init__(self, model: Model, options: TableOptions) -> None:
        require_model(model)
        self.options = options
        self._ranges = requested_ranges(model, options.input_range)
        self.model = centred_on(model, self._ranges)
        self._band = requested_band(model, options.band)
        if self._ranges is None and options.method == "collocation":
            raise missing_range(model.input_names[0])
        self.system = driven_system(self.model, options.limits)
        if options.strict and self.system.dropped:
            raise RomgenError(f"{self.system.dropped} Or leave out `strict` (--strict).")
        self.max_dimension = MAX_DIMENSIONS  # less, if the surrogate's states are limited
        self.uses_reserve = True  # of training runs, which a fit may prove not to need
        self._saved = Checkpoint(options.checkpoint, self.model)
        self._experiments: dict[str, Experiment] = {}
        self._runs: dict[str, Runs] = {}
        self._search = ManifoldSearch(
            self.system.equilibrium, model.input_names, self._fitting_runs, options.strict
        )

    @cached_property
    def _response(self) -> LinearResponse:
        u = self.system.u
        scale = 1.0 if self._ranges is None else np.abs(self._ranges - u[:, None]).max(axis=1)
        spectrum = spectrum_for(self.system, spectrum_of(self.model), self._band)
        return LinearResponse(self.system, spectrum, scale * np.ones(len(u)))

    @cached_property
    def _wanted(self) -> InputEnvelope:
        """The user's ranges, widened to hold the nominal input, and their band or the default."""
        assert self._ranges is not None
        u = self.system.u
        low = np.minimum(self._ranges[:, 0], u)
        high = np.maximum(self._ranges[:, 1], u)
        return InputEnvelope(u, low, high, self._band or self._response.default_band())

    @cached_property
    def may_omit_manifold(self) -> bool:
        """Whether dimension 0 is open to romgen. A line of equilibria needs its manifold."""
        is_free = self.options.leaves_modes_open and not self.options.needs_manifold
        return is_free and spectrum_of(self.model).eigenvalues[0] != 0

    @cached_property
    def mode_choices(self) -> list[Modes]:
        """The sets of modes to try, in order."""
        options = self.options
        equilibrium = self.system.equilibrium
        spectrum = spectrum_of(self.model)
        if options.omits_manifold:
            choices = []
        elif options.modes is not None:
            choices = [named_modes(equilibrium, self._response, self._wanted.band, options.modes)]
        elif not options.leaves_modes_open:
            most = MAX_DIMENSIONS if options.method == "collocation" else MAX_SLOW_DIMENSIONS
            choices = [slow_modes(equilibrium, spectrum, options.dimension, most)]
        else:
            choices = ranked_modes(equilibrium, self._response, self._wanted.band)
            choices = [m for m in choices if m.dimension <= self.max_dimension]
            larger = [m for m in choices if m.dimension > choices[0].dimension]
            if self.may_omit_manifold:
                larger = [modes for modes in larger if modes.dimension <= _CHEAP_DIMENSION]
            choices = choices[:1] + larger[:1]
            if not choices and not self.may_omit_manifold:
                choices = [slow_modes(equilibrium, spectrum)]
        n_neutral = np.sum(spectrum.eigenvalues == 0)
        if n_neutral and not (
            choices and choices[0].is_neutral and choices[0].dimension == n_neutral
        ):
            raise RomgenError(
                "The manifold of this model is its line of equilibria. Leave out `dimension` and "
                "`modes`: the lags stand in for the modes that decay."
            )
        return choices

    def _experiment(self, envelope: InputEnvelope) -> Experiment:
        key = _key(envelope)
        if key not in self._experiments:
            self._experiments[key] = Experiment(self.system, self._response, envelope)
        return self._experiments[key]

    def _saved_runs(self, kind: str, envelope: InputEnvelope) -> Runs:
        key = kind + _key(envelope)
        if key not in self._runs:
            experiment = self._experiment(envelope)
            compute = {
                "fitting": experiment.fitting_runs,
                "reserve": experiment.reserve_runs,
                "test": experiment.test_runs,
            }[kind]
            self._runs[key] = self._saved.runs([key, self.options.limits], compute)
        return self._runs[key]

    def _fitting_runs(self, envelope: InputEnvelope) -> Runs:
        runs = self._saved_runs("fitting", envelope)
        if self.uses_reserve and self._experiment(envelope).has_reserve:
            return runs.joined(self._saved_runs("reserve", envelope))
        return runs

    @property
    def has_unused_runs(self) -> bool:
        """Whether a table with `uses_reserve` would have more training runs than the last."""
        return (
            not self.uses_reserve
            and self._ranges is not None
            and self._experiment(self._wanted).has_reserve
        )

    @serial_linear_algebra()
    def table(self) -> xarray.Dataset:
        """The table of the first choice of modes that is sound, for the widest range."""
        is_backward = self.options.method != "collocation"
        ranges = None if self._ranges is None else self._ranges.tolist()
        key = [replace(self.options, checkpoint=None), ranges, self._band]
        key += [self.max_dimension, self.uses_reserve]
        return self._saved.table(key, self._backward if is_backward else self._collocation)

    def _choices_under(self, runs: Runs) -> list[Modes]:
        """`mode_choices`, with what the periodic orbits show of internal resonances."""
        if not self.options.leaves_modes_open:
            return self.mode_choices
        choices = with_internal_resonances(
            self.mode_choices,
            self.system.equilibrium,
            self._response,
            self._wanted.band,
            runs.orbits,
        )
        return [m for m in choices if m.dimension <= self.max_dimension] or self.mode_choices

    def _collocation(self) -> xarray.Dataset:
        for envelope, runs in self._search.envelopes(self._wanted):
            choices = self._choices_under(runs)
            may_omit = self.may_omit_manifold or not choices
            if may_omit:  # the range is settled, and what is left of a time limit can be shared
                self._saved_runs("test", envelope)
            for modes in choices:
                try:
                    with time_limited(_MANIFOLD_TIME * time_left() if may_omit else None):
                        if manifold := self._search.manifold(modes, envelope, runs):
                            return self._assemble(envelope, manifold)
                except OutOfTimeError:
                    if not may_omit:
                        raise
                    tried = f"The manifold of {modes.describe()}"
                    self._search.record(envelope, tried, Fault.OUT_OF_TIME)
                    break
            if may_omit:
                return self._assemble(envelope, None, self._why_no_manifold())
        raise self._search.refusal()

    def _why_no_manifold(self) -> str:
        if self.options.omits_manifold:
            return ""
        if self.mode_choices:
            return self._search.last_fault.value
        if ranked_modes(self.system.equilibrium, self._response, self._wanted.band):
            return "it would need more states than `max_states` allows"
        return why_no_modes(self._response, self._wanted.band)

    @serial_linear_algebra()
    def without_manifold(self, table: xarray.Dataset, reason: str) -> xarray.Dataset:
        """The table of dimension 0 for the range and the runs of another. `reason` is a clause."""
        low, high = table.input_range.values.T
        search = self._search
        search.attempts = [Attempt(*row) for row in json.loads(table.attrs["attempts"])]
        if table.attrs["narrowed_because"]:
            search.fault = Fault(table.attrs["narrowed_because"])
        return self._assemble(replace(self._wanted, low=low, high=high), None, reason)

    def _backward(self) -> xarray.Dataset:
        """The table by one of the paper's methods: as far as the range needs, or as it goes."""
        (modes,) = self.mode_choices
        options = self.options
        needed = None
        if options.input_range is not None:
            with contextlib.suppress(EscapeError):
                needed = self._search.chart(modes, self._fitting_runs(self._wanted))
        graph = backward_manifold(self.model, modes, options.method, options.order, needed)
        wanted = self._filling(graph) if self._ranges is None else self._wanted
        table = self._assemble(self._within(graph, wanted), CheckedManifold.of(graph))
        return table.assign_attrs(reach=float(np.nanmax(np.hypot(table.psi_re, table.psi_im))))

    def _filling(self, graph: ManifoldGraph) -> InputEnvelope:
        """Ranges under which the linearisation would about fill the manifold's region."""
        chart = graph.chart
        equilibrium = chart.equilibrium
        u = equilibrium.u
        forcing = equilibrium.equations.input_jacobian(equilibrium.x[None], u)[0]
        push = np.linalg.norm(chart.left / chart.scale @ forcing, axis=0)
        if not push.all():
            raise missing_range(self.model.input_names[np.argmin(push)])
        half = -chart.modes.eigenvalues[0].real / (push * len(u))
        # A rate constant must keep its sign, so an input that is not zero moves by half at most.
        half = np.minimum(half, np.where(u == 0, np.inf, np.abs(u) / 2))
        band = self._band or corner_band(chart.modes.eigenvalues)
        return InputEnvelope(u, u - half, u + half, band)

    def _within(self, graph: ManifoldGraph, wanted: InputEnvelope) -> InputEnvelope:
        """The largest part of the envelope whose runs stay on a given manifold."""
        chart = graph.chart
        search = self._search
        fraction = 1.0
        for _ in range(_MAX_SHRINKINGS):
            envelope = wanted.narrowed(fraction, fraction)
            try:
                q = self._fitting_runs(envelope).states(chart.left / chart.scale)
            except EscapeError:
                fault = Fault.LEAVES_BASIN
                fraction /= 2
            else:
                level = chart.region.level(q).max()
                if level <= _INSIDE:
                    return envelope
                fault = Fault.OUT_OF_REACH
                fraction *= _AIM / level
            search.record(envelope, f"The {self.options.method} method", fault)
            if self.options.input_range is not None:
                search.narrowing(fault)
        raise search.refusal()

    def _range_findings(self, envelope: InputEnvelope) -> tuple[list[str], list[str]]:
        """Notices and shortfalls on the inputs' range."""
        covered = envelope.describe(self.model.input_names)
        if self._search.fault is not None:
            asked = self._wanted.describe(self.model.input_names)
            notice = (
                f"The requested input range cannot be covered, because {self._search.fault.value}. "
                f"The surrogate is built for {covered}."
            )
            return [notice], [f"The input range is narrowed to {covered}; {asked} was asked for."]
        u = self.system.u
        ranges = self._ranges
        if ranges is not None and ((u < ranges[:, 0]) | (u > ranges[:, 1])).any():
            notice = (
                f"The range is widened to hold the nominal input: {covered}. To avoid that, set "
                "the input's nominal value inside the range, with `parameters` or --set."
            )
            return [notice], []
        return [], []

    def _band_notices(self, envelope: InputEnvelope) -> list[str]:
        """A band that misses the strongest resonance by about 2π was probably given in cycles."""
        if self.options.band is None:
            return []
        low, high = envelope.band
        eigenvalues = self._response.spectrum.eigenvalues
        ringing = eigenvalues.imag[eigenvalues.imag > -eigenvalues.real]
        missed = ringing[(ringing > 2 * np.pi * low) & (ringing < 2 * np.pi * high)]
        if not low or not missed.size or ((ringing >= low) & (ringing <= 1.5 * high)).any():
            return []
        return [
            f"The band {low:.4g} to {high:.4g} lies far below a resonance at the frequency "
            f"{missed[0]:.4g}. A band is in radians per time unit: if it was given in cycles, "
            "multiply it by 2π."
        ]

    def _restrictions(self) -> list[str]:
        options = self.options
        given = {
            "dimension": options.dimension is not None,
            "modes": options.modes is not None,
            "method": options.method != "collocation",
        }
        return [name for name, is_given in given.items() if is_given]

    def covered(self, table: xarray.Dataset) -> str:
        """A table's ranges in words."""
        low, high = table.input_range.values.T
        return InputEnvelope(self.system.u, low, high, (0, 0)).describe(self.model.input_names)

    def _assemble(
        self, envelope: InputEnvelope, manifold: CheckedManifold | None, why_none: str = ""
    ) -> xarray.Dataset:
        range_notices, shortfalls = self._range_findings(envelope)
        notices = [*self.model.notices, *range_notices, *self._band_notices(envelope)]
        if self.system.dropped:
            notices.append(self.system.dropped)
            shortfalls.append(self.system.dropped)
        if why_none:
            notices.append(
                f"The surrogate has no manifold (dimension 0), because {why_none}. Its lags carry "
                "the whole response, and it has no ψ."
            )
        modes = None if manifold is None else manifold.graph.chart.modes
        # Around a resonance the modes are kept apart by their frequencies, and need no gap.
        if (
            modes
            and modes.gap < CLEAR_GAP
            and not (envelope.band[0] and is_resonant(modes.eigenvalues).all())
        ):
            cause = f"The spectral gap after dimension {modes.dimension} is only {modes.gap:.3g}"
            if modes.gap < 1:
                cause = "The manifold leaves out a slower mode"
            notices.append(
                f"{cause}, so the uncorrected model is poor and the lags carry much of the "
                "response."
            )
        fault = self._search.fault
        findings = Findings(
            method=self.options.method,
            notices=notices,
            shortfalls=shortfalls,
            restrictions=self._restrictions(),
            narrowed_because="" if fault is None else fault.value,
            attempts=self._search.attempts,
        )
        fitting = self._fitting_runs(envelope).without_outline()
        tests = self._saved_runs("test", envelope)
        experiment = self._experiment(envelope)
        return assemble_table(self.model, experiment, manifold, fitting, tests, findings)
