"""Telling periodic noise from the regular patterns of a picture.

Brickwork and lines of text make sharp peaks too, but through their edges: between those the
picture is flat, and subtracting the sinusoid makes it wavy. Noise is in the flat parts as well.
A lattice has no flat parts, but its peaks form a lattice too.
"""

import math
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import float_result
from gpufilt.diagnosis.values import ranked
from gpufilt.filters.denoising.periodic import PROMINENT, Peak, Sinusoid, Spectrum
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.denoising.stripes import remove_periodic_noise

_LEAST_AMPLITUDE = 0.008  # of the image's range
_MOST_TRIED = 8
_GLIMPSE = 384
_CROP = 384
_CROP_CYCLES = 8
_REGIONS = 3  # a side of the crop
_OVERTONES = range(2, 9)
_LEAST_RELIEF = 0.3
_LEAST_RELIEF_IN_PATTERN = 0.6
_LEAST_PROMINENCE = 15  # lower than a peak needs alone, since its relief is tested too


def glimpses(images: Array) -> list[Array]:
    """Small views in which any wave still makes a peak; the images themselves if they are small.

    The middle shows the short waves. Picking every few pixels shows the long ones.
    """
    sides = images.shape[1:3]
    if math.prod(sides) <= 3 * _GLIMPSE**2:
        return [images]
    top, left = (max(side - _GLIMPSE, 0) // 2 for side in sides)
    down, across = (side // _GLIMPSE | 1 for side in sides)
    return [images[:, top : top + _GLIMPSE, left : left + _GLIMPSE], images[:, ::down, ::across]]


def may_have_waves(spectrum: Spectrum, span: float) -> bool:
    return bool(spectrum.prominent(_LEAST_PROMINENCE, _LEAST_AMPLITUDE * span))


def strong_peaks(spectrum: Spectrum, shape: tuple[int, int], span: float) -> list[Peak]:
    least = _LEAST_AMPLITUDE * span
    peaks = spectrum.peaks(shape, _LEAST_PROMINENCE, least)
    return [peak for peak in peaks if peak.wave.amplitude >= least][:_MOST_TRIED]


def sort_out(
    peaks: Sequence[Peak], roughnesses: Sequence[Host], shape: tuple[int, int]
) -> tuple[tuple[Sinusoid, ...], bool]:
    """The sinusoids that are noise, and whether there are others that belong to the picture."""
    noise: list[Sinusoid] = []
    patterns = _lattices([peak.wave for peak in peaks], shape)
    for (wave, prominence), roughness in zip(peaks, roughnesses, strict=True):
        # Clipping gives a sinusoid faint overtones, and a pattern's edges give it strong ones.
        sources = [*patterns, *(other for other in noise if other.amplitude > 4 * wave.amplitude)]
        if wave in patterns or any(wave.is_near(x, shape, n) for x in sources for n in _OVERTONES):
            continue
        if _is_relief(roughness, _LEAST_RELIEF_IN_PATTERN if patterns else _LEAST_RELIEF):
            noise.append(wave)
        elif prominence >= PROMINENT:
            patterns.append(wave)
    return tuple(noise), bool(patterns)


def _lattices(waves: Sequence[Sinusoid], shape: tuple[int, int]) -> list[Sinusoid]:
    """The waves whose overtones, sums or differences are too strong to come from clipping."""
    found = []
    for first, second in combinations(waves, 2):
        is_overtone = any(second.is_near(first, shape, n) for n in (2, 3))
        if is_overtone and second.amplitude > first.amplitude / 4:
            found += [first, second]
        speeds = math.hypot(*first.frequency), math.hypot(*second.frequency)
        if math.isclose(*speeds, rel_tol=0.02) and second.amplitude > 0.8 * first.amplitude:
            found += [first, second]  # the two diagonals of a weave or a chequerboard
        for third, (a, b) in product(waves, product((1, 2), (-2, -1, 1, 2))):
            frequency = a * np.array(first.frequency) + b * np.array(second.frequency)
            is_mixed = third.is_near(first._replace(frequency=tuple(frequency)), shape)
            is_strong = min(second.amplitude, third.amplitude) > first.amplitude / 6
            if is_mixed and is_strong and not is_overtone and third not in (first, second):
                found += [first, second, third]
    return found


def _is_relief(roughness: Host, least: float) -> bool:
    """Whether the image is smoother without the wave, and nowhere much rougher.

    The yardstick is how much rougher it gets if the wave is subtracted once more. Against that,
    noise gives a relief of about 1, and a part that never had the wave gives -1/3.
    """
    with_wave, without, overdone = roughness
    reliefs, yardsticks = with_wave - without, overdone - without
    is_telling = yardsticks > 0.5 * yardsticks.mean()
    is_absent = is_telling & (reliefs < -0.1 * yardsticks)
    return bool(0 < least * yardsticks.sum() <= reliefs.sum() and is_absent.sum() < 2)


def measure_roughness(image: Array, wave: Sinusoid) -> Array:
    """In each region of the middle: with the wave, without it, and with it subtracted twice.

    Roughness is measured so that edges count for little.
    """
    xp = library(image)
    fastest = max(map(abs, wave.frequency))
    side = max(_CROP, math.ceil(_CROP_CYCLES / fastest))
    top, left = (max(length - side, 0) // 2 for length in image.shape[1:3])
    step = side // (2 * _CROP) + 1 if side > 2 * _CROP else 1  # a long wave needs few of its pixels
    crop, fastest = image[:, top : top + side : step, left : left + side : step], fastest * step
    wave = wave._replace(frequency=(wave.frequency[0] * step, wave.frequency[1] * step))
    floats = float_result(image.dtype)
    cleaned = remove_periodic_noise(crop, wave.frequency, dtype=floats, channel_axis=-1)

    lag = max(round(1 / (8 * fastest)), 1)
    axis = 0 if abs(wave.frequency[0]) == fastest else 1
    lines = [array[0].swapaxes(0, axis) for array in (crop.astype(floats), cleaned)]
    before, after = (line[lag:] - line[:-lag] for line in lines)
    # Where the wave was clipped it is missing, and says nothing either way.
    finite = xp.isfinite(lines[0])
    low, high = (
        xp.where(finite, lines[0], math.inf).min(),
        xp.where(finite, lines[0], -math.inf).max(),
    )
    inside = (lines[0] > low) & (lines[0] < high)
    sound = inside[lag:] & inside[:-lag]
    (usual,) = ranked(abs(after.ravel()[::7]), sound.ravel()[::7], 0.5)
    scale = xp.maximum(usual, 2 * wave.amplitude * math.sin(math.pi * fastest * lag))
    steps = xp.where(sound, xp.stack([before, after, 2 * after - before]), 0) / scale
    down, across = (length // _REGIONS for length in steps.shape[1:3])
    terms = xp.log1p(steps[:, : down * _REGIONS, : across * _REGIONS] ** 2)
    return terms.reshape(3, _REGIONS, down, _REGIONS, -1).sum(axis=(2, 4))
