"""Measuring white noise at each brightness, and finding the law that it follows.

The blocks are measured on the image's device. Their table is small, and is weighed on the host.
"""

import math
from typing import NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.backends.primitives.frequency import COARSE, FLAT_CORNER, MEAN
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import float_result
from gpufilt.diagnosis.findings import rounded
from gpufilt.filters.denoising.level import (
    NOISE_LIKE,
    block_table,
    fine_energy,
    flattest_blocks,
)
from gpufilt.filters.denoising.sinusoids import Host

_BINS = 12
_FEWEST_IN_BIN = 48
_FRAMED_BLOCKS = 100, 1000
_ALIKE = 1.15  # channels whose deviations are within this factor get one

# Clipped Gaussian noise: its mean's distance from the bound in its own standard deviations, and the
# share of the unclipped standard deviation that is left.
_CLIPPED_DISTANCES = (0.683, 0.938, 1.25, 1.622, 2.05, 3.0)
_CLIPPED_SHARES = (0.584, 0.744, 0.867, 0.943, 0.98, 1.0)


class Grain(NamedTuple):
    """White noise whose variance is sigma^2 + shot^2 s + speckle^2 s^2, with s = x - black."""

    sigmas: tuple[float, ...]
    """One for all channels, or one for each."""
    shot: float = 0
    speckle: float = 0
    black: float = 0

    def deviation(self, value: float) -> float:
        """The standard deviation at ``value``, in the noisiest channel."""
        light = value - self.black
        return math.hypot(max(self.sigmas), self.shot * max(light, 0) ** 0.5, self.speckle * light)


class Survey(NamedTuple):
    grain: Grain
    brightness: tuple[float, float, float]
    """That of the image's shadows, of its brighter mid-tones and of its highlights."""
    coarseness: float
    """The flattest blocks' coarse energy over their fine: about 1 for noise, more for texture."""
    suits_joint: bool
    """Whether three channels show much the same picture, each under noise of its own."""


class _Bins(NamedTuple):
    """For each range of brightness in each channel, what its flattest blocks show."""

    channels: Host
    means: Host
    variances: Host
    weights: Host
    coarseness: Host


