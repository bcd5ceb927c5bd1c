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

_MAX_STATES = 30  # states whose values are printed
_MAX_ROWS = 10  # rows of any other list, so that the whole stays about a screen long
_MAX_ZERO_VALUED = 3  # candidates at zero, such as a drug's dose, shown whatever their rank
_MAX_TRIED = 30  # candidates tried for a stable range; each try reloads the model
_CANCELLED = 1e-9  # a coefficient that a sum shrinks by this factor is rounding error
_COMBINING_PASSES = 3  # a law made positive in one pass can make others positive in the next


def _table(rows: Sequence[Sequence[str]], total: int = 0) -> Iterator[str]:
    """Aligned lines, and a count of the rows out of `total` that are not shown."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
    if total > len(rows):
        yield f"  ... and {total - len(rows)} more"


def _as_positive_sums(laws: np.ndarray) -> np.ndarray:
    """The laws as sums of positive amounts, where adding other such sums makes them so."""
    for _ in range(_COMBINING_PASSES):
        for law, other in permutations(laws, 2):
            shared = (law < 0) & (other > 0)
            if shared.any() and (other >= 0).all():
                multiple = (-law[shared] / other[shared]).max()
                combined = law + multiple * other
                law[:] = np.where(np.abs(combined) > _CANCELLED * np.abs(law), combined, 0)
    return laws


def _term_text(factor: float, name: str) -> str:
    sign = "-" if factor < 0 else "+"
    size = f"{abs(factor):.6g}"
    return f"{sign} {name}" if size == "1" else f"{sign} {size} {name}"


def _law_text(model: "Model", law: np.ndarray) -> str:
    """Such as "a + 2 b = 4", with the smallest coefficient scaled to 1."""
    states = np.flatnonzero(law)
    factors = law[states] / np.abs(law[states]).min()
    names = model.state_names
    terms = [_term_text(factor, names[k]) for factor, k in zip(factors, states, strict=True)]
    left_side = " ".join(terms[:_MAX_ROWS]).removeprefix("+ ")
    if len(terms) > _MAX_ROWS:
        left_side += f" + {len(terms) - _MAX_ROWS} more terms"
    total = factors @ model.initial_state[states]
    return f"{left_side} = {total:.6g}"


def _fixed_point_lines(model: "Model") -> Iterator[str]:
    equilibrium = equilibrium_of(model)
    names = model.state_names
    yield f"Model {model.name}"
    yield from _table(
        [
            ("states", f"{len(names)}, of which {len(equilibrium.independent)} independent"),
            ("inputs", short_list(model.input_names) or "none chosen"),
            ("outputs", short_list([model.output_names[k] for k in equilibrium.outputs])),
        ]
    )
    yield "\nFixed point (stable)"
    shown = zip(names[:_MAX_STATES], model.fixed_point, strict=False)
    yield from _table([(name, f"{value:.8g}") for name, value in shown], len(names))
    if count := equilibrium.laws.shape[0]:
        yield "\nConservation laws"
        laws = _as_positive_sums(equilibrium.laws[:_MAX_ROWS].toarray())
        yield from _table([(_law_text(model, law),) for law in laws], count)
    if notices := model.notices:
        yield "\nNotices"
        yield from _table([(notice,) for notice in notices[:_MAX_ROWS]], len(notices))


def _spectrum_lines(model: "Model") -> Iterator[str]:
    values = model.eigenvalues
    rows = [("eigenvalue", "time constant", "period", "gap", "")]
    gaps = spectral_gaps(values)
    modes = np.flatnonzero(values.imag >= 0)  # a complex pair takes one row
    for k in modes[:_MAX_ROWS]:
        value = values[k]
        dimension = k + 2 if value.imag else k + 1  # of the manifold that ends with this mode
        gap = gaps.get(dimension, np.inf)
        time_constant = f"{-1 / value.real:.4g}"
        period = f"{2 * np.pi / value.imag:.4g}" if value.imag else ""
        gap_text = f"{gap:.3g}" if gap < np.inf else ""
        note = "defective" if k in spectrum_of(model).defective else ""
        rows.append((eigenvalue_text(value), time_constant, period, gap_text, note))
    whole = len(values) == len(equilibrium_of(model).x)
    yield "\nSpectrum, slowest first" if whole else f"\nSpectrum: the {len(values)} slowest"
    yield from _table(rows, len(modes) + 1)
    if whole:
        yield f"  stiffness {np.abs(values).max() / np.abs(values).min():.3g}"


def _dimension_line(values: np.ndarray) -> str:
    dimension = ranked_dimensions(values)[0]
    gap = spectral_gaps(values)[dimension]
    if gap == np.inf:
        return f"Dimension {dimension}: every mode is kept, as no clear gap lies between them."
    caveat = "" if gap >= CLEAR_GAP else " That gap is narrow, so expect a larger error."
    return f"Dimension {dimension}: the next mode decays {gap:.3g} times faster.{caveat}"


def _candidate_lines(ranking: Ranking) -> Iterator[str]:
    yield "\nCandidate inputs, by steady effect: % change of an output for 1% of the input"
    candidates = ranking.candidates
    zero_valued = [each for each in candidates if not each.nominal][:_MAX_ZERO_VALUED]
    shown = [each for k, each in enumerate(candidates) if k < _MAX_ROWS or each in zero_valued]
    rows = [("name", "value", "effect", "on", "")]
    for candidate in shown:
        remarks = []
        if not candidate.effect:
            remarks.append("no lasting effect")
        elif not candidate.nominal:
            remarks.append("for a unit change")
        if candidate.direct:
            remarks.append("enters an output directly")
        value = f"{candidate.nominal:.6g}"
        effect = f"{candidate.effect:.3g}"
        output = candidate.output if candidate.effect else ""
        rows.append((candidate.name, value, effect, output, ", ".join(remarks)))
    if shown:
        yield from _table(rows, len(candidates) + 1)
    else:
        yield "  none"
    for reason, names in ranking.excluded.items():
        yield f"  Left out, as they {reason}: {short_list(names)}"


def _suggested_ranges(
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
            driven = remake_model(model, [candidate.name], model.output_names, None)
            if found := stable_range(driven, 0):
                return {candidate.name: found}
    return {}


def _option(flag: str, value: str) -> list[str]:
    """The words of an option. A value that starts with a dash is joined to its flag."""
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
    print(*_fixed_point_lines(model), *_spectrum_lines(model), sep="\n")
    ranking = rank_inputs(model)
    print(*_candidate_lines(ranking), sep="\n")
    print("\n" + _dimension_line(model.eigenvalues))
    model_word = f"./{source}" if source.startswith("-") else source
    words = ["romgen", "build", model_word]
    if model.input_range is None or inputs:
        if not (ranges := _suggested_ranges(model, ranking, given)):
            print("\nNo input was found that moves the model and keeps its fixed point stable.")
            print("Choose another with --input, or add a forcing parameter to the equations.")
            return
        for name, (low, high) in ranges.items():
            words += _option("--input", f"{name}={low:.12g}:{high:.12g}")
    for flag, values in (("--output", outputs), ("--set", settings)):
        words += [word for value in values or () for word in _option(flag, value)]
    if ignore_events:
        words.append("--ignore-events")
    print("\nBuild it with\n  " + shlex.join(words))
