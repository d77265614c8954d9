"""PNG's compressed, filtered and perhaps interlaced rows.

Inflating and deflating are nearly all of a PNG codec's time, and libdeflate does both in less than
half of zlib's. So libpng is only handed inflated rows, to undo their filters with its vector code.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import imagecodecs
import numpy as np

from gpufilt.core.dtypes import DType
from gpufilt.io.errors import damaged, truncated
from gpufilt.io.samples import Pixels, pack_bits, unpack_bits

Buffer: TypeAlias = bytes | memoryview

SIGNATURE = b"\x89PNG\r\n\x1a\n"
COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
"""By the number of channels."""

_SUB, _UP, _PAETH = 1, 2, 4
_BAND_BYTES = 2**18
_GREATEST_RATIO = 1032  # of deflate
# The first row and column of each pass of Adam7, and its steps.
_ADAM7 = (
    (0, 0, 8, 8),
    (0, 4, 8, 8),
    (4, 0, 8, 4),
    (0, 2, 4, 4),
    (2, 0, 4, 2),
    (0, 1, 2, 2),
    (1, 0, 2, 1),
)


class Raster(NamedTuple):
    width: int
    height: int
    bits: int
    channels: int
    interlaced: bool = False

    @property
    def row_bytes(self) -> int:
        return (self.width * self.channels * self.bits + 7) // 8

    @property
    def size(self) -> int:
        """Of the filtered rows."""
        return self.height * (1 + self.row_bytes)

    def header(self, colour: int | None = None) -> bytes:
        colour = COLOUR_TYPES[self.channels] if colour is None else colour
        return chunk(b"IHDR", struct.pack(">IIBB3x", self.width, self.height, self.bits, colour))


def chunk(kind: bytes, data: Buffer = b"") -> bytes:
    checksum = imagecodecs.deflate_crc32(data, zlib.crc32(kind)) if len(data) else zlib.crc32(kind)
    return b"".join((len(data).to_bytes(4), kind, data, checksum.to_bytes(4)))


def decode(stream: Buffer, raster: Raster) -> Pixels:
    """The samples as (rows, columns, channels), in uint8 or uint16."""
    if not raster.interlaced:
        return _samples(_inflate(stream, raster.size), raster)
    passes = list(_passes(raster))
    filtered = _inflate(stream, sum(part.size for part, _ in passes))
    pixels = np.empty((raster.height, raster.width, raster.channels), _dtype(raster))
    for part, place in passes:
        pixels[place], filtered = _samples(filtered[: part.size], part), filtered[part.size :]
    return pixels


def _dtype(raster: Raster) -> DType:
    return np.dtype(np.uint16 if raster.bits == 16 else np.uint8)


def _passes(raster: Raster) -> Iterator[tuple[Raster, tuple[slice, slice]]]:
    for top, left, down, across in _ADAM7:
        height, width = len(range(top, raster.height, down)), len(range(left, raster.width, across))
        if height and width:
            yield raster._replace(width=width, height=height), np.s_[top::down, left::across]


def _inflate(stream: Buffer, size: int) -> Pixels:
    if size > _GREATEST_RATIO * len(stream):
        raise truncated("it has too little data for the size in its header")
    try:
        rows = imagecodecs.deflate_decode(stream, out=np.empty(size, np.uint8))
    except imagecodecs.DeflateError:
        # Some writers leave a few bytes to spare, which libdeflate refuses.
        inflater = zlib.decompressobj()
        rows = bytearray(inflater.decompress(stream, size + 256))
        if len(rows) >= size and not inflater.eof:
            raise damaged("its data does not end with its last row") from None
    if len(rows) < size:
        raise truncated("its data ends before its last row")
    return np.frombuffer(rows, np.uint8, size)


def _samples(filtered: Pixels, raster: Raster) -> Pixels:
    rows = filtered.reshape(raster.height, -1)
    if rows[:, 0].max() > _PAETH:
        raise damaged("a row has an unknown filter")
    if raster.bits >= 8:
        return _unfilter(rows, raster)
    octets = _unfilter(rows, raster._replace(width=raster.row_bytes, bits=8))
    return np.ascontiguousarray(unpack_bits(octets[..., 0], raster.bits, raster.width))[..., None]


def _unfilter(rows: Pixels, raster: Raster) -> Pixels:
    """Band by band, so that the copies made on the way stay in the cache."""
    pixels = np.empty((raster.height, raster.width, raster.channels), _dtype(raster))
    step = max(_BAND_BYTES // raster.row_bytes, 8)
    for start in range(0, raster.height, step):
        top = max(start - 1, 0)
        if start:  # A band begins with the finished row above it.
            rows[top, 0] = 0
            rows[top, 1:] = pixels[top].astype(f">u{pixels.itemsize}").view(np.uint8).ravel()
        band = rows[top : start + step]
        stored = chunk(b"IDAT", imagecodecs.deflate_encode(band, 0))
        header = raster._replace(height=len(band)).header()
        file = b"".join((SIGNATURE, header, stored, chunk(b"IEND")))
        imagecodecs.png_decode(file, out=pixels[top : start + step])
    return pixels


def encode(pixels: Pixels, bits: int) -> bytes:
    """The compressed rows of (rows, columns, channels)."""
    rows = pixels.reshape(len(pixels), -1)
    if bits < 8:
        rows = pack_bits(rows, bits)
    else:
        rows = np.ascontiguousarray(rows, f">u{bits // 8}").view(np.uint8)
    left = max(pixels.shape[-1] * bits // 8, 1)
    filtered = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
    subtracting = 1 if _prefers_up(rows, left) else len(rows)
    filtered[:subtracting, 0], filtered[subtracting:, 0] = _SUB, _UP
    first, rest = filtered[:subtracting, 1:], filtered[subtracting:, 1:]
    first[:, :left] = rows[:subtracting, :left]
    np.subtract(rows[:subtracting, left:], rows[:subtracting, :-left], out=first[:, left:])
    np.subtract(rows[subtracting:], rows[subtracting - 1 : -1], out=rest)
    return imagecodecs.deflate_encode(filtered, 1)


def _prefers_up(rows: Pixels, left: int) -> bool:
    """Whether some rows differ less from the pixels above than from those to the left."""
    step = max(len(rows) // 16, 1)
    sample = rows[1::step, left:]
    up, sub = (
        np.abs((sample - other).view(np.int8)).view(np.uint8).sum()
        for other in (rows[:-1:step, left:], rows[1::step, :-left])
    )
    return bool(up < sub)
