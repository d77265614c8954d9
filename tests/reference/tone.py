"""Histogram operations on one 2-D image of levels, in Python's exact arithmetic."""

from fractions import Fraction
from itertools import accumulate

import numpy as np

from tests.reference.windows import offsets_of, shifted, with_frame_kept


def half_up(value):
    return int(value + Fraction(1, 2))


def counts_of(image, levels, mask=None):
    counted = image if mask is None else image[mask]
    return np.bincount(counted.ravel().astype(np.int64), minlength=levels)


def float_bins(image, levels=256, ends=None):
    """The bin of each value; ``levels`` for NaN."""
    low, high = ends or (image[np.isfinite(image)].min(), image[np.isfinite(image)].max())
    edges = np.linspace(float(low), float(high), levels + 1)[1:-1]
    return np.where(np.isnan(image), levels, np.searchsorted(edges, image.astype(float), "right"))


def by_level(image, function):
    present, inverse = np.unique(image, return_inverse=True)
    return np.array([function(int(level)) for level in present], np.int64)[inverse]


def equalize(image, levels, out_levels=None, stretch=False, mask=None):
    counts = counts_of(image, levels, mask)
    below, skipped = np.cumsum(counts).tolist(), int(counts[counts > 0][0]) if stretch else 0

    def equalized(level):
        if skipped == below[-1]:
            return level * (out_levels or levels) // levels
        cdf = Fraction(max(below[level] - skipped, 0), below[-1] - skipped)
        return max(half_up(out_levels * cdf) - 1, 0) if out_levels else half_up((levels - 1) * cdf)

    return by_level(image, equalized)


def match(image, target, rounded=False, mask=None):
    levels, total = len(target), sum(target)
    below = np.cumsum(counts_of(image, levels, mask)).tolist()
    wanted = [Fraction(count) / total for count in accumulate(target)]
    allowed = [z for z in range(levels) if rounded or target[z]]
    seen = (lambda cdf: half_up((levels - 1) * cdf)) if rounded else (lambda cdf: cdf)
    options = [(seen(wanted[z]), z) for z in allowed]

    def nearest(level):
        cdf = seen(Fraction(below[level], below[-1]))
        return min((abs(other - cdf), z) for other, z in options)[1]

    return by_level(image, nearest)


def otsu(image, mask=None):
    values, counts = np.unique(image if mask is None else image[mask], return_counts=True)
    values, counts = values.tolist(), counts.tolist()
    weights = list(accumulate(counts))
    sums = list(accumulate(value * count for value, count in zip(values, counts, strict=True)))

    def variance(at):
        dark, light = weights[at], weights[-1] - weights[at]
        if not light:
            return 0
        return dark * light * (Fraction(sums[at], dark) - Fraction(sums[-1] - sums[at], light)) ** 2

    return values[max(range(len(values)), key=variance)]


def local_equalize(image, size, levels, mode="nearest", cval=0):
    """``levels`` itself marks what is left out."""
    image, offsets = image.astype(np.int32), offsets_of(np.ones(np.broadcast_to(size, 2)))
    border = ("constant", levels) if mode == "shrink" else (mode, cval)
    windows = shifted(image, offsets, *border)
    below, counted = (windows <= image).sum(0), np.maximum((windows < levels).sum(0), 1)
    result = np.where(image < levels, (2 * (levels - 1) * below + counted) // (2 * counted), levels)
    return with_frame_kept(result, image, offsets) if mode == "keep" else result


def clahe(image, tiles, clip_limit, levels):
    """Unrounded; ``levels`` itself marks what is left out."""
    rows, columns = image.shape
    height, width = -(-rows // tiles[0]), -(-columns // tiles[1])
    margins = (0, height * tiles[0] - rows), (0, width * tiles[1] - columns)
    padded = np.pad(image, margins, "reflect")
    tables = np.full((*tiles, levels + 1), levels, np.float32)
    for y, x in np.ndindex(*tiles):
        counts = counts_of(padded[y * height :, x * width :][:height, :width], levels)[:levels]
        counts = counts if counts.any() else np.ones(levels, int)
        area = counts.sum()
        kept = np.minimum(counts, max(int(clip_limit * area / levels), 1) if clip_limit else area)
        excess = area - kept.sum()
        if levels > 256:
            kept = kept + excess / levels
        else:
            kept += excess // levels
            if rest := excess % levels:
                kept[:: levels // rest][:rest] += 1
        tables[y, x, :levels] = np.rint(np.cumsum(kept) * (levels - 1) / area)

    def neighbours(length, size, count):
        place = np.arange(length) / size - 0.5
        before = np.floor(place).astype(int)
        weight = place - before
        return (before.clip(0, count - 1), 1 - weight), ((before + 1).clip(0, count - 1), weight)

    return sum(
        tables[y[:, None], x, image] * down[:, None] * across
        for y, down in neighbours(rows, height, tiles[0])
        for x, across in neighbours(columns, width, tiles[1])
    )
