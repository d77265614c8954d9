"""Applying an orientation, and saying in the metadata that it has been applied."""

import re
import struct
from dataclasses import replace
from typing import Literal

import numpy as np

from gpufilt.io.ifd import EXIF, LONG, SHORT, Dialect, Tag, serialise
from gpufilt.io.image import Image
from gpufilt.io.samples import Pixels

ORIENTATION = 274
_LONGEST = 65527
_THUMBNAIL_PLACES = ((513, 514), (273, 279))
SWAPPED_BY_TRANSPOSING = ((282, 283), (256, 257), (40962, 40963), (41486, 41487))

# Whether the stored rows and the stored columns run backwards. From 5 on they also change places.
_REVERSED = ((0, 0), (0, 1), (1, 1), (1, 0), (0, 0), (1, 0), (1, 1), (0, 1))


def oriented(pixels: Pixels, orientation: int) -> Pixels:
    """A view of stored (..., rows, columns, channels) as it is meant to be seen."""
    down, across = (-1 if backwards else 1 for backwards in _REVERSED[orientation - 1])
    view = pixels[..., ::down, ::across, :]
    return view.swapaxes(-3, -2) if orientation >= 5 else view


def stored_region(
    rows: slice, columns: slice, stored_shape: tuple[int, int], orientation: int
) -> tuple[slice, slice]:
    """Where a region of the oriented image is stored."""
    region = (columns, rows) if orientation >= 5 else (rows, columns)
    first, second = (
        slice(length - part.stop, length - part.start) if backwards else part
        for part, length, backwards in zip(
            region, stored_shape, _REVERSED[orientation - 1], strict=True
        )
    )
    return first, second


def upright_xmp(xmp: bytes) -> bytes:
    return re.sub(rb"""(tiff:Orientation(?:\s*=\s*["']|>)\s*)[2-8]""", rb"\g<1>1", xmp)


def upright(image: Image) -> Image:
    """The image turned as its EXIF says, with the tag reset."""
    metadata = image.metadata
    if not metadata.exif:
        return image
    exif, orientation = reset_orientation(metadata.exif)
    if orientation == 1:
        return image
    resolution = metadata.resolution
    if resolution and orientation >= 5:
        resolution = resolution._replace(x=resolution.y, y=resolution.x)
    xmp = metadata.xmp and upright_xmp(metadata.xmp)
    metadata = replace(metadata, exif=exif, xmp=xmp, resolution=resolution)
    frames = oriented(image.frames, orientation)
    turned = np.empty(frames.shape, frames.dtype)
    for channel in range(frames.shape[-1]):  # NumPy is slow where the inner loop is this short.
        turned[..., channel] = frames[..., channel]
    shape = image.batch_shape + turned.shape[1 : 4 if image.channel_axis else 3]
    return replace(image, pixels=turned.reshape(shape), metadata=metadata)


def reset_orientation(exif: bytes) -> tuple[bytes, int]:
    """EXIF for pixels that have been turned, and the orientation that it had."""
    block = _Block(exif)
    orientation = block.orientation()
    if not 2 <= orientation <= 8:
        return exif, 1
    block.reset(transposed=orientation >= 5)
    return bytes(block.data), orientation


def without_thumbnail(exif: bytes) -> tuple[bytes, bool]:
    """EXIF without its second picture's tags and pixels, and whether it had any."""
    block = _Block(exif)
    return (bytes(block.data), True) if block.remove_thumbnail() else (exif, False)


def with_thumbnail(exif: bytes, jpeg: bytes) -> bytes:
    """Unless that would be too long for a JPEG file."""
    block = _Block(exif)
    block.add_thumbnail(jpeg)
    return bytes(block.data) if len(block.data) <= _LONGEST else exif


class _Block:
    """EXIF, edited in place: makers' notes hold offsets, so nothing in it may move."""

    def __init__(self, exif: bytes) -> None:
        self.data = bytearray(exif)
        self._order: Literal["big", "little"] = "big" if exif[:2] == b"MM" else "little"
        self._first = self._number(4, 4)
        self._entries = self._entries_at(self._first)
        self._link = self._first + 2 + 12 * self._number(self._first, 2)

    def remove_thumbnail(self) -> bool:
        second = self._number(self._link, 4)
        if second in (0, self._first) or not (entries := self._entries_at(second)):
            return False
        self.data[self._link : self._link + 4] = bytes(4)
        for codes in _THUMBNAIL_PLACES:
            if entries.keys() >= set(codes):
                starts, sizes = (self._values(entries[code]) for code in codes)
                for start, size in reversed(list(zip(starts, sizes, strict=False))):
                    if start >= self._link + 4:
                        is_last = not any(self.data[start + size :])
                        self.data[start : start + size] = b"" if is_last else bytes(size)
        return True

    def add_thumbnail(self, jpeg: bytes) -> None:
        self.data += bytes(len(self.data) % 2)
        start, dialect = len(self.data), Dialect(">" if self._order == "big" else "<")

        def tags(offset: int) -> bytes:
            place = {513: Tag.of(LONG, offset), 514: Tag.of(LONG, len(jpeg))}
            return serialise([{259: Tag.of(SHORT, 6), **place}], dialect, start)

        self.data[self._link : self._link + 4] = start.to_bytes(4, self._order)
        self.data += tags(start + len(tags(0))) + jpeg

    def _values(self, entry: int) -> list[int]:
        size = 2 if self._number(entry + 2, 2) == SHORT else 4
        count = min(self._number(entry + 4, 4), 256)
        start = entry + 8 if count * size <= 4 else self._number(entry + 8, 4)
        return [self._number(start + index * size, size) for index in range(count)]

    def orientation(self) -> int:
        entry = self._entries.get(ORIENTATION)
        if entry is None or self._number(entry + 2, 2) not in (SHORT, LONG):
            return 1
        return self._number(entry + 8, 2 if self._number(entry + 2, 2) == SHORT else 4)

    def reset(self, transposed: bool) -> None:
        order = ">" if self._order == "big" else "<"
        struct.pack_into(order + "HIHH", self.data, self._entries[ORIENTATION] + 2, SHORT, 1, 1, 0)
        entries = dict(self._entries)
        if EXIF in entries:
            entries |= self._entries_at(self._number(entries[EXIF] + 8, 4))
        for codes in SWAPPED_BY_TRANSPOSING if transposed else ():
            if entries.keys() >= set(codes):
                one, other = (slice(entries[code] + 2, entries[code] + 12) for code in codes)
                self.data[one], self.data[other] = self.data[other], self.data[one]

    def _entries_at(self, offset: int) -> dict[int, int]:
        end = min(offset + 2 + 12 * self._number(offset, 2), len(self.data) - 11)
        return {self._number(entry, 2): entry for entry in range(offset + 2, end, 12)}

    def _number(self, offset: int, size: int) -> int:
        return int.from_bytes(self.data[offset : offset + size], self._order)
