"""`romgen inspect`: what romgen sees in a model, and a command that builds it."""

import contextlib
import shlex
from collections.abc import Iterator
from itertools import compress, permutations
from typing import TYPE_CHECKING

import numpy as np

from romgen._cli.build import Band
from romgen._cli.inspect_modes import forecast, manifold_lines, spectrum_lines
from romgen._cli.options import (
    IgnoreEvents,
    Inputs,
    Limits,
    ModelArgument,
    Outputs,
    Settings,
    input_ranges,
    limit_ranges,
    open_model,
    parse_range,
)
from romgen._cli.tables import MAX_ROWS, table
from romgen._model import (
    Ranking,
    centred_on,
    equilibrium_of,
    rank_inputs,
    remake_model,
    stable_range,
)
from romgen._runs import MissingLimitsError, Range, requested_band, requested_ranges
from romgen._support import short_list
from surrogates import RomgenError

if TYPE_CHECKING:
    from romgen._model import Model

_MAX_STATES = 30  # states whose values are printed
_MAX_ZERO_VALUED = 3  # candidates at zero, such as a drug's dose, shown whatever their rank
_MAX_TRIED = 30  # candidates tried for a stable range; each try reloads the model
_CANCELLED = 1e-9  # a coefficient that a sum shrinks by this factor is rounding error
_COMBINING_PASSES = 3  # a law made positive in one pass can make others positive in the next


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
    left_side = " ".join(terms[:MAX_ROWS]).removeprefix("+ ")
    if len(terms) > MAX_ROWS:
        left_side += f" + {len(terms) - MAX_ROWS} more terms"
    total = factors @ model.initial_state[states]
    return f"{left_side} = {total:.6g}"


def _fixed_point_lines(model: "Model") -> Iterator[str]:
    equilibrium = equilibrium_of(model)
    names = model.state_names
    yield f"Model {model.name}"
    yield from table(
        [
            ("states", f"{len(names)}, of which {len(equilibrium.independent)} independent"),
            ("inputs", short_list(model.input_names) or "none chosen"),
            ("outputs", short_list(model.output_names)),
        ]
    )
    kind = "stable" if equilibrium.null_space is None else "on a stable line of equilibria"
    yield f"\nFixed point ({kind})"
    shown = zip(names[:_MAX_STATES], model.fixed_point, strict=False)
    yield from table([(name, f"{value:.8g}") for name, value in shown], len(names))
    if count := equilibrium.laws.shape[0]:
        yield "\nConservation laws"
        laws = _as_positive_sums(equilibrium.laws[:MAX_ROWS].toarray())
        yield from table([(_law_text(model, law),) for law in laws], count)
    if equilibrium.accumulating.any():
        yield "\nStates that only accumulate"
        kinds = {
            "keep changing at the fixed point": equilibrium.growing,
            "stop at a level that history decides": equilibrium.accumulating & ~equilibrium.growing,
        }
        yield from table(
            [(short_list(compress(names, mask)), how) for how, mask in kinds.items() if mask.any()]
        )
    if notices := model.notices:
        yield "\nNotices"
        yield from table([(notice,) for notice in notices[:MAX_ROWS]], len(notices))


def _candidate_lines(ranking: Ranking) -> Iterator[str]:
    yield "\nCandidate inputs, by steady effect: % change of an output for 1% of the input"
    candidates = ranking.candidates
    zero_valued = [each for each in candidates if not each.nominal][:_MAX_ZERO_VALUED]
    shown = [each for k, each in enumerate(candidates) if k < MAX_ROWS or each in zero_valued]
    rows = [("name", "value", "effect", "on", "")]
    for candidate in shown:
        remarks = []
        if candidate.effect and not candidate.nominal:
            remarks.append("for a unit change")
        if candidate.drifting:
            remarks.append(f"makes {candidate.drifting} drift")
        elif not candidate.effect:
            remarks.append("no lasting effect")
        if candidate.direct:
            remarks.append("enters an output directly")
        value = f"{candidate.nominal:.6g}"
        effect = f"{candidate.effect:.3g}" if candidate.effect or not candidate.drifting else ""
        output = candidate.output if candidate.effect else ""
        rows.append((candidate.name, value, effect, output, ", ".join(remarks)))
    if shown:
        yield from table(rows, len(candidates) + 1)
    else:
        yield "  none"
    for reason, names in ranking.excluded.items():
        yield f"  Left out, as they {reason}: {short_list(names)}"


def _suggestion(
    model: "Model", ranking: Ranking, given: dict[str, Range]
) -> tuple["Model", dict[str, Range]]:
    """The model to build, with its own inputs or else the best candidate, and their ranges.

    There are no ranges if one is lacking.
    """
    ranges = (model.input_range or {}) | given
    for k, name in enumerate(model.input_names):
        if name not in ranges and (found := stable_range(model, k)):
            ranges[name] = found
    if model.input_names:
        return model, ranges if len(ranges) == len(model.input_names) else {}
    for candidate in ranking.candidates[:_MAX_TRIED]:
        with contextlib.suppress(RomgenError):
            driven = remake_model(model, [candidate.name], model.output_names, None)
            if found := stable_range(driven, 0):
                return driven, {candidate.name: found}
    return model, {}


def _option(flag: str, value: str) -> list[str]:
    """The words of an option. A value that starts with a dash is joined to its flag."""
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]


def _build_command(source: str, options: dict[str, list[str] | None], ignore_events: bool) -> str:
    words = ["romgen", "build", f"./{source}" if source.startswith("-") else source]
    for flag, values in options.items():
        words += [word for value in values or () for word in _option(flag, value)]
    if ignore_events:
        words.append("--ignore-events")
    return shlex.join(words)


def inspect(
    source: ModelArgument,
    inputs: Inputs = None,
    outputs: Outputs = None,
    settings: Settings = None,
    band: Band = None,
    limits: Limits = None,
    ignore_events: IgnoreEvents = False,
) -> None:
    """Show the fixed point, the modes and candidate inputs, and a command that builds the model."""
    given = input_ranges(inputs) or {}
    bounds = limit_ranges(limits)
    model = open_model(source, inputs, outputs, settings, ignore_events)
    frequencies = requested_band(model, None if band is None else parse_range(band, "--band"))
    if given and len(given) == len(model.input_names):
        model = centred_on(model, requested_ranges(model, given))
    print(*_fixed_point_lines(model), sep="\n")
    ranking = rank_inputs(model)
    driven, ranges = _suggestion(model, ranking, given)
    if not ranges:
        print(*spectrum_lines(model, None), *_candidate_lines(ranking), sep="\n")
        print("\nNo input was found that moves the model and keeps its fixed point stable.")
        print("Choose another with --input, or add a forcing parameter to the equations.")
        return
    try:
        plan = forecast(driven, ranges, frequencies, bounds)
        verdict = list(manifold_lines(plan))
    except MissingLimitsError as error:
        plan = None
        verdict = [f"\n{error}", "Fill in LOW and HIGH below. The modes' shares depend on them."]
        limits = [*(limits or ()), *(f"{name}=LOW:HIGH" for name in error.names)]
    print(*spectrum_lines(driven, plan), *_candidate_lines(ranking), *verdict, sep="\n")

    has_own_ranges = model.input_range is not None and not inputs
    range_texts = [f"{name}={low:.12g}:{high:.12g}" for name, (low, high) in ranges.items()]
    options = {
        "--input": None if has_own_ranges else range_texts,
        "--output": outputs,
        "--set": settings,
        "--band": None if band is None else [band],
        "--limit": limits,
    }
    print("\nBuild it with\n  " + _build_command(source, options, ignore_events))
