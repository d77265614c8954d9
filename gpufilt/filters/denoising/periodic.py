"""Finding the sinusoids that run through a whole image."""

import cmath
import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpufilt.backends.primitives.frequency import real_fft
from gpufilt.core.arrays import Array, library, upload
from gpufilt.core.dtypes import FLOAT32, float_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.core.space import refuse_volumes
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising.fetching import fetch
from gpufilt.filters.denoising.shared import TOPIC, centred, one_image
from gpufilt.filters.denoising.sinusoids import FIT_RADIUS, Fit, Host, fit_sinusoid, hann

PROMINENT = 40
"""A peak with this many times its background's power is no accident."""

_LEAST_SIDE = 16
_LEAST_CYCLES = 4  # a slower wave cannot be told from shading
_CELL = 16  # bins a side that share a first guess of the background
_SQUARE = 4
_MOST_CANDIDATES = 64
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


def _transformed(images: Array) -> tuple[list[Array], Array]:
    """Each channel's windowed spectra, in units of each image's range; and that range."""
    xp, (count, rows, columns, channels) = library(images), images.shape
    floats, known = float_result(images.dtype), images.reshape(count, -1)
    if images.dtype.kind == "f":
        finite = xp.isfinite(known)
        high = xp.where(finite, known, -math.inf).max(axis=1)
        units = high - xp.where(finite, known, math.inf).min(axis=1)
    else:
        units = known.max(axis=1).astype(floats) - known.min(axis=1).astype(floats)
    units = xp.where(units > 0, units, 0)
    spectra = []
    for channel in range(channels):  # one at a time, as the image may be large
        planes = images[..., channel].astype(floats, order="C")
        if images.dtype.kind == "f":
            planes = centred(planes)
        else:
            planes -= planes.mean(axis=(1, 2), keepdims=True)
        planes /= xp.where(units > 0, units, 1)[:, None, None]  # so that squares fit float32
        planes = planes.astype(FLOAT32, copy=False)
        planes *= upload(images, hann(rows).astype(FLOAT32)[:, None])
        planes *= upload(images, hann(columns).astype(FLOAT32))
        spectra.append(real_fft(planes))
    return spectra, units


