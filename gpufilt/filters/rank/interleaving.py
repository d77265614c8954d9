"""Order statistics of volumes from those of images, for windows too large for a network.

The rows that one output row's windows take from each slice are laid one below the other. In that
sheet, a window of the volume is a window of an image, with its pixels in the same order.
"""

from collections.abc import Callable
from itertools import groupby
from typing import TypeAlias

import numpy as np

from gpufilt.core.arrays import Array, empty, upload
from gpufilt.core.borders import Border, source_indices
from gpufilt.core.regions import Region
from gpufilt.core.tiling import budget_of, cuts
from gpufilt.core.windows import MAX_SIDE, Window

OnImages: TypeAlias = Callable[[Array, Array, Window, Border, Region], None]


def check_interleavable(window: Window) -> None:
    if len(window.shape) == 3 and window.shape[0] * window.shape[1] > MAX_SIDE:
        raise ValueError(
            f"the slices times the rows of size or footprint may be at most {MAX_SIDE} for this "
            f"operation, but its shape is {window.shape}"
        )


def by_interleaving(
    on_images: OnImages,
    source: Array,
    result: Array,
    window: Window,
    border: Border,
    region: Region,
    centred: bool = False,
) -> None:
    """``centred`` is for a filter in which the window's centre has a part of its own."""
    deep, down, across = border.unkept().modes
    (front, above, _), (back, below, _) = window.reach
    first, count = region.top, result.shape[1]
    slices = source_indices(first - front, first + count + back, source.shape[1], deep)
    rows = source_indices(-above, source.shape[2] + below, source.shape[2], down)
    rows = np.lib.stride_tricks.sliding_window_view(rows, window.shape[1])
    top = front
    if deep == "shrink":
        slices, top = slices[slices >= 0], min(front, first)
    flat = border._replace(modes=("shrink" if deep == "shrink" else across, across))

    def taken(row: int) -> tuple[int, int]:
        """The rows of its window that count."""
        if down != "shrink":
            return 0, window.shape[1]
        return max(above - row, 0), min(len(rows) - row + above, window.shape[1])

    for (low, high), group in groupby(range(len(rows)), taken):
        members, height = list(group), high - low
        sheet_window, phase = _flattened(window, low, high, centred)
        row_bytes = 2 * len(slices) * height * source[0, 0, 0].nbytes
        for part in cuts(len(members), max(budget_of(source) // row_bytes, 1)):
            own = slice(members[part.start], members[part.stop - 1] + 1)
            places = np.broadcast_arrays(slices[None, :, None], rows[own, None, low:high])
            indices = tuple(upload(source, np.maximum(x, 0)) for x in places)
            outside = np.nonzero(np.minimum(*places) < 0)
            for volume, target in zip(source, result, strict=True):
                if sheet_window is None:  # "shrink" has left nothing
                    pixels = volume[first : first + count, own]
                    target[:, own] = np.nan if source.dtype.kind == "f" else pixels
                    continue
                sheets = volume[indices]
                if outside[0].size:
                    sheets[tuple(upload(source, x) for x in outside)] = border.cval
                sheets = sheets.reshape(len(sheets), -1, *source.shape[3:])
                shape = len(sheets), (count - 1) * height + 1, *source.shape[3:]
                found = empty(source, shape, result.dtype)
                on_images(sheets, found, sheet_window, flat, Region((top * height + phase,)))
                target[:, own] = found[:, ::height].transpose(1, 0, 2, 3)


def _flattened(window: Window, low: int, high: int, centred: bool) -> tuple[Window | None, int]:
    """Rows ``low`` to ``high`` as a window on a sheet, and its centre's row within a slice's."""
    (depth, _, width), (front, above, _), height = window.shape, window.reach.before, high - low
    phase = depth * height // 2 - front * height
    if window.is_box and (not centred or phase == above - low):
        return Window((depth * height, width)), phase
    marks = window.footprint[:, low:high].reshape(-1, width)
    if not marks.any():
        return None, 0
    before = front * height + above - low
    after = len(marks) - 1 - before
    blank = max(after - before, 0), max(before - 1 - after, 0)
    return Window.of(np.pad(marks, (blank, (0, 0)))), above - low
