"""Measuring noise that is correlated, and differs between brightness and colour.

Each band is measured in the blocks that the other bands show to be flattest, which biases nothing
if the noise is Gaussian (Lebrun, Colom and Morel, 2015). It is measured twice: in very few blocks,
and in many. Noise fills a picture evenly, and the two agree. They disagree for a texture; and for
noise that a camera or JPEG has wiped off the flat parts and left at the edges. These two cannot be
told apart, so what exceeds the first measurement is only believed up to a harmless amount.
"""

import math
from typing import NamedTuple

import numpy as np

from gpufilt.backends.primitives.frequency import BAND_SIZES, BANDS, MEAN
from gpufilt.filters.denoising.level import energy
from gpufilt.filters.denoising.sinusoids import Host

_SIZES = np.array(BAND_SIZES)
_SAY = np.where(np.arange(BANDS) < 5, _SIZES, 0)[:, None]  # each band's, in what is flat
_FEW, _MANY = 0.04, 0.3  # shares of the blocks
_FEWEST_BLOCKS = 48
_BINS = 8
_FLAT_IN_BIN = 0.15
_LEAST_STIFFNESS, _STIFFNESS = 0.02, 1.5  # of the curve, against the measurements that it joins
_HARMLESS = 3.5 / 255  # of the image's range, as a standard deviation
# For the first bands: the share of Gaussian noise's least values, and their mean over that of all.
_TRIMMING = ((0.8, 0.598), (0.95, 0.87), (0.95, 0.89), (0.95, 0.9), (0.95, 0.91))


class Measured(NamedTuple):
    variances: Host
    """(channels, BANDS), where the level is 1."""
    brightness: Host
    levels: Host
    """(channels, brightnesses)"""
    correlation: float
    """From 0 for white noise to 1."""
    has_texture: bool
    """Whether much that resembles noise was left out."""


def bins_of(means: Host, count: int) -> list[Host]:
    """Indices by brightness, halfway between bins of equal width and of equal population."""
    edges = np.quantile(means, np.linspace(0.002, 0.998, count + 1))
    edges = (edges + np.linspace(edges[0], edges[-1], count + 1)) / 2
    places = np.searchsorted(edges[1:-1], means)
    members = (np.flatnonzero(places == place) for place in range(count))
    return [own for own in members if len(own) >= min(_FEWEST_BLOCKS, len(means))]


