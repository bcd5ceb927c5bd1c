"""The outcome of a validation against measured runs."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from romgen._measurements import trend_share, white_noise
from romgen._numerics import least_spread, percent
from romgen._support import check_replaceable
from romgen._validation.description import error_text, worst_outputs
from surrogates import Surrogate
from surrogates._internal import check_flag, user_path

_MOSTLY = 0.5  # a cause that accounts for this part of the squared error is the one to name
_ROUNDING = 1e-10  # of an output's value: the noise of one that is constant


@dataclass(frozen=True)
class Replay:
    """A measured run beside the surrogate's response to its input. Samples are rows."""

    t: np.ndarray
    u: np.ndarray
    measured: np.ndarray
    simulated: np.ndarray | None  # None if the surrogate ran away
    lead: int  # the samples that set the initial state, and are not scored

    @property
    def residuals(self) -> np.ndarray:
        """Measured less simulated, in the scored samples. Infinite after a runaway."""
        if self.simulated is None:
            return np.full_like(self.measured[self.lead :], np.inf)
        return (self.measured - self.simulated)[self.lead :]


@dataclass(frozen=True, repr=False)
class MeasuredReport:
    """The outcome of `validate` on measured runs. Printing it gives the verdict and any advice.

    The first samples of each run set the surrogate's state. The rest are compared with a free
    simulation, which sees only the input. The errors include the measurements' own noise.

    Attributes
    ----------
    surrogate : Surrogate
        What was validated.
    tolerance : float
        The largest NRMSE that passes.
    notices : list of str
        The surrogate's own caveats, and those of each run.

    Examples
    --------
    >>> import numpy as np
    >>> import romgen
    >>> import surrogates
    >>> t = np.linspace(0, 300, 301)
    >>> u = 0.05 * np.sin(0.1 * t)
    >>> y = romgen.load_model("planar").simulate(t, u).y
    >>> y += np.random.default_rng(0).normal(scale=0.003, size=y.shape)
    >>> report = romgen.validate(surrogates.load("planar"), [(t, u, y)])
    >>> report.passed, round(report.rms_errors["x1"], 3)
    (True, 0.003)
    """

    surrogate: Surrogate
    tolerance: float
    _replays: list[Replay]
    notices: list[str]

    def _named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.surrogate.output_names, values.tolist(), strict=True))

    def _spreads(self) -> np.ndarray:
        """Each output's standard deviation about the mean of each run, over all the runs."""
        measured = [replay.measured for replay in self._replays]
        spreads = np.vstack([y - y.mean(axis=0) for y in measured]).std(axis=0)
        return np.maximum(spreads, _ROUNDING * np.abs(np.vstack(measured)).max(axis=0) + 1e-300)

    def _rms(self) -> np.ndarray:
        return np.sqrt(np.mean(np.vstack(self.residuals) ** 2, axis=0))

    @property
    def residuals(self) -> list[np.ndarray]:
        """Measured less simulated outputs, for the samples after those that set the state.

        Returns
        -------
        list of ndarray, shape (n_scored, n_outputs)
            One for each run. They are infinite if the surrogate ran away in it.
        """
        return [replay.residuals for replay in self._replays]

    @property
    def rms_errors(self) -> dict[str, float]:
        """Each output's root-mean-square error over all the runs, in its own unit.

        Returns
        -------
        dict
            ``{output: error}``.
        """
        return self._named(self._rms())

    @property
    def output_errors(self) -> dict[str, float]:
        """Each output's NRMSE over all the runs.

        Returns
        -------
        dict
            ``{output: error}``.
        """
        return self._named(self._rms() / self._spreads())

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        """The worst output's NRMSE in each run alone.

        Returns
        -------
        dict
            ``{"run 0": {"surrogate": error}, ...}``, in the form of `Report.errors`.
        """
        floor = least_spread(self._spreads(), np.zeros(1))
        errors = {}
        for number, replay in enumerate(self._replays):
            rms = np.sqrt(np.mean(replay.residuals**2, axis=0))
            worst = np.max(rms / np.maximum(replay.measured.std(axis=0), floor))
            errors[f"run {number}"] = {"surrogate": float(worst)}
        return errors

    @property
    def noise(self) -> dict[str, float]:
        """An estimate of each output's white noise, on the scale of its NRMSE.

        Returns
        -------
        dict
            ``{output: noise}``. No surrogate can have a smaller error. NaN if every run failed.
        """
        residuals = [run for run in self.residuals if np.isfinite(run).all()]
        noise = white_noise(residuals) if residuals else np.nan
        return self._named(noise / self._spreads())

    @property
    def nrmse(self) -> float:
        """The largest of `output_errors`.

        Returns
        -------
        float
            Infinite if the surrogate ran away in a run.
        """
        return max(self.output_errors.values())

    @property
    def expected_error(self) -> float:
        """The surrogate's own figure.

        Returns
        -------
        float
        """
        return self.surrogate.expected_error

    @property
    def passed(self) -> bool:
        """Whether both `nrmse` and `expected_error` are within the tolerance.

        Returns
        -------
        bool
        """
        return bool(max(self.nrmse, self.expected_error) <= self.tolerance)

    @property
    def advice(self) -> list[str]:
        """The likely cause of the worst output's error, and what would help.

        Returns
        -------
        list of str
            Empty if the validation passed.
        """
        if self.passed:
            return []
        if self.nrmse == np.inf:
            return ["The surrogate ran away in a run. Build or identify it for such inputs."]
        if self.nrmse <= self.tolerance:
            return ["These runs pass, but the expected error does not. See the notices."]
        worst = int(np.argmax(self._rms() / self._spreads()))
        return [self._cause(worst)]

    def _cause(self, output: int) -> str:
        name = self.surrogate.output_names[output]
        noise = self.noise[name]
        if noise**2 > _MOSTLY * self.nrmse**2:
            return (
                f"Most of the error in {name} is its own noise, about {percent(noise)}, which no "
                "surrogate can follow. Give a `tolerance` above that."
            )
        if np.vstack(self.residuals)[:, output].mean() ** 2 > _MOSTLY * self._rms()[output] ** 2:
            return (
                f"Most of the error in {name} is a constant offset. Check the sensor's zero, and "
                "the operating point."
            )
        times = [replay.t[replay.lead :] for replay in self._replays]
        if trend_share(times, self.residuals)[output] > _MOSTLY:
            return (
                f"Most of the error in {name} is a drift in time. Remove the trend, or measure its "
                "cause as an input."
            )
        return (
            f"The error in {name} is more than its noise. Check `hold`, and any notice on the "
            "range or the band. Otherwise make the surrogate from more or longer runs, with every "
            "input that acts on the system."
        )

    @property
    def verdict(self) -> str:
        """The outcome in one line.

        Returns
        -------
        str
        """
        text = (
            f"{'Passed' if self.passed else 'Failed'}: "
            f"expected error {error_text(self.expected_error, self.tolerance)}, "
            f"error on the measured runs {error_text(self.nrmse, self.tolerance)}, "
            f"tolerance {percent(self.tolerance)}."
        )
        errors = self.output_errors
        poor = {name: error for name, error in errors.items() if error > self.tolerance}
        if poor and len(errors) > 1:
            text += f" Above the tolerance: {worst_outputs(poor, self.tolerance)}."
        return text

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *self.advice])

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the fit, the residuals and the spectra as one page, ``report.html``.

        Parameters
        ----------
        folder : path
            Where to write it. The folder is made if need be.
        overwrite : bool, default False
            Replace a ``report.html`` even if romgen did not write it.

        Returns
        -------
        pathlib.Path
            The page.

        Raises
        ------
        RomgenError
            If the page cannot be written.
        """
        from romgen._validation.measured.page import write_page

        path = user_path(folder) / "report.html"
        check_replaceable(path, check_flag(overwrite, "overwrite"))
        return write_page(self, self._replays, path)
