"""Noise as a camera or a microscope makes it: a spectrum, and a level at each brightness."""

from typing import NamedTuple

import numpy as np

from gpufilt.backends.primitives.frequency import BANDS, BLOCK
from gpufilt.backends.primitives.patches import RAMPS
from gpufilt.filters.denoising.sinusoids import Host

# The u + v of each band, after those of two octaves that are too coarse for a block to show.
_FREQUENCIES = np.array([0.25, 0.5, 1, 2, 3, 4, 5, 6, 7, 8, 9.5, 12])
_LEVELLING = (1, 0.7)  # of the spectrum's last rise, in the next octave and the one after
_LEAST_LEVEL = 1e-4
_FAR = 1e15  # in standard deviations
_FEWEST_PHOTONS = 0.05  # in black, where a level of 0 would keep every stray one


class NoiseModel(NamedTuple):
    """A coefficient's variance is that of its band times the level at the block's brightness."""

    variances: Host
    """(channels, BANDS)"""
    brightness: Host
    """Ascending values of the first channel; fewer than RAMPS."""
    levels: Host
    """(channels, values). They are joined by straight lines, and the ends stay level."""
    curvature: float = 0
    """The level also has this times the squared distance from the first brightness."""

    @classmethod
    def even(cls, variances: Host) -> "NoiseModel":
        """The same at every brightness; ``variances`` broadcasts to (channels, BANDS)."""
        return cls(variances * np.ones(BANDS), np.zeros(1), np.ones((len(variances), 1)))

    @classmethod
    def growing(cls, variances: Host, shot: float, speckle: float, black: float) -> "NoiseModel":
        """White noise of variance ``variances`` + shot^2 s + speckle^2 s^2, with s = x - black."""
        # The variance at about ten photons, or where speckle reaches the rest of the noise.
        usual = float(variances.mean()) + 10 * shot**4 or speckle**2
        floors = np.maximum(variances / usual, _FEWEST_PHOTONS * shot**4 / usual)[:, None]
        levels = np.hstack([floors, floors + shot**2 / usual * (far := _FAR * usual**0.5)])
        bands = np.full((len(variances), BANDS), usual)
        return cls(bands, np.array([black, black + far]), levels, speckle**2 / usual)

    @property
    def is_silent(self) -> bool:
        return not (self.variances.max(axis=1) * (self.levels.max(axis=1) + self.curvature)).any()

    def scaled(self, variance: float) -> "NoiseModel":
        return self._replace(variances=self.variances * variance)

    def deviations(self, value: float) -> Host:
        """Each channel's standard deviation at a brightness."""
        levels = [np.interp(value, self.brightness, own) for own in self.levels]
        bend = self.curvature * (value - self.brightness[0]) ** 2
        return np.sqrt(self.spectra(0).mean(axis=(1, 2)) * np.add(levels, bend))

    def spectra(self, halvings: int) -> Host:
        """The variance of each DCT coefficient, (channels, 8, 8), after some 2x2 averagings."""
        logs = np.log(self.variances + 1e-12 * self.variances.max() + 1e-300)
        rise = np.clip(logs[:, :1] - logs[:, 1:2], 0, np.log(3))
        logs = np.hstack([logs[:, :1] + rise * np.cumsum(_LEVELLING)[::-1], logs])
        side = BLOCK << halvings
        sums = np.maximum(np.add.outer(np.arange(side), np.arange(side)), 0.5) / 2**halvings
        spectra = np.exp([np.interp(sums, _FREQUENCIES, own) for own in logs])
        while side > BLOCK:
            side //= 2
            kept = np.cos(np.pi * np.arange(side) / (4 * side)) ** 2
            aliases = np.minimum(2 * side - np.arange(side), 2 * side - 1)
            for _ in range(2):
                folded = spectra[..., :side] * kept + spectra[..., aliases] * (1 - kept)
                spectra = folded.swapaxes(1, 2) / 2
        return spectra

    def ramps(self, unit: float) -> Host:
        """The levels as ``Shrinking`` takes them, for a brightness in ``unit``."""
        levels = np.maximum(self.levels, _LEAST_LEVEL)
        knots, ramps = self.brightness / unit, np.zeros((len(levels), 3, RAMPS))
        widths = np.clip(np.diff(knots), 1e-6, 1e30)
        ramps[:, 0, : len(knots)] = -2 * _FAR, *knots[:-1].clip(-_FAR, _FAR)
        ramps[:, 1, : len(knots)] = 1, *widths
        ramps[:, 2, : len(knots)] = np.hstack([levels[:, :1], np.diff(levels) / widths])
        ramps[:, :, -1] = knots[0].clip(-_FAR, _FAR), 0, min(self.curvature * unit**2, _FAR)
        return ramps
