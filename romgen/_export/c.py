"""C99: a .c and a .h file, with no allocation and no global state."""

import re
from pathlib import Path

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from romgen._export.c_text import c_comment, c_constant, c_identifier, c_strings, from_template
from romgen._export.names import ascii_words
from romgen._export.summary import summary
from surrogates import Surrogate
from surrogates._internal import (
    EDGE_LEVEL,
    ArgumentError,
    ChebyshevExpansion,
    Parts,
    distinct_labels,
    graded_powers,
    parts_of,
    replacing,
    restoring_rate,
)

# The error of a step, relative to the response's range: well below the 1e-6 that the manual gives.
_STEP_ERROR = 3e-8
_ERROR_CONSTANT = 3600  # of the Runge-Kutta formula in model.c; see longest_substep
_UNROLLED = 4  # model.c's dot product takes this many terms at a time
_RANGE_SLACK = 1e-9  # of an input's range, so that rounding at its ends is not extrapolation
_NOT_IN_AN_INCLUDE = re.compile(r"""["'\\]|\?\?""")  # quotes, backslashes and trigraphs


def longest_substep(parts: Parts) -> float:
    """The step h at which the fifth-order formula keeps to _STEP_ERROR.

    A mode gains a relative error of (h|λ|)⁵/3600 in each radian, and keeps it for |λ/Re λ| radians.
    The lags and the input count as one more mode, which keeps its error for one radian.
    """
    moduli = np.hypot(parts.decay_rates, parts.frequencies)
    rates = np.append(moduli, max(parts.fastest_rate, parts.band[1]))
    radians_kept = np.append(moduli / np.abs(parts.decay_rates), 1)
    steps = (_ERROR_CONSTANT * _STEP_ERROR / radians_kept) ** (1 / 5) / rates
    return float(f"{steps.min():.3g}")


def _padded(expansion: ChebyshevExpansion) -> np.ndarray:
    """The coefficients, with zero columns up to a multiple of _UNROLLED."""
    extra_columns = -expansion.coefficients.shape[1] % _UNROLLED
    return np.pad(expansion.coefficients, ((0, 0), (0, extra_columns)))


def _term_statements(expansion: ChebyshevExpansion) -> str:
    """The body of a function that writes every m_k(v) φ_j(q) to `terms`."""
    count = expansion.sizes.max()
    degree = expansion.degrees.max()
    lines = [f"double phi[{count}];", f"fill_basis(q, {degree}, {count}, phi);"]
    start = 0
    for powers, size in zip(expansion.monomials, expansion.sizes, strict=True):
        factors = [f"v[{k}]" for k, power in enumerate(powers) for _ in range(power)]
        monomial = " * ".join(factors) or "1"
        lines.append(f"scale_block({monomial}, phi, {size}, terms + {start});")
        start += size
    lines += [f"terms[{j}] = 0;" for j in range(start, _padded(expansion).shape[1])]
    if not expansion.monomials.any():
        lines.append("(void)v;")  # or the compiler warns of an unused parameter
    return "\n".join(f"    {line}" for line in lines)


def _tables(parts: Parts, degree: int) -> str:
    """The constants of model.c."""
    dynamics = parts.dynamics
    centre = dynamics.flow.centre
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
        c_constant("NORMALS", parts.region.normals),
        c_constant("CENTRE", centre),
        c_constant("T_AT_ORIGIN", chebvander(-centre, degree)),
        c_constant("POWERS", graded_powers(parts.dimension, degree), "unsigned short"),
        c_constant("LAGS", dynamics.lag_rates),
        c_constant("FLOW", _padded(dynamics.flow)),
        c_constant("READOUT", _padded(dynamics.readout)),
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
    flow = parts.dynamics.flow
    readout = parts.dynamics.readout
    if not np.array_equal(flow.centre, readout.centre):
        raise ArgumentError("The surrogate's flow and readout differ in centre. Fit it again.")
    degree = int(max(flow.degrees.max(), readout.degrees.max()))
    source = from_template(
        "model.c",
        name=name,
        NAME=upper,
        header=header,
        dimension=parts.dimension,
        n_faces=len(parts.region.normals),
        degree=degree,
        n_flow_terms=_padded(flow).shape[1],
        n_readout_terms=_padded(readout).shape[1],
        tables=_tables(parts, degree),
        product=" * ".join(f"s[{axis}][POWERS[j][{axis}]]" for axis in range(parts.dimension)),
        flow_terms=_term_statements(flow),
        readout_terms=_term_statements(readout),
    )
    declarations = from_template(
        "model.h",
        name=name,
        NAME=upper,
        summary="\n".join(f" * {line}" for line in summary(surrogate, c_comment)),
        n_states=surrogate.n_states,
        n_inputs=len(parts.input_names),
        n_outputs=len(parts.output_names),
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