def measure(blocks: Host, floor: Host, span: float) -> Measured:
    """From a table shaped (MEASURES, channels, blocks) of one channel, or of three opponents.

    ``floor`` has the median and the mean of the Fourier power in each band.
    """
    channels = blocks.shape[1]
    means = blocks[MEAN, 0] / channels**0.5
    # In units of the range, so that one floor suits every image.
    bands = blocks[:BANDS] / span**2 + 1e-16
    profile = _profile(bands, means)
    # The fine detail of white noise is easy to measure, so its curve needs little smoothing.
    few, many = _flattest(bands, means, profile.brightness, levels := profile.smoothed(0))
    if correlation := _ramp(_ratio(few[0, 5], few[0, 9]), 1.2, 1.6):
        levels = profile.smoothed(correlation)
        few, many = _flattest(bands, means, profile.brightness, levels)
    # A weave or a grating fills every block as noise does, but only a few frequencies.
    medians, whole = floor / span**2 + 1e-16
    seen = few.sum(axis=0)
    regularity = _ramp(float((np.minimum(seen, whole) / medians)[:6].max()), 4, 8)
    few, many = (x * np.minimum(medians / x.sum(axis=0), 1) ** regularity for x in (few, many))

    # White noise has a level top, whatever the picture adds below. Colour may be blotchy besides.
    shares = np.full(channels, _ramp(_ratio(few[0, 5], few[0, 9]), 1.2, 1.6))
    for channel in range(1, channels):
        shares[channel] = max(shares[0], _ramp(_ratio(few[channel, 1], few[channel, 9]), 1.7, 2.7))
    unevenness = _ratio(many[0, 2:6].sum(), few[0, 2:6].sum())
    steepness = min(_ratio(few[0, 0], few[0, 1]), _ratio(few[0, 1], few[0, 3]))
    trust = 1 - _ramp((unevenness - 1) * max(steepness, 1.4), 0.55, 0.8)
    # Smoothing and compression take the finest noise, and that of colour most.
    processing = _ramp(_ratio(many[0, 3], many[0, 9]), 1.8, 3.2)
    if channels == 3:
        processing *= 1 - _ramp(_ratio(many[1:, 3].mean(), many[0, 3]), 0.5, 0.9)

    leeway = 1 - 0.4 * _ramp(unevenness, 1.15, 1.3)
    few, many = (_levelled(variances, shares, leeway) for variances in (few, many))
    sure = few * trust**2
    doubtful = np.maximum(few + processing * (_at_edges(many, unevenness) - few) - sure, 0)
    share = min(_HARMLESS**2 * channels / max(_total(doubtful[0]), 1e-30), 1)
    # Where a strong texture is likelier than noise, less is harmless.
    share *= 1 - 0.6 * (1 - trust) * _ramp(_ratio(_total(few[0]), channels) / _HARMLESS, 0.5, 1)
    variances = sure + doubtful * share
    has_texture = _total(variances[0]) < 0.5 * _total(few[0])
    return Measured(
        variances * span**2, profile.brightness, levels, float(shares.max()), has_texture
    )


def _at_edges(flat: Host, unevenness: float) -> Host:
    """The noise that a camera has left beside detail: stronger and finer than in the flat parts."""
    variances = flat * min(unevenness, 1.6) ** 2
    variances *= (variances / variances[:, :1]) ** (-0.35 * _ramp(unevenness, 1.1, 1.4))
    # JPEG may leave none at all in the colour of a flat part.
    variances[1:, :2] = np.maximum(variances[1:, :2], variances[0, :2] * (0.9, 0.36))
    return variances


def _ratio(variance: float, other: float) -> float:
    """That of the standard deviations."""
    return math.sqrt(variance / other)


def _ramp(value: float, low: float, high: float) -> float:
    """Every judgement is gradual, so that like frames get like treatment."""
    return min(max((value - low) / (high - low), 0), 1)


def _total(variances: Host) -> float:
    return float((variances * _SIZES).sum() / _SIZES.sum())


def _lowest(scores: Host, share: float) -> Host:
    count = min(max(int(share * len(scores)), _FEWEST_BLOCKS), len(scores))
    return np.argpartition(scores, count - 1)[:count]


class _Profile(NamedTuple):
    """The noise's level in each range of brightness."""

    brightness: Host
    logs: Host
    weights: Host
    counts: Host
    detail: Host
    """The logarithm of how much more coarse detail than usual its flattest blocks have."""

    def smoothed(self, correlation: float) -> Host:
        """The levels, drawn towards a power of the brightness as far as they follow one."""
        rises = self.brightness - self.brightness[0]
        terms = np.log(rises + 0.1 * rises[-1] + 1e-300)
        terms -= np.average(terms, weights=self.weights)
        logs = self.logs - correlation * self.detail
        logs -= np.average(logs, axis=1, weights=self.weights)[:, None]
        shared, spread = logs @ (terms * self.weights), terms**2 @ self.weights + 1e-12
        explained = shared**2 / spread / (logs**2 @ self.weights + 1e-12)
        trend = np.outer(shared / spread * explained**2, terms)
        steps = np.diff(np.eye(len(terms)), axis=0)
        bends = np.diff(steps, axis=0)
        stiffness = _LEAST_STIFFNESS + correlation * _STIFFNESS
        system = np.diag(self.weights) + stiffness * (bends.T @ bends + steps.T @ steps)
        logs = trend + np.linalg.solve(system, ((logs - trend) * self.weights).T).T
        return np.exp(logs - np.average(logs, axis=1, weights=self.counts)[:, None])


