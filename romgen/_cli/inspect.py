"""`romgen inspect`: what romgen sees in a model, and a command that builds it."""

import contextlib
import shlex
from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import TYPE_CHECKING

import numpy as np

from romgen._cli.options import (
    IgnoreEvents,
    Inputs,
    ModelArgument,
    Outputs,
    Settings,
    input_ranges,
    open_model,
)
from romgen._equilibrium import CLEAR_GAP, eigenvalue_text, ranked_dimensions, spectral_gaps
from romgen._model import (
    Ranking,
    equilibrium_of,
    rank_inputs,
    remake_model,
    spectrum_of,
    stable_range,
)
from romgen._support import short_list
from surrogates import RomgenError

if TYPE_CHECKING:
    from romgen._model import Model

_MAX_STATES = 30
_MAX_ROWS = 10
_MAX_TRIED = 30


def _table(rows: Sequence[Sequence[str]], total: int = 0) -> Iterator[str]:
    """Aligned lines, and a count of the rows out of `total` that are not shown."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
    if total > len(rows):
        yield f"  ... and {total - len(rows)} more"


def _names(names: Sequence[str]) -> str:
    return short_list(names)


def _readable(laws: np.ndarray) -> np.ndarray:
    """The laws as sums of positive amounts, where adding other such sums makes them so."""
    for _ in range(3):
        for law, other in permutations(laws, 2):
            shared = (law < 0) & (other > 0)
            if shared.any() and (other >= 0).all():
                total = law - (law[shared] / other[shared]).min() * other
                law[:] = np.where(np.abs(total) > 1e-9 * np.abs(law), total, 0)
    return laws


def _law(model: "Model", law: np.ndarray) -> str:
    states = np.flatnonzero(law)
    factors = law[states] / np.abs(law[states]).min()
    terms = [
        ("- " if factor < 0 else "+ ") + f"{abs(factor):.6g} ".removeprefix("1 ") + name
        for factor, name in zip(factors, (model.state_names[k] for k in states), strict=True)
    ]
    more = f" + {len(terms) - _MAX_ROWS} more terms" if len(terms) > _MAX_ROWS else ""
    total = factors @ model.initial_state[states]
    return f"{' '.join(terms[:_MAX_ROWS]).removeprefix('+ ')}{more} = {total:.6g}"


def _fixed_point_lines(model: "Model") -> Iterator[str]:
    equilibrium = equilibrium_of(model)
    names = model.state_names
    yield f"Model {model.name}"
    yield from _table(
        [
            ("states", f"{len(names)}, of which {len(equilibrium.independent)} independent"),
            ("inputs", _names(model.input_names) or "none chosen"),
            ("outputs", _names([model.output_names[k] for k in equilibrium.outputs])),
        ]
    )
    yield "\nFixed point (stable)"
    shown = zip(names[:_MAX_STATES], model.fixed_point, strict=False)
    yield from _table([(name, f"{value:.8g}") for name, value in shown], len(names))
    if count := equilibrium.laws.shape[0]:
        yield "\nConservation laws"
        yield from _table(
            [(_law(model, law),) for law in _readable(equilibrium.laws[:_MAX_ROWS].toarray())],
            count,
        )
    if notices := model.notices:
        yield "\nNotices"
        yield from _table([(notice,) for notice in notices[:_MAX_ROWS]], len(notices))


def _spectrum(model: "Model") -> Iterator[str]:
    values = model.eigenvalues
    rows = [("eigenvalue", "time constant", "period", "gap", "")]
    gaps = spectral_gaps(values)
    modes = np.flatnonzero(values.imag >= 0)
    for k in modes[:_MAX_ROWS]:
        value = values[k]
        gap = gaps.get(k + (2 if value.imag else 1), np.inf)
        period = f"{2 * np.pi / value.imag:.4g}" if value.imag else ""
        row = eigenvalue_text(value), f"{-1 / value.real:.4g}", period
        note = "defective" if k in spectrum_of(model).defective else ""
        rows.append((*row, f"{gap:.3g}" if gap < np.inf else "", note))
    whole = len(values) == len(equilibrium_of(model).x)
    yield "\nSpectrum, slowest first" if whole else f"\nSpectrum: the {len(values)} slowest"
    yield from _table(rows, len(modes) + 1)
    if whole:
        yield f"  stiffness {np.abs(values).max() / np.abs(values).min():.3g}"


def _dimension(values: np.ndarray) -> str:
    dimension = ranked_dimensions(values)[0]
    gap = spectral_gaps(values)[dimension]
    if gap == np.inf:
        return f"Dimension {dimension}: every mode is kept, as no clear gap lies between them."
    caveat = "" if gap >= CLEAR_GAP else " That gap is narrow, so expect a larger error."
    return f"Dimension {dimension}: the next mode decays {gap:.3g} times faster.{caveat}"


def _candidates(ranking: Ranking) -> Iterator[str]:
    yield "\nCandidate inputs, by steady effect: % change of an output for 1% of the input"
    rows = [("name", "value", "effect", "on", "")]
    zero = [c for c in ranking.candidates if not c.nominal][:3]
    shown = [c for k, c in enumerate(ranking.candidates) if k < _MAX_ROWS or c in zero]
    for c in shown:
        remarks = {
            "no lasting effect": not c.effect,
            "for a unit change": c.effect and not c.nominal,
            "enters an output directly": c.direct,
        }
        note = ", ".join(remark for remark, applies in remarks.items() if applies)
        rows.append(
            (c.name, f"{c.nominal:.6g}", f"{c.effect:.3g}", c.output * bool(c.effect), note)
        )
    yield from _table(rows, len(ranking.candidates) + 1) if shown else ["  none"]
    for reason, names in ranking.excluded.items():
        yield f"  Left out, as they {reason}: {_names(names)}"


def _ranges(
    model: "Model", ranking: Ranking, given: dict[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    """A range for each of the model's own inputs, or else for the best candidate that has one."""
    ranges = (model.input_range or {}) | given
    for k, name in enumerate(model.input_names):
        if name not in ranges and (found := stable_range(model, k)):
            ranges[name] = found
    if model.input_names:
        return ranges if len(ranges) == len(model.input_names) else {}
    for candidate in ranking.candidates[:_MAX_TRIED]:
        with contextlib.suppress(RomgenError):
            if found := stable_range(
                remake_model(model, [candidate.name], model.output_names, None), 0
            ):
                return {candidate.name: found}
    return {}


