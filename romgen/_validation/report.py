"""The outcome of a validation."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from romgen._numerics import percent
from romgen._periodic import Branch
from romgen._runs import is_on_kink
from romgen._support import check_replaceable
from romgen._validation.advice import STEADY_STATE_HOLDS, advice
from romgen._validation.comparison import SURROGATE, Comparison
from romgen._validation.description import error_text, shortfalls, worst_outputs
from romgen._validation.resonance import ResponseComparison
from surrogates import Surrogate
from surrogates._internal import check_flag, user_path


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `validate`. Printing it gives the verdict, and advice if it failed.

    Attributes
    ----------
    surrogate : Surrogate
        What was validated.
    tolerance : float
        The largest NRMSE that passes.
    eigenvalues : ndarray of complex
        The full model's, slowest first.
    n_states : int
        The number of the full model's states.
    branches : dict
        ``{"full model": Branch, "surrogate": Branch}``: the amplitude sweeps that could be run.
    notices : list of str
        The caveats of the build and of the validation.

    Examples
    --------
    >>> import romgen
    >>> import surrogates
    >>> model = romgen.load_model("planar")
    >>> report = romgen.validate(surrogates.load("planar"), model, sweeps=False)
    >>> report.passed, list(report.output_errors)
    (True, ['x1', 'x2'])
    """

    surrogate: Surrogate
    tolerance: float
    eigenvalues: np.ndarray
    n_states: int
    _comparisons: list[Comparison]
    branches: dict[str, Branch]
    notices: list[str]
    _responses: Sequence[ResponseComparison] = ()

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        """The worst output's NRMSE under each input.

        Returns
        -------
        dict
            ``{input: {system: error}}``, for the ``"surrogate"``, the ``"linearisation"`` and, if
            there is a manifold, the ``"plain"`` uncorrected model. A run that failed has infinity.
        """
        return {case.name: case.errors for case in self._comparisons}

    @property
    def output_errors(self) -> dict[str, float]:
        """Each output's worst NRMSE under the validation's inputs.

        Returns
        -------
        dict
            ``{output: error}``, without the outputs that are constant.
        """
        worst = np.max([case.output_errors() for case in self._comparisons], axis=0)
        scored = self.surrogate.output_errors
        pairs = zip(self.surrogate.output_names, worst.tolist(), strict=True)
        # An output that was constant in the build is scored after all if it is wrong here.
        return {
            name: error
            for name, error in pairs
            if name in scored or self.tolerance < error < np.inf
        }

    @property
    def nrmse(self) -> float:
        """The surrogate's worst NRMSE, over the validation's inputs and its outputs.

        Returns
        -------
        float
            Infinite if a run failed.
        """
        return max(case.errors[SURROGATE] for case in self._comparisons)

    @property
    def expected_error(self) -> float:
        """The surrogate's own figure, from the random test runs of its build.

        Returns
        -------
        float
        """
        return self.surrogate.expected_error

    @property
    def response_error(self) -> float | None:
        """How far the frequency response at full amplitude is from the full model's.

        It is the largest distance between the two curves, for the worst output. Amplitudes count
        in units of the peak, and frequencies in units of the resonance's width. A stable orbit is
        matched only with stable ones, and an unstable orbit with unstable ones.

        Returns
        -------
        float or None
            Infinite if a curve is cut short. None if the band holds no resonance.
        """
        return max((case.error for case in self._responses), default=None)

    @property
    def passed(self) -> bool:
        """Whether `nrmse`, `expected_error` and any `response_error` are all within the tolerance.

        Returns
        -------
        bool
        """
        return bool(
            max(self.nrmse, self.expected_error, self.response_error or 0) <= self.tolerance
        )

    def _worst_of_all_tests(self) -> dict[str, float]:
        expected = self.surrogate.output_errors
        pairs = self.output_errors.items()
        worst = {name: float(np.fmax(error, expected.get(name, 0))) for name, error in pairs}
        for case in self._responses:
            for output, error in zip(case.outputs, case.errors.tolist(), strict=True):
                if (name := self.surrogate.output_names[output]) in worst:
                    worst[name] = max(worst[name], error)
        return worst

    @property
    def advice(self) -> list[str]:
        """What would help, with the most promising first.

        Returns
        -------
        list of str
            Empty if the validation passed.
        """
        if self.passed:
            return []
        errors = self._worst_of_all_tests()
        others = advice(self.surrogate, self._comparisons, errors, self.tolerance)
        if self.response_error is not None and self.response_error <= self.tolerance:
            others.append(STEADY_STATE_HOLDS)
        return [*filter(is_on_kink, self.notices), *others]

    @property
    def verdict(self) -> str:
        """The outcome in one line, with any narrowed range and any output that was left out.

        Returns
        -------
        str
        """
        response = ""
        if self.response_error == np.inf:
            response = "frequency response cut short, "
        elif self.response_error is not None:
            response = f"frequency response {error_text(self.response_error, self.tolerance)}, "
        figures = (
            f"expected error {error_text(self.expected_error, self.tolerance)}, "
            f"worst validation error {error_text(self.nrmse, self.tolerance)}, "
            f"{response}tolerance {percent(self.tolerance)}."
        )
        sentences = [f"{'Passed' if self.passed else 'Failed'}: {figures}"]
        errors = self._worst_of_all_tests()
        poor = {name: error for name, error in errors.items() if error > self.tolerance}
        if poor and len(errors) > 1:
            sentences.append(f"Above the tolerance: {worst_outputs(poor, self.tolerance)}.")
        return " ".join(sentences + shortfalls(self.surrogate))

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *self.advice])

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the report as one self-contained page, ``report.html``.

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

        Examples
        --------
        >>> import tempfile
        >>> import romgen
        >>> import surrogates
        >>> model = romgen.load_model("planar")
        >>> report = romgen.validate(surrogates.load("planar"), model, sweeps=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     print(report.save(folder).name)
        report.html
        """
        from romgen._validation.page import write_page

        path = user_path(folder) / "report.html"
        check_replaceable(path, check_flag(overwrite, "overwrite"))
        return write_page(self, self._comparisons, self._responses, path)
