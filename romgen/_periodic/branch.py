"""What a sweep returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from romgen._periodic.drawing import draw_branch

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


@dataclass(frozen=True)
class Bifurcation:
    """A point of a `Branch` where a Floquet multiplier crosses the unit circle.

    Attributes
    ----------
    kind : str
        ``"fold"``, ``"period-doubling"``, ``"torus"`` or ``"branch-point"``.
    amplitude : float
        The sine's amplitude there.
    frequency : float
        The sine's frequency there, in radians per time unit.
    precision : float
        An estimated bound on the error of whichever of those two is swept.
    multiplier : complex
        The multiplier that crosses.
    cycles : int
        The number of forcing cycles in one period of the orbit that bifurcates.
    point : int
        The orbit's index in `Branch.data`.

    Examples
    --------
    >>> import romgen, surrogates
    >>> branch = romgen.sweep(surrogates.load("goodwin"), (0, 0.025), 0.262, doublings=0)
    >>> first = branch.bifurcations[0]
    >>> first.kind, round(first.multiplier.real, 3), first.cycles
    ('period-doubling', -1.0, 1)
    """

    kind: str
    amplitude: float
    frequency: float
    precision: float
    multiplier: complex
    cycles: int
    point: int


@dataclass(frozen=True, repr=False)
class Branch:
    """The periodic orbits that `sweep` found, and their bifurcations.

    Attributes
    ----------
    data : xarray.Dataset
        One orbit for each index of the dimension `point`, in order along each segment.
        `amplitude`, `frequency`, `segment`, `cycles`, `stable`, `n_unstable`, `bifurcation` and
        `precision` have that dimension alone. `maximum`, `minimum` and `mean` add `output`.
        `peak` adds `cycle` and `output`, and `orbit` adds `phase` and `output`. `multiplier_re`
        and `multiplier_im` hold the Floquet multipliers, largest first. `start` is the state at
        t = 0, and `ending` says why each segment ends.
    bifurcations : list of Bifurcation
        In the order in which they are met.
    notices : list of str
        For each segment that ends before the end of the range, where and why.

    Examples
    --------
    >>> import romgen, surrogates
    >>> branch = romgen.sweep(surrogates.load("planar"), (0, 0.01), 0.1)
    >>> branch.data["maximum"].dims
    ('point', 'output')
    >>> bool(branch.data["stable"].all()), branch.bifurcations
    (True, [])
    """

    data: "xarray.Dataset"
    bifurcations: list[Bifurcation]
    notices: list[str]

    @property
    def complete(self) -> bool:
        """Whether every segment was followed to its end. If not, `notices` says why.

        Examples
        --------
        >>> import romgen, surrogates
        >>> branch = romgen.sweep(surrogates.load("planar"), (0, 0.01), 0.1)
        >>> branch.complete
        True
        """
        return not self.notices

    def __repr__(self) -> str:
        swept = self.data.attrs["swept"]
        facts = [f"{each.kind} at {getattr(each, swept):.6g}" for each in self.bifurcations]
        facts = [f"{self.data.sizes['point']} orbits", *(facts or ["no bifurcation"])]
        if not self.complete:
            facts.append("incomplete")
        return f"<Branch of {self.data.attrs['system']!r} in {swept}: {', '.join(facts)}>"

    def plot(
        self,
        axes: "Axes | None" = None,
        output: str | None = None,
        *,
        quantity: str = "peak",
        **style: Any,
    ) -> "list[Line2D]":
        """Draw one output against the swept parameter.

        Stable orbits are solid and unstable ones dotted. Folds are circles, period doublings
        squares, torus bifurcations triangles and branch points diamonds. A cross marks an early
        end.

        Parameters
        ----------
        axes : matplotlib.axes.Axes, optional
            Where to draw. By default, pyplot's current axes.
        output : str, optional
            The output's name. By default, the first.
        quantity : {"peak", "maximum", "minimum", "mean"}, optional
            What to draw of each orbit. There is one peak for each forcing cycle.
        **style
            Properties of Matplotlib's lines. A `label` goes to the first line alone.

        Returns
        -------
        list of matplotlib.lines.Line2D
            The lines and markers that were drawn.

        Raises
        ------
        RomgenError
            If the output, the quantity or a property is unknown, or `axes` is not an Axes.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> import romgen, surrogates
        >>> branch = romgen.sweep(surrogates.load("planar"), (0, 0.01), 0.1)
        >>> axes = Figure().subplots()
        >>> lines = branch.plot(axes, "x1", quantity="maximum", color="black")
        >>> axes.get_xlabel(), axes.get_ylabel()
        ('amplitude', 'maximum of x1')
        """
        marks = [(each.point, each.kind) for each in self.bifurcations]
        return draw_branch(self.data, marks, axes, output, quantity, style)
