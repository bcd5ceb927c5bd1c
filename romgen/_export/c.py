"""C99: a .c and a .h file, with no allocation and no global state."""

import re
from pathlib import Path

import numpy as np

from romgen._export.c_text import c_comment, c_constant, c_identifier, c_strings, from_template
from romgen._export.names import ascii_words
from romgen._export.summary import summary
from surrogates import Surrogate
from surrogates._internal import (
    EDGE_LEVEL,
    RINGING_RADIANS,
    RODAS_COUPLING,
    RODAS_GAMMA,
    RODAS_NODES,
    RODAS_STAGES,
    RODAS_TIME,
    ArgumentError,
    Parts,
    Polynomial,
    compressed_rows,
    distinct_labels,
    parts_of,
    replacing,
    restoring_rate,
    ringing_poles,
)

# The error of a step, relative to the response's range: well below the 1e-6 that the manual gives.
_STEP_ERROR = 3e-8
_ERROR_CONSTANT = 3600  # of the Runge-Kutta formula in model.c; see longest_substep
_STEP_WITH_BENDS = 0.5  # of the step: across a narrow bend the formula loses its order
_INTEGRATED_RADIANS = 1000  # of the input: how long a run an integrator keeps to the error in
_STIFF_RATIO = 30  # of the steps: implicit ones cost three explicit ones, and are shorter
_LEAST_TOLERANCE = 1e-13  # of an implicit step: a smaller error is lost in rounding
_LARGEST_SHORT = 65535  # that every C compiler's unsigned short holds
_RANGE_SLACK = 1e-9  # of an input's range, so that rounding at its ends is not extrapolation
_NOT_IN_AN_INCLUDE = re.compile(r"""["'\\]|\?\?""")  # quotes, backslashes and trigraphs


def _accurate_steps(parts: Parts) -> tuple[np.ndarray, np.ndarray]:
    """The radians for which each pole keeps an error, and the step that each allows.

    A pole gains a relative error of (h|λ|)⁵/3600 in each radian, and keeps it for |λ/Re λ| radians.
    The fastest rate in the region counts as one more pole, which keeps its error for one radian.
    So does the top of the band, unless an integrator adds its errors up.
    """
    rates, radians = ringing_poles(parts)
    rates = np.append(rates, [parts.fastest_rate, parts.band[1]])
    radians = np.append(radians, [1, _INTEGRATED_RADIANS if parts.accumulates else 1])
    return radians, (_ERROR_CONSTANT * _STEP_ERROR / radians) ** (1 / 5) / rates


def longest_substep(parts: Parts) -> float:
    """The step h at which the fifth-order formula keeps to _STEP_ERROR."""
    share = _STEP_WITH_BENDS if len(parts.dynamics.rates.program.bent) else 1
    return float(f"{share * _accurate_steps(parts)[1].min():.3g}")


def _implicit_steps(parts: Parts, name: str) -> str:
    """The C for steps that are too long for explicit substeps; none unless those would be slower.

    The implicit formula must follow only the modes that ring, and the surrogate's slowest.
    """
    radians, steps = _accurate_steps(parts)
    of_slowest = (_ERROR_CONSTANT * _STEP_ERROR) ** (1 / 5) / np.abs(parts.time_scales).min()
    # The last is the band's top, but within a step u is a ramp.
    rings = radians[:-1] > RINGING_RADIANS
    dynamic_step = steps[:-1][rings].min(initial=of_slowest)
    if dynamic_step < _STIFF_RATIO * steps.min():
        return ""
    tables: dict[str, np.ndarray | float] = {
        "GAMMA": RODAS_GAMMA,
        "RODAS_NODES": RODAS_NODES,
        "RODAS_TIME": RODAS_TIME,
        "RODAS_STAGES": RODAS_STAGES,
        "RODAS_COUPLING": RODAS_COUPLING,
        "TOLERANCE": float(f"{max(_STEP_ERROR / radians.max(), _LEAST_TOLERANCE):.3g}"),
        "DYNAMIC_STEP": float(f"{dynamic_step:.3g}"),
    }
    constants = "\n".join(c_constant(*item) for item in tables.items())
    return from_template("implicit.c", name=name, NAME=name.upper(), tables=constants)


def _sum_tables(prefix: str, sums: tuple[np.ndarray, np.ndarray, np.ndarray]) -> list[str]:
    """The constants that model.c's sparse_sum reads."""
    starts, slots, weights = sums
    return [
        c_constant(f"{prefix}_STARTS", starts, "long"),
        c_constant(f"{prefix}_SLOTS", slots, "slot"),
        c_constant(f"{prefix}_WEIGHTS", weights),
    ]


