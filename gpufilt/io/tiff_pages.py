"""One page of a TIFF file: what its samples mean, and reading a region of it.

tifffile decodes each strip or tile. Whatever it would fill in or pass over is checked here.
"""

import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile

from gpufilt.io import exif
from gpufilt.io.errors import RefusalError, check_size, damaged, truncated
from gpufilt.io.ifd import Directory, number
from gpufilt.io.image import CHANNELS, Colour, Extra
from gpufilt.io.parallel import mapped
from gpufilt.io.raw import RawPlane
from gpufilt.io.samples import Depth, Pixels, expand_palette, is_grey, rescaled, saturated

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, MASK, SEPARATED, YCBCR = range(7)
EXTRAS: tuple[Extra, ...] = ("data", "premultiplied alpha", "alpha")

_COLOURS: tuple[Colour, ...] = ("grey", "grey", "rgb", "grey", "mask", "cmyk", "rgb")
_FAX, _JPEG = (2, 3, 4), (6, 7, 33007, 34892)
_PHOTOMETRIC, _COLOUR_MAP, _INK_SET, _LUMA_WEIGHTS, _BLACK_AND_WHITE = 262, 320, 332, 529, 532


class Page:
    def __init__(self, file: BinaryIO, stored: Any, tags: Directory, max_pixels: int) -> None:
        """``stored`` is tifffile's view of the page whose directory is ``tags``."""
        self._file, self.stored, self.tags = file, stored, tags
        self.shift = 0
        """How far the pixels lie behind where the tags say."""
        self.stored_shape = height, width = stored.imagelength, stored.imagewidth
        check_size(width, height, 1, max_pixels)
        self.segment = (
            (stored.tilelength, stored.tilewidth)
            if stored.is_tiled
            else (stored.rowsperstrip, width)
        )
        if not 0 < math.prod(self.segment) <= max(max_pixels, 2**24):
            raise damaged(f"its strips or tiles are {self.segment[1]} x {self.segment[0]} pixels")
        self._planes, _, _, _, self._interleaved = stored.shaped
        self._grid = (self._planes, -(-height // self.segment[0]), -(-width // self.segment[1]))
        orientation = number(tags, exif.ORIENTATION, 1)
        self.orientation = orientation if 1 <= orientation <= 8 else 1
        self.shape = (width, height) if self.orientation >= 5 else (height, width)
        self._stored_depth = self.depth = _depth(stored)
        self._find_meaning()
        self._check_segments(stored.parent.filehandle.size)
        self.is_raw = self._is_raw()

    @property
    def channels(self) -> int:
        return CHANNELS[self.colour] + len(self.extras)

    @property
    def grain(self) -> tuple[int, int]:
        rows, columns = (1, 1) if self.is_raw else self.segment
        return (columns, rows) if self.orientation >= 5 else (rows, columns)

    def _find_meaning(self) -> None:
        stored, samples = self.stored, self.stored.samplesperpixel
        usual = (
            WHITE_IS_ZERO if stored.compression in _FAX else RGB if samples > 2 else BLACK_IS_ZERO
        )
        is_known = _PHOTOMETRIC in self.tags or stored.compression == 6
        self._photometric = photometric = int(stored.photometric) if is_known else usual
        if not WHITE_IS_ZERO <= photometric <= YCBCR or number(self.tags, _INK_SET, 1) != 1:
            name = getattr(stored.photometric, "name", photometric)
            raise RefusalError(f"TIFF in the colour space {name} is not supported")
        if photometric == YCBCR and samples == 1:
            self._photometric = photometric = BLACK_IS_ZERO
        elif photometric == YCBCR and stored.compression in _JPEG and self._interleaved == 3:
            self._photometric = photometric = RGB  # The JPEG decoder converts it.
        self.colour = _COLOURS[photometric]
        count = samples - CHANNELS[self.colour]
        if count < 0:
            raise damaged(f"it declares {self.colour} pixels of {samples} samples")
        codes = list(stored.extrasamples or ((2,) if self.colour == "rgb" and count == 1 else ()))
        codes = [code if code < len(EXTRAS) else 2 for code in [*codes, *[0] * count][:count]]
        self.extras = tuple(EXTRAS[code] for code in codes)
        if photometric == YCBCR and (self.depth != Depth.of_bits(8) or stored.is_subsampled):
            raise RefusalError(
                "YCbCr TIFF is supported only as JPEG, or in 8 bits and not subsampled"
            )
        if photometric == PALETTE:
            self._palette = _palette(self.tags)
            self.colour = "grey" if self._palette.shape[1] == 1 else "rgb"
            self.depth = Depth(self._palette.dtype)

    def _check_segments(self, file_size: int) -> None:
        offsets, sizes, count = (
            self.stored.dataoffsets,
            self.stored.databytecounts,
            math.prod(self._grid),
        )
        if min(len(offsets), len(sizes)) < count:
            found = min(len(offsets), len(sizes))
            raise damaged(f"a page has {found} of the {count} strips or tiles that its size needs")
        for offset, size in zip(offsets[:count], sizes[:count], strict=True):
            if offset + size > file_size:
                raise truncated(
                    f"it has {file_size} bytes, and its pixels reach byte {offset + size}"
                )
            if bool(offset) != bool(
                size
            ):  # Both are zero for a tile that a sparse file leaves out.
                raise damaged("a strip or tile has no data")

    def _is_raw(self) -> bool:
        """Whether the samples lie in the file just as they would in an array."""
        stored = self.stored
        coding = (stored.compression, stored.predictor, stored.fillorder)
        if (
            stored.is_tiled
            or coding != (1, 1, 1)
            or stored.bitspersample != 8 * stored.dtype.itemsize
        ):
            return False
        (height, width), step = self.stored_shape, self.segment[0]
        row, position = width * self._interleaved * stored.dtype.itemsize, stored.dataoffsets[0]
        for index, top in enumerate(list(range(0, height, step)) * self._planes):
            size = row * min(step, height - top)
            if not position or stored.dataoffsets[index] != position:
                return False
            if stored.databytecounts[index] < size:
                raise truncated("a strip has too little data for the size in its header")
            position += size
        return True

    def read(self, rows: slice, columns: slice) -> Pixels:
        """Real intensities as (rows, columns, channels), the right way up."""
        rows, columns = exif.stored_region(rows, columns, self.stored_shape, self.orientation)
        shape = (
            self._planes,
            rows.stop - rows.start,
            columns.stop - columns.start,
            self._interleaved,
        )
        planes = np.empty(shape, self._stored_depth.dtype)
        (self._read_raw if self.is_raw else self._read_segments)(rows, columns, planes)
        samples = planes[0] if len(planes) == 1 else np.concatenate(list(planes), axis=-1)
        return np.ascontiguousarray(exif.oriented(self._intensities(samples), self.orientation))

    def _read_raw(self, rows: slice, columns: slice, planes: Pixels) -> None:
        (height, width), start = self.stored_shape, self.stored.dataoffsets[0] + self.shift
        dtype = planes.dtype.newbyteorder(self.stored.parent.byteorder)
        for index, plane in enumerate(planes):
            offset = start + index * height * width * self._interleaved * dtype.itemsize
            RawPlane(self._file, offset, width, self._interleaved, dtype).read(rows, columns, plane)

    def _read_segments(self, rows: slice, columns: slice, planes: Pixels) -> None:
        stored, (height, width), (_, down, across) = self.stored, self.segment, self._grid
        indices = [
            (plane * down + row) * across + column
            for plane in range(len(planes))
            for row in range(rows.start // height, -(-rows.stop // height))
            for column in range(columns.start // width, -(-columns.stop // width))
        ]
        decode, tables = stored.decode, stored.jpegtables

        def fetched() -> Iterator[tuple[int, bytes | None]]:
            for index in indices:
                self._file.seek(stored.dataoffsets[index])
                yield index, self._file.read(stored.databytecounts[index]) or None

        def place(item: tuple[int, bytes | None]) -> None:
            segment, (plane, _, top, left, _), _ = decode(item[1], item[0], jpegtables=tables)
            (from_rows, to_rows), (from_columns, to_columns) = (
                _overlap(top, height, rows),
                _overlap(left, width, columns),
            )
            planes[plane, to_rows, to_columns] = (
                stored.nodata if segment is None else segment[0, from_rows, from_columns]
            )

        size = height * width * self._interleaved * planes.itemsize
        for _ in mapped(place, fetched(), len(indices), size):
            pass

    def _intensities(self, samples: Pixels) -> Pixels:
        if self._photometric == WHITE_IS_ZERO:
            grey = samples[..., 0]
            grey[...] = ~grey if grey.dtype.kind in "bi" else self._stored_depth.white - grey
        elif self._photometric == YCBCR:
            samples[..., :3] = _rgb_from_ycbcr(samples[..., :3], self.tags)
        elif self._photometric == PALETTE:
            colours = expand_palette(samples[..., 0].view(f"u{samples.itemsize}"), self._palette)
            if not self.extras:
                return colours
            return np.dstack([colours, rescaled(samples[..., 1:], self._stored_depth, self.depth)])
        return samples


def _overlap(start: int, length: int, wanted: slice) -> tuple[slice, slice]:
    """What a segment shares with a region, in the segment's coordinates and in the region's."""
    low, high = max(start, wanted.start), min(start + length, wanted.stop)
    return slice(low - start, high - start), slice(low - wanted.start, high - wanted.start)


def _depth(stored: Any) -> Depth:
    bits, dtype = stored.bitspersample, stored.dtype
    if stored.imagedepth != 1:
        raise RefusalError("TIFF with several planes in one page (ImageDepth) is not supported")
    if stored.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(stored.compression, "name", stored.compression)
        raise RefusalError(f"TIFF with the compression {name} is not supported")
    if dtype is not None and dtype.kind in "biuf":
        if dtype.kind != "u" or not isinstance(bits, int) or bits == 8 * dtype.itemsize:
            return Depth(np.dtype(dtype.name))
        if bits < 16:
            return Depth.of_bits(bits)
    kind = getattr(stored.sampleformat, "name", stored.sampleformat)
    raise RefusalError(f"TIFF with samples of {bits} bits in format {kind} is not supported")


def _palette(tags: Directory) -> Pixels:
    """One row for each colour, in 8 bits where the 16 that TIFF stores hold no more."""
    if _COLOUR_MAP not in tags:
        raise damaged("a page has no palette for its indices")
    palette = np.array(tags[_COLOUR_MAP].numbers, np.uint16).reshape(3, -1).T
    if is_grey(palette) and 34675 not in tags:  # An ICC profile would be for RGB.
        palette = palette[:, :1]
    if palette.max() < 256:  # Some writers forget to scale.
        return np.ascontiguousarray(palette, np.uint8)
    if (palette % 257).any() and (palette % 256).any():
        return np.ascontiguousarray(palette)
    return np.ascontiguousarray(palette >> 8, np.uint8)


def _rgb_from_ycbcr(samples: Pixels, tags: Directory) -> Pixels:
    def ratios(code: int, default: list[float]) -> Pixels:
        numbers = np.array(tags[code].numbers if code in tags else [], np.float32)
        return numbers[::2] / numbers[1::2] if numbers.size else np.array(default, np.float32)

    weights = ratios(_LUMA_WEIGHTS, [0.299, 0.587, 0.114])
    zero, full = ratios(_BLACK_AND_WHITE, [0, 255, 128, 255, 128, 255]).reshape(3, 2).T
    scale = np.array([255, 127, 127], np.float32) / (full - zero)
    luma, blueness, redness = np.moveaxis((samples - zero) * scale, -1, 0)
    red, blue = luma + redness * (2 - 2 * weights[0]), luma + blueness * (2 - 2 * weights[2])
    green = (luma - weights[0] * red - weights[2] * blue) / weights[1]
    return saturated(np.dstack([red, green, blue]), Depth.of_bits(8))[0]
