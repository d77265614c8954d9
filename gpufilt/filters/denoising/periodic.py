"""Finding the sinusoids that run through a whole image."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.backends.primitives.frequency import real_fft
from gpufilt.core.arrays import Array, library, upload
from gpufilt.core.dtypes import FLOAT32, float_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising.shared import TOPIC, centred, one_image
from gpufilt.filters.denoising.sinusoids import FIT_RADIUS, Fit, Host, fit_sinusoid, hann

PROMINENT = 40
"""A peak with this many times its background's power is no accident."""

_LEAST_SIDE = 16
_LEAST_CYCLES = 4  # a slower wave cannot be told from shading
_CELL = 16  # bins a side that share a first guess of the background
_MOST_CANDIDATES = 48
_RADIUS = 12  # bins around a candidate that its background is taken from
_LEAST_PURITY = 0.85  # of the energy around a peak that one sinusoid must explain
_LEAST_AMPLITUDE = 1e-4  # of the image's range; far weaker peaks are rounding errors


class Sinusoid(NamedTuple):
    """A wave, in the terms of ``add_periodic_noise``."""

    frequency: tuple[float, float]
    """(f_row, f_col) in cycles per pixel. The first that is not 0 is positive."""
    amplitude: float
    phase: float
    in_all_channels: bool = True
    """Whether the channels hold the same wave. If not, this is the strongest channel's."""

    def is_near(self, other: "Sinusoid", shape: tuple[int, int], multiple: int = 1) -> bool:
        """Whether, in images of ``shape``, its peak is that of a ``multiple`` of the other's."""
        signs = np.array([[multiple], [-multiple]])
        apart = (self.frequency - signs * other.frequency + 0.5) % 1 - 0.5
        return bool((abs(apart) * shape < 1.5).all(axis=1).any())


class Peak(NamedTuple):
    wave: Sinusoid
    prominence: float
    """Its power over that of its background."""


