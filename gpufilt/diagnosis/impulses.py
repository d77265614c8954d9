"""Telling impulses from highlights, black backgrounds and noise that was clipped.

An impulse does not care what is around it. So its value is counted only among samples whose
neighbours are all far from that value, and must there be much commoner than the values next to it.
"""

import math
from typing import NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.core.arrays import Array, library, upload
from gpufilt.core.dtypes import float_result
from gpufilt.diagnosis.findings import Impulses, rounded

_MOST_SAMPLES = 1 << 17
_USUAL_VALUES = (0, 1, 255)  # where a float image's impulses lie when its noise reaches further
_REGIONS = 4  # a side
_FEWEST_HITS = 5
_FEWEST_WITNESSES = 100
_LEAST_AMOUNT = 2e-4
_LEAST_SCATTERED_AMOUNT = 2e-3
_MEDIAN_RESIDUAL = 0.6745 * 1.08  # of standard Gaussian noise, from the median of eight neighbours


class Extremes(NamedTuple):
    """An image's least and greatest finite values."""

    low: float
    high: float

    @classmethod
    def of(cls, image: Array) -> "Extremes":
        low, high = image.min().item(), image.max().item()
        if math.isfinite(high - low):
            return cls(low, high)
        finite = image[library(image).isfinite(image)]
        return cls(finite.min().item(), finite.max().item()) if finite.size else cls(0, 0)

    @property
    def span(self) -> float:
        return self.high - self.low


