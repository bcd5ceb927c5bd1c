"""The report on measured runs, as one self-contained HTML page."""

from pathlib import Path

import numpy as np

from romgen._validation.description import error_text
from romgen._validation.markup import image, opening, table, tag, write_html
from romgen._validation.measured import figures
from romgen._validation.measured.description import measured_facts
from romgen._validation.measured.report import MeasuredReport, Replay

# Of each, the worst ones.
_LISTED_OUTPUTS = 24
_DRAWN_OUTPUTS = 3
_DRAWN_RUNS = 8
_ON_ERRORS = (
    "Each error is an NRMSE: an output's root-mean-square error, over its standard "
    "deviation. The first samples of each run set the surrogate's state. The rest are "
    "compared with a free simulation, which sees only the input. Runs that the surrogate "
    "was fitted to flatter it: the expected error is the figure to go by."
)


def _known(error: float) -> str:
    return "not measured" if np.isnan(error) else error_text(error)


def _outputs(report: MeasuredReport, worst_first: list[int]) -> list[str]:
    surrogate = report.surrogate
    columns = {
        "Expected error": surrogate.output_errors,
        "Error here": report.output_errors,
        "Noise here": report.noise,
    }
    rms = report.rms_errors
    names = [surrogate.output_names[k] for k in worst_first[:_LISTED_OUTPUTS]]
    rows = [
        [
            name,
            *(_known(errors.get(name, np.nan)) for errors in columns.values()),
            f"{rms[name]:.3g}",
        ]
        for name in names
    ]
    return [
        tag("h2", "Outputs"),
        tag("p", "Each output over all the runs, with the worst first."),
        table(["Output", *columns, "RMS error here"], rows),
    ]


def _runs(report: MeasuredReport, replays: list[Replay], outputs: list[int]) -> list[str]:
    errors = [found["surrogate"] for found in report.errors.values()]
    rows = [
        [str(k), f"{len(replay.t):,}", f"{replay.lead:,}", error_text(errors[k])]
        for k, replay in enumerate(replays)
    ]
    finished = [k for k, replay in enumerate(replays) if replay.simulated is not None]
    drawn = sorted(sorted(finished, key=lambda k: -errors[k])[:_DRAWN_RUNS])
    titles = {k: f"Run {k}: error {error_text(errors[k])}" for k in drawn}
    return [
        tag("h2", "Fit and residuals"),
        table(["Run", "Samples", "That set the state", "Worst output's error"], rows),
        tag(
            "p",
            "The dashed surrogate should lie on the measurement, and the residual should look like "
            "noise. The shaded samples set the state.",
        ),
        *(
            image(figures.fit(replays[k], report.surrogate, outputs, titles[k]), titles[k])
            for k in drawn
        ),
    ]


def _spectra(report: MeasuredReport, replays: list[Replay], outputs: list[int]) -> list[str]:
    finished = [replay for replay in replays if replay.simulated is not None]
    if not finished:
        return []
    return [
        tag("h2", "Spectra"),
        tag(
            "p",
            "Power spectral densities over all the runs, with the surrogate's band shaded. A flat "
            "residual is white noise. A peak in it is a mode or a disturbance that the surrogate "
            "lacks.",
        ),
        image(figures.spectra(finished, report.surrogate, outputs), "Power spectral densities"),
    ]


def write_page(report: MeasuredReport, replays: list[Replay], path: Path) -> Path:
    """Write the page: the verdict, then the evidence."""
    errors = np.array(list(report.output_errors.values()))
    worst_first = np.argsort(-errors, kind="stable").tolist()
    drawn = worst_first[:_DRAWN_OUTPUTS]
    body = [
        *opening(report, _ON_ERRORS, measured_facts(report.surrogate)),
        *_outputs(report, worst_first),
        *_runs(report, replays, drawn),
        *_spectra(report, replays, drawn),
    ]
    return write_html(path, f"Surrogate of {report.surrogate.name}, against measured runs", body)
