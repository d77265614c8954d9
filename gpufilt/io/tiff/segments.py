"""Decoding the strips or tiles of a TIFF page into a region.

tifffile decodes them, but for the kinds that it gets wrong, refuses or is slow at.
"""

import copy
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile

from gpufilt.io import nodata
from gpufilt.io.errors import damaged
from gpufilt.io.ifd import SHORT, Directory, Tag
from gpufilt.io.parallel import mapped
from gpufilt.io.samples import Pixels
from gpufilt.io.tiff import libtiff
from gpufilt.io.tiff import tags as tiff_tags
from gpufilt.io.tiff.colours import rgb_from_ycbcr

JPEG = (6, 7, 33007, 34892)
OLD_JPEG, APERIO_YCBCR = 6, 33003
_LZW, _LERC, _YCBCR, _SUBSAMPLING = 5, 34887, 6, 530
_OF_BYTES = (1, _LZW, 8, 32773, 32946, 34925, 34926, 50000)  # also Deflate, PackBits, LZMA, Zstd
_RUN_BYTES = 2**19
_LZW_COST = 4  # A byte takes that much longer than in other codecs, so threads pay sooner.
_OF_YCBCR = (258, 259, 262, 266, 277, 284, 317, 529, 530, 531, 532)


def is_subsampled(stored: Any, tags: Directory) -> bool:
    """Whether a page has less chroma than luma, and no codec that hides it."""
    if stored.photometric != _YCBCR or stored.samplesperpixel != 3:
        return False
    if stored.compression in (*JPEG, APERIO_YCBCR, 33005, 34712):
        return False
    if _SUBSAMPLING in tags:
        return tags[_SUBSAMPLING].numbers != [1, 1]
    # The standard's default is 2 x 2, but some writers leave the tag out of full data.
    full = 3 * stored.imagelength * stored.imagewidth
    return (
        stored.planarconfig == 1 and stored.compression == 1 and sum(stored.databytecounts) < full
    )