def _profile(bands: Host, means: Host) -> _Profile:
    coarse = energy(bands[:, 0], range(3))
    fine = np.vstack([energy(bands[:, :1], range(3, BANDS)), energy(bands[:, 1:], range(1, BANDS))])
    rows = []
    for members in bins_of(means, min(max(len(means) // (4 * _FEWEST_BLOCKS), 1), _BINS)):
        flat = members[_lowest(coarse[members], _FLAT_IN_BIN)]
        rows.append((means[flat].mean(), len(members), coarse[flat].mean(), *fine[:, flat].mean(1)))
    brightness, counts, coarsest, *levels = np.array(rows).T
    logs = np.log(np.maximum(levels, 0.005 * np.median(levels, axis=1, keepdims=True)))
    # A range in which nothing is flat has more coarse detail for its fine, and counts less.
    coarseness = coarsest / levels[0]
    usual = np.quantile(coarseness.repeat(counts.astype(int) // 8 + 1), 0.3)
    excess = np.maximum(coarseness / usual, 1)
    weights = np.sqrt(counts) / excess**2
    # Such a range has picture in its fine detail too, and more in that of colour.
    typical = np.average(logs, axis=1, weights=weights)[:, None]
    logs[1:] = np.minimum(logs[1:], typical[1:] + logs[0] - typical[0] + 1)
    return _Profile(
        brightness, logs, weights / weights.mean(), counts, np.log(np.maximum(excess / 2, 1))
    )


def _flattest(bands: Host, means: Host, brightness: Host, levels: Host) -> tuple[Host, Host]:
    """Each band's variance at level 1, (channels, BANDS), in few blocks and in many."""
    channels = bands.shape[1]
    bands = (bands / [np.interp(means, brightness, own) for own in levels]).astype(np.float32)
    first = _lowest(energy(bands[:, 0], range(5)), _MANY)
    votes = bands / bands[..., first].mean(axis=2, keepdims=True) * _SAY[:, None].astype(np.float32)
    votes[:, 1:] /= 2
    scores = votes[:, 0].sum(axis=0), votes.sum(axis=(0, 1))
    found = np.empty((2, channels, BANDS))
    for channel, band in np.ndindex(channels, BANDS):
        if band <= 5:  # the later bands have no say, and so share their blocks
            others = scores[channel > 0] - votes[band, channel]
            many = _lowest(others, _MANY)
            few = many[_lowest(others[many], _FEW / _MANY)]
        for index, chosen in enumerate((few, many)):
            found[index, channel, band] = _trimmed(bands[band, channel, chosen], band)
    return found[0], found[1]


def _trimmed(values: Host, band: int) -> float:
    """The mean without the greatest values, which shading and edges make; unbiased for noise."""
    kept, shortfall = _TRIMMING[band] if band < len(_TRIMMING) else (1, 1)
    count = max(int(kept * len(values)), 1)
    return float(np.partition(values, count - 1)[:count].mean(dtype=float)) / shortfall


def _levelled(variances: Host, shares: Host, leeway: float) -> Host:
    """Noise levels off towards low frequencies, where a picture goes on rising."""
    result = variances.copy()
    for channel, own in enumerate(result):
        octave = max((own[3] / own[7]) ** 0.55, (own[2] / own[5]) ** 0.8, 1) ** leeway * (
            4 if channel else 1
        )
        own[2] = min(own[2], own[3] * octave**0.6)
        own[1] = min(own[1], own[3] * octave)
        last = min(max(own[1] / own[3], 1.3) ** 0.7, 4) if channel else octave**0.5
        own[0] = min(own[0], own[1] * last)
        white = np.average(own[7:], weights=_SIZES[7:])
        own[:] = white * (own / white) ** shares[channel]
    return result
