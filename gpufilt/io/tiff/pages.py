"""One page of a TIFF file: what its samples mean, and reading a region of it.

Whatever tifffile would fill in or pass over is checked here.
"""

import math
from typing import Any, BinaryIO

import numpy as np
import tifffile

from gpufilt.io import exif, nodata
from gpufilt.io.errors import RefusalError, check_size, damaged, truncated
from gpufilt.io.foreign import CAMERA_RAW
from gpufilt.io.formats import Source
from gpufilt.io.ifd import Directory, Tag, number
from gpufilt.io.image import CHANNELS, Colour, Extra
from gpufilt.io.raw import RawPlane
from gpufilt.io.samples import Depth, Pixels, expand_palette, is_table, rescaled
from gpufilt.io.tiff import segments
from gpufilt.io.tiff import tags as tiff_tags
from gpufilt.io.tiff.colours import palette_of, rgb_from_lab, rgb_from_ycbcr
from gpufilt.io.tiff.segments import APERIO_YCBCR, JPEG, OLD_JPEG, Segments
from gpufilt.io.tiff.tags import COLOUR_MAP, ICC, NODATA, Level

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, MASK, SEPARATED, YCBCR = range(7)
LAB, ICC_LAB = 8, 9
EXTRAS: tuple[Extra, ...] = ("data", "premultiplied alpha", "alpha")

_COLOURS: dict[int, Colour] = {WHITE_IS_ZERO: "grey", BLACK_IS_ZERO: "grey", PALETTE: "grey"}
_COLOURS |= {RGB: "rgb", YCBCR: "rgb", LAB: "rgb", ICC_LAB: "rgb", MASK: "mask", SEPARATED: "cmyk"}
_FAX, _RAW_COLOURS = (2, 3, 4), (32803, 34892)
_PHOTOMETRIC, _INK_SET = 262, 332
_BAND_PIXELS = 2**14


