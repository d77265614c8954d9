"""Telling impulses from highlights, black backgrounds and noise that was clipped.

An impulse does not care what is around it. So its value is counted only among samples whose
neighbours are all far from that value, and must there be much commoner than the values next to it.

The counting is done for a whole batch on its device, and the judging for each image on the host.
"""

from typing import NamedTuple

import numpy as np

from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import DType, float_result, limits
from gpufilt.diagnosis.findings import Impulses, rounded
from gpufilt.diagnosis.values import ranked, sampling_step
from gpufilt.filters.denoising.sinusoids import Host

_USUAL_VALUES = (0, 1, 255)  # where a float image's impulses lie when its noise reaches further
_REGIONS = 4  # a side
_FEWEST_HITS = 5
_FEWEST_WITNESSES = 100
_LEAST_AMOUNT = 2e-4
_LEAST_SCATTERED_AMOUNT = 2e-3
_MEDIAN_RESIDUAL = 0.6745 * 1.08  # of standard Gaussian noise, from the median of eight neighbours


class _Neighbourhoods:
    """A sample of the 3x3 windows of four-axis images. The arrays are (images, windows)."""

    def __init__(self, images: Array, values: Array) -> None:
        xp, floats, step = library(images), float_result(images.dtype), sampling_step(images)
        count, rows, columns, _ = images.shape
        down, across = (-(-(side - 2) // step) // _REGIONS * _REGIONS for side in (rows, columns))
        # An image that is too narrow for the regions is sampled more finely across.
        steps = [step if n else 1 for n in (down, across)]
        down, across = down or _REGIONS, across or _REGIONS
        self._regions = (count, _REGIONS, down // _REGIONS, _REGIONS, -1)
        shifted = [
            images[:, row :: steps[0], column :: steps[1]][:, :down, :across]
            for row in range(3)
            for column in range(3)
        ]
        windows = xp.stack([shifted.pop(4), *shifted]).astype(floats).reshape(9, count, -1)
        self.low, self.high = values[:, :1].astype(floats), values[:, 1:2].astype(floats)
        self.valid = xp.isfinite(windows).all(axis=0)
        self.centres, self.ranked = windows[0], _sorted_rows(list(windows[1:]))
        sound = (windows > self.low) & (windows < self.high)
        counts = sound[1:].sum(axis=0, dtype=np.uint8)
        means = (windows[1:] * sound[1:]).sum(axis=0) / xp.maximum(counts, 1)
        self.medians = (self.ranked[3] + self.ranked[4]) / 2
        self.expected = xp.where((counts > 0) & (counts < 7), means, self.medians)
        """The neighbours' median or, where impulses could tip it, the mean of the sound ones."""
        residuals, shown = abs(self.centres - self.expected), sound[0] & (counts > 0) & self.valid
        self.roughness = ranked(residuals, shown, 0.5)[0] / _MEDIAN_RESIDUAL
        """About the standard deviation of the noise and the finest texture."""
        shadows, self.middle, highlights = ranked(self.expected, self.valid, 0.001, 0.5, 0.999)
        # One hot pixel must not stretch the yardstick.
        usual = xp.maximum(3 * (highlights - shadows), 30 * self.roughness)
        self.span = xp.where(
            usual > 0, xp.minimum(self.high - self.low, usual), self.high - self.low
        )
        least = xp.maximum(self.span / 255, float(images.dtype.kind != "f"))
        self.grain = xp.maximum(self.roughness, least)
        self.threshold = xp.maximum(4 * self.grain, 0.08 * self.span)
        """How far a sound sample may be from its neighbours' median."""

    def count(self, chosen: Array) -> Array:
        return (chosen & self.valid).sum(axis=1, keepdims=True)

    def spike_at(self, value: Array) -> Array:
        """How often it occurs; and among its witnesses, their number, it, and values next to it."""
        xp = library(value)
        hits, distances = self.centres == value, abs(self.expected - value)
        usual = xp.minimum(ranked(distances, self.valid, 0.5)[0], (self.high - self.low) / 2)
        witnesses = distances >= xp.maximum(4 * self.grain, usual)
        half = distances / 2
        for neighbours in self.ranked:
            witnesses &= abs(neighbours - value) > half
        near = abs(self.centres - value) <= xp.maximum(0.15 * distances, self.grain)
        counted = hits, witnesses, witnesses & hits, witnesses & near & ~hits
        return xp.concatenate([value, *map(self.count, counted)], axis=1)

    def outliers(self) -> list[Array]:
        """Counts of the samples far beyond all but one of their neighbours."""
        xp = library(self.centres)
        low, high = self.ranked[1], self.ranked[-2]
        excess = xp.maximum(self.centres - high, low - self.centres)
        lone = excess > xp.maximum(4 * (high - low), 1.5 * self.threshold)
        rises = self.centres - self.medians
        stands_out, is_even = abs(rises) > self.threshold, high - low <= self.threshold
        calm = (self.ranked[-1] - self.ranked[0] <= self.threshold) & self.valid
        struck = calm & stands_out
        far = struck & (abs(rises) > 3 * self.threshold)
        counted = self.valid, lone, far, struck & (rises > 0), is_even, is_even & stands_out
        by_region = [x.reshape(self._regions).sum(axis=(2, 4)) for x in (struck, calm)]
        return [xp.concatenate([*map(self.count, counted)], axis=1), *by_region]


def count_impulses(images: Array, values: Array) -> list[Array]:
    """The fields of ``Counts`` for each image, given what ``measure_values`` found."""
    xp, windows = library(images), _Neighbourhoods(images, values)
    usual = _USUAL_VALUES if images.dtype != np.uint8 else ()
    tried = [windows.low, windows.high, *(xp.full_like(windows.low, value) for value in usual)]
    scales = windows.roughness, windows.span, windows.middle, windows.threshold
    spikes = xp.stack([windows.spike_at(value) for value in tried], axis=1)
    return [xp.concatenate(scales, axis=1), spikes, *windows.outliers()]


class Counts(NamedTuple):
    """What ``count_impulses`` found in one image."""

    scales: Host
    spikes: Host
    outliers: Host
    struck: Host
    calm: Host

    @property
    def fill_threshold(self) -> float | None:
        """Where other noise can reach an impulse's value, a fill this small is not worth making."""
        roughness, span = self.scales[:2].tolist()
        return rounded(1.5 * roughness, 2) if roughness > 0.015 * span else None

    @property
    def outlier_threshold(self) -> float:
        return rounded(self.scales[3])

    def salt_and_pepper(self, dtype: DType) -> Impulses | None:
        low, high = self.spikes[:2, 0].tolist()
        rows = {row[0]: row[1:] for row in self.spikes.tolist() if low <= row[0] <= high}
        amounts = {value: _amount(*counts) for value, counts in rows.items()}
        found = {value: amount for value, amount in amounts.items() if amount}
        if not found:
            return None
        is_drawing, is_sparse = self.scales[0] == 0, sum(found.values()) < 0.01
        if is_drawing and is_sparse and np.mean(self.struck > 0) < 0.6:
            return None  # dots that keep to a part of a drawing were drawn there
        if self.scales[0] > 0.05 * self.scales[1] and found.keys() == {low} and found[low] < 0.02:
            return None  # a tone curve stretches the darkest counts of a very noisy sensor apart
        # In a very dark image nothing is far from black, and pepper can only be inferred from salt.
        most = max(found.values())
        found |= {
            end: most
            for end in (low, high)
            if amounts[end] is None and rows[end][0] > most / 2 * self.outliers[0]
        }
        kept = sorted(sorted(found, key=lambda value: -found[value])[:2])
        amount, share = rounded(sum(found[x] for x in kept)), found[kept[-1]]
        if dtype.kind != "f":
            kept = [min(int(value), limits(dtype)[1]) for value in kept]
        if len(kept) == 2:
            return Impulses(amount, round(share / amount, 2), kept[0], kept[1])
        if kept[0] > self.scales[2]:
            return Impulses(amount, 1.0, None, kept[0])
        return Impulses(amount, 0.0, kept[0], None)

    def scattered(self) -> Impulses | None:
        """Impulses of any value."""
        windows, lone, far, bright, even, even_struck = self.outliers.tolist()
        struck = float(self.struck.sum())
        if lone < max(2 * _FEWEST_HITS, _LEAST_SCATTERED_AMOUNT * windows) or not struck:
            return None
        if far < 0.15 * struck:  # the long tail of shot noise thins out, and any value does not
            return None
        amount, shown = struck / float(self.calm.sum()), self.calm > 0
        # Noise strikes everywhere alike, and no likelier beside another outlier. Dotted lines keep
        # to their places, and the pixels of small print to each other.
        is_even = np.quantile(self.struck[shown] / self.calm[shown], 0.2) >= 0.4 * amount
        if is_even and amount >= 0.5 * even_struck / even:
            return Impulses(rounded(amount), round(bright / struck, 2), None, None)
        return None


def _amount(hits: float, witnesses: float, struck: float, missed: float) -> float | None:
    """The share of samples that a value replaced; None if the image cannot show it."""
    if hits < _FEWEST_HITS:
        return 0
    if witnesses < _FEWEST_WITNESSES:
        return None
    is_spike = struck >= max(_FEWEST_HITS, _LEAST_AMOUNT * witnesses, 3 * missed)
    return struck / witnesses if is_spike else 0


def _sorted_rows(rows: list[Array]) -> list[Array]:
    """Sort across the rows by odd-even transposition, which beats a sort of so many short runs."""
    xp = library(rows[0])
    for turn in range(len(rows)):
        for index in range(turn % 2, len(rows) - 1, 2):
            pair = rows[index : index + 2]
            rows[index : index + 2] = xp.minimum(*pair), xp.maximum(*pair)
    return rows
