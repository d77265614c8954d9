"""Measuring white noise at each brightness, and finding the law that it follows."""

import math
from typing import NamedTuple

import numpy as np

from gpufilt.backends.primitives.frequency import MEAN
from gpufilt.diagnosis.findings import rounded
from gpufilt.diagnosis.spectrum import bins_of
from gpufilt.filters.denoising.level import COARSE, FINE, NOISE_LIKE, energy, flattest_blocks
from gpufilt.filters.denoising.sinusoids import Host

_BINS = 12
_FEWEST_IN_BIN = 48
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


class Law(NamedTuple):
    grain: Grain
    misfit: float
    """The mean error in the logarithm of the variance."""


class _Bins(NamedTuple):
    """For each range of brightness in each channel, what its flattest blocks show."""

    channels: Host
    means: Host
    variances: Host
    weights: Host


def find_law(planes: list[Host], clipped: tuple[float, float] | None) -> Law | None:
    """From each channel's table, shaped (MEASURES, blocks); None if none shows any noise."""
    rows = [
        (channel, *row)
        for channel, blocks in enumerate(planes)
        for row in _measure_bins(blocks, clipped)
    ]
    return _fit(_Bins(*np.array(rows).T), len(planes)) if rows else None


def _measure_bins(blocks: Host, clipped: tuple[float, float] | None) -> list[tuple[float, ...]]:
    if blocks.size == 0:
        return []
    means, coarsest, fine = blocks[MEAN], energy(blocks, COARSE), energy(blocks, FINE)
    rows = list[tuple[float, ...]]()
    for members in bins_of(means, min(max(len(means) // (2 * _FEWEST_IN_BIN), 1), _BINS)):
        everyone = np.ones(len(members), bool)
        flattest = members[flattest_blocks(coarsest[members], fine[members], everyone)]
        mean, variance = float(means[flattest].mean()), float(fine[flattest].mean())
        if variance == 0:
            continue
        coarse = coarsest[flattest]
        room = math.inf if clipped is None else min(mean - clipped[0], clipped[1] - mean)
        share = np.interp(room / variance**0.5, _CLIPPED_DISTANCES, _CLIPPED_SHARES)
        # A bin counts by its blocks of noise alone; the root keeps a wide sky from being all.
        weight = math.sqrt(1 + np.count_nonzero(coarse <= NOISE_LIKE * variance)) * share**4
        coarseness = coarse.mean() / variance
        rows.append((mean, variance / share**2, weight / max(coarseness / 2, 1)))
    return rows


def _fit(bins: _Bins, channels: int) -> Law:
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
        return Law(growing, error / bins.weights.sum())
    if max(sigmas) <= _ALIKE * min(sigmas):
        sigmas = [math.exp(_level(logs, bins.weights)[0] / 2)]
    return Law(Grain(tuple(map(rounded, sigmas))), even_error / bins.weights.sum())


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