class Segments:
    def __init__(self, file: BinaryIO, stored: Any, tags: Directory, size: tuple[int, int]) -> None:
        """``size`` is that of a strip or tile."""
        self._file, self._stored, self._tags, self._size = file, stored, tags, size
        self._down = -(-stored.imagelength // size[0])
        self._across = -(-stored.imagewidth // size[1])
        self._whole: Pixels | None = None

    def read(self, rows: slice, columns: slice, planes: Pixels) -> None:
        """Fill ``planes``, which are (planes, rows, columns, samples)."""
        stored, (height, width) = self._stored, self._size
        if stored.compression == OLD_JPEG:
            picture = self._old_jpeg()[rows, columns]
            planes[...] = (
                np.moveaxis(picture[None], -1, 0)[: len(planes), 0, ..., None]
                if len(planes) > 1
                else picture[..., : planes.shape[-1]]
            )
            return
        indices = [
            (plane * self._down + row) * self._across + column
            for plane in range(len(planes))
            for row in range(rows.start // height, -(-rows.stop // height))
            for column in range(columns.start // width, -(-columns.stop // width))
        ]
        blank = nodata.as_sample(tiff_tags.nodata_value(self._tags), planes.dtype) or 0
        size, decode = height * width * planes[0, 0, 0].nbytes, self._decoder(planes.dtype)
        length = max(_RUN_BYTES // size, 1) if self._suits_libtiff() else 1
        count = len(indices) // len(planes)
        runs = [
            indices[first + start : first + min(start + length, count)]
            for first in range(0, len(indices), count)
            for start in range(0, count, length)
        ]

        def fetched() -> Iterator[tuple[list[int], list[Any]]]:
            for run in runs:
                yield run, self._fetch(run)

        def place(item: tuple[list[int], list[Any]]) -> None:
            run, coded = item
            if self._suits_libtiff() and all(coded):
                with suppress(imagecodecs.TiffError, ValueError, IndexError):  # tifffile says why.
                    return self._place_by_libtiff(run, coded, (rows, columns), planes)
            for index, data in zip(run, coded, strict=True):
                into, part = self._overlap(index, (rows, columns))
                planes[into] = decode(bytes(data), index)[part] if data else blank
            return None

        for _ in mapped(
            place, fetched(), len(runs), size * length * (_LZW_COST if length > 1 else 1)
        ):
            pass

    def _fetch(self, run: Sequence[int]) -> list[Any]:
        """The bytes of each. Segments that lie together are read together."""
        offsets, sizes = self._stored.dataoffsets, self._stored.databytecounts
        places = [(offsets[index], offsets[index] + sizes[index]) for index in run]
        start, stop = places[0][0], places[-1][1]
        if all(one[1] == other[0] for one, other in itertools.pairwise(places)):
            self._file.seek(start)
            data = memoryview(self._file.read(stop - start))
            return [data[low - start : high - start] for low, high in places]
        return [self._fetch([index])[0] for index in run]

    def _corner(self, index: int) -> tuple[int, int, int]:
        plane, place = divmod(index, self._down * self._across)
        row, column = divmod(place, self._across)
        return plane, row * self._size[0], column * self._size[1]

    def _rows_of(self, index: int) -> int:
        left = self._stored.imagelength - self._corner(index)[1]
        return self._size[0] if self._stored.is_tiled else min(self._size[0], left)

    def _overlap(self, index: int, region: tuple[slice, slice]) -> tuple[Any, Any]:
        """What a segment shares with a region, as an index of the planes and one of its own."""
        plane, *corner = self._corner(index)
        into, part = [], []
        for start, length, wanted in zip(corner, self._size, region, strict=True):
            low, high = max(start, wanted.start), min(start + length, wanted.stop)
            into.append(slice(low - wanted.start, high - wanted.start))
            part.append(slice(low - start, high - start))
        return (plane, *into), tuple(part)

    def _suits_libtiff(self) -> bool:
        stored = self._stored
        is_whole = stored.bitspersample == 8 * stored.dtype.itemsize and stored.fillorder == 1
        is_plain = stored.photometric != _YCBCR and stored.predictor in (1, 2, 3)
        return stored.compression == _LZW and is_whole and is_plain

    def _place_by_libtiff(
        self,
        run: Sequence[int],
        coded: Sequence[bytes],
        region: tuple[slice, slice],
        planes: Pixels,
    ) -> None:
        """The segments are decoded as the strips of one page, straight into place if they fit."""
        stored, (height, width), samples = self._stored, self._size, planes.shape[-1]
        total = height * (len(run) - 1) + self._rows_of(run[-1])
        coding = (int(stored.predictor), samples, planes.dtype.kind, stored.bitspersample)
        tags = libtiff.plain_tags(_LZW, *coding)
        file = libtiff.wrapped(coded, height, (total, width), tags, stored.parent.byteorder)
        (plane, top, _), (rows, _) = self._corner(run[0]), region
        is_inside = rows.start <= top and top + total <= rows.stop
        if not stored.is_tiled and is_inside and planes.shape[2] == width:
            out = planes[plane, top - rows.start : top - rows.start + total]
            imagecodecs.tiff_decode(file, out=out if samples > 1 else out[..., 0])
            return
        decoded = imagecodecs.tiff_decode(file).reshape(total, width, samples)
        for at, index in enumerate(run):
            into, part = self._overlap(index, region)
            planes[into] = decoded[at * height :][part]

    def _decoder(self, dtype: Any) -> Callable[[bytes, int], Pixels]:
        """What makes (rows, columns, samples) of a segment's bytes and its number."""
        stored = self._stored
        if stored.compression == APERIO_YCBCR and stored.shaped[-1] == 3:
            return lambda data, _: _aperio_colours(data)
        if is_subsampled(stored, self._tags):
            return self._upsampled
        if stored.compression in _OF_BYTES and isinstance(stored.bitspersample, int):
            return self._checking_lengths()
        decode, extras = (
            stored.decode,
            {"jpegtables": stored.jpegtables, "jpegheader": stored.jpegheader},
        )
        is_masked = stored.compression == _LERC and dtype.kind == "f"

        def by_tifffile(data: bytes, index: int) -> Pixels:
            segment = decode(data, index, **extras)[0][0]
            return _with_nan_where_masked(segment, data) if is_masked else segment

        return by_tifffile

    def _checking_lengths(self) -> Callable[[bytes, int], Pixels]:
        """tifffile pads a segment that ends early, so it gets only those that we have unpacked."""
        stored, (height, width), plain = self._stored, self._size, copy.copy(self._stored)
        plain.compression = plain.fillorder = 1
        vars(plain).pop("decode", None)
        bits, decode = stored.shaped[-1] * stored.bitspersample, plain.decode

        def checked(data: bytes, index: int) -> Pixels:
            _, top, left = self._corner(index)
            rows, row = min(height, stored.imagelength - top), -(-width * bits // 8)
            whole = self._rows_of(index) * row
            if stored.fillorder == 2:
                data = imagecodecs.bitorder_decode(data)
            if stored.compression != 1:
                room = height * width * stored.shaped[-1] * stored.dtype.itemsize
                data = tifffile.TIFF.DECOMPRESSORS[stored.compression](data, out=room)
            # Some writers cut a tile off at the image's edge.
            cropped = rows * row, rows * -(-min(width, stored.imagewidth - left) * bits // 8)
            if len(data) < whole and len(data) not in cropped:
                raise damaged(f"its strip or tile {index} holds {len(data)} of {whole} bytes")
            return decode(data, index)[0][0]

        return checked

    def _upsampled(self, data: bytes, index: int) -> Pixels:
        tags = {code: self._tags[code] for code in _OF_YCBCR if code in self._tags}
        tags.setdefault(_SUBSAMPLING, Tag.of(SHORT, 2, 2))
        size, order = (self._rows_of(index), self._size[1]), self._stored.parent.byteorder
        file = libtiff.wrapped([data], size[0], size, tags, order)
        return imagecodecs.tiff_decode(file, asrgb=True)[..., :3]

    def _old_jpeg(self) -> Pixels:
        """Its tables and headers lie about the file, so libtiff gets all of that."""
        if self._whole is None:
            self._file.seek(0)
            picture = imagecodecs.tiff_decode(self._file.read(), self._stored.index, asrgb=True)
            # It mirrors as the orientation says, which is ours to apply.
            orientation = (tiff_tags.orientation(self._tags) - 1) % 4
            self._whole = picture[
                :: -1 if orientation > 1 else 1, :: -1 if orientation in (1, 2) else 1
            ]
        return self._whole


def _aperio_colours(data: bytes) -> Pixels:
    """The decoder takes a codestream for YCbCr only if its chroma is subsampled or it says so."""
    samples = imagecodecs.jpeg2k_decode(data)
    start = data.find(b"\xff\x4f\xff\x51")
    steps = struct.unpack_from("3xxB", data, start + 42)
    if steps != (1,) or b"colr\1\0\0\0\0\0\x12" in data[:start]:
        return samples
    return rgb_from_ycbcr(samples, {})


def _with_nan_where_masked(segment: Pixels, data: bytes) -> Pixels:
    """libtiff stores NaN as LERC's mask, which tifffile passes over, leaving zeros."""
    _, valid = imagecodecs.lerc_decode(data, masks=True)
    if valid is None:
        return segment
    return np.where(np.moveaxis(valid.reshape(-1, *segment.shape[:2]), 0, -1), segment, np.nan)
