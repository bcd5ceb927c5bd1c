"""Shooting segments that grow from two periods to whole records.

Over a long run, a small error of frequency puts the simulation out of phase, and the loss then has
many minima. Short segments have one, and lead to the right one of the longer segments.
"""

from dataclasses import replace

import numpy as np

from romgen._identify.fitting.descent import descended
from romgen._identify.fitting.shooting import Shot
from romgen._identify.samples import Samples

_SHORT_PERIODS = 2
_SHORTEST = 32  # samples: with fewer, the initial states could explain too much
_LENGTHENING = 3  # the factor from one length to the next
_WORKING_LENGTHENINGS = 2  # from the short segments to those on which the search compares
_RETRIES = 2  # at the full length, while some segments still run away
# If longer segments multiply the error by more than this, the response depends so sensitively on
# the state that no simulation can follow a run for that long.
_SENSITIVE = 3.0
_SMALL_ERROR = 0.01  # which longer segments may add in any case


def short_length(samples: Samples) -> int:
    """That of the first segments."""
    return max(_SHORTEST, round(_SHORT_PERIODS * samples.period))


def working_length(samples: Samples) -> int:
    """That of the segments on which equations are compared."""
    return short_length(samples) * _LENGTHENING**_WORKING_LENGTHENINGS


def _joined(shot: Shot, segments: Samples) -> Shot:
    """On these longer segments, but where one would run away, on the present ones."""
    longer = shot.on(segments)
    if longer.states is not None:
        return longer
    firsts = [segments.firsts]
    for span, start in zip(segments.spans, longer.starts, strict=True):
        alone = replace(shot, samples=segments.stretch(span), starts=start[None])
        if alone.states is None:
            present = shot.samples.firsts
            firsts.append(present[(present > span.start) & (present < span.stop)])
    return shot.on(replace(segments, firsts=np.sort(np.concatenate(firsts))))


def lengthened(shot: Shot, samples: Samples, length: int, steps: int) -> Shot:
    """Refined on ever longer segments of these samples, up to this length or as far as can be."""
    current = shot.samples.longest
    retries = _RETRIES
    while shot.states is not None and len(shot.starts) > len(samples.cut(length).firsts):
        retries -= current == length
        current = min(_LENGTHENING * current, length)
        longer = descended(_joined(shot, samples.cut(current)), steps)
        if not longer.error <= _SENSITIVE * shot.error + _SMALL_ERROR:
            break
        shot = longer
        if not retries:
            break
    return shot


def on_working_segments(shot: Shot, samples: Samples, steps: int) -> Shot:
    """Refined on the way to the working segments, and on those however poor it is there."""
    length = working_length(samples)
    shot = lengthened(shot, samples, length, steps)
    working = samples.cut(length)
    if shot.states is None or np.array_equal(shot.samples.firsts, working.firsts):
        return replace(shot)
    return descended(shot.on(working), steps)