def _polynomial_tables(prefix: str, polynomial: Polynomial) -> list[str]:
    """The constants that model.c's fill_slots and sparse_sum read."""
    program = polynomial.program
    return [
        c_constant(f"{prefix}_CENTRE", polynomial.centre),
        c_constant(f"{prefix}_DEGREES", program.degrees, "int"),
        c_constant(f"{prefix}_BENT", np.append(program.bent, 0), "slot"),
        c_constant(f"{prefix}_BENDS", program.bends.ravel()),
        c_constant(f"{prefix}_FACTORS", program.factors.ravel(), "slot"),
        *_sum_tables(prefix, polynomial.sums),
    ]


def _tables(parts: Parts) -> str:
    """The constants of model.c."""
    slack = _RANGE_SLACK * np.diff(parts.input_range) * [-1, 1]
    constants = [
        c_strings("INPUT_NAMES", parts.input_names),
        c_strings("OUTPUT_NAMES", parts.output_names),
        c_constant("NOMINAL", parts.nominal),
        c_constant("INPUT_SCALE", parts.input_scale),
        c_constant("INPUT_LIMITS", parts.input_range + slack),
        c_constant("EQUILIBRIUM_OUTPUT", parts.rest_output),
        c_constant("EDGE", EDGE_LEVEL),
        c_constant("RESTORING_RATE", restoring_rate(parts)),
        c_constant("IS_BOUNDED", parts.region.bounded.astype(int), "char"),
        *_sum_tables("FACE", compressed_rows(parts.region.normals)),
        *_polynomial_tables("RATE", parts.dynamics.rates),
        *_polynomial_tables("READOUT", parts.dynamics.readout),
    ]
    return "\n".join(constants)


def _positions(prefix: str, names: list[str]) -> str:
    """The members of an enumeration, one for each name."""
    labels = distinct_labels(names, lambda name: ascii_words(name) or "unnamed")
    members = []
    for position, (label, name) in enumerate(zip(labels, names, strict=True)):
        comment = "" if label == name else f" /* {c_comment(name)} */"
        members.append(f"    {prefix}_{label} = {position}{comment}")
    return ",\n".join(members)


def c_sources(surrogate: Surrogate, name: str, header: str) -> tuple[str, str]:
    """The text of the .c file, which includes `header`, and of the .h. `name` is their prefix."""
    parts = parts_of(surrogate)
    upper = name.upper()
    rates = parts.dynamics.rates.program
    readout = parts.dynamics.readout.program
    implicit = _implicit_steps(parts, name)
    most_slots = max(rates.n_slots, readout.n_slots)
    source = from_template(
        "model.c",
        name=name,
        NAME=upper,
        header=header,
        dimension=parts.dimension,
        has_bends=int(len(rates.bent) + len(readout.bent) > 0),
        n_faces=len(parts.region.normals),
        n_rate_slots=rates.n_slots,
        n_readout_slots=readout.n_slots,
        slot_type="unsigned short" if most_slots <= _LARGEST_SHORT else "unsigned long",
        tables=_tables(parts),
        implicit=implicit,
    )
    declarations = from_template(
        "model.h",
        name=name,
        NAME=upper,
        summary="\n".join(f" * {line}" for line in summary(surrogate, c_comment)),
        n_states=surrogate.n_states,
        n_inputs=len(parts.input_names),
        n_outputs=len(parts.output_names),
        is_stiff=int(bool(implicit)),
        max_substep=repr(longest_substep(parts)),
        input_positions=_positions(f"{upper}_U", surrogate.input_names),
        output_positions=_positions(f"{upper}_Y", surrogate.output_names),
    )
    return source, declarations


def write_c(surrogate: Surrogate, path: Path) -> None:
    """Write the .c file, and the .h beside it."""
    header = path.with_suffix(".h")
    if not header.name.isprintable() or _NOT_IN_AN_INCLUDE.search(header.name):
        raise ArgumentError(
            f"C cannot #include a file named {header.name!r}. Use a name such as "
            f"{c_identifier(path.stem)}.c."
        )
    source, declarations = c_sources(surrogate, c_identifier(path.stem), header.name)
    with replacing(path) as source_file, replacing(header) as header_file:
        source_file.write_text(source, encoding="utf-8", newline="\n")
        header_file.write_text(declarations, encoding="utf-8", newline="\n")