def survey(image: Array, clipped: tuple[float, float] | None, kept: float) -> Survey | None:
    """The white noise of an image shaped (1, rows, columns, channels); None if it shows none.

    ``kept`` is the share of the fine detail's energy that earlier filtering has left.
    """
    table = to_device(block_table(image), "cpu")
    finite = np.isfinite(table).all(axis=0)
    usable = finite & (table[FLAT_CORNER] == 0)
    # Noise leaves nothing constant. A plane that is mostly so is a drawing, unless it frames a
    # picture of some size.
    varied, blocks = usable.sum(axis=1, keepdims=True), finite.sum(axis=1, keepdims=True)
    usable &= (2 * varied >= blocks) | (varied >= np.clip(blocks // 6, *_FRAMED_BLOCKS))
    rows = [
        (channel, *row)
        for channel, plane in enumerate(table.swapaxes(0, 1))
        for row in _measure_bins(plane[:, usable[channel]], clipped, kept)
    ]
    if not rows:
        return None
    bins = _Bins(*np.array(rows).T)
    grain = _fit(bins, image.shape[3])
    shadows, middle, highlights = np.quantile(table[MEAN][usable], (0.02, 0.7, 0.98)).tolist()
    where_it_is = bins.weights * (bins.variances if grain.shot or grain.speckle else 1)
    is_even = max(grain.sigmas) <= 2 * min(grain.sigmas)
    return Survey(
        grain,
        (shadows, middle, highlights),
        _weighted_median(bins.coarseness, where_it_is),
        image.shape[3] == 3 and is_even and _suits_joint(image, table, usable),
    )


def _measure_bins(
    blocks: Host, clipped: tuple[float, float] | None, kept: float
) -> list[tuple[float, float, float, float]]:
    if blocks.size == 0:
        return []
    means, fine = blocks[MEAN], fine_energy(blocks) / kept
    count = min(max(len(means) // (2 * _FEWEST_IN_BIN), 1), _BINS)
    # Halfway between bins of equal width and of equal population.
    edges = np.quantile(means, np.linspace(0.002, 0.998, count + 1))
    edges = (edges + np.linspace(edges[0], edges[-1], count + 1)) / 2
    places = np.searchsorted(edges[1:-1], means)
    rows = []
    for members in (np.flatnonzero(places == place) for place in range(count)):
        if len(members) < min(_FEWEST_IN_BIN, len(means)):
            continue
        everyone = np.ones(len(members), bool)
        flattest = members[flattest_blocks(blocks[COARSE, members], fine[members], everyone)]
        mean, variance = float(means[flattest].mean()), float(fine[flattest].mean())
        if variance == 0:
            continue
        coarse = blocks[COARSE, flattest]
        room = math.inf if clipped is None else min(mean - clipped[0], clipped[1] - mean)
        share = np.interp(room / variance**0.5, _CLIPPED_DISTANCES, _CLIPPED_SHARES)
        # A bin counts by its blocks of noise alone; the root keeps a wide sky from being all.
        weight = math.sqrt(1 + np.count_nonzero(coarse <= NOISE_LIKE * variance)) * share**4
        coarseness = coarse.mean() / variance
        rows.append((mean, variance / share**2, weight / max(coarseness / 2, 1), coarseness))
    return rows


def _fit(bins: _Bins, channels: int) -> Grain:
    """The simplest law that explains the bins, by least absolute error in the logarithm."""
    logs = np.log(bins.variances)
    sigmas, even_error = [], 0.0
    for channel in range(channels):
        own = bins.channels == channel
        level, error = _level(logs[own], bins.weights[own]) if own.any() else (-math.inf, 0)
        sigmas.append(math.exp(level / 2))
        even_error += error
    error, growing = min(_growing_laws(bins), default=(math.inf, None))
    if growing and even_error > 0.06 * bins.weights.sum() and error < 0.5 * even_error:
        return growing
    if max(sigmas) <= _ALIKE * min(sigmas):
        sigmas = [math.exp(_level(logs, bins.weights)[0] / 2)]
    return Grain(tuple(map(rounded, sigmas)))


def _growing_laws(bins: _Bins) -> list[tuple[float, Grain]]:
    """Shot noise and speckle over floors of every height, each with its error."""
    darkest, brightest = float(bins.means.min()), float(bins.means.max())
    if len(bins.means) < 4 or brightest <= max(darkest, 0):
        return []
    logs, laws = np.log(bins.variances), []
    # A sensor may add a pedestal, below which there is no light.
    for power, black in ((1, 0.0), (1, darkest), (2, 0.0)):
        light = (bins.means - black) / (brightest - black)
        growth = np.maximum(light, 0) if power == 1 else light**2
        for floor in (0, *np.geomspace(0.002, 2, 21).tolist()):
            level, error = _level(logs - np.log(np.maximum(floor + growth, 1e-6)), bins.weights)
            slope = rounded(math.sqrt(math.exp(level) / (brightest - black) ** power))
            shot, speckle = (slope, 0.0) if power == 1 else (0.0, slope)
            sigma = rounded(math.sqrt(floor * math.exp(level)))
            handicap = 1.15 ** ((floor > 0) + 2 * (black != 0))  # for each further parameter
            laws.append((error * handicap, Grain((sigma,), shot, speckle, rounded(black, 5))))
    return laws


def _level(logs: Host, weights: Host) -> tuple[float, float]:
    level = _weighted_median(logs, weights)
    return level, float((weights * abs(logs - level)).sum())


def _weighted_median(values: Host, weights: Host) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(below, below[-1] / 2)]])


def _suits_joint(image: Array, table: Host, usable: Host) -> bool:
    """Compare the difference of two channels with the channels: noise stays, the picture goes."""
    difference = image[..., :1].astype(float_result(image.dtype)) - image[..., 1:2]
    apart = to_device(block_table(difference), "cpu")[:, 0] / 2
    alone = table[:, :2].mean(axis=1)
    both = usable[0] & usable[1] & np.isfinite(apart).all(axis=0)
    if not both.any():
        return False
    coarseness = np.nan_to_num(alone[COARSE] / fine_energy(alone))
    noisiest = both & (coarseness <= np.quantile(coarseness[both], 0.1))
    noise, noise_apart = (fine_energy(blocks)[noisiest].mean() for blocks in (alone, apart))
    picture, picture_apart = (
        (blocks[COARSE] - fine_energy(blocks))[both].mean() for blocks in (alone, apart)
    )
    return bool(noise_apart > 0.6 * noise and picture_apart < 0.7 * picture)
