"""What a sweep returns."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from romgen._periodic.continuation.arclength import Segment
from romgen._periodic.continuation.bifurcations import ContinuationPoint
from romgen._periodic.continuation.orbits import PeriodicProblem
from romgen._periodic.peaks import cycle_peaks, periodic_crests
from romgen._support import require_known

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MARKERS = {"fold": "o", "period-doubling": "s", "torus": "^", "branch-point": "D"}
_MAX_MULTIPLIERS = 100


@dataclass(frozen=True)
class Bifurcation:
    """Where a Floquet multiplier crosses the unit circle."""

    kind: str  # "fold", "period-doubling", "torus" or "branch-point"
    amplitude: float
    frequency: float
    precision: float  # an estimated bound on the error of the swept one of these two
    multiplier: complex  # the one that crosses
    cycles: int  # forcing cycles in one period of the orbit that bifurcates
    point: int  # the orbit's index in `Branch.data`


@dataclass(frozen=True, repr=False)
class Branch:
    """The periodic orbits of a sweep, and their bifurcations in the order in which they are met."""

    data: "xarray.Dataset"
    bifurcations: list[Bifurcation]
    notices: list[str]  # why a segment ends before the end of the range

    @property
    def complete(self) -> bool:
        """Whether every segment was followed to its end."""
        return not self.notices

    def __repr__(self) -> str:
        swept = self.data.attrs["swept"]
        found = ", ".join(f"{b.kind} at {getattr(b, swept):.6g}" for b in self.bifurcations)
        return (
            f"<Branch of {self.data.attrs['system']!r} in {swept}: {self.data.sizes['point']} "
            f"orbits, {found or 'no bifurcation'}{'' if self.complete else ', incomplete'}>"
        )

    def plot(
        self,
        axes: "Axes | None" = None,
        output: str | None = None,
        *,
        quantity: str = "peak",
        **style: Any,
    ) -> "list[Line2D]":
        """Draw one output, by default the first, against the swept parameter.

        Stable orbits are solid and unstable ones dotted. Folds are circles, period doublings
        squares, torus bifurcations triangles and branch points diamonds; a cross marks an early
        end. `quantity` is "peak" (one for each forcing cycle), "maximum", "minimum" or "mean".
        `style` goes to Matplotlib's lines, and its `label` to the first of them alone.
        """
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        data = self.data
        names = self.data["output"].values.tolist()
        output = names[0] if output is None else output
        require_known([output], names, "output")
        require_known([quantity], ["peak", "maximum", "minimum", "mean"], "quantity")
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.gca()
        x = data[data.attrs["swept"]].values
        segment = data["segment"].values
        y = data[quantity].sel(output=output).values.reshape(len(x), -1)
        stable = data["stable"].values
        cycles = data["cycles"].values
        style = normalize_kwargs(style, Line2D)
        lines = []
        if style.get("label") is not None:
            style["label"] = str(style["label"]).replace("$", r"\$")

        def draw(points: Any, **own: Any) -> None:
            for column in y[points, :: max(y.shape[1] // cycles[points].max(), 1)].T:
                lines.extend(axes.plot(x[points], column, **style | own))
                style.pop("label", None)
                style.setdefault("color", lines[0].get_color())

        def stretch(k: int) -> tuple[int, bool] | None:
            """What the line from point k to the next belongs to. A bifurcation is not stable."""
            return (segment[k], any(stable[k : k + 2])) if segment[k] == segment[k + 1] else None

        runs = [(key, list(run)) for key, run in itertools.groupby(range(len(x) - 1), stretch)]
        for solid in (True, False):
            for key, run in runs:
                if key is not None and key[1] == solid:
                    draw(np.arange(run[0], run[-1] + 2), **({} if solid else {"linestyle": ":"}))
        mark = {"linestyle": "none", "markersize": 5, "markerfacecolor": "white", "zorder": 3}
        for bifurcation in self.bifurcations:
            draw([bifurcation.point], marker=_MARKERS[bifurcation.kind], **mark)
        for index, ending in enumerate(data["ending"].values):
            if ending not in ("range", "joined"):
                draw(np.flatnonzero(segment == index)[-1:], marker="x", **mark)
        axes.set_xlabel(data.attrs["swept"])
        axes.set_ylabel(f"{quantity} of {output}", parse_math=False)
        return lines


def _measured(
    family: PeriodicProblem, station: ContinuationPoint, phases: np.ndarray, most: int
) -> dict[str, Any]:
    """One orbit's row of the data set; `most` is the largest number of cycles of any orbit."""
    system = family.system
    point = station.orbit.point
    amplitude, frequency = family.sine(point.p)
    cycles = point.mesh.cycles
    fine = point.mesh.split(16).edges
    t = np.concatenate([fine, cycles * phases])
    y, orbit = np.split(system.output(point.at(t), amplitude * np.sin(2 * np.pi * t)), [len(fine)])
    simpson = (y[:-1:2] + 4 * y[1::2] + y[2::2]) / 6
    peaks = np.tile(cycle_peaks(fine, y, cycles, periodic=True), (most // cycles, 1))
    return {
        "amplitude": amplitude,
        "frequency": frequency,
        "cycles": cycles,
        "stable": not (station.kind or station.orbit.n_unstable),
        "n_unstable": int(np.sum(station.orbit.growth > (1e-6 if station.kind else 0))),
        "maximum": periodic_crests(fine, y).max(axis=0),
        "minimum": -periodic_crests(fine, -y).max(axis=0),
        "mean": np.diff(fine[::2]) @ simpson / cycles,
        "peak": -np.sort(-peaks, axis=0),
        "orbit": orbit,
        "start": system.own_state(point.x[-1, -1]),
    }


def assemble_branch(family: PeriodicProblem, segments: list[Segment], notices: list[str]) -> Branch:
    """The segments as one data set, with the bifurcations that lie on them."""
    import xarray

    system = family.system
    stations = [station for segment in segments for station in segment.stations]
    most = max(station.orbit.point.mesh.cycles for station in stations)
    count = (128 if len(system.output_names) <= 100 else 32) * most
    phases = np.arange(count + 1) / count
    rows = [_measured(family, station, phases, most) for station in stations]
    dimensions = {
        **dict.fromkeys(["maximum", "minimum", "mean"], ("output",)),
        "peak": ("cycle", "output"),
        "orbit": ("phase", "output"),
        "start": ("state",),
    }
    variables: dict[str, Any] = {
        name: (("point", *dimensions.get(name, ())), np.array([row[name] for row in rows]))
        for name in rows[0]
    }
    width = min(max(len(station.orbit.multipliers) for station in stations), _MAX_MULTIPLIERS)
    multipliers = np.full((len(stations), width), complex(np.nan, np.nan))
    for row, station in zip(multipliers, stations, strict=True):
        row[: len(station.orbit.multipliers)] = station.orbit.multipliers[:width]
    segment = np.repeat(np.arange(len(segments)), [len(each.stations) for each in segments])
    bifurcations = [
        Bifurcation(s.kind, *family.sine(s.orbit.p), s.precision, s.multiplier, row["cycles"], k)
        for k, (s, row) in enumerate(zip(stations, rows, strict=True))
        if s.precision
    ]
    variables |= {
        "multiplier_re": (("point", "multiplier"), multipliers.real),
        "multiplier_im": (("point", "multiplier"), multipliers.imag),
        "segment": ("point", segment),
        "bifurcation": ("point", [s.kind if s.precision else "" for s in stations]),
        "precision": ("point", [s.precision or np.nan for s in stations]),
        "ending": ("segments", [each.ending for each in segments]),
    }
    coordinates = {"output": system.output_names, "state": system.state_names, "phase": phases}
    attributes = {
        "system": system.name,
        "input": system.input,
        "swept": family.swept,
        "complete": int(not notices),
        "notices": "\n".join(notices),
    }
    return Branch(xarray.Dataset(variables, coordinates, attributes), bifurcations, notices)