class Page:
    def __init__(
        self, file: BinaryIO, stored: Any, tags: Directory, source: Source, measured: bool = False
    ) -> None:
        """``stored`` is tifffile's view of the page whose directory is ``tags``.

        If the samples are ``measured``, a palette or an inversion is only a way to show them.
        """
        self._file, self.stored, self.tags, max_pixels = file, stored, tags, source.max_pixels
        self.levels: tuple[Level, ...] = ()
        self.shown_as: int | None = None
        self.kept_palette: Pixels | None = None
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
        self.orientation = tiff_tags.orientation(tags)
        self.shape = (width, height) if self.orientation >= 5 else (height, width)
        self._stored_depth = self.depth = _depth(stored)
        self._find_meaning(measured)
        if self._photometric == PALETTE:
            self._find_palette(source.palette == "indices")
        self._segments = Segments(file, stored, tags, self.segment)
        self._mend_lone_strip(stored.parent.filehandle.size)
        self._check_segments(stored.parent.filehandle.size)
        self.is_raw = self._is_raw()

    @property
    def channels(self) -> int:
        return CHANNELS[self.colour] + len(self.extras)

    @property
    def had_palette(self) -> bool:
        """Whether its colours come from a palette that is more than a ramp of greys."""
        return self._photometric == PALETTE and is_table(self._palette[:, : CHANNELS[self.colour]])

    @property
    def grain(self) -> tuple[int, int]:
        rows, columns = (1, 1) if self.is_raw else self.segment
        if self.stored.compression == OLD_JPEG:
            rows, columns = self.stored_shape
        return (columns, rows) if self.orientation >= 5 else (rows, columns)

    def kept_tags(self, losses: list[str]) -> Directory:
        """The tags that still hold for what ``read`` gives."""
        tags, photometric = tiff_tags.kept(self.tags, self.orientation, losses), self._photometric
        if photometric in (LAB, ICC_LAB):
            losses.append("its L*a*b* colours became sRGB, and those beyond it were clipped")
            tags.pop(ICC, None)
        if photometric == PALETTE or self.kept_palette is not None:
            tags.pop(COLOUR_MAP, None)
        value = nodata.as_sample(tiff_tags.nodata_value(tags), self._stored_depth.dtype)
        if photometric == WHITE_IS_ZERO and value is not None and self.channels == 1:
            inverted = self._intensities(np.full((1, 1, 1), value))
            tags[NODATA] = Tag.of_text(b"%r" % (inverted.item() + 0))
        elif photometric in (WHITE_IS_ZERO, PALETTE, LAB, ICC_LAB) and NODATA in tags:
            del tags[NODATA]
            losses.append(
                "the no-data value was left out: its pixels are transparent now"
                if photometric == PALETTE and "alpha" in self.extras
                else "the no-data value was left out: it was for the samples as stored"
            )
        return tags

    def _find_meaning(self, measured: bool) -> None:
        stored, samples = self.stored, self.stored.samplesperpixel
        usual = (
            WHITE_IS_ZERO if stored.compression in _FAX else RGB if samples > 2 else BLACK_IS_ZERO
        )
        is_known = _PHOTOMETRIC in self.tags or stored.compression == 6
        self._photometric = photometric = int(stored.photometric) if is_known else usual
        if photometric in _RAW_COLOURS:
            raise RefusalError(f"it is {CAMERA_RAW}")
        if measured and photometric in (WHITE_IS_ZERO, PALETTE) and self.depth.dtype.kind != "b":
            self.shown_as, self._photometric, photometric = (
                photometric,
                BLACK_IS_ZERO,
                BLACK_IS_ZERO,
            )
        if photometric not in _COLOURS or number(self.tags, _INK_SET, 1) != 1:
            name = getattr(stored.photometric, "name", photometric)
            raise RefusalError(f"TIFF in the colour space {name} is not supported")
        if photometric == YCBCR and samples == 1:
            self._photometric = photometric = BLACK_IS_ZERO
        elif photometric == YCBCR and (
            stored.compression == OLD_JPEG
            or (stored.compression in (*JPEG, APERIO_YCBCR) and self._interleaved == 3)
            or (segments.is_subsampled(stored, self.tags) and self._interleaved == 3)
        ):
            self._photometric = photometric = RGB  # The decoder converts it.
        self.colour = _COLOURS[photometric]
        count = samples - CHANNELS[self.colour]
        if count < 0:
            raise damaged(f"it declares {self.colour} pixels of {samples} samples")
        # An undeclared fourth sample is alpha in a photograph, and near infrared in a map.
        is_rgba = self.colour == "rgb" and count == 1 and tiff_tags.GEOGRAPHIC.isdisjoint(self.tags)
        codes = list(stored.extrasamples or ((2,) if is_rgba else ()))
        codes = [code if code < len(EXTRAS) else 2 for code in [*codes, *[0] * count][:count]]
        self.extras = tuple(EXTRAS[code] for code in codes)
        if photometric == YCBCR and (self.depth != Depth.of_bits(8) or stored.is_subsampled):
            raise RefusalError(
                "YCbCr TIFF is supported only in 8 bits, and subsampled only if it is interleaved"
            )
        if photometric in (LAB, ICC_LAB) and self.depth not in map(Depth.of_bits, (8, 16)):
            raise RefusalError("L*a*b* TIFF is supported only in 8 or 16 bits")

    def _find_palette(self, keeps_indices: bool) -> None:
        palette = palette_of(self.tags)
        if keeps_indices:
            self._photometric = BLACK_IS_ZERO
            self.kept_palette = np.ascontiguousarray(np.broadcast_to(palette, (len(palette), 3)))
            return
        self.colour, self.depth = "grey" if palette.shape[1] == 1 else "rgb", Depth(palette.dtype)
        hole = tiff_tags.nodata_value(self.tags)
        if hole in range(len(palette)) and not self.extras:  # Another index may have its colour.
            alpha = (np.arange(len(palette)) != hole) * palette.dtype.type(self.depth.white)
            palette, self.extras = np.column_stack([palette, alpha]), ("alpha",)
        self._palette = palette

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
        if self.stored.compression == OLD_JPEG and not any(self.stored.databytecounts):
            return  # Another tag says where its stream is.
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
            or segments.is_subsampled(stored, self.tags)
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
        (self._read_raw if self.is_raw else self._segments.read)(rows, columns, planes)
        samples = planes[0] if len(planes) == 1 else np.concatenate(list(planes), axis=-1)
        return np.ascontiguousarray(exif.oriented(self._intensities(samples), self.orientation))

    def _read_raw(self, rows: slice, columns: slice, planes: Pixels) -> None:
        (height, width), start = self.stored_shape, self.stored.dataoffsets[0] + self.shift
        dtype = planes.dtype.newbyteorder(self.stored.parent.byteorder)
        for index, plane in enumerate(planes):
            offset = start + index * height * width * self._interleaved * dtype.itemsize
            RawPlane(self._file, offset, width, self._interleaved, dtype).read(rows, columns, plane)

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
            if samples.shape[-1] == 1:
                return colours
            return np.dstack([colours, rescaled(samples[..., 1:], self._stored_depth, self.depth)])
        return samples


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
