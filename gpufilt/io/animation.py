"""Turning the patches that APNG, GIF and WebP store into the frames that a viewer shows."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core.dtypes import DType
from gpufilt.io.errors import RefusalError, damaged
from gpufilt.io.image import Image
from gpufilt.io.samples import Pixels

Disposal: TypeAlias = Literal["keep", "clear", "restore"]

_DEFAULT_MILLISECONDS = 100.0
_MOST_BLANK_PIXELS = 2**26
_LEAST_PAINTED_SHARE = 16


class Patch(NamedTuple):
    pixels: Pixels
    """(rows, columns, channels), with or without alpha."""
    top: int
    left: int
    blends: bool
    disposal: Disposal
    """What becomes of its area before the next patch is drawn."""


def check_painted(width: int, height: int, patches: Sequence[tuple[int, int]]) -> None:
    """Refuse a huge canvas that is nearly all blank: a few bytes would cost gigabytes."""
    painted = sum(columns * rows for columns, rows in patches)
    is_huge = width * height * len(patches) > _MOST_BLANK_PIXELS
    if is_huge and _LEAST_PAINTED_SHARE * painted < width * height:
        raise RefusalError(
            f"its canvas has {width} x {height} pixels, and its data paints {painted} at most; "
            f"beyond {_MOST_BLANK_PIXELS} pixels in all, 1/{_LEAST_PAINTED_SHARE} must be painted"
        )


def compose(patches: Iterable[Patch], shape: tuple[int, int, int, int], dtype: DType) -> Pixels:
    """Frames of ``shape``, whose last channel is alpha. The canvas starts transparent."""
    frames, canvas = np.empty(shape, dtype), np.zeros(shape[1:], dtype)
    white = np.iinfo(dtype).max
    for index, (frame, patch) in enumerate(zip(frames, patches, strict=True)):
        rows, columns, channels = patch.pixels.shape
        place = np.s_[patch.top : patch.top + rows, patch.left : patch.left + columns]
        frame[...] = canvas
        area = frame[place]
        if area.shape[:2] != (rows, columns):
            raise damaged(f"frame {index + 1} leaves the picture")
        if channels < shape[-1]:
            area[..., :-1], area[..., -1] = patch.pixels, white
        elif patch.blends and index:
            _blend(area, patch.pixels, white)
        else:
            area[...] = patch.pixels
        if patch.disposal != "restore":
            canvas[place] = area if patch.disposal == "keep" else 0
    return frames


def _blend(below: Pixels, above: Pixels, white: int) -> None:
    alpha = above[..., -1]
    mixed = (alpha > 0) & (alpha < white)
    np.copyto(below, above, where=(alpha == white)[..., None])
    top, bottom = above[mixed].astype(float), below[mixed].astype(float)
    shining = bottom[:, -1:] * (1 - top[:, -1:] / white)
    total = top[:, -1:] + shining
    colour = (top[:, :-1] * top[:, -1:] + bottom[:, :-1] * shining) / total
    below[mixed] = np.rint(np.hstack([colour, total]))


def without_opaque_alpha(frames: Pixels) -> Pixels:
    opaque = frames[..., -1].min() == np.iinfo(frames.dtype).max
    return np.ascontiguousarray(frames[..., :-1]) if opaque else frames


def durations(image: Image) -> tuple[float, ...]:
    """Of each frame, in milliseconds."""
    given, count = image.metadata.durations or (), len(image.frames)
    return given if len(given) == count else (_DEFAULT_MILLISECONDS,) * count


def is_animated(image: Image) -> bool:
    return len(image.frames) > 1 or image.metadata.durations is not None
