"""The directional medians of one 2-D image, by sorting every line."""

import numpy as np

from tests.reference.windows import shifted, with_frame_kept

STEPS = {"horizontal": (0, 1), "vertical": (1, 0), "diagonal": (1, 1), "antidiagonal": (1, -1)}


def _line(direction, size):
    down, across = STEPS[direction]
    return [(index * down, index * across) for index in range(-(size // 2), size // 2 + 1)]


def _median_of_three(*values):
    return np.sort(values, axis=0)[1]


def directional(image, name, size=5, r=1, direction="horizontal", mode="nearest", cval=0):
    half = size // 2
    directions = [direction] if name == "directional_median" else STEPS
    offsets = [_line(each, size) for each in directions]
    lines = np.array([shifted(image, line, mode, cval) for line in offsets])
    medians = np.sort(lines, axis=1)[:, half]
    if name in ("directional_median", "max_median"):
        result = medians.max(axis=0)
    elif name == "min_median":
        result = medians.min(axis=0)
    elif name == "multistage_median":
        result = _median_of_three(image, medians.min(axis=0), medians.max(axis=0))
    else:
        others = np.sort(np.delete(lines, half, axis=1), axis=1)
        pick = {"generalized_max_median": np.max, "generalized_min_median": np.min}[name]
        bounds = pick(others[:, r - 1], axis=0), pick(others[:, 2 * half - r], axis=0)
        result = _median_of_three(image, *bounds)
    if image.dtype.kind == "f":
        result = np.where(np.isnan(lines).any(axis=(0, 1)), np.nan, result)
    if mode == "keep":
        result = with_frame_kept(result, image, [place for line in offsets for place in line])
    return result
