"""Order statistics and morphology of one image, from their definitions."""

from fractions import Fraction

import numpy as np

from tests.reference.windows import offsets_of, shifted, with_frame_kept


def window_offsets(size=3, footprint=None):
    return offsets_of(np.ones(np.broadcast_to(size, 2), bool) if footprint is None else footprint)


def extreme(image, offsets, largest, mode="nearest", cval=0, nan_policy="propagate"):
    values = shifted(image, offsets, "nearest" if mode == "shrink" else mode, cval)
    counts = np.ones(values.shape, bool)
    if mode == "shrink":
        counts = shifted(np.ones(image.shape, bool), offsets, "constant", False)
    if nan_policy == "omit":
        counts &= values == values
    # What does not count is replaced by something that does.
    stand_in = np.take_along_axis(values, counts.argmax(axis=0)[None], axis=0)
    values = np.where(counts, values, stand_in)
    result = values.max(axis=0) if largest else values.min(axis=0)
    return np.where(counts.any(axis=0), result, np.nan if image.dtype.kind == "f" else image)


def rounded(numerator, denominator, dtype):
    """An exact quotient of Python integers, or one of floats, in the result's type."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return (numerator / denominator).astype(dtype)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    nearest = np.frompyfunc(lambda n: min(max(round(Fraction(n) / denominator), low), high), 1, 1)
    return nearest(numerator).astype(dtype)


def unbounded(values):
    return values.astype(float if values.dtype.kind == "f" else object)


def morphology(image, name, size=3, footprint=None, dtype=None, **border):
    offsets = window_offsets(size, footprint)
    mirrored = [(-row, -column) for row, column in offsets]
    dtype = dtype or image.dtype
    if name in ("opening", "top_hat", "closing", "black_hat"):
        closes = name in ("closing", "black_hat")
        first, second = (mirrored, offsets) if closes else (offsets, mirrored)
        result = extreme(extreme(image, first, closes, **border), second, not closes, **border)
        if name.endswith("hat"):
            change = unbounded(result) - unbounded(image)
            result = rounded(change if closes else -change, 1, dtype)
        corners = np.array([np.min([(0, 0), *offsets], 0), np.max([(0, 0), *offsets], 0)])
        offsets = [tuple(corners[0] - corners[1]), tuple(corners[1] - corners[0])]
    elif name in ("minimum", "maximum"):
        result = extreme(image, offsets, name == "maximum", **border)
    else:
        low, high = (unbounded(extreme(image, offsets, end, **border)) for end in (False, True))
        result = rounded(*((high + low, 2) if name == "midpoint" else (high - low, 1)), dtype)
    return with_frame_kept(result, image, offsets) if border.get("mode") == "keep" else result


def trimmed_mean(image, dropped, size=3, footprint=None, mode="nearest", cval=0, dtype=None):
    offsets = window_offsets(size, footprint)
    values = np.sort(shifted(image, offsets, mode, cval), axis=0)
    kept = unbounded(values[dropped : len(values) - dropped])
    with np.errstate(invalid="ignore"):
        total = np.where(values[-1] == values[-1], kept.sum(axis=0), np.nan)
    result = rounded(total, len(kept), dtype or image.dtype)
    return with_frame_kept(result, image, offsets) if mode == "keep" else result


def adaptive_median(image, max_size=7, mode="nearest", cval=0):
    result, growing = image.copy(), np.ones(image.shape, bool)
    for size in range(3, max_size + 1, 2):
        values = np.sort(shifted(image, window_offsets(size), mode, cval), axis=0)
        low, median, high = values[0], values[len(values) // 2], values[-1]
        stops, has_nan = (low < median) & (median < high), high != high
        picked = np.where(stops & (low < image) & (image < high), image, median)
        result[growing] = np.where(has_nan, high, picked)[growing]
        growing &= ~(stops | has_nan)
    return with_frame_kept(result, image, window_offsets(max_size)) if mode == "keep" else result


def vector_sums(image, offsets, norm, mode="nearest", cval=0):
    """The pixels of each window of an image with channels last, and their summed distances."""
    pixels = np.stack(
        [shifted(plane, offsets, mode, cval) for plane in np.moveaxis(image, -1, 0)], -1
    )
    exact = pixels.astype(object if image.dtype.kind != "f" and image.itemsize == 8 else float)
    gaps = (abs(exact - pixel).astype(float) for pixel in exact)
    length = np.add.reduce if norm == 1 else np.hypot.reduce
    return pixels, np.stack([length(gap, axis=-1).sum(axis=0) for gap in gaps])


def vector_median(image, size=3, norm=2, footprint=None, mode="nearest", cval=0):
    offsets = window_offsets(size, footprint)
    offsets.sort(key=lambda offset: offset != (0, 0))  # the centre wins a tie
    pixels, sums = vector_sums(image, offsets, norm, mode, cval)
    is_least = sums <= sums.min(axis=0) * (1 + 1e-14)
    result = np.take_along_axis(pixels, is_least.argmax(axis=0)[None, ..., None], axis=0)[0]
    if image.dtype.kind == "f":
        result[np.isnan(sums[0])] = np.nan
    if mode != "keep":
        return result
    planes = range(image.shape[-1])
    return np.stack([with_frame_kept(result[..., c], image[..., c], offsets) for c in planes], -1)
