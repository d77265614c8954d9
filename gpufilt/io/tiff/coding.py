"""How a run of like pages is stored in the TIFF that is being written."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import imagecodecs
import numpy as np

from gpufilt.io.errors import RefusalError
from gpufilt.io.formats import Compression
from gpufilt.io.ifd import LONG, LONG8, SHORT, Directory, Tag
from gpufilt.io.image import Image
from gpufilt.io.samples import Pixels, for_codec, pack_bits
from gpufilt.io.stacks import strip_rows
from gpufilt.io.tiff import libtiff
from gpufilt.io.tiff.descriptions import Form
from gpufilt.io.tiff.tags import COLOUR_MAP, Tags

NONE, _GROUP_4, _LZW, _DEFLATE, _PACKBITS, _ZSTD = 1, 4, 5, 8, 32773, 50000
_CODES = {"none": NONE, "lzw": _LZW, "deflate": _DEFLATE, "zstd": _ZSTD, "group4": _GROUP_4}
_DIFFERENCES, _FLOAT_DIFFERENCES = 2, 3
_WHITE_IS_ZERO, _PALETTE = 0, 3
_PHOTOMETRICS = {"grey": 1, "rgb": 2, "mask": 4, "cmyk": 5}
_EXTRA_SAMPLES = {"data": 0, "premultiplied alpha": 1, "alpha": 2}
_SAMPLE_FORMATS = {"b": 1, "u": 1, "i": 2, "f": 3}


@dataclass(eq=False)
class Coding:
    image: Image
    source: Tags
    tile: tuple[int, int] | None
    order: str
    wanted: Compression | None
    places: dict[int, tuple[int, int]] = field(default_factory=dict)
    """The offset and size of each segment, counted over all pages."""

    def __post_init__(self) -> None:
        image, source = self.image, self.source
        _, height, width, channels = image.frames.shape
        dtype, planar = image.pixels.dtype, bool(source.form and source.form.planar)
        self.form = Form(height, width, channels, dtype, planar and channels > 1)
        self.compression = self._compression()
        rows, columns = self.tile or (strip_rows(image), 0)
        self.tile = (rows, columns) if columns else None
        self.segment = self.tile or (min(rows, height), width)
        planes = channels if self.form.planar else 1
        self.grid = (planes, -(-height // self.segment[0]), -(-width // self.segment[1]))
        # Samples that had room to spare, as OME's 12 bits in 16, are not packed now.
        is_roomy = source.bits == 8 * dtype.itemsize or not source.form
        is_roomy = is_roomy and bool(
            source.form or image.metadata.spacing or image.metadata.palette is not None
        )
        self.bits = 8 * dtype.itemsize if image.levels and is_roomy else image.depth.bits
        self.is_packed = self.bits != 8 * dtype.itemsize
        self.photometric, self.predictor = self._photometric(), NONE
        wants_predictor = source.predictor != NONE or source.compression in (6, 7)
        if wants_predictor and self.compression not in (NONE, _PACKBITS) and not self.is_packed:
            if dtype.kind == "f":
                self.predictor = _FLOAT_DIFFERENCES if self.order == "<" else NONE
            elif dtype.itemsize < 8:
                self.predictor = _DIFFERENCES

    def _compression(self) -> int:
        is_bilevel, own = (
            self.form.dtype.kind == "b" and self.form.samples == 1,
            self.source.compression,
        )
        if self.wanted is not None:
            return _CODES[self.wanted]
        if own in (2, 3, _GROUP_4) and is_bilevel:
            return _GROUP_4
        return own if own in (NONE, _LZW, _PACKBITS, _ZSTD) else _DEFLATE

    def _photometric(self) -> int:
        image, source = self.image, self.source
        if image.colour != "grey":
            return _PHOTOMETRICS[image.colour]
        if image.metadata.palette is not None and self.bits <= 16:
            return _PALETTE
        if source.shown_as == _WHITE_IS_ZERO or self.compression == _GROUP_4:
            return _WHITE_IS_ZERO
        if source.shown_as == _PALETTE and source.form and self.form.dtype == source.form.dtype:
            return _PALETTE
        return _PHOTOMETRICS["grey"]

    def encode(self, samples: Pixels) -> Pixels | bytes:
        if self.tile and samples.shape[:2] != self.tile:
            missing = np.subtract(self.tile, samples.shape[:2])
            samples = np.pad(samples, [(0, missing[0]), (0, missing[1]), (0, 0)])
        if self.compression == _GROUP_4:  # Its codes are made for black as 1.
            is_inverted = self.photometric == _WHITE_IS_ZERO != self.source.shown_as
            return libtiff.group4(samples[..., 0] ^ is_inverted)
        samples = for_codec(samples)
        if self.predictor == _DIFFERENCES:
            samples = imagecodecs.delta_encode(samples, axis=-2)
        elif self.predictor == _FLOAT_DIFFERENCES:
            samples = imagecodecs.floatpred_encode(samples, axis=-2)
        rows = samples.reshape(len(samples), -1)
        if self.is_packed:
            rows = pack_bits(rows, self.bits)
        else:
            rows = rows.astype(self.order + rows.dtype.str[1:], copy=False).view(np.uint8)
        return _compressor(self.compression)(rows)

    def plain_offset(self, index: int) -> int:
        """Where a segment starts among uncompressed ones that lie in their order."""
        (rows, columns), (_, down, across) = self.segment, self.grid
        row_bytes = -(-columns * (self.form.samples // self.grid[0]) * self.bits // 8)
        if self.tile:
            return index * rows * row_bytes
        plane, strip = divmod(index, down * across)
        return (plane * self.form.height + strip * rows) * row_bytes

    def storage(self, page: int, big: bool) -> Directory:
        form, count, offset_type = self.form, math.prod(self.grid), LONG8 if big else LONG
        places = [self.places[index] for index in range(page * count, (page + 1) * count)]
        offsets, sizes = (Tag.of(offset_type, *values) for values in zip(*places, strict=True))
        tags = {
            256: Tag.of(LONG, form.width),
            257: Tag.of(LONG, form.height),
            258: Tag.of(SHORT, *[self.bits] * form.samples),
            259: Tag.of(SHORT, self.compression),
            262: Tag.of(SHORT, self.photometric),
            277: Tag.of(SHORT, form.samples),
            284: Tag.of(SHORT, 2 if form.planar else 1),
            339: Tag.of(SHORT, *[_SAMPLE_FORMATS[form.dtype.kind]] * form.samples),
        }
        rows, columns = (Tag.of(LONG, side) for side in self.segment)
        if self.tile:
            tags |= {322: columns, 323: rows, 324: offsets, 325: sizes}
        else:
            tags |= {273: offsets, 278: rows, 279: sizes}
        if self.predictor != NONE:
            tags[317] = Tag.of(SHORT, self.predictor)
        if self.image.extras:
            tags[338] = Tag.of(SHORT, *(_EXTRA_SAMPLES[extra] for extra in self.image.extras))
        return tags

    def colour_map(self) -> Directory:
        palette = self.image.metadata.palette
        if palette is None or self.photometric != _PALETTE:
            return {}
        table = np.zeros((3, 2**self.bits), np.uint16)
        colours = palette[: 2**self.bits, :3].astype(np.uint16) * (
            257 if palette.itemsize == 1 else 1
        )
        table[:, : len(colours)] = colours.T
        return {COLOUR_MAP: Tag(SHORT, table.astype("<u2").tobytes())}


def as_bilevel(pixels: Pixels, image: Image) -> Pixels:
    """Samples of ``image`` for Group 4, which they suit if they are all black or white."""
    if pixels.shape[-1] == 1 and ((pixels == 0) | (pixels == image.depth.white)).all():
        return pixels != 0
    raise RefusalError(
        "group4 holds only black and white, and this image has greys or colours; "
        "end with the threshold step, or choose another compression"
    )


def _compressor(compression: int) -> Callable[[Pixels], Pixels | bytes]:
    if compression == NONE:
        return np.ravel
    if compression == _PACKBITS:
        return functools.partial(imagecodecs.packbits_encode, axis=-1)
    if compression == _LZW:
        return imagecodecs.lzw_encode
    encode = imagecodecs.zstd_encode if compression == _ZSTD else imagecodecs.deflate_encode
    return functools.partial(encode, level=1)
