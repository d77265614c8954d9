"""Seeded random shapes, types and borders. Sides lie around the widths of vectors and tiles."""

import numpy as np

from tests.support import DTYPES

MODES = ["nearest", "reflect", "mirror", "wrap", "constant"]
_WIDTHS = [1, 2, 3, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255, 257, 513, 1025]
_HEIGHTS = [1, 2, 3, 4, 5, 8, 9, 15, 17, 31, 33, 65]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def shape_of(rng, axes, most=6000):
    while True:
        shape = (*(pick(rng, _HEIGHTS) for _ in range(axes - 1)), pick(rng, _WIDTHS))
        if np.prod(shape) <= most:
            return shape


def dtype_of(seed, dtypes=DTYPES):
    """In turn, so that few seeds reach them all."""
    return np.dtype(dtypes[seed % len(dtypes)])


def levels_of(rng, shape, dtype):
    """Whole numbers that every dtype and float64 hold, with flat runs and ties."""
    values = rng.integers(0, 100, shape)
    values = np.where(rng.random(shape) < 0.3, values // 50 * 99, values)
    return values > 49 if dtype.kind == "b" else (values - 40 * (dtype.kind != "u")).astype(dtype)


def assert_near(actual, expected, tolerance=1e-4):
    """``expected`` is in float64, and neither rounded nor saturated."""
    if actual.dtype.kind == "f":
        tolerance = max(tolerance, np.finfo(actual.dtype).eps) * np.nanmax(abs(expected), initial=1)
    else:
        ends = (
            (0, 1)
            if actual.dtype == bool
            else (np.iinfo(actual.dtype).min, np.iinfo(actual.dtype).max)
        )
        expected, tolerance = np.clip(expected, *map(float, ends)), 0.52
    np.testing.assert_allclose(actual.astype(float), expected, rtol=0, atol=tolerance)