def _candidates(power: Array, rows: int) -> tuple[Array, Array]:
    """The bins that stand highest above their surroundings, at most one in each small square."""
    xp, (count, _, columns) = library(power), power.shape
    scores = xp.log(power + _LEAST_AMPLITUDE**2 / 4 / PROMINENT)
    scores = xp.pad(scores, ((0, 0), (0, -rows % _CELL), (0, -columns % _CELL)), "symmetric")
    height, width = scores.shape[1:]
    cells = scores.reshape(count, height // _CELL, _CELL, -1, _CELL)
    cells -= cells.mean(axis=2, keepdims=True).mean(axis=4, keepdims=True)
    scores[:, rows:] = scores[:, :, columns:] = -math.inf
    for row in range(1 - _LEAST_CYCLES, _LEAST_CYCLES):
        scores[:, row % rows, : math.ceil(math.sqrt(_LEAST_CYCLES**2 - row**2))] = -math.inf
    lines = scores.reshape(count, -1, _SQUARE, width).max(axis=2)
    tops = reduce(xp.maximum, [lines[..., at::_SQUARE] for at in range(_SQUARE)])
    chosen = xp.argsort(-tops.reshape(count, -1), axis=1)[:, :_MOST_CANDIDATES]
    corners = chosen // tops.shape[2] * width * _SQUARE + chosen % tops.shape[2] * _SQUARE
    offsets = upload(power, np.add.outer(np.arange(_SQUARE) * width, np.arange(_SQUARE)).ravel())
    places = (corners[..., None] + offsets).reshape(count, -1)
    inside = xp.take_along_axis(scores.reshape(count, -1), places, axis=1)
    best = corners + offsets.take(inside.reshape(count, -1, _SQUARE**2).argmax(axis=2))
    return (best // width + rows // 2) % rows - rows // 2, best % width


def _around(
    half: Array, peaks: tuple[Array, Array], radius: int, width: int
) -> tuple[Array, Array]:
    """The bins near each peak, (images, channels, peaks, side, side), and which are mirrored."""
    xp, (count, channels, height, held) = library(half), half.shape
    offsets = xp.arange(-radius, radius + 1)
    rows = peaks[0][..., None, None] + offsets[:, None]
    columns = (peaks[1][..., None, None] + offsets) % width
    mirrored = columns > width // 2
    places = xp.where(mirrored, -rows, rows) % height * held
    places = places + xp.where(mirrored, width - columns, columns)
    starts = xp.arange(count * channels).reshape(count, channels, 1, 1, 1) * (height * held)
    return half.reshape(-1).take(starts + places[:, None]), mirrored[:, None]


def measure_peaks(images: Array) -> list[Array]:
    """The fields of ``Spectrum`` for each of four-axis images, on their device."""
    xp, (rows, columns) = library(images), images.shape[1:3]
    with np.errstate(all="ignore"):
        bins, units = _transformed(images)
        power: Array = sum(own.real**2 + own.imag**2 for own in bins)
        peaks = _candidates(power, rows)
    wide, _ = _around(power[:, None], peaks, _RADIUS, columns)
    patches = [_around(own[:, None], peaks, FIT_RADIUS, columns) for own in bins]
    near, mirrored = xp.concatenate([own for own, _ in patches], axis=1), patches[0][1]
    parts = near.real, xp.where(mirrored, -near.imag, near.imag)
    return [units, xp.stack(peaks, axis=2), wide[:, 0], *parts]


class Spectrum(NamedTuple):
    """The bins around one image's candidates for peaks."""

    unit: Host
    places: Host
    powers: Host
    real: Host
    imaginary: Host

    def prominent(self, least: float, amplitude: float = 0) -> list[tuple[int, float, float]]:
        """The number, background and prominence of those that might have ``amplitude``."""
        middle = self.powers[:, _RADIUS - 1 : _RADIUS + 2, _RADIUS - 1 : _RADIUS + 2]
        tops = middle[:, 1, 1]
        # Between four bins, the window shows 0.72 of a wave.
        faintest = max(_LEAST_AMPLITUDE, 0.7 * amplitude / (float(self.unit) or 1)) ** 2 / 4
        is_slow = np.hypot(*self.places.T) < _LEAST_CYCLES
        found = []
        for at in np.flatnonzero((tops >= middle.max(axis=(1, 2))) & (tops > faintest) & ~is_slow):
            background = _background(self.powers[at], self.places[at])
            found.append((int(at), background, float(tops[at]) / max(background, 1e-30)))
        return [item for item in found if item[2] >= least]

    def peaks(self, shape: tuple[int, int], least: float, amplitude: float = 0) -> list[Peak]:
        """The sinusoids, the strongest first."""
        found: list[Peak] = []
        for at, background, prominence in self.prominent(least, amplitude):
            patch = self.real[:, at] + 1j * self.imaginary[:, at]
            if fit := _pure_fit(patch, self.places[at].astype(int), shape, background):
                wave = _described(fit, background, float(self.unit))
                if not any(wave.is_near(other.wave, shape) for other in found):
                    found.append(Peak(wave, prominence))
        return sorted(found, key=lambda item: -item.wave.amplitude)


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
    fit = fit_sinusoid(patch, (peak[0], peak[1]), shape, background)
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


@operation(TOPIC, "other", whole_image)
def find_periodic_noise(
    image: Array, *, spatial_dims: int | None = None, channel_axis: ChannelAxis = "auto"
) -> tuple[Sinusoid, ...]:
    """The frequencies, amplitudes and phases of the spectrum's isolated peaks.

    A peak counts if it stands well above its surroundings and is as sharp as that of a sinusoid
    which runs through the whole image, in four or more cycles. Frequencies are refined between
    the bins of the FFT. An image under 16 pixels a side has no peaks.

    Parameters
    ----------
    image : array, shape (rows, columns[, channels])
        One image, on the CPU or a GPU. NaN and infinities count as the mean.
    spatial_dims : {2}, optional
        Stripes run across a frame.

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
    refuse_volumes("find_periodic_noise", spatial_dims or 2, "stripes run across a frame")
    planes = one_image(image, channel_axis)
    if planes.size == 0 or min(planes.shape[1:3]) < _LEAST_SIDE:
        return ()
    (found,) = fetch(measure_peaks(planes))
    peaks = Spectrum(*(field[0] for field in found)).peaks(planes.shape[1:3], PROMINENT)
    return tuple(peak.wave for peak in peaks)