class _Spectrum:
    """The transform of a windowed image. It stays on the image's device; patches come over."""

    def __init__(self, image: Array) -> None:
        self.shape: tuple[int, int] = image.shape[1:3]
        planes = image[0].transpose(2, 0, 1).astype(float_result(image.dtype), order="C")
        if image.dtype.kind == "f":
            planes = centred(planes)
        else:
            planes -= planes.mean(axis=(1, 2), keepdims=True)
        self.unit = float(planes.max()) - float(planes.min())
        """The image's range. The bins are in this unit, so that their squares fit float32."""
        planes /= self.unit or 1
        planes = planes.astype(FLOAT32, copy=False)
        planes *= upload(image, hann(self.shape[0]).astype(FLOAT32)[:, None])
        planes *= upload(image, hann(self.shape[1]).astype(FLOAT32))
        self.bins = real_fft(planes)

    def around(self, peaks: Host, radius: int) -> Host:
        """The bins near each peak, shaped (peaks, channels, side, side)."""
        offsets = np.arange(-radius, radius + 1)
        rows = peaks[:, 0, None, None] + offsets[:, None]
        columns = (peaks[:, 1, None, None] + offsets) % self.shape[1]
        mirrored = columns > self.shape[1] // 2
        rows = np.where(mirrored, -rows, rows) % self.shape[0]
        places = rows * self.bins.shape[2] + np.where(mirrored, self.shape[1] - columns, columns)
        taken = self.bins.reshape(len(self.bins), -1).take(upload(self.bins, places), axis=1)
        values = to_device(taken, "cpu").astype(complex)
        return np.where(mirrored, values.conj(), values).swapaxes(0, 1)

    def candidates(self) -> Host:
        """The (row, column) of the local maxima that stand highest above their surroundings."""
        xp = library(self.bins)
        power = (abs(self.bins) ** 2).sum(axis=0)
        least = _LEAST_AMPLITUDE**2 / 4
        scores = xp.log(power + least / PROMINENT)
        rows, columns = scores.shape
        scores = xp.pad(scores, ((0, -rows % _CELL), (0, -columns % _CELL)), "symmetric")
        cells = scores.reshape(len(scores) // _CELL, _CELL, -1, _CELL)
        background = cells.mean(axis=1, keepdims=True).mean(axis=3, keepdims=True)
        scores = (cells - background).reshape(scores.shape)[:rows, :columns]
        # A broad peak raises its own cell's background, so this first sieve is a wide one.
        row, column = xp.nonzero(scores > math.log(PROMINENT / 2))
        order = xp.argsort(-scores[row, column])[: 25 * _MOST_CANDIDATES]
        peaks = np.stack([to_device(index[order], "cpu") for index in (row, column)], axis=1)
        peaks[:, 0] = (peaks[:, 0] + rows // 2) % rows - rows // 2
        peaks = peaks[np.hypot(*peaks.T) >= _LEAST_CYCLES]
        near = (abs(self.around(peaks, 1)) ** 2).sum(axis=1).reshape(len(peaks), 9)
        return peaks[(near[:, 4] >= near.max(axis=1)) & (near[:, 4] > least)][:_MOST_CANDIDATES]


def _background(power: Host, peak: Host) -> float:
    """The mean power of a bin near the peak, along the line on which that is greatest.

    Straight edges draw ridges through the origin, and a ridge's bumps are no peaks.
    """
    distances = np.arange(FIT_RADIUS, _RADIUS + 1)
    steps = np.concatenate([distances, -distances])[:, None]
    lines = [np.rint(steps * way).astype(int) for way in (*np.eye(2), peak / abs(peak).max())]
    return max(float(np.median(power[*(line + _RADIUS).T])) for line in lines) / math.log(2)


def _pure_fit(patch: Host, peak: Host, shape: tuple[int, int], background: float) -> Fit | None:
    """The sinusoid behind a peak, if it is one."""
    inner = slice(_RADIUS - FIT_RADIUS, _RADIUS + FIT_RADIUS + 1)
    fit = fit_sinusoid(patch[:, inner, inner], (peak[0], peak[1]), shape, background)
    # A pattern that covers a part of the image, or drifts, has a wider peak than the window's.
    unexplained = fit.misfit - background * fit.model[0].size
    explained = float((abs(fit.model) ** 2).sum())
    return fit if explained >= _LEAST_PURITY * (explained + unexplained) else None


def _described(fit: Fit, background: float, unit: float) -> Sinusoid:
    common = fit.phasors.mean()
    # A bin holds half a phasor. Clipping takes a little from some channels, and noise adds.
    shared = abs(fit.phasors - common).max() <= 0.25 * abs(common) + 4 * math.sqrt(background)
    phasor = complex(common if shared else max(fit.phasors, key=abs))
    row, column = (0.5 - (0.5 - value) % 1 for value in fit.frequency)
    if next((value for value in (row, column) if value not in (0, 0.5)), 0) < 0:
        row, column = (value if value == 0.5 else 0 - value for value in (row, column))
        phasor = phasor.conjugate()
    return Sinusoid((row, column), abs(phasor) * unit, cmath.phase(1j * phasor), bool(shared))


def find_peaks(image: Array, least_prominence: float = PROMINENT) -> list[Peak]:
    """The sinusoids of an image shaped (1, rows, columns, channels), the strongest first."""
    if image.size == 0 or min(image.shape[1:3]) < _LEAST_SIDE:
        return []
    with np.errstate(all="ignore"):
        spectrum = _Spectrum(image)
        peaks = spectrum.candidates()
    found: list[Peak] = []
    for peak, patch in zip(peaks, spectrum.around(peaks, _RADIUS), strict=True):
        power = (abs(patch) ** 2).sum(axis=0)
        background = _background(power, peak)
        prominence = power[_RADIUS, _RADIUS] / max(background, 1e-30)
        fit = prominence >= least_prominence and _pure_fit(patch, peak, spectrum.shape, background)
        if fit:
            wave = _described(fit, background, spectrum.unit)
            if not any(wave.is_near(other.wave, spectrum.shape) for other in found):
                found.append(Peak(wave, prominence))
    return sorted(found, key=lambda item: -item.wave.amplitude)


@operation(TOPIC, "other", whole_image)
def find_periodic_noise(
    image: Array, *, channel_axis: ChannelAxis = "auto"
) -> tuple[Sinusoid, ...]:
    """The frequencies, amplitudes and phases of the spectrum's isolated peaks.

    A peak counts if it stands well above its surroundings and is as sharp as that of a sinusoid
    which runs through the whole image, in four or more cycles. Frequencies are refined between
    the bins of the FFT. An image under 16 pixels a side has no peaks.

    Parameters
    ----------
    image : array, shape (rows, columns[, channels])
        One image, on the CPU or a GPU. NaN and infinities count as the mean.

    Returns
    -------
    tuple of Sinusoid
        The strongest first, each with the `frequency`, `amplitude` and `phase` that
        `add_periodic_noise` takes, and with `in_all_channels`.

    Examples
    --------
    >>> rows, columns = np.indices((100, 120))
    >>> image = 100 + 25 * np.sin(2 * np.pi * (0.123 * rows - 0.31 * columns))
    >>> (wave,) = gf.find_periodic_noise(image)
    >>> [round(value, 4) for value in wave.frequency], round(wave.amplitude, 1)
    ([0.123, -0.31], 25.0)
    """
    return tuple(peak.wave for peak in find_peaks(one_image(image, channel_axis)))
