"""One page of a TIFF file: what its samples mean, and reading a region of it.

tifffile decodes each strip or tile. Whatever it would fill in or pass over is checked here.
"""

import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile

from gpufilt.io import exif, nodata, tiff_descriptions, tiff_tags
from gpufilt.io.errors import RefusalError, check_size, damaged, truncated
from gpufilt.io.ifd import Directory, number
from gpufilt.io.image import CHANNELS, Colour, Extra
from gpufilt.io.parallel import mapped
from gpufilt.io.raw import RawPlane
from gpufilt.io.samples import Depth, Pixels, expand_palette, rescaled
from gpufilt.io.tiff_colours import palette_of, rgb_from_lab, rgb_from_ycbcr
from gpufilt.io.tiff_tags import COLOUR_MAP, ICC, NODATA

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, MASK, SEPARATED, YCBCR = range(7)
LAB, ICC_LAB = 8, 9
EXTRAS: tuple[Extra, ...] = ("data", "premultiplied alpha", "alpha")

_COLOURS: dict[int, Colour] = {WHITE_IS_ZERO: "grey", BLACK_IS_ZERO: "grey", PALETTE: "grey"}
_COLOURS |= {RGB: "rgb", YCBCR: "rgb", LAB: "rgb", ICC_LAB: "rgb", MASK: "mask", SEPARATED: "cmyk"}
_FAX, _JPEG, _LERC = (2, 3, 4), (6, 7, 33007, 34892), 34887
_PHOTOMETRIC, _INK_SET = 262, 332
_BAND_PIXELS = 2**14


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
        self._mend_lone_strip(stored.parent.filehandle.size)
        self._check_segments(stored.parent.filehandle.size)
        self.is_raw = self._is_raw()

    @property
    def channels(self) -> int:
        return CHANNELS[self.colour] + len(self.extras)

    @property
    def grain(self) -> tuple[int, int]:
        rows, columns = (1, 1) if self.is_raw else self.segment
        return (columns, rows) if self.orientation >= 5 else (rows, columns)

    def kept_tags(self, losses: list[str]) -> Directory:
        """The tags that still hold for what ``read`` gives."""
        tags, photometric = tiff_tags.kept(self.tags, self.orientation, losses), self._photometric
        if photometric in (LAB, ICC_LAB):
            losses.append("its L*a*b* colours became sRGB, and those beyond it were clipped")
            tags.pop(ICC, None)
        if photometric == PALETTE:
            tags.pop(COLOUR_MAP, None)
            kinds = map(tiff_descriptions.kind, tiff_tags.descriptions(tags))
            if "ImageJ" in kinds and self.colour == "rgb":
                losses.append("its ImageJ lookup table was applied, so the values became RGB")
        if photometric in (WHITE_IS_ZERO, PALETTE, LAB, ICC_LAB) and NODATA in tags:
            del tags[NODATA]
            losses.append("the no-data value was left out: it was for the samples as stored")
        return tags

    def _find_meaning(self) -> None:
        stored, samples = self.stored, self.stored.samplesperpixel
        usual = (
            WHITE_IS_ZERO if stored.compression in _FAX else RGB if samples > 2 else BLACK_IS_ZERO
        )
        is_known = _PHOTOMETRIC in self.tags or stored.compression == 6
        self._photometric = photometric = int(stored.photometric) if is_known else usual
        if photometric not in _COLOURS or number(self.tags, _INK_SET, 1) != 1:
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
        if photometric in (LAB, ICC_LAB) and self.depth not in map(Depth.of_bits, (8, 16)):
            raise RefusalError("L*a*b* TIFF is supported only in 8 or 16 bits")
        if photometric == PALETTE:
            self._palette = palette_of(self.tags)
            self.colour = "grey" if self._palette.shape[1] == 1 else "rgb"
            self.depth = Depth(self._palette.dtype)

    def _mend_lone_strip(self, file_size: int) -> None:
        """Simple writers give it no size, or that of the whole file. The header says enough."""
        stored, (height, width) = self.stored, self.stored_shape
        places = list(zip(stored.dataoffsets, stored.databytecounts, strict=False))
        if (
            stored.compression != 1
            or stored.is_tiled
            or not len(places) == math.prod(self._grid) == 1
        ):
            return
        ((offset, size),), bits = places, stored.bitspersample
        if offset and not 0 < size <= file_size - offset and isinstance(bits, int):
            stored.databytecounts = (height * -(-width * self._interleaved * bits // 8),)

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
            if bool(offset) != bool(size):  # A sparse file leaves tiles out with two zeros.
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
        blank = nodata.as_sample(tiff_tags.nodata_value(self.tags), planes.dtype) or 0
        is_masked = stored.compression == _LERC and planes.dtype.kind == "f"

        def fetched() -> Iterator[tuple[int, bytes | None]]:
            for index in indices:
                self._file.seek(stored.dataoffsets[index])
                yield index, self._file.read(stored.databytecounts[index]) or None

        def place(item: tuple[int, bytes | None]) -> None:
            segment, (plane, _, top, left, _), _ = decode(item[1], item[0], jpegtables=tables)
            if is_masked and item[1]:
                segment = _with_nan_where_masked(segment, item[1])
            (from_rows, to_rows), (from_columns, to_columns) = (
                _overlap(top, height, rows),
                _overlap(left, width, columns),
            )
            planes[plane, to_rows, to_columns] = (
                blank if segment is None else segment[0, from_rows, from_columns]
            )

        size = height * width * self._interleaved * planes.itemsize
        for _ in mapped(place, fetched(), len(indices), size):
            pass

    def _intensities(self, samples: Pixels) -> Pixels:
        if self._photometric == WHITE_IS_ZERO:
            grey = samples[..., 0]
            grey[...] = ~grey if grey.dtype.kind in "bi" else self._stored_depth.white - grey
        elif self._photometric in (YCBCR, LAB, ICC_LAB):
            step = max(_BAND_PIXELS // samples.shape[1], 1)  # The float temporaries stay small.
            for top in range(0, len(samples), step):
                band = samples[top : top + step, :, :3]
                if self._photometric == YCBCR:
                    band[...] = rgb_from_ycbcr(band, self.tags)
                else:
                    band[...] = rgb_from_lab(band, self._photometric == LAB)
        elif self._photometric == PALETTE:
            colours = expand_palette(samples[..., 0].view(f"u{samples.itemsize}"), self._palette)
            if not self.extras:
                return colours
            return np.dstack([colours, rescaled(samples[..., 1:], self._stored_depth, self.depth)])
        return samples


def _with_nan_where_masked(segment: Pixels, data: bytes) -> Pixels:
    """libtiff stores NaN as LERC's mask, which tifffile passes over, leaving zeros."""
    _, valid = imagecodecs.lerc_decode(data, masks=True)
    if valid is None:
        return segment
    masks = np.moveaxis(valid.reshape(-1, *segment.shape[1:3]), 0, -1)
    return np.where(masks, segment, np.nan)


def _overlap(start: int, length: int, wanted: slice) -> tuple[slice, slice]:
    """What a segment shares with a region, in the segment's coordinates and in the region's."""
    low, high = max(start, wanted.start), min(start + length, wanted.stop)
    return slice(low - start, high - start), slice(low - wanted.start, high - wanted.start)


def _depth(stored: Any) -> Depth:
    bits, dtype = stored.bitspersample, stored.dtype
    if stored.imagedepth != 1:
        raise RefusalError(
            "TIFF with several planes in one page (ImageDepth) is not supported; "
            "save it with a page for each plane, or as NPY"
        )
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
