"""What the data leave open, and what they show that no surrogate can hold."""

import math
from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import eigenvalue_text
from romgen._identify.fitting.descent import Iterate
from romgen._identify.fitting.equations import pole_slopes
from romgen._identify.fitting.shooting import Shot
from romgen._identify.samples import Samples
from romgen._measurements import trend_share
from romgen._numerics import percent, solve_normal
from surrogates import RomgenError

_UNFIXED = 0.25  # of Re λ: with a larger standard error, the data do not fix the eigenvalue
_FIXED = 0.02  # and with a smaller one they do, however slow it is
_RELEASES = 12  # of the visited states, from which free decays are followed
_RELEASE_TIMES = 6  # slowest time constants, for which they are followed
_UNDAMPED = 0.2  # time constants of a pair in the longest run: it would hardly decay in it
_AS_WELL = 1.5  # times the error
_SETTLING = 3  # time constants
_RETURNED = 0.1  # of the largest state: a decay that ends nearer has returned
_DRIFTING = 0.3  # of the squared residuals, that a trend in time accounts for


def _rings(pole: complex, samples: Samples) -> bool:
    """Whether a mode goes through a cycle in the longest run."""
    return pole.imag * samples.duration > math.tau


@dataclass(frozen=True)
class Poles:
    """The eigenvalues at the fixed point, slowest first, with one of each pair."""

    values: np.ndarray
    errors: np.ndarray  # the standard errors of the real and imaginary parts, as one number

    @classmethod
    def of(cls, shot: Shot, rivals: list[Shot]) -> "Poles":
        """The scatter is the larger of the fit's own estimate and a jackknife over blocks.

        To it is added the disagreement of rivals, which have other terms and fit about as well.
        """
        iterate = Iterate.at(shot)
        poles, slopes = pole_slopes(shot.equations)
        order = np.argsort(-poles.real, kind="stable")
        order = order[poles[order].imag >= 0]
        poles = poles[order]
        parts = np.vstack([slopes[order].real, slopes[order].imag])
        formal = np.sum(parts * solve_normal(iterate.normal_matrix, parts.T).T, axis=1)
        jackknife = np.sum((parts @ iterate.folds[0].T) ** 2, axis=1)
        variances = np.maximum(iterate.objective.noise * formal, jackknife)
        for rival in rivals:
            misses = rival.poles[np.abs(rival.poles - poles[:, None]).argmin(axis=1)] - poles
            variances += np.append(misses.real, misses.imag) ** 2 / len(rivals)
        real, imaginary = np.split(np.sqrt(variances), 2)
        return cls(poles, real + 1j * imaginary * (poles.imag > 0))

    def caveats(self, samples: Samples) -> list[str]:
        """A sentence for each eigenvalue that the data do not fix."""
        caveats = []
        for pole, error in zip(self.values, self.errors, strict=True):
            opening = f"The data do not fix the eigenvalue {eigenvalue_text(pole)}"
            least_rate = max(-pole.real - 2 * error.real, -pole.real / 3)
            may_last = least_rate * samples.duration < _SETTLING
            if may_last and not _rings(pole, samples) and error.real > -_FIXED * pole.real:
                caveats.append(
                    f"{opening}: it may take longer to settle than any run lasts. The record may "
                    "drift, or the system integrate its input, so steady states are not to be "
                    "trusted. Remove any drift, or record for longer."
                )
            elif error.real > -_UNFIXED * pole.real:
                is_fast = abs(pole) * samples.interval > 1
                remedy = "Faster sampling" if is_fast else "More runs, and small ones,"
                caveats.append(
                    f"{opening}: its real part is uncertain by {percent(error.real / -pole.real)}. "
                    f"It serves the fit, but may be no mode of the system. {remedy} would help."
                )
        return caveats


def _fates(shot: Shot, duration: float) -> tuple[int, int]:
    """Of free decays from states that the runs visit: how many keep moving, and do not return."""
    assert shot.states is not None
    sizes = np.linalg.norm(shot.states, axis=1)
    ranks = np.linspace(len(sizes) // 2, len(sizes) - 1, _RELEASES).astype(int)
    ends = [shot.released(start, duration) for start in shot.states[np.argsort(sizes)[ranks]]]
    near = _RETURNED * sizes.max()
    moving = sum(end is not None and np.ptp(end, axis=0).max() > 2 * near for end in ends)
    return int(moving), int(sum(end is None or np.linalg.norm(end[-1]) > near for end in ends))


def settling_caveats(shot: Shot, unstable: Shot | None, samples: Samples) -> list[str]:
    """Refuse a system that oscillates by itself, and say if the surrogate may not come to rest.

    `unstable` are equations with an unstable fixed point, if they beat the others of their size.
    """
    slowest = shot.poles[0]
    moving, astray = _fates(shot, _RELEASE_TIMES / -slowest.real)
    is_undamped = _rings(slowest, samples) and -slowest.real * samples.duration < _UNDAMPED
    has_cycle = unstable is not None and _fates(unstable, samples.duration)[0] > _RELEASES / 2
    cycle_fits = unstable is not None and has_cycle and unstable.error < _AS_WELL * shot.error
    if moving > _RELEASES / 2 or is_undamped or cycle_fits:
        raise RomgenError(
            "The system seems to oscillate by itself: without input, the equations that fit the "
            "runs keep moving. romgen needs a stable fixed point. Record where the system comes to "
            "rest, with any steady disturbance removed or given as an input. If it is only lightly "
            "damped, record for longer than it takes to ring down."
        )
    caveats = []
    if has_cycle:
        caveats.append(
            "The system may oscillate by itself: of the equations with two states, some that do so "
            "fit best. If it does, the surrogate is wrong without input. Record a free decay."
        )
    if astray:
        caveats.append(
            f"Without input, the surrogate does not return to its fixed point from {astray} of "
            f"{_RELEASES} states that the runs visit. If the system does, record free decays too."
        )
    return caveats


def input_caveats(samples: Samples, names: list[str]) -> list[str]:
    """A sentence for each input that differs only from run to run."""
    moves = np.any([np.ptp(samples.w[span], axis=0) > 0 for span in samples.spans], axis=0)
    return [
        f"The input {name!r} never moves within a run. Such runs show where each value leads, but "
        "not how the system answers a change, so expected_error does not hold for one. For step "
        "responses, include some samples from before the step."
        for name, is_moving in zip(names, moves, strict=False)
        if not is_moving
    ]


def drift_caveats(shot: Shot, names: list[str]) -> list[str]:
    """A sentence for each output whose residuals follow the time."""
    runs = shot.samples
    times = [runs.t[span] for span in runs.spans]
    shares = trend_share(times, [shot.residuals[span] for span in runs.spans])
    return [
        f"The record of {name!r} drifts: a trend in time accounts for {percent(share)} of its "
        "squared error, and the inputs do not explain it. Remove the trend, or measure its cause "
        "as an input."
        for name, share in zip(names, shares, strict=True)
        if share > _DRIFTING
    ]
