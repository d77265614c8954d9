"""The power spectra of a blurred picture and of its noise, by the greatest likelihood.

A picture's power falls as a power of the frequency, and white noise is level. The periodogram of
the image is the first, times the blur's squared gain, plus the second (Whittle, 1953).
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from gpufilt.core.arrays import Array, library, upload
from gpufilt.filters.deconvolution.scene import Scene
from gpufilt.filters.denoising.fetching import fetch
from gpufilt.filters.denoising.level import stack_sigmas
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.frequency.grid import signed

_MOST_POINTS = 20_000
_USUAL_FREQUENCY = 0.1
_USUAL_SLOPE = -2.5
_PULL = 10
_PEAK = 4  # times the expected power
_FAINTEST_GAIN = 0.01
_BAND_LIMITS = 0.35, 0.25  # cycles per pixel
_FEWEST_POINTS = 1000
_ROUNDS = 30
_LEAST_NOISE = 4e-6  # of the planes' variance; below this, the blur itself is not known well enough


class Power(NamedTuple):
    """Each field has an entry for each plane."""

    coefficients: Host
    """The logarithm of the picture's power is the sum of these times the ``_terms``."""
    noise: Host
    """Its variance."""

    def ratios(self, scene: Scene) -> Array:
        """The noise's power over the picture's, on the scene's half grid; 0 for the mean."""
        xp = library(scene.like)
        lines = np.ix_(*map(np.fft.fftfreq, scene.shape[:-1]), np.fft.rfftfreq(scene.shape[-1]))
        terms = _terms([upload(scene.like, line.astype(scene.dtype)) for line in lines])
        table = np.vstack([np.log(self.noise), self.coefficients.T]).astype(scene.dtype)
        logs, *factors = upload(scene.like, table).reshape(*table.shape, *[1] * len(lines))
        for factor, term in zip(factors, terms, strict=True):
            logs = logs - factor * term
        ratios = xp.exp(logs.clip(-40, 25))
        ratios[(slice(None), *[0] * len(lines))] = 0
        return ratios


def _terms(frequencies: Sequence[Array]) -> list[Array]:
    """Of the level, the slope, and the direction: scenes have more power along their axes."""
    squares = reduce(add, [x * x for x in frequencies]) + 1e-20
    shares = [x * x / squares for x in frequencies]
    logs = library(squares).log(squares / _USUAL_FREQUENCY**2) / 2
    return [1, logs, reduce(add, [x * x for x in shares]) - 0.75, *(x - 0.5 for x in shares[:-1])]


def _taper(length: int) -> Host:
    """Level, but for an eighth at each end. Its mean square is 1."""
    ends = np.minimum(np.arange(length) + 0.5, np.arange(length)[::-1] + 0.5)
    weights = np.sin(np.pi / 2 * np.minimum(ends / max(length / 8, 1), 1)) ** 2
    return weights / np.sqrt(np.mean(weights**2))


def fit_power(planes: Array, psf: Host, noise: Host | None = None) -> Power:
    """For planes of mean 0 and variance 1. ``noise`` is its variance, where that is known."""
    own = Scene(planes, planes.shape[1:], psf, planes.dtype, spare=None)
    in_blocks = stack_sigmas(planes[..., None])[:, 0]
    for line in np.ix_(*map(_taper, own.shape)):
        planes = planes * upload(planes, line.astype(planes.dtype))
    spectra = own.spectrum(planes).reshape(len(planes), -1)
    count = spectra.shape[1]
    # Steps of the golden ratio spread evenly over a grid of any shape.
    places = np.arange(min(count, _MOST_POINTS))
    if count > _MOST_POINTS:
        places = (places * 0.6180339887 % 1 * count).astype(np.int64)
    chosen = upload(planes, places)
    tables = abs(spectra.take(chosen, axis=1)), abs(own.gains.take(chosen)), in_blocks
    ((amplitudes, gains, floors),) = fetch(tables)
    cycles = np.array(
        [signed(*x) for x in zip(np.unravel_index(places, own.gains.shape), own.shape, strict=True)]
    )
    kept = np.linalg.norm(cycles, axis=0) > 2
    terms = np.array(
        np.broadcast_arrays(*_terms(list(cycles[:, kept] / np.array(own.shape)[:, None])))
    )
    powers = amplitudes[:, kept] ** 2 / math.prod(own.shape)
    known = [None] * len(planes) if noise is None else noise.tolist()
    gains = gains[kept] ** 2
    fits = np.array(
        [_cautious_fit(*x, gains, terms) for x in zip(powers, known, floors, strict=True)]
    )
    return Power(fits[:, :-1], np.exp(fits[:, -1]))


def _cautious_fit(
    power: Host, noise: float | None, in_blocks: float, gains: Host, terms: Host
) -> Host:
    """Noise that is not white is taken at its level where the blur is undone.

    Compression and enlargement leave none at the finest frequencies, which are most of them.
    """
    found = _fit(power, gains, terms, noise)
    if noise is not None:
        return found
    least, frequencies = (0.5 * in_blocks) ** 2, _USUAL_FREQUENCY * np.exp(terms[1])
    for limit in _BAND_LIMITS:
        part = (gains > _FAINTEST_GAIN**2) & (frequencies < limit)
        if part.sum() > _FEWEST_POINTS:
            own = _fit(power[part], gains[part], terms[:, part], None)
            floor, picture = math.exp(own[-1]), gains[part] * np.exp(own[:-1] @ terms[:, part])
            if np.mean(picture < floor) > 0.1 and floor > 1.5 * math.exp(found[-1]):
                least = max(least, floor)
    return _fit(power, gains, terms, least) if least > math.exp(found[-1]) else found


def _fit(power: Host, gains: Host, terms: Host, noise: float | None) -> Host:
    """Fisher's scoring, on the coefficients and on the logarithm of the noise."""
    usual = np.zeros(len(terms) + 1)
    usual[1] = _USUAL_SLOPE
    guess = noise or 0
    if noise is None and power.any():
        picture = gains * np.exp(_USUAL_SLOPE * terms[1])
        guess = float(np.median(power[picture <= np.quantile(picture, 0.2)])) / math.log(2)
    found = np.append(usual[:-1], math.log(max(guess, _LEAST_NOISE)))
    # A pull towards the usual settles an image that shows too little.
    pulls = np.array([0.01, _PULL, *[1] * (len(terms) - 2), 0.01])
    for _ in range(_ROUNDS if power.any() else 0):
        picture, floor = gains * np.exp(found[:-1] @ terms), math.exp(found[-1])
        expected = picture + floor
        slopes = (
            np.vstack([picture * terms, np.full_like(picture, floor * (noise is None))]) / expected
        )
        # The peaks of a regular pattern must not raise the whole spectrum.
        errors = np.minimum(power / expected, _PEAK) - (1 - math.exp(-_PEAK))
        usual[-1] = found[-1]
        step = np.linalg.solve(
            slopes @ slopes.T + np.diag(pulls), slopes @ errors + pulls * (usual - found)
        )
        found += step / max(abs(step).max(), 1)
        found[1], found[-1] = np.clip(found[1], -4.5, -1), max(found[-1], math.log(_LEAST_NOISE))
        if abs(step).max() < 1e-3:
            break
    return found
