"""Why a model has no fixed point to reduce around, and what to do about it."""

import numpy as np

from surrogates import RomgenError

_CHANGE = "Change a parameter (--set NAME=VALUE)"


class UnsettledError(RomgenError):
    """The trajectory reached neither a regular fixed point nor an oscillation."""


def eigenvalue_text(value: complex, digits: int = 6) -> str:
    """A real eigenvalue, or a pair."""
    if value.imag:
        return f"{value.real:.{digits}g} ± {abs(value.imag):.{digits}g}i"
    return f"{value.real:.{digits}g}"


def unbounded(name: str) -> RomgenError:
    return UnsettledError(
        f"No fixed point was found: {name} grows without bound from the initial state. "
        f"{_CHANGE} so that it is removed as fast as it is supplied, or start from another state."
    )


def unstable(value: complex, evidence: str = "") -> RomgenError:
    return RomgenError(
        f"The fixed point is unstable: it has the eigenvalue {eigenvalue_text(value)}{evidence}. "
        f"{_CHANGE} to make it stable, or start from a state near a stable one."
    )


def undamped(value: complex) -> RomgenError:
    return RomgenError(
        f"The fixed point is non-hyperbolic: its eigenvalues ±{abs(value.imag):.6g}i are "
        f"imaginary, so an oscillation of period {2 * np.pi / abs(value.imag):.6g} does not die "
        "away. Add damping to the model."
    )


def degenerate() -> RomgenError:
    return UnsettledError(
        "The fixed point is non-hyperbolic: it has a zero eigenvalue that no conservation law "
        "explains. It is approached more slowly than any exponential, or lies on a line of "
        f"equilibria along which no input drives it. {_CHANGE}, or add a turnover term, so that "
        "every disturbance decays."
    )


def undriven_line() -> RomgenError:
    return RomgenError(
        "The fixed point is non-hyperbolic: it lies on a line of equilibria that no conservation "
        "law explains, and along which no input drives it. Choose an input that does, or add a "
        "turnover term so that every disturbance decays."
    )


def jordan_block(name: str) -> RomgenError:
    return RomgenError(
        f"The fixed point is non-hyperbolic: its zero eigenvalue has a Jordan block. {name} "
        "integrates a quantity that never decays, as the position of a mass without drag does. "
        "Add drag, or a controller that stabilises it."
    )


def drift(name: str, balancing: dict[str, float]) -> RomgenError:
    values = " and ".join(f"{key} = {value!r}" for key, value in balancing.items())
    options = " ".join(f"--set {key}={value!r}" for key, value in balancing.items())
    return RomgenError(
        f"No fixed point was found: under the nominal input, {name} drifts along a line of "
        f"equilibria and never settles. The nominal inputs must balance, as they do with {values} "
        f"({options}). Every digit counts."
    )


def undefined(name: str, where: str) -> RomgenError:
    return UnsettledError(
        f"No fixed point was found: the rate of {name} is NaN or infinite {where}. "
        "Start from a state where the equations stay defined, or correct them."
    )


def not_smooth(name: str) -> RomgenError:
    return UnsettledError(
        f"The model comes to a halt where the rate of {name} has no finite derivative. "
        "Smooth the jump or the root in its equation."
    )


def limit_cycle(period: float) -> RomgenError:
    return RomgenError(
        f"The model settles on a limit cycle with period {period:.5g}, not on a stable fixed "
        f"point. {_CHANGE} so that the oscillation dies away, or start from another state."
    )


def irregular(time: float) -> RomgenError:
    return UnsettledError(
        f"No stable fixed point was found: the motion is still irregular at t = {time:.3g} "
        f"(chaotic, quasi-periodic or drifting). {_CHANGE} so that it dies away, or start nearer "
        "to the fixed point."
    )


def work_limit(name: str, time: float) -> RomgenError:
    return UnsettledError(
        f"No fixed point was found: the solver reached its step limit at t = {time:.3g}, where "
        f"{name} changes fastest. The model may still settle. Smooth any jump in its equations, "
        "or start nearer to the fixed point."
    )
