"""Writing TIFF.

The pixels go first, in one unbroken run as ImageJ needs, and all tags last. So regions can arrive
in any order, and the file becomes a BigTIFF only if it turns out to need it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

import imagecodecs
import numpy as np

from gpufilt.io import tiff_descriptions, tiff_tags
from gpufilt.io.formats import Target
from gpufilt.io.ifd import LONG, LONG8, SHORT, Dialect, Directory, Tag, serialise
from gpufilt.io.image import Image
from gpufilt.io.parallel import mapped
from gpufilt.io.samples import Pixels, for_codec, pack_bits
from gpufilt.io.stacks import strip_rows
from gpufilt.io.tiff_descriptions import Form
from gpufilt.io.tiff_tags import Tags

CLASSIC_LIMIT = 2**32
_HEADER_BYTES = 16
_NONE, _LZW, _DEFLATE, _PACKBITS, _ZSTD = 1, 5, 8, 32773, 50000
_DIFFERENCES, _FLOAT_DIFFERENCES = 2, 3
_PHOTOMETRICS = {"grey": 1, "rgb": 2, "mask": 4, "cmyk": 5}
_EXTRA_SAMPLES = {"data": 0, "premultiplied alpha": 1, "alpha": 2}
_SAMPLE_FORMATS = {"b": 1, "u": 1, "i": 2, "f": 3}


@dataclass
class _Series:
    image: Image
    source: Tags
    tile: tuple[int, int] | None
    order: str
    places: dict[int, tuple[int, int]] = field(default_factory=dict)
    """The offset and size of each segment, counted over all pages."""

    def __post_init__(self) -> None:
        image, source = self.image, self.source
        _, height, width, channels = image.frames.shape
        dtype, planar = image.pixels.dtype, bool(source.form and source.form.planar)
        self.form = Form(height, width, channels, dtype, planar and channels > 1)
        self.segment = self.tile or (min(strip_rows(image), height), width)
        planes = channels if self.form.planar else 1
        self.grid = (planes, -(-height // self.segment[0]), -(-width // self.segment[1]))
        # Samples that had room to spare, as OME's 12 bits in 16, are not packed now.
        self.bits = (
            source.bits if image.levels and source.bits == 8 * dtype.itemsize else image.depth.bits
        )
        self.is_packed = self.bits != 8 * dtype.itemsize
        lossless = source.compression in (_NONE, _LZW, _PACKBITS, _ZSTD)
        self.compression = source.compression if lossless else _DEFLATE
        self.predictor = _NONE
        wants_predictor = source.predictor != _NONE or source.compression in (6, 7)
        if wants_predictor and self.compression not in (_NONE, _PACKBITS) and not self.is_packed:
            if dtype.kind == "f":
                self.predictor = _FLOAT_DIFFERENCES if self.order == "<" else _NONE
            elif dtype.itemsize < 8:
                self.predictor = _DIFFERENCES

    def encode(self, samples: Pixels) -> Pixels | bytes:
        if self.tile and samples.shape[:2] != self.tile:
            missing = np.subtract(self.tile, samples.shape[:2])
            samples = np.pad(samples, [(0, missing[0]), (0, missing[1]), (0, 0)])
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

    def storage(self, page: int, big: bool) -> Directory:
        form, count, offset_type = self.form, math.prod(self.grid), LONG8 if big else LONG
        places = [self.places[index] for index in range(page * count, (page + 1) * count)]
        offsets, sizes = (Tag.of(offset_type, *values) for values in zip(*places, strict=True))
        tags = {
            256: Tag.of(LONG, form.width),
            257: Tag.of(LONG, form.height),
            258: Tag.of(SHORT, *[self.bits] * form.samples),
            259: Tag.of(SHORT, self.compression),
            262: Tag.of(SHORT, _PHOTOMETRICS[self.image.colour]),
            277: Tag.of(SHORT, form.samples),
            284: Tag.of(SHORT, 2 if form.planar else 1),
            339: Tag.of(SHORT, *[_SAMPLE_FORMATS[form.dtype.kind]] * form.samples),
        }
        rows, columns = (Tag.of(LONG, side) for side in self.segment)
        if self.tile:
            tags |= {322: columns, 323: rows, 324: offsets, 325: sizes}
        else:
            tags |= {273: offsets, 278: rows, 279: sizes}
        if self.predictor != _NONE:
            tags[317] = Tag.of(SHORT, self.predictor)
        if self.image.extras:
            tags[338] = Tag.of(SHORT, *(_EXTRA_SAMPLES[extra] for extra in self.image.extras))
        return tags


def _compressor(compression: int) -> Callable[[Pixels], Pixels | bytes]:
    if compression == _NONE:
        return np.ravel
    if compression == _PACKBITS:
        return functools.partial(imagecodecs.packbits_encode, axis=-1)
    if compression == _LZW:
        return imagecodecs.lzw_encode
    encode = imagecodecs.zstd_encode if compression == _ZSTD else imagecodecs.deflate_encode
    return functools.partial(encode, level=1)


class Writer:
    def __init__(self, file: BinaryIO, target: Target) -> None:
        self._file, self._name = file, target.name
        self._series: list[_Series] = []
        self._dialect = Dialect()
        file.write(bytes(_HEADER_BYTES))

    def begin(self, outline: Image, tile: tuple[int, int] | None) -> None:
        native = outline.metadata.native
        source = native if isinstance(native, Tags) else Tags()
        if not self._series:  # ImageJ's and makers' own tags are in the byte order of their file.
            self._dialect = source.dialect
        self._series.append(_Series(outline, source, tile, self._dialect.order))

    def write(self, page: int, rows: slice, columns: slice, pixels: Pixels) -> None:
        series = self._series[-1]
        (height, width), (planes, down, across) = series.segment, series.grid
        corners = list(
            itertools.product(
                range(planes), range(0, len(pixels), height), range(0, pixels.shape[1], width)
            )
        )

        def segments() -> Iterator[Pixels]:
            for plane, top, left in corners:
                channels = slice(plane, plane + 1) if series.form.planar else slice(None)
                yield pixels[top : top + height, left : left + width, channels]

        is_plain = series.compression == _NONE
        size = 1 if is_plain else max(pixels.nbytes // len(corners), 1)
        coded = mapped(series.encode, segments(), len(corners), size)
        for (plane, top, left), data in zip(corners, coded, strict=True):
            row, column = (rows.start + top) // height, (columns.start + left) // width
            index = ((page * planes + plane) * down + row) * across + column
            series.places[index] = self._file.tell(), len(data)
            self._file.write(data if isinstance(data, bytes) else data.data)

    def finish(self) -> list[str]:
        file, losses = self._file, list[str]()
        file.write(bytes(file.tell() % 2))
        start = file.tell()
        forms = {series.source.form: series.form for series in self._series if series.source.form}
        pages = [
            (series, page, tags)
            for series in self._series
            for page, tags in enumerate(
                tiff_tags.for_pages(series.image, series.form, forms, self._name, losses)
            )
        ]

        def directories(dialect: Dialect) -> bytes:
            whole = [tags | series.storage(page, dialect.big) for series, page, tags in pages]
            return serialise(whole, dialect, start)

        # The tags of a classic file take no more room than those of a BigTIFF.
        dialect = self._dialect._replace(big=True)
        block = directories(dialect)
        if not self._dialect.big and start + len(block) < CLASSIC_LIMIT:
            dialect, block = self._dialect, directories(self._dialect)
        first, _, tags = pages[0]
        is_imagej = "ImageJ" in map(tiff_descriptions.kind, tiff_tags.descriptions(tags))
        if is_imagej and (dialect != self._dialect or (first.tile and not first.source.tile)):
            losses.append("it needed BigTIFF or tiles, which ImageJ opens only through Bio-Formats")
        file.write(block)
        file.seek(0)
        file.write(dialect.header(start))
        return list(dict.fromkeys(losses))
