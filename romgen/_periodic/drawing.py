"""A branch as a bifurcation diagram, in Matplotlib."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from romgen._support import require_known
from surrogates._internal import ArgumentError

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_QUANTITIES = ("peak", "maximum", "minimum", "mean")
_MARKERS = {"fold": "o", "period-doubling": "s", "torus": "^", "branch-point": "D"}
_MARKER_STYLE = {"linestyle": "none", "markersize": 5, "markerfacecolor": "white", "zorder": 3}


def _stretches(data: "xarray.Dataset", stable: bool) -> list[np.ndarray]:
    """The indices of each run of stable orbits, or of unstable ones, with its end points."""
    segment = data["segment"].values
    is_stable = data["stable"].values
    in_one_segment = segment[:-1] == segment[1:]
    # A bifurcation is not stable itself, so a link is stable if either of its ends is.
    link_is_stable = is_stable[:-1] | is_stable[1:]
    wanted = in_one_segment & (link_is_stable == stable)
    stretches = []
    for is_wanted, run in itertools.groupby(range(len(wanted)), wanted.__getitem__):
        if is_wanted:
            links = list(run)
            stretches.append(np.arange(links[0], links[-1] + 2))
    return stretches


def _line_style(style: dict[str, Any]) -> dict[str, Any]:
    """The user's properties under their full names, with the label as plain text."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    try:
        style = normalize_kwargs(style, Line2D)
        properties = {name: style[name] for name in style.keys() - {"scalex", "scaley"}}
        Line2D([], [], **properties)
    except (AttributeError, TypeError, ValueError) as error:
        raise ArgumentError(f"Matplotlib cannot draw lines in this style: {error}") from error
    if style.get("label") is not None:
        style["label"] = str(style["label"]).replace("$", r"\$")
    return style


def draw_branch(
    data: "xarray.Dataset",
    bifurcations: list[tuple[int, str]],
    axes: "Axes | None",
    output: str | None,
    quantity: str,
    style: dict[str, Any],
) -> "list[Line2D]":
    """`Branch.plot`. `bifurcations` holds the index and the kind of each."""
    from matplotlib.axes import Axes

    names = data["output"].values.tolist()
    output = names[0] if output is None else output
    for value, known, what in ((output, names, "output"), (quantity, _QUANTITIES, "quantity")):
        if not isinstance(value, str):
            raise ArgumentError(f"{what} is {value!r}. Give one name, such as {known[0]!r}.")
        require_known([value], known, what)
    style = _line_style(style)
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.gca()
    elif not isinstance(axes, Axes):
        raise ArgumentError(
            f"axes is a {type(axes).__name__}. Give one Matplotlib Axes, or leave it out and "
            "name the output with output=."
        )

    swept = data.attrs["swept"]
    x = data[swept].values
    y = data[quantity].sel(output=output).values.reshape(len(x), -1)
    cycles = data["cycles"].values
    lines = []

    def draw(points: Any, **own_style: Any) -> None:
        # An orbit of fewer cycles than the longest has each of its peaks repeated.
        repeats = max(y.shape[1] // cycles[points].max(), 1)
        for curve in y[points, ::repeats].T:
            lines.extend(axes.plot(x[points], curve, **style | own_style))
            style.pop("label", None)
            style.setdefault("color", lines[0].get_color())

    for stretch in _stretches(data, stable=True):
        draw(stretch)
    for stretch in _stretches(data, stable=False):
        draw(stretch, linestyle=":")
    for point, kind in bifurcations:
        draw([point], marker=_MARKERS[kind], **_MARKER_STYLE)
    for segment, ending in enumerate(data["ending"].values):
        if ending not in ("range", "joined"):
            last_point = np.flatnonzero(data["segment"].values == segment)[-1:]
            draw(last_point, marker="x", **_MARKER_STYLE)
    axes.set_xlabel(swept)
    axes.set_ylabel(f"{quantity} of {output}", parse_math=False)
    return lines
