"""Models of blur."""

import math
from functools import partial

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.filters.frequency.function import Transfer, derived
from gpufilt.filters.frequency.grid import Points
from gpufilt.filters.frequency.optics import gaussian_spread
from gpufilt.filters.frequency.spelling import spelled
from gpufilt.filters.frequency.tables import response_of

_LONGEST = 4095


def motion(length: float, angle: float = 0) -> Transfer:
    """Uniform motion along a straight line, centred so that the image does not shift.

    Parameters
    ----------
    length : float
        The length of the streak, in pixels.
    angle : float
        In degrees, anticlockwise from horizontal as the image is shown.
    """
    length, angle = checks.number("length", length, 0, _LONGEST), checks.number("angle", angle)
    down, across = -math.sin(math.radians(angle)), math.cos(math.radians(angle))
    text = spelled("motion", {"length": length, "angle": angle})
    return derived(text, partial(_motion, (length * down, length * across)), even=angle % 90 == 0)


def turbulence(k: float) -> Transfer:
    """Atmospheric turbulence, exp(-k (u^2 + v^2)^(5/6)) (Hufnagel and Stanley, 1964).

    Parameters
    ----------
    k : float
        0.0025 is severe and 0.00025 mild. u and v are in cycles per image, so the blur is wider,
        in pixels, in a larger image.
    """
    k = checks.number("k", k, 0)
    return derived(spelled("turbulence", {"k": k}), partial(_turbulence, k))


def gaussian_blur(sigma: float | tuple[float, ...]) -> Transfer:
    """A Gaussian blur of standard deviation `sigma`, in pixels: a number, (y, x) or (z, y, x)."""
    if isinstance(sigma, tuple | list):
        return gaussian_spread(sigma)
    sigma = checks.number("sigma", sigma, 0, _LONGEST)
    return derived(spelled("gaussian_blur", {"sigma": sigma}), partial(_gaussian, sigma))


def defocus(radius: float) -> Transfer:
    """A lens out of focus: the mean over a disc of `radius` pixels, with a smooth rim."""
    radius = checks.number("radius", radius, 0, _LONGEST // 2)
    offsets = np.arange(-math.ceil(radius), math.ceil(radius) + 1)
    cover = np.clip(radius + 0.5 - np.hypot(offsets[:, None], offsets), 0, 1)
    return response_of(cover / cover.sum(), spelled("defocus", {"radius": radius}), digest="")


def _motion(shift: tuple[float, float], points: Points) -> Array:
    down, across = points.scaled(shift)
    cycles = down + across
    # The zeros must be exact: an inverse filter would divide by their rounding errors.
    nearest = points.xp.rint(cycles)
    is_zero = (nearest != 0) & (points.xp.abs(cycles - nearest) < 1e-12)
    return points.xp.where(is_zero, 0, points.xp.sinc(cycles))


def _turbulence(k: float, points: Points) -> Array:
    down, across = points.scaled(points.grid.image[-2:])
    return points.xp.exp(-k * (down**2 + across**2) ** (5 / 6))


def _gaussian(sigma: float, points: Points) -> Array:
    frequencies = points.scaled([sigma] * len(points.indices))
    return math.prod(points.xp.exp(-2 * (math.pi * f) ** 2) for f in frequencies)
