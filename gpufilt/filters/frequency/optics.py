"""Point spread functions of lenses, for those who have not measured their own."""

import math
from typing import Any

import numpy as np

from gpufilt.core import checks
from gpufilt.core.space import is_sequence
from gpufilt.filters.frequency.function import Transfer
from gpufilt.filters.frequency.spelling import spelled
from gpufilt.filters.frequency.tables import response_of

_Host = np.ndarray[Any, Any]

_RINGS = 6  # of the pattern that are kept, in radii of the first dark one
_SUBSAMPLES = 5  # of a pixel's side, which gathers the light of its whole area
_MOST_SAMPLES = 1 << 25
_DEPTHS = 3  # on each side of the focus, in distances to the first dark point on the axis


class PointSpread(Transfer):
    """A transfer function whose `psf` is at hand, as an array that sums to 1."""

    def __init__(self, text: str, psf: _Host) -> None:
        self.psf = psf / psf.sum()
        self.psf.flags.writeable = False
        response = response_of(self.psf, text, digest="")
        super().__init__(text, response._on_grid, response._traits)

    @property
    def ndim(self) -> int:
        return int(self.psf.ndim)


def _offsets(name: str, value: Any, reaches: list[float]) -> list[_Host]:
    if math.prod(2 * reach + 3 for reach in reaches) > _MOST_SAMPLES:
        raise ValueError(f"{name}={value!r} makes a point spread function too large to hold")
    return [np.arange(-math.ceil(reach), math.ceil(reach) + 1) for reach in reaches]


def _lengths(name: str, value: Any, least: float) -> tuple[float, ...]:
    entries = tuple(value) if is_sequence(value) else (value, value)
    if len(entries) not in (2, 3):
        raise ValueError(f"{name} must be a number, (y, x) or (z, y, x), not {value!r}")
    return tuple(checks.number(name, entry, least, 1e12) for entry in entries)


def gaussian_spread(sigma: tuple[float, ...]) -> PointSpread:
    sigmas = _lengths("sigma", sigma, 0)
    grid = np.ix_(*_offsets("sigma", sigma, [4 * x for x in sigmas]))
    squares = sum((at / max(x, 1e-9)) ** 2 for at, x in zip(grid, sigmas, strict=True))
    return PointSpread(spelled("gaussian_blur", {"sigma": sigmas}), np.exp(-squares / 2))


def _over_pixels(radii: _Host, profile: _Host, rows: _Host, columns: _Host, steps: Any) -> _Host:
    """The light that each pixel gathers from a round pattern."""
    within = (np.arange(_SUBSAMPLES) + 0.5) / _SUBSAMPLES - 0.5
    distances = (
        np.hypot((rows[:, None] + down) * steps[0], (columns + across) * steps[1])
        for down in within
        for across in within
    )
    return np.sum([np.interp(own, radii, profile, right=0) for own in distances], axis=0)


def airy(radius: float) -> PointSpread:
    """The pattern of a perfect round lens in focus (Airy, 1835).

    Parameters
    ----------
    radius : float
        That of the first dark ring, in pixels: 0.61 wavelengths over the numerical aperture.
    """
    from scipy import special

    radius = checks.number("radius", radius, 0.1, 100)
    rows, columns = _offsets("radius", radius, [_RINGS * radius] * 2)
    phases = np.linspace(1e-6, _RINGS, 1024) * special.jn_zeros(1, 1)[0]
    profile = (special.j1(phases) / phases) ** 2
    psf = _over_pixels(np.linspace(0, _RINGS * radius, 1024), profile, rows, columns, (1, 1))
    return PointSpread(spelled("airy", {"radius": radius}), psf)


def widefield(
    aperture: float,
    wavelength: float,
    spacing: float | tuple[float, ...],
    index: float | None = None,
) -> PointSpread:
    """A widefield fluorescence microscope without aberrations, by the scalar Debye integral.

    Parameters
    ----------
    aperture : float
        The objective's numerical aperture.
    wavelength : float
        Of the emitted light, in the unit of `spacing`.
    spacing : float, (y, x) or (z, y, x)
        Between pixels, in the specimen. Three entries give a volume's, and imply spatial_dims=3.
    index : float, optional
        The refractive index of the immersion. By default air's, water's or oil's: the first that
        allows the aperture.
    """
    from scipy import special

    aperture = checks.number("aperture", aperture, 0.01, 2)
    wavelength, steps = (
        checks.positive("wavelength", wavelength),
        _lengths("spacing", spacing, 1e-12),
    )
    usual = 1 if aperture < 1 else 1.33 if aperture <= 1.27 else 1.515
    index = checks.number("index", usual if index is None else index, 1, 3)
    if aperture >= index:
        raise ValueError(f"aperture must be below the immersion's index, {index}, not {aperture}")
    ring, widest = 0.61 * wavelength / aperture, math.asin(aperture / index)
    if not 0.1 <= ring / min(steps[-2:]) <= 100:
        raise ValueError(
            f"wavelength={wavelength} and spacing={spacing!r} make a spot of "
            f"{ring / min(steps[-2:]):.3g} pixels; give both in the same unit"
        )
    depth = _DEPTHS * wavelength / (index * (1 - math.cos(widest))) if len(steps) == 3 else 0
    reach = _RINGS * ring + depth * math.tan(min(widest, 1))
    reaches = [
        length / step
        for length, step in zip((depth, reach, reach), (steps[0], *steps[-2:]), strict=True)
    ]
    slices, rows, columns = _offsets("spacing", spacing, reaches)
    radii, angles = np.linspace(0, reach, 512), (np.arange(256) + 0.5) / 256 * widest
    wavenumber = 2 * math.pi * index / wavelength
    rays = special.j0(wavenumber * np.outer(np.sin(angles), radii))
    rays *= (np.sin(angles) * np.sqrt(np.cos(angles)))[:, None]
    fields = np.exp(1j * wavenumber * np.outer(slices * steps[0], np.cos(angles))) @ rays
    psf = np.array([_over_pixels(radii, abs(x) ** 2, rows, columns, steps[-2:]) for x in fields])
    given = {"aperture": aperture, "wavelength": wavelength, "spacing": steps, "index": index}
    return PointSpread(spelled("widefield", given), psf if len(steps) == 3 else psf[0])