class Neighbourhoods:
    """A sample of the 3x3 windows of an image shaped (1, rows, columns, channels)."""

    def __init__(self, image: Array, extremes: Extremes) -> None:
        xp = library(image)
        _, rows, columns, _ = image.shape
        step = math.ceil(math.sqrt(image.size / _MOST_SAMPLES))
        shifted = [
            image[0, row : rows - 2 + row : step, column : columns - 2 + column : step]
            for row in range(3)
            for column in range(3)
        ]
        down, across, channels = shifted[0].shape
        regions = np.add.outer(
            np.arange(down) * _REGIONS // down * _REGIONS, np.arange(across) * _REGIONS // across
        )
        self._regions = upload(image, regions.repeat(channels))
        windows = (
            xp.stack([shifted.pop(4), *shifted]).astype(float_result(image.dtype)).reshape(9, -1)
        )
        if image.dtype.kind == "f":
            finite = xp.isfinite(windows).all(axis=0)
            windows, self._regions = windows[:, finite], self._regions[finite]
        self.extremes, self.centres = extremes, windows[0]
        self.ranked = _sorted_rows(list(windows[1:]))
        low, high = map(float, extremes)
        sound = (windows > low) & (windows < high)
        counts = sound[1:].sum(axis=0, dtype=windows.dtype)
        means = xp.where(sound[1:], windows[1:], 0).sum(axis=0) / xp.maximum(counts, 1)
        medians = (self.ranked[3] + self.ranked[4]) / 2
        self.expected = xp.where((counts > 0) & (counts < 7), means, medians)
        """The neighbours' median or, where impulses could tip it, the mean of the sound ones."""
        residuals = abs(self.centres - self.expected)[sound[0] & (counts > 0)]
        self.roughness = _median(residuals) / _MEDIAN_RESIDUAL
        """About the standard deviation of the noise and the finest texture."""
        self._grain = max(self.roughness, extremes.span / 255, float(image.dtype.kind != "f"))

    def usual_span(self) -> float:
        """The distance from shadows to highlights, without stray samples, frames and saturation."""
        low, high = map(float, self.extremes)
        inside = self.expected[(self.expected > low) & (self.expected < high)]
        return _spread(inside) or _spread(self.expected)

    def share_at(self, value: float) -> float:
        return _share(self.centres == float(value))

    def salt_and_pepper(self) -> Impulses | None:
        low, high = self.extremes
        values = {low, high, *(value for value in _USUAL_VALUES if low < value < high)}
        amounts = {value: self._amount_of(value) for value in sorted(values)}
        found = {value: amount for value, amount in amounts.items() if amount}
        if not found:
            return None
        # In a very dark image nothing is far from black, and pepper can only be inferred from salt.
        most = max(found.values())
        found |= {
            end: most
            for end in (low, high)
            if amounts[end] is None and self.share_at(end) > most / 2
        }
        kept = sorted(sorted(found, key=lambda value: -found[value])[:2])
        amount = sum(found[value] for value in kept)
        if len(kept) == 2:
            return Impulses(rounded(amount), round(found[kept[1]] / amount, 2), kept[0], kept[1])
        if kept[0] > _median(self.expected):
            return Impulses(rounded(amount), 1.0, None, kept[0])
        return Impulses(rounded(amount), 0.0, kept[0], None)

    def _amount_of(self, value: float) -> float | None:
        """The share of samples that ``value`` replaced; None if the image cannot show it."""
        value = float(value)
        hits = self.centres == value
        if int(hits.sum()) < _FEWEST_HITS:
            return 0
        distances = abs(self.expected - value)
        witnesses = distances >= max(
            4 * self._grain, min(_median(distances), self.extremes.span / 2)
        )
        for neighbours in self.ranked:
            witnesses &= abs(neighbours - value) > distances / 2
        count = int(witnesses.sum())
        if count < _FEWEST_WITNESSES:
            return None
        near = abs(self.centres - value) <= library(hits).maximum(0.15 * distances, self._grain)
        struck, missed = (int((witnesses & which).sum()) for which in (hits, near & ~hits))
        is_spike = struck >= max(_FEWEST_HITS, _LEAST_AMOUNT * count, 3 * missed)
        return struck / count if is_spike else 0

    @property
    def outlier_threshold(self) -> float:
        """How far a sound sample may be from its neighbours' median."""
        return rounded(max(4 * self._grain, 0.08 * self.extremes.span))

    def scattered(self) -> Impulses | None:
        """Impulses of any value: samples far beyond all but one of their neighbours."""
        xp = library(self.centres)
        low, high = self.ranked[1], self.ranked[-2]
        excess = xp.maximum(self.centres - high, low - self.centres)
        lone = excess > xp.maximum(4 * (high - low), 1.5 * self.outlier_threshold)
        if int(lone.sum()) < max(2 * _FEWEST_HITS, _LEAST_SCATTERED_AMOUNT * lone.size):
            return None
        rises = self.centres - (self.ranked[3] + self.ranked[4]) / 2
        stands_out = abs(rises) > self.outlier_threshold
        calm = self.ranked[-1] - self.ranked[0] <= self.outlier_threshold
        struck, witnesses = self._by_region(calm & stands_out), self._by_region(calm)
        if not struck.any():
            return None
        amount, shown = float(struck.sum() / witnesses.sum()), witnesses > 0
        # Noise strikes everywhere alike, and no likelier beside another outlier. Dotted lines keep
        # to their places, and the pixels of small print to each other.
        is_even = np.quantile(struck[shown] / witnesses[shown], 0.2) >= 0.4 * amount
        is_lone = amount >= 0.5 * _share(stands_out[high - low <= self.outlier_threshold])
        salt = round(_share(rises[calm & stands_out] > 0), 2)
        return Impulses(rounded(amount), salt, None, None) if is_even and is_lone else None

    def _by_region(self, chosen: Array) -> Array:
        return np.bincount(to_device(self._regions[chosen], "cpu"), minlength=_REGIONS**2)


def _sorted_rows(rows: list[Array]) -> list[Array]:
    """Sort across the rows by odd-even transposition, which beats a sort of so many short runs."""
    xp = library(rows[0])
    for turn in range(len(rows)):
        for index in range(turn % 2, len(rows) - 1, 2):
            pair = rows[index : index + 2]
            rows[index : index + 2] = xp.minimum(*pair), xp.maximum(*pair)
    return rows


def _spread(values: Array) -> float:
    ordered, margin = library(values).sort(values), values.size // 1000
    return float(ordered[-1 - margin]) - float(ordered[margin]) if values.size else 0.0


def _median(values: Array) -> float:
    return float(library(values).sort(values)[values.size // 2]) if values.size else 0.0


def _share(chosen: Array) -> float:
    return int(chosen.sum()) / max(chosen.size, 1)