def _option(flag: str, value: str) -> list[str]:
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]


def inspect(
    source: ModelArgument,
    inputs: Inputs = None,
    outputs: Outputs = None,
    settings: Settings = None,
    ignore_events: IgnoreEvents = False,
) -> None:
    """Show the fixed point, spectrum and candidate inputs, and a command that builds the model."""
    given = input_ranges(inputs) or {}
    model = open_model(source, inputs, outputs, settings, ignore_events)
    print(*_fixed_point_lines(model), *_spectrum(model), sep="\n")
    ranking = rank_inputs(model)
    print(*_candidates(ranking), sep="\n")
    print("\n" + _dimension(model.eigenvalues))
    words = ["romgen", "build", "./" + source if source.startswith("-") else source]
    if model.input_range is None or inputs:
        if not (ranges := _ranges(model, ranking, given)):
            print("\nNo input was found that moves the model and keeps its fixed point stable.")
            print("Choose another with --input, or add a forcing parameter to the equations.")
            return
        for name, (low, high) in ranges.items():
            words += _option("--input", f"{name}={low:.12g}:{high:.12g}")
    for flag, values in (("--output", outputs), ("--set", settings)):
        words += [word for value in values or () for word in _option(flag, value)]
    print("\nBuild it with\n  " + shlex.join(words + ["--ignore-events"] * ignore_events))
