"""Wiener's filter for a scene of which only a part was seen (Reeves, 2005)."""

import math
from typing import NamedTuple

from gpufilt.core import progress
from gpufilt.core.arrays import Array, library, on_gpu
from gpufilt.filters.deconvolution.power_spectrum import fit_power
from gpufilt.filters.deconvolution.scene import Scene, dot, quotients
from gpufilt.filters.denoising import holes
from gpufilt.filters.denoising.shared import finite_mean
from gpufilt.filters.denoising.sinusoids import Host

_CAUTION = 1.2  # a picture's power lies in few places, and elsewhere smoother is better
SPARE = 8  # pixels in which opposite edges of the scene can meet
FIRST_STEPS = 40


class Standard(NamedTuple):
    """Planes with a mean of 0 and a variance of 1, and how to get back."""

    planes: Array
    """With guesses in the gaps."""
    finite: Array
    means: Array
    units: Array

    @classmethod
    def of(cls, planes: Array, together: int = 1) -> "Standard":
        """So many planes in a row share a unit."""
        xp, axes = library(planes), tuple(range(1, planes.ndim))
        finite, means = xp.isfinite(planes), finite_mean(planes, axes).astype(planes.dtype)
        centred = xp.where(finite, planes - means, 0)
        variances = dot(centred, centred).reshape(-1, together).mean(axis=1) / centred[0].size
        units = xp.sqrt(variances).repeat(together).astype(planes.dtype).reshape(means.shape)
        planes = centred / xp.where(units > 0, units, 1)
        if on_gpu(planes) or not finite.all():  # a gap's edge would pass for noise
            planes = holes.without_gaps(xp.where(finite, planes, math.nan))
        return cls(planes, finite, means, units)

    def restored(self, planes: Array, original: Array) -> Array:
        return library(planes).where(self.finite, planes * self.units + self.means, original)


class Observation:
    """The blurred scene: the image, and a guess at the rest which each solution improves."""

    def __init__(self, scene: Scene, standard: Standard) -> None:
        self.scene, self._power = scene, abs(scene.gains) ** 2
        self._values = scene.bridged(standard.planes)
        self._unseen = 1 - scene.extended(standard.finite.astype(scene.dtype))

    def solved(self, ratios: Array, steps: int, expected: Array = None) -> Array:
        """The likeliest scene, for a noise-to-signal spectrum of its difference from ``expected``.

        Conjugate gradients change the guess, for the least that must be put down to noise.
        """
        scene, divisor = self.scene, self._power + ratios
        penalty = ratios / divisor
        foreseen = 0 if expected is None else scene.filtered(expected, scene.gains)
        surprise = self._values - foreseen
        slope = scene.filtered(surprise, penalty) * self._unseen
        direction, energy = slope, dot(slope, slope)
        for number in range(steps):
            progress.report(number / steps)
            change = scene.filtered(direction, penalty) * self._unseen
            length = quotients(energy, dot(direction, change), slope)
            surprise -= length * direction
            slope = slope - length * change
            energy, before = dot(slope, slope), energy
            direction = slope + quotients(energy, before, slope) * direction
        self._values = surprise + foreseen
        solution = scene.filtered(surprise, scene.opposite_gains / divisor)
        return solution if expected is None else solution + expected


def wiener_by_itself(planes: Array, psf: Host, wraps: bool, steps: int) -> Array:
    """With the spectra of the picture and the noise fitted to each plane."""
    gain = float(psf.sum())
    standard = Standard.of(planes)
    scene = Scene(planes, planes.shape[1:], psf / gain, planes.dtype, None if wraps else SPARE)
    ratios = fit_power(standard.planes, scene.psf).ratios(scene) * _CAUTION
    solution = Observation(scene, standard).solved(ratios, steps or FIRST_STEPS)
    return standard.restored(solution[scene.inside], planes) / gain
