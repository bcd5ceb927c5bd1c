"""Measured runs as they are fitted: scaled, end to end in flat arrays, and cut into stretches."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from romgen._measurements import power_spectrum

_RESOLVED_SHARE = 0.999  # of an output's variance above its noise, which counts as its content
_MAX_PHASE = 0.7  # radians between two samples, at the top of that content
_EXCERPTS = 6  # into which the samples that are kept of a long record are divided


@dataclass(frozen=True)
class Samples:
    """Unbroken stretches, each with an unknown initial state. Samples are rows."""

    t: np.ndarray
    pieces: np.ndarray  # (sample, 2, input): the scaled input's start and rise, up to the sample
    w: np.ndarray  # (sample, input): the scaled input at the sample, just before any jump
    y: np.ndarray  # (sample, output): the scaled outputs
    numbers: np.ndarray  # of the samples, among all that were measured
    firsts: np.ndarray  # (stretch,): the row at which each begins
    whole: "Samples | None" = None  # what they were cut from

    def __len__(self) -> int:
        return len(self.t)

    @classmethod
    def unbroken(
        cls, t: np.ndarray, pieces: np.ndarray, w: np.ndarray, y: np.ndarray, numbers: np.ndarray
    ) -> "Samples":
        """One stretch."""
        return cls(t, pieces, w, y, numbers, np.array([0]))

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        """The stretches of all these."""
        offsets = np.cumsum([0, *map(len, parts)])
        return cls(
            np.concatenate([part.t for part in parts]),
            np.concatenate([part.pieces for part in parts]),
            np.concatenate([part.w for part in parts]),
            np.concatenate([part.y for part in parts]),
            np.concatenate([part.numbers for part in parts]),
            np.concatenate([part.firsts + k for part, k in zip(parts, offsets, strict=False)]),
        )

    def stretch(self, span: slice) -> "Samples":
        """Some consecutive rows of one stretch."""
        arrays = (self.t, self.pieces, self.w, self.y, self.numbers)
        return Samples.unbroken(*(array[span] for array in arrays))

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each stretch."""
        return [slice(*ends) for ends in itertools.pairwise([*self.firsts.tolist(), len(self)])]

    @cached_property
    def stretch_of(self) -> np.ndarray:
        """The stretch that each row is in."""
        return np.repeat(np.arange(len(self.firsts)), np.diff(self.firsts, append=len(self)))

    @cached_property
    def widths(self) -> np.ndarray:
        """The time from each row's predecessor, or zero where a stretch begins."""
        widths = np.diff(self.t, prepend=self.t[0])
        widths[self.firsts] = 0
        return widths

    @cached_property
    def interval(self) -> float:
        """The typical time between two samples."""
        return float(np.median(self.widths[self.widths > 0]))

    @cached_property
    def longest(self) -> int:
        """The number of rows in the longest stretch."""
        return max(span.stop - span.start for span in self.spans)

    @cached_property
    def duration(self) -> float:
        """That of the longest stretch."""
        return float(max(np.ptp(self.t[span]) for span in self.spans))

    def cut(self, length: int) -> "Samples":
        """The same samples, in stretches of about this many rows."""
        firsts = []
        for span in self.spans:
            count = max(1, round((span.stop - span.start) / length))
            firsts.append(np.linspace(span.start, span.stop, count, endpoint=False).astype(int))
        return replace(self, firsts=np.concatenate(firsts), whole=self.whole or self)

    def frequencies_below(self, share: float) -> np.ndarray:
        """For each output, the frequency below which this part of its variance lies, less noise."""
        spectra = [power_spectrum(self.t[span], self.y[span]) for span in self.spans]
        excess = [
            (power - power[3 * len(power) // 4 :].mean(axis=0)) * len(power) for _, power in spectra
        ]
        frequencies = np.concatenate([frequency for frequency, _ in spectra])
        order = np.argsort(frequencies)
        cumulative = np.cumsum(np.concatenate(excess)[order], axis=0)
        return frequencies[order][np.argmax(cumulative >= share * cumulative[-1], axis=0)]

    @cached_property
    def period(self) -> float:
        """The outputs' typical period, in samples."""
        if self.whole is not None:
            return self.whole.period
        return math.tau / float(np.median(self.frequencies_below(0.5))) / self.interval

    @cached_property
    def capacity(self) -> float:
        """How many numbers describe the outputs, by the sampling theorem."""
        if self.whole is not None:
            return self.whole.capacity
        return float(self.frequencies_below(_RESOLVED_SHARE).sum() * self.widths.sum() / math.pi)

    def _thinned(self, stride: int) -> "Samples":
        """Every so many rows of one stretch. Between them the input is its best straight line."""
        kept = np.arange(0, len(self), stride)
        steps = slice(1, kept[-1] + 1)
        widths = self.widths[steps, None]
        start = self.pieces[steps, 0]
        rise = self.pieces[steps, 1]
        spans = np.diff(self.t[kept])[:, None]
        centres = np.repeat(self.t[kept[1:], None] - spans / 2, stride, axis=0)
        areas = widths * (start + rise / 2)
        moments = areas * (self.t[steps, None] - widths / 2 - centres) + rise * widths**2 / 12
        mean = np.add.reduceat(areas, kept[:-1], axis=0) / spans
        slope = 12 * np.add.reduceat(moments, kept[:-1], axis=0) / spans**2
        pieces = np.concatenate([self.pieces[:1], np.stack([mean - slope / 2, slope], axis=1)])
        return Samples.unbroken(
            self.t[kept], pieces, self.w[kept], self.y[kept], self.numbers[kept]
        )

    def at_most(self, count: int, shortest: int) -> "Samples":
        """About this many samples: thinned as far as the outputs allow, and then in excerpts.

        Thinning leaves a stretch at least `shortest` rows. The largest outputs are always kept.
        """
        if len(self) <= count:
            return self
        top = self.frequencies_below(_RESOLVED_SHARE).max()
        stride = min(int(_MAX_PHASE / (top * self.interval)), math.ceil(len(self) / count))
        parts = [self.stretch(span) for span in self.spans]
        thinned = Samples.joined(
            [part._thinned(max(1, min(stride, len(part) // shortest))) for part in parts]
        )
        if len(thinned) <= count:
            return thinned
        spans = thinned.cut(count // _EXCERPTS).spans
        wanted = max(1, len(spans) * count // len(thinned))
        by_size = np.argsort([-np.abs(thinned.y[span]).max() for span in spans])
        chosen = by_size[np.linspace(0, len(spans) - 1, wanted).astype(int)]
        return Samples.joined([thinned.stretch(spans[k]) for k in np.sort(chosen)])
