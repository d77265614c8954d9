"""The table of an image's 8x8 blocks, and which of them can show noise."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpufilt.backends.primitives.frequency import (
    BAND_STARTS,
    BANDS,
    BLOCK,
    FLAT_CORNER,
    GREATEST,
    LEAST,
    TIES,
    real_fft,
)
from gpufilt.backends.primitives.programs import run_window
from gpufilt.core.arrays import Array, empty, library, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64, float_result
from gpufilt.filters.denoising.level import COARSE, FINE, block_table, energy
from gpufilt.filters.denoising.shared import OPPONENTS, centred
from gpufilt.filters.denoising.sinusoids import Host, hann
from gpufilt.lang.values import Value
from gpufilt.lang.window import Taps, WindowProgram

_MOST_BLOCKS = 11_000
_MIDDLE = 192
_SHARED = 1.5
_ROUNDING = 0.15  # a variance, in 8 bits
_MOST_TIES = 24  # of 56; noise of any strength leaves fewer, and a drawing more
_FAINT = 10 / 255  # of the image's range: so much can be left of noise where JPEG has made ties


def _opponents(taps: Taps) -> tuple[Value, ...]:
    red, green, blue = (taps.channel(index)[0, 0] for index in range(3))
    # Differences first, so that grey has exactly no colour.
    mixes = red + green + blue, red - blue, (red - green) + (blue - green)
    return tuple(mix * weight for mix, weight in zip(mixes, OPPONENTS[:, 0].tolist(), strict=True))


def measure_table(images: Array) -> list[Array]:
    """(images, MEASURES, channels, down, across); for colours, again for their opponents."""
    count, rows, columns, channels = images.shape
    # An odd step meets JPEG's blocks at every offset.
    step = max(math.ceil(math.sqrt(rows * columns / _MOST_BLOCKS)), 3) | 1
    if step > BLOCK:
        for axis in (1, 2):
            kept = np.add.outer(np.arange(0, images.shape[axis] - BLOCK + 1, step), range(BLOCK))
            images = images.take(upload(images, kept.ravel()), axis=axis)
        step = BLOCK
    versions = [images]
    if channels in (3, 4):
        floats = float_result(images.dtype)
        versions.append(empty(images, (*images.shape[:3], 3), floats))
        run_window(
            [images], versions[1:], WindowProgram(_opponents, (), floats, joint=True), Border()
        )
    grid = [(side - BLOCK) // step + 1 for side in images.shape[1:3]]
    tables = [block_table(version, step) for version in versions]
    return [table.reshape(len(table), count, -1, *grid).swapaxes(0, 1) for table in tables]


def measure_floor(images: Array) -> list[Array]:
    """The median and the mean of the middle's Fourier power in each band, (images, 2, BANDS).

    They are summed over the channels, and scaled so that both are the variance of noise.
    """
    xp, (rows, columns) = library(images), (min(side, _MIDDLE) for side in images.shape[1:3])
    top, left = (images.shape[1] - rows) // 2, (images.shape[2] - columns) // 2
    middle = images[:, top : top + rows, left : left + columns].transpose(0, 3, 1, 2)
    planes = centred(middle.astype(FLOAT64, order="C"))
    window = np.outer(hann(rows), hann(columns))
    planes *= upload(images, window / np.linalg.norm(window))
    powers = (abs(real_fft(planes)) ** 2).reshape(*planes.shape[:2], -1)
    orders = 2 * BLOCK * np.add.outer(abs(np.fft.fftfreq(rows)), np.fft.rfftfreq(columns)).ravel()
    found = []
    for start, stop in pairwise(BAND_STARTS):
        ring = np.flatnonzero((start - 0.5 <= orders) & (orders < stop - 0.5))
        own = xp.sort(powers.take(upload(images, ring), axis=2))
        found.append(xp.stack([own[..., len(ring) // 2] / math.log(2), own.mean(axis=2)], axis=1))
    return [xp.stack(found, axis=2).sum(axis=3)]


class Blocks(NamedTuple):
    """One image's tables, shaped (MEASURES, channels, blocks)."""

    channels: Host
    opponents: Host | None
    usable: Host
    """(channels, blocks): those that are no part of a drawing, a frame or a gap."""
    floor: Host
    """As ``measure_floor`` gives it."""
    blank: float
    """The share of the blocks that are constant."""

    @classmethod
    def sifted(cls, tables: list[Host], floor: Host, span: float, kept: float) -> "Blocks":
        """``kept`` is the share of the finest detail's energy that earlier filtering has left."""
        own = tables[0]
        finite, ranges = np.isfinite(own).all(axis=0), own[GREATEST] - own[LEAST]
        untied = finite & (own[TIES] <= _MOST_TIES) & (own[FLAT_CORNER] == 0)
        # A few photons on black leave ties too, but unlike a drawing they are white.
        speckled = finite & (ranges > 0) & (energy(own, COARSE) < 1.5 * energy(own, FINE))
        sparse = speckled.mean(axis=(1, 2), keepdims=True) > 0.5
        faint = finite & (ranges <= _FAINT * span)
        # The steps of a gradient are as far from smooth as rounding makes them, and no further.
        rough = energy(own, range(2, BANDS)) > _ROUNDING * (span == 255)
        noisy = _interior(untied & rough).mean(axis=(1, 2), keepdims=True) > 0.01
        usable = (_interior(untied | faint) & noisy | finite & sparse) & (ranges > 0)
        flat = [table.reshape(*table.shape[:2], -1).copy() for table in tables]
        for table in flat:
            table[:BANDS] /= kept
        opponents, blank = flat[1] if flat[1:] else None, float((ranges == 0).all(axis=0).mean())
        return cls(flat[0], opponents, usable.reshape(len(usable), -1), floor / kept, blank)

    def of_channel(self, channel: int) -> Host:
        return self.channels[:, channel, self.usable[channel]]

    def jointly(self) -> Host | None:
        """The opponents' table, if filtering those is better than filtering the channels.

        It is where the channels show much the same picture, or have much the same noise.
        """
        chosen = self.usable.any(axis=0) & np.isfinite(self.channels).all(axis=(0, 1))
        has_noise = np.count_nonzero(self.usable, axis=1) > 0
        # A fourth channel is alpha if it shows no noise, and else a sign that these are no colours.
        if (
            self.opponents is None
            or not (chosen.any() and has_noise[:3].all())
            or has_noise[3:].any()
        ):
            return None
        table = self.opponents[:, :, chosen]
        coarse, fine = energy(table, COARSE), energy(table, FINE)
        flattest = coarse.sum(axis=0) <= np.quantile(coarse.sum(axis=0), 0.2)
        # Channels with noise of their own, however strong, have as much in brightness as in colour.
        noises = [energy(table[..., flattest], bands).mean(axis=1) for bands in (range(3, 5), FINE)]
        if any(not 1 / _SHARED < x[1:].mean() / x[0] < _SHARED for x in noises):
            return table
        apart = energy(self.channels[:, :3, chosen][..., flattest], FINE).mean(axis=1)
        picture = (coarse - fine).mean(axis=1)
        is_shared = picture[1:].mean() < 0.4 * picture[0]
        return table if is_shared and apart.max() <= 4 * apart.min() else None


def _interior(chosen: Host) -> Host:
    """Those whose neighbours are chosen too. Noise fills areas; print and lines do not."""
    padded = np.pad(chosen, ((0, 0), (1, 1), (1, 1)), "edge")
    lines = padded[:, :-2] & padded[:, 1:-1] & padded[:, 2:]
    return lines[..., :-2] & lines[..., 1:-1] & lines[..., 2:]
