"""Local means and variances of one 2-D image, from a stack of its shifted copies in float64."""

import numpy as np

from tests.reference.windows import by_plane, offsets_of, shifted, with_frame_kept

PARTIAL_MODES = ["nearest", "reflect", "mirror", "wrap", "constant", "shrink", "keep"]


def windows(image, footprint, mode="nearest", cval=0, nan_policy="propagate"):
    """Each pixel's window along the first axis, and which of those values count."""
    offsets = offsets_of(footprint)
    values = shifted(image.astype(float), offsets, "constant" if mode == "shrink" else mode, cval)
    counts = np.ones(values.shape, bool)
    if mode == "shrink":
        counts = shifted(np.ones(image.shape, bool), offsets, "constant", False)
    return values, counts & ~np.isnan(values) if nan_policy == "omit" else counts


def of_windows(function, images, footprint, **border):
    """``function(values, counts, image)`` on each plane; ``footprint`` may be a size."""
    if np.ndim(footprint) < 2:
        footprint = np.ones(np.broadcast_to(footprint, 2))

    def on_plane(image):
        with np.errstate(all="ignore"):
            result = function(*windows(image, footprint, **border), image.astype(float))
        if border.get("mode") == "keep":
            return with_frame_kept(result, image, offsets_of(np.ones(np.shape(footprint))))
        return result

    return by_plane(on_plane, images)


def average(values, counts, image=None, weights=1):
    return np.where(counts, weights * values, 0).sum(0) / (weights * counts).sum(0)


def variance(values, counts, image=None):
    values = values - np.fmax.reduce(np.where(counts, values, np.nan))
    return average((values - average(values, counts)) ** 2, counts)


def weighted_mean(images, weights, **border):
    weights = np.asarray(weights, float)
    used = weights[weights != 0][:, None, None]
    return of_windows(lambda *stack: average(*stack, used), images, weights, **border)


def correlation(images, weights, **border):
    weights = np.asarray(weights, float)
    used = weights[weights != 0][:, None, None]
    return of_windows(lambda values, *_: (used * values).sum(0), images, weights, **border)


def assert_close(actual, expected, dtype, magnitude=None, levels=0.6):
    """``actual`` has ``dtype``, and is the float64 answer within the library's tolerance."""
    assert (actual.dtype, actual.shape) == (dtype, expected.shape)
    if magnitude is None:
        magnitude = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    if actual.dtype.kind == "f":
        allowed = magnitude * {2: 1e-3, 4: 1e-5, 8: 1e-12}[actual.itemsize]
    else:
        low, high = (
            (0, 1) if actual.dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        expected = np.clip(np.nan_to_num(expected), float(low), float(high))
        allowed = levels + 1e-14 * magnitude
    np.testing.assert_allclose(actual.astype(float), expected, rtol=0, atol=allowed)
