"""Window operations for any number of axes, from each pixel's list of values."""

import itertools

import numpy as np

from tests.reference.windows import PAD_MODES


def windows(volume, footprint, mode="nearest", cval=0):
    """The values of each window along a new first axis, as float64; NaN where "shrink" cuts."""
    footprint = np.asarray(footprint, bool)
    modes = [mode] * volume.ndim if isinstance(mode, str) else list(mode)
    padded = volume.astype(np.float64)
    for axis in sorted(range(volume.ndim), key=lambda axis: modes[axis] == "shrink"):
        widths = [(0, 0)] * volume.ndim
        widths[axis] = (footprint.shape[axis] // 2, (footprint.shape[axis] - 1) // 2)
        if modes[axis] in ("constant", "shrink"):
            fill = cval if modes[axis] == "constant" else np.nan
            padded = np.pad(padded, widths, constant_values=fill)
        else:
            padded = np.pad(padded, widths, PAD_MODES.get(modes[axis], "edge"))
    views = np.lib.stride_tricks.sliding_window_view(padded, footprint.shape)
    return np.moveaxis(views[..., footprint], -1, 0)


def median(values):
    """Index m // 2 of the m values that are not NaN."""
    count = (~np.isnan(values)).sum(axis=0, keepdims=True)
    return np.take_along_axis(np.sort(values, axis=0), count // 2, 0)[0]


def mean(values):
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def variance(values):
    return mean((values - mean(values)) ** 2)


def line_medians(volume, size, mode="nearest"):
    """Of the 13 lines through each voxel."""
    found = []
    for step in itertools.product((-1, 0, 1), repeat=3):
        if step > (0, 0, 0):
            line = np.zeros((size,) * 3, bool)
            for index in range(-(size // 2), size // 2 + 1):
                line[tuple(size // 2 + index * np.array(step))] = True
            found.append(median(windows(volume, line, mode)))
    return np.stack(found)


def adaptive_median(volume, max_size):
    result, is_open = volume.astype(float), np.ones(volume.shape, bool)
    for size in range(3, max_size + 1, 2):
        values = windows(volume, np.ones((size,) * volume.ndim))
        low, middle, high = values.min(0), median(values), values.max(0)
        stops = (low < middle) & (middle < high)
        picked = np.where(stops & (low < volume) & (volume < high), volume, middle)
        result = np.where(is_open, picked, result)
        is_open &= ~stops
    return result


def vector_median(volume, footprint, mode="nearest"):
    """By the sum of absolute differences. Ties go to the centre, then to the first."""
    values = np.stack([windows(x, footprint, mode) for x in np.moveaxis(volume, -1, 0)], -1)
    sums = np.abs(values[:, None] - values[None]).sum(axis=(1, -1))
    best = np.take_along_axis(values, sums.argmin(0)[None, ..., None], 0)[0]
    own = np.abs(values - volume).sum(axis=(0, -1))
    has_centre = np.asarray(footprint)[tuple(side // 2 for side in np.shape(footprint))]
    return np.where(((own == sums.min(0)) & bool(has_centre))[..., None], volume, best)
