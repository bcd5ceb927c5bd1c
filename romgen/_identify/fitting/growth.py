"""Adding and removing terms, judged by cross-validation with a charge for each weight."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from romgen._fit import Pruning, degrees
from romgen._identify.fitting.descent import Iterate, descended
from romgen._identify.fitting.equations import preference
from romgen._identify.fitting.shooting import Shot
from romgen._numerics import forward_selection, solve_normal

_LEAST_CHARGE = 0.002  # of the error, which a weight must save however many samples there are
_CHOICE_CHARGE = 7  # about the logarithm of the number of candidates
_LEAST_SMOOTH_CHARGE = 0.01  # a term that mends less of a misfit is not worth how it extrapolates
_LEAST_SMOOTH_SHARE = 0.2  # of the residual, since too many terms make any residual look white
_SHORTLIST = 24  # of the candidates for each equation, which are then compared with the others'
_MAX_ENTRIES = 4e6  # of the candidates' sensitivities that are held at once
_CANDIDATE_DAMPING = 1e-5  # of a term's own squares: what is less new than this is not counted on
_BATCH = (2, 12)  # terms that are added at once: half as many as there are, within these limits
_STEPS = 8  # after terms are added
_STEPPED_SAMPLES = 25_000  # a short record gets more steps: this many samples' worth
_REPAIR_STEPS = 4  # after terms are removed
_TRIES = 2  # at removing terms, in a round of growth
_FINAL_TRIES = 8
_PRUNED_AT_ONCE = 5  # one term in this many, since the linearised problem holds only so far
_OVERDRIVE = 1.25  # the inputs are replayed at this size
_FRAGILITY = 1.15  # the factor on the error of equations that then run away


def _charge(iterate: Iterate) -> float:
    """The part of the error that a weight must save, beyond what cross-validation asks of it.

    Against noise, that is the Bayesian information criterion's charge. But a residual that is
    smooth can be fitted away by any terms, if they are picked from hundreds, and cross-validating
    their weights does not show that. So the charge also grows as they use up the outputs' capacity.
    """
    shot = iterate.shot
    count = iterate.n_independent
    against_noise = max(math.log(count) / 2 - 1, 0.5) / count
    smooth_share = max(1 - (shot.noise.mean() / (shot.error + 1e-300)) ** 2, _LEAST_SMOOTH_SHARE)
    capacity = shot.samples.capacity
    room = max(capacity - n_nonlinear(shot), capacity / 4)
    against_misfit = smooth_share * max(_CHOICE_CHARGE / room, _LEAST_SMOOTH_CHARGE)
    return max(_LEAST_CHARGE, against_noise, against_misfit)


@dataclass(frozen=True)
class Judged:
    """A shot, with its errors on samples that were held out."""

    shot: Shot
    held_out: np.ndarray  # each output's NRMSE
    charge: float  # the part of the error that a weight must save
    is_fragile: bool

    @classmethod
    def of(cls, iterate: Iterate) -> "Judged":
        """Cross-validate, and see whether larger inputs make the equations run away."""
        shot = iterate.shot
        samples = shot.samples
        larger = replace(samples, pieces=_OVERDRIVE * samples.pieces)
        is_fragile = replace(shot, samples=larger).states is None
        held_out = np.nan_to_num(iterate.folds[1], nan=np.inf)
        return cls(replace(shot), held_out, _charge(iterate), is_fragile)

    @property
    def order(self) -> int:
        """The number of states."""
        return self.shot.equations.layout.n_states

    @property
    def error(self) -> float:
        """What candidates are compared by."""
        return float(self.held_out.mean()) * (_FRAGILITY if self.is_fragile else 1) + 1e-12

    def gain_over(self, other: "Judged") -> float:
        """How much better this is, as the logarithm of a ratio of errors, after the charges."""
        charge = min(self, other, key=lambda judged: judged.error).charge
        more_weights = _n_free(self.shot) - _n_free(other.shot)
        more_starts = (self.shot.starts.size - other.shot.starts.size) / self.shot.samples.y.size
        return math.log(other.error / self.error) - charge * more_weights - more_starts


def _significant(iterate: Iterate) -> float:
    """The part of the error that a term must save in the fit, to be worth cross-validating."""
    return max(_LEAST_CHARGE, 1 / iterate.n_independent, _charge(iterate) / 2)


def _candidate_columns(
    iterate: Iterate, powers: np.ndarray, offered: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """A row, some of its candidate terms, and their Jacobian."""
    shot = iterate.shot
    at_once = max(_SHORTLIST, int(_MAX_ENTRIES / len(shot.samples) / len(offered)))
    for row, own in enumerate(offered):
        terms = np.flatnonzero(own)
        for part in range(0, len(terms), at_once):
            chosen = np.zeros_like(offered)
            chosen[row, terms[part : part + at_once]] = True
            columns = iterate.beyond_starts(iterate.weighted(shot.by_weights(powers, chosen)))
            yield row, terms[part : part + at_once], columns


def _with_more_terms(iterate: Iterate, count: int) -> Shot | None:
    """The shot with the terms that would lower its error most, or None if none would."""
    shot = iterate.shot
    objective = iterate.objective
    equations = shot.equations
    equations = equations.with_candidates(objective.term_sizes(shot, equations.powers)[0])
    powers = equations.powers
    ridge = objective.noise * objective.term_sizes(shot, powers) ** 2
    favour = preference(powers, shot.points)
    inverse = solve_normal(iterate.normal_matrix, np.eye(len(iterate.normal_matrix)))
    misfit = iterate.beyond_starts(iterate.misfit[:, None])[:, 0]
    misfit -= iterate.jacobian @ (inverse @ (misfit @ iterate.jacobian))
    offered = equations.layout.allowed(powers) & ~equations.active & (favour > 0)
    listed = []
    for row, terms, columns in _candidate_columns(iterate, powers, offered):
        squares = np.einsum("sk,sk->k", columns, columns)
        penalties = ridge[row, terms] + _CANDIDATE_DAMPING * squares
        shared = iterate.jacobian.T @ columns
        new = squares + penalties - np.sum(shared * (inverse @ shared), axis=0)
        gains = favour[terms] * (misfit @ columns) ** 2 / np.maximum(new, penalties + 1e-300)
        best = np.argsort(-gains)[:_SHORTLIST]
        listed.append((np.full(len(best), row), terms[best], columns[:, best].T, penalties[best]))
    rows, terms, columns, penalties = map(np.concatenate, zip(*listed, strict=True))
    shared = columns @ iterate.jacobian
    gram = columns @ columns.T + np.diag(penalties) - shared @ inverse @ shared.T
    least_gain = 2 * _significant(iterate) * (misfit @ misfit)
    chosen = forward_selection(gram, columns @ misfit, favour[terms], terms[:0], count, least_gain)
    if not len(chosen):
        return None
    active = equations.active.copy()
    active[rows[chosen], terms[chosen]] = True
    return replace(shot, equations=equations.keeping(active, equations.weights))


def _pruning(iterate: Iterate) -> Pruning:
    equations = iterate.shot.equations
    block = (np.nonzero(equations.active), iterate.normal_matrix)
    required = equations.layout.required(equations.powers)
    return Pruning(equations, iterate.misfit @ iterate.misfit, [block], required)


def n_nonlinear(shot: Shot) -> int:
    """The number of weights on nonlinear terms."""
    return int(shot.equations.active[:, degrees(shot.equations.powers) > 1].sum())


def _n_free(shot: Shot) -> int:
    """The number of weights, less those that a linear change of coordinates could set."""
    layout = shot.equations.layout
    return n_nonlinear(shot) + layout.n_states * (layout.n_inputs + shot.samples.y.shape[1])


def enlarged(iterate: Iterate) -> Shot | None:
    """One round of more terms, refined. None if no term would help."""
    with np.errstate(all="ignore"):
        larger = _with_more_terms(iterate, int(np.clip(n_nonlinear(iterate.shot) // 2, *_BATCH)))
    steps = min(max(_STEPS, _STEPPED_SAMPLES // len(iterate.shot.samples)), 4 * _STEPS)
    return None if larger is None else descended(larger, steps).normalised()


class Growth:
    """The best equations so far from one start, which improves them on request."""

    def __init__(self, shot: Shot) -> None:
        self._latest = Iterate.at(shot)
        self.best = Judged.of(self._latest)
        self.misses = 0  # rounds in a row that brought nothing better
        self.is_finished = False

    def _offer(self, iterate: Iterate) -> Judged:
        judged = Judged.of(iterate)
        gain = judged.gain_over(self.best)
        if gain > _LEAST_CHARGE:
            self.misses = 0
        if gain > 0:
            self.best = judged
        return judged

    def grow(self) -> None:
        """Add terms, and remove those that have become idle."""
        self.misses += 1
        larger = enlarged(self._latest)
        if larger is None:
            self.is_finished = True
            larger = descended(self._latest.shot, _STEPS)
        self._latest = Iterate.at(larger)
        self._prune(self._offer(self._latest), _TRIES)

    def _prune(self, judged: Judged, tries: int) -> None:
        """Remove the latest equations' idle terms, in batches that shrink after a failure."""
        most = max(_BATCH[0], n_nonlinear(self._latest.shot) // _PRUNED_AT_ONCE)
        for _ in range(tries):
            pruning = _pruning(self._latest)
            count = min(pruning.cheaper_than(_significant(self._latest)), most)
            if not count:
                return
            smaller = replace(self._latest.shot, equations=pruning.without(count))
            if smaller.states is not None:
                iterate = Iterate.at(descended(smaller, _REPAIR_STEPS))
                if (found := self._offer(iterate)).gain_over(judged) > 0:
                    self._latest = iterate
                    judged = found
                    continue
            most = count // 2

    def finish(self) -> Judged:
        """The best equations, with every idle term removed."""
        self._latest = Iterate.at(self.best.shot)
        self._prune(self.best, _FINAL_TRIES)
        return self.best
