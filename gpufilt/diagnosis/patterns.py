"""Telling periodic noise from the regular patterns of a picture.

Brickwork and lines of text make sharp peaks too, but through their edges: between those the
picture is flat, and subtracting the sinusoid makes it wavy. Noise is in the flat parts as well.
"""

import math

from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import float_result
from gpufilt.filters.denoising.periodic import PROMINENT, Sinusoid, find_peaks
from gpufilt.filters.denoising.stripes import remove_periodic_noise

_LEAST_AMPLITUDE = 0.008  # of the image's range
_MOST_TRIED = 8
_CROP = 384
_CROP_CYCLES = 8
_OVERTONES = range(2, 9)
_LEAST_RELIEF = 0.3
_LEAST_RELIEF_IN_PATTERN = 0.6
_LEAST_PROMINENCE = 15  # lower than a peak needs alone, since its relief is tested too


def periodic_noise(image: Array, span: float) -> tuple[tuple[Sinusoid, ...], bool]:
    """The sinusoids that are noise, and whether there are others that belong to the picture."""
    peaks = find_peaks(image, _LEAST_PROMINENCE)
    strong = [peak for peak in peaks if peak.wave.amplitude >= _LEAST_AMPLITUDE * span]
    noise: list[Sinusoid] = []
    patterns: list[Sinusoid] = []
    for wave, prominence in strong[:_MOST_TRIED]:
        # Clipping gives a sinusoid faint overtones, and a pattern's edges give it strong ones.
        sources = [*patterns, *(other for other in noise if other.amplitude > 4 * wave.amplitude)]
        if any(wave.is_near(other, image.shape[1:3], n) for other in sources for n in _OVERTONES):
            continue
        if _relief(image, wave) >= (_LEAST_RELIEF_IN_PATTERN if patterns else _LEAST_RELIEF):
            noise.append(wave)
        elif prominence >= PROMINENT:
            patterns.append(wave)
    return tuple(noise), bool(patterns)


def _relief(image: Array, wave: Sinusoid) -> float:
    """How much smoother the image is without the wave: about 1 for noise, less for a pattern.

    Roughness is measured so that edges count for little. The yardstick is how much rougher the
    image gets if the wave is subtracted once more.
    """
    xp = library(image)
    fastest = max(map(abs, wave.frequency))
    side = max(_CROP, math.ceil(_CROP_CYCLES / fastest))
    top, left = (max(length - side, 0) // 2 for length in image.shape[1:3])
    crop = image[:, top : top + side, left : left + side]
    floats = float_result(image.dtype)
    cleaned = remove_periodic_noise(crop, wave.frequency, dtype=floats, channel_axis=-1)

    lag = max(round(1 / (8 * fastest)), 1)
    axis = 1 if abs(wave.frequency[0]) == fastest else 2
    lines = [array.swapaxes(0, axis) for array in (crop.astype(floats), cleaned)]
    before, after = (line[lag:] - line[:-lag] for line in lines)
    # Where the wave was clipped it is missing, and says nothing either way.
    finite = lines[0][xp.isfinite(lines[0])]
    if finite.size == 0:
        return 0
    inside = (lines[0] > finite.min()) & (lines[0] < finite.max())
    sound = inside[lag:] & inside[:-lag]
    before, after = before[sound], after[sound]
    if after.size == 0:
        return 0
    step = 2 * wave.amplitude * math.sin(math.pi * fastest * lag)
    scale = max(step, float(xp.sort(abs(after[::7]))[after.size // 14]))
    with_wave, without, overdone = (
        float(xp.log1p((steps / scale) ** 2).mean())
        for steps in (before, after, 2 * after - before)
    )
    return (with_wave - without) / (overdone - without) if overdone > without else 0
