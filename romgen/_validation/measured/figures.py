"""The figures of a measured run: the fit, the residuals and the spectra."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from romgen._measurements import power_spectrum
from romgen._validation.figures import STYLES, draw_inputs, drawable, legend_beside, new_figure
from romgen._validation.measured.report import Replay
from surrogates import Surrogate

_MEASURED = "#111111"
_SIMULATED = STYLES["surrogate"]["color"]
_RESIDUAL = "#0072b2"
_SHADE = "#e4e4e4"
_MAX_CYCLES = 40  # of the output: more would be a blur, so a stretch of this many is drawn
_BINS = 120  # of a spectrum, evenly spaced in the logarithm of the frequency
_MIN_BIN = 4  # frequencies in a bin, which evens out their scatter


def _shown_samples(replay: Replay, output: int) -> slice:
    """All of a run, or the cycles around its largest error."""
    assert replay.simulated is not None
    smooth = replay.simulated[:, output]
    cycles = np.count_nonzero(np.diff(smooth > smooth.mean())) / 2
    if cycles <= 2 * _MAX_CYCLES:
        return slice(None)
    length = int(len(smooth) * _MAX_CYCLES / cycles)
    worst = replay.lead + int(np.argmax(np.abs(replay.residuals[:, output])))
    start = int(np.clip(worst - length // 2, 0, len(smooth) - length))
    return slice(start, start + length)


def fit(replay: Replay, surrogate: Surrogate, outputs: list[int], title: str) -> Figure:
    """The input, and these outputs with their residuals. The unscored start is shaded."""
    assert replay.simulated is not None
    figure = new_figure(1.3 + 2.1 * len(outputs))
    ratios = [0.6] + [1.2, 0.6] * len(outputs)
    top, *rows = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
    part = _shown_samples(replay, outputs[0])
    t = replay.t[part]
    draw_inputs(top, t, replay.u[part], surrogate)
    is_whole = len(t) == len(replay.t)
    top.set_title(title if is_whole else f"{title}, around its largest error", loc="left")
    for output, axes, below in zip(outputs, rows[::2], rows[1::2], strict=True):
        measured = replay.measured[part, output]
        simulated = replay.simulated[part, output]
        axes.plot(t, measured, color=_MEASURED, linewidth=1.6)
        axes.plot(t, simulated, color=_SIMULATED, linewidth=1.1, linestyle="dashed")
        axes.set_ylabel(drawable(surrogate.output_names[output]), parse_math=False)
        below.plot(t, measured - simulated, color=_RESIDUAL, linewidth=0.8)
        below.set_ylabel("residual")
        below.grid(axis="y", alpha=0.3)
        if t[0] < replay.t[replay.lead]:
            axes.axvspan(t[0], min(replay.t[replay.lead], t[-1]), color=_SHADE, zorder=0)
    legend_beside(rows[0], list(rows[0].lines), ["measured", "surrogate"])
    rows[-1].set_xlabel("time")
    return figure


def _draw_density(
    axes: Axes, times: list[np.ndarray], signals: list[np.ndarray], color: str
) -> None:
    """A signal's variance for each unit of frequency, averaged over the runs."""
    spectra = [power_spectrum(t, y[:, None]) for t, y in zip(times, signals, strict=True)]
    frequencies = np.concatenate([frequency for frequency, _ in spectra])
    density = np.concatenate([power[:, 0] / frequency[0] for frequency, power in spectra])
    order = np.argsort(frequencies)
    starts = _MIN_BIN * (
        np.unique(np.geomspace(1, len(order) / _MIN_BIN + 1, _BINS).astype(int)) - 1
    )
    starts = starts[starts < len(order)]
    counts = np.diff(starts, append=len(order))
    means = [np.add.reduceat(values[order], starts) / counts for values in (frequencies, density)]
    axes.loglog(means[0], np.maximum(means[1], 1e-300), color=color, linewidth=1.3)


def spectra(replays: list[Replay], surrogate: Surrogate, outputs: list[int]) -> Figure:
    """The power spectral densities of these outputs and their residuals. The band is shaded."""
    figure = new_figure(0.7 + 2.4 * len(outputs))
    rows = figure.subplots(len(outputs), sharex=True, squeeze=False)[:, 0]
    times = [replay.t[replay.lead :] for replay in replays]
    for output, axes in zip(outputs, rows, strict=True):
        measured = [replay.measured[replay.lead :, output] for replay in replays]
        residuals = [replay.residuals[:, output] for replay in replays]
        simulated = [y - residual for y, residual in zip(measured, residuals, strict=True)]
        for signals, color in (
            (measured, _MEASURED),
            (simulated, _SIMULATED),
            (residuals, _RESIDUAL),
        ):
            _draw_density(axes, times, signals, color)
        limits = axes.get_xlim()
        axes.axvspan(max(surrogate.band[0], limits[0]), surrogate.band[1], color=_SHADE, zorder=0)
        axes.set_xlim(limits)
        axes.set_ylabel(f"PSD of {drawable(surrogate.output_names[output])}", parse_math=False)
        axes.grid(alpha=0.3)
    legend_beside(rows[0], list(rows[0].lines), ["measured", "surrogate", "residual"])
    rows[-1].set_xlabel("frequency, radians per time unit")
    return figure
