"""Writing TIFF.

The pixels go first, in one unbroken run as ImageJ needs, and all tags last. So regions can arrive
in any order, and the file becomes a BigTIFF only if it turns out to need it.
"""

import itertools
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from gpufilt.core.tiling import Index, cuts
from gpufilt.io import gdal, nodata
from gpufilt.io.formats import Target
from gpufilt.io.ifd import Dialect
from gpufilt.io.image import Image
from gpufilt.io.parallel import mapped
from gpufilt.io.pyramids import Shrinking
from gpufilt.io.samples import Pixels
from gpufilt.io.spool import Spool, scratch_file
from gpufilt.io.stacks import placeholder
from gpufilt.io.tiff import descriptions as tiff_descriptions
from gpufilt.io.tiff import layout as tiff_layout
from gpufilt.io.tiff import rewriting
from gpufilt.io.tiff import tags as tiff_tags
from gpufilt.io.tiff.coding import NONE, Coding, as_bilevel
from gpufilt.io.tiff.layout import Entry
from gpufilt.io.tiff.tags import Level, Tags

CLASSIC_LIMIT = 2**32
_HEADER_BYTES = 16
_COLUMNS_AT_ONCE = 1024


class Writer:
    def __init__(self, file: BinaryIO, target: Target) -> None:
        self._file = self._coded = file
        self._target, self._scratch = target, ExitStack()
        self._series: list[Coding] = []
        self._spools: dict[Coding, Spool] = {}
        """The pixels of those that overviews are made of."""
        self._extremes: dict[tuple[Coding, int], Pixels] = {}
        self._dialect, self._start = Dialect(), _HEADER_BYTES
        file.write(bytes(_HEADER_BYTES))

    def close(self) -> None:
        self._scratch.close()

    def begin(self, outline: Image, tile: tuple[int, int] | None) -> None:
        native, wanted = outline.metadata.native, self._target.compression
        source = native if isinstance(native, Tags) else Tags()
        if not self._series:  # ImageJ's and makers' own tags are in the byte order of their file.
            self._dialect = source.dialect
            if source.layout:
                self._coded = self._scratch_file()
        self._outline, self._start = outline, self._coded.seek(0, os.SEEK_END)
        if wanted == "group4":
            outline = replace(
                outline, pixels=placeholder(outline.pixels.shape, np.dtype(bool)), levels=None
            )
        coding = Coding(outline, source, tile, self._dialect.order, wanted)
        masks_pyramid = (
            outline.colour == "mask" and self._series and self._series[-1] in self._spools
        )
        if any(source.levels) or masks_pyramid:
            self._spools[coding] = self._spool(outline.frames.shape[1:], outline.pixels.dtype)
        self._series.append(coding)

    def write(self, page: int, rows: slice, columns: slice, pixels: Pixels) -> None:
        coding = self._series[-1]
        if coding.wanted == "group4":
            pixels = as_bilevel(pixels, self._outline)
        if coding in self._spools:
            self._spools[coding].write(page, rows, columns, pixels)
        if any(tiff_tags.EXTREMES & tags.keys() for tags in coding.source.pages[page : page + 1]):
            self._note_extremes(coding, page, pixels)
        self._store(coding, page, rows, columns, pixels)

    def _note_extremes(self, coding: Coding, page: int, pixels: Pixels) -> None:
        values, holes = pixels.astype(float), nodata.places(pixels, coding.image.metadata.nodata)
        values = values if holes is None else np.where(holes, np.nan, values)
        values = values.reshape(-1, pixels.shape[-1])
        values = np.concatenate([values, self._extremes.get((coding, page), values[:1])])
        self._extremes[coding, page] = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])

    def _store(
        self, coding: Coding, page: int, rows: slice, columns: slice, pixels: Pixels
    ) -> None:
        (height, width), (planes, down, across) = coding.segment, coding.grid
        corners = list(
            itertools.product(
                range(planes), range(0, len(pixels), height), range(0, pixels.shape[1], width)
            )
        )

        def segments() -> Iterator[Pixels]:
            for plane, top, left in corners:
                channels = slice(plane, plane + 1) if coding.form.planar else slice(None)
                yield pixels[top : top + height, left : left + width, channels]

        is_plain, file = coding.compression == NONE, self._coded
        size = 1 if is_plain else max(pixels.nbytes // len(corners), 1)
        coded = mapped(coding.encode, segments(), len(corners), size)
        for (plane, top, left), data in zip(corners, coded, strict=True):
            row, column = (rows.start + top) // height, (columns.start + left) // width
            index = ((page * planes + plane) * down + row) * across + column
            if is_plain and (offset := self._start + coding.plain_offset(index)) != file.tell():
                file.seek(offset)
            coding.places[index] = file.tell(), len(data)
            file.write(data if isinstance(data, bytes) else data.data)

    def finish(self) -> list[str]:
        losses, first = list[str](), self._series[0]
        entries = self._entries(losses)
        self._file.seek(0, os.SEEK_END)
        if self._coded is self._file:
            dialect = tiff_layout.tags_last(self._file, entries, self._dialect, CLASSIC_LIMIT)
        else:
            dialect = tiff_layout.tags_first(
                self._file, self._coded, entries, self._dialect, CLASSIC_LIMIT
            )
        kinds = list(map(tiff_descriptions.kind, tiff_tags.descriptions(entries[0].tags)))
        if "ImageJ" in kinds and (
            dialect != self._dialect or (first.tile and not first.source.tile)
        ):
            losses.append("it needed BigTIFF or tiles, which ImageJ opens only through Bio-Formats")
        elif "ImageJ" in kinds and first.wanted == "zstd":
            losses.append("ImageJ opens Zstandard only through Bio-Formats")
        return list(dict.fromkeys(losses))

    def _entries(self, losses: list[str]) -> list[Entry]:
        """In GDAL's order: a page, its mask, its overviews, and theirs."""
        tags = rewriting.directories(self._series, self._target.name, losses)
        is_ome = "OME" in map(tiff_descriptions.kind, tiff_tags.descriptions(tags[0][0]))
        entries, waiting = list[Entry](), list[Entry]()
        for at, coding in enumerate(self._series):
            masks = [x for x in self._series[at + 1 : at + 2] if x.image.colour == "mask"]
            is_whole = len(coding.source.levels) == len(coding.image.frames)
            for page, own in enumerate(tags[at]):
                if coding.image.colour != "mask":
                    entries, waiting = entries + waiting if waiting else entries, []
                if (coding, page) in self._extremes:
                    own = rewriting.with_extremes(own, self._extremes[coding, page], coding)
                levels = coding.source.levels[page * is_whole] if coding.source.levels else ()
                made = list(self._pyramid(coding, page, levels, masks, losses))
                is_nested = is_ome or any(level.is_nested for level in levels)
                entries.append(Entry(coding, page, own, made if is_nested else ()))
                waiting += [] if is_nested else made
        return entries + waiting

    def _pyramid(
        self,
        coding: Coding,
        page: int,
        levels: tuple[Level, ...],
        masks: list[Coding],
        losses: list[str],
    ) -> Iterator[Entry]:
        """Each level is made from the one before, if that is larger."""
        if not levels:
            return
        image, mask = coding.image, self._spools.get(masks[0]) if masks else None
        full = above = _Above(
            self._spools[coding], page, mask if mask and mask.shape[:2] == coding.form[:2] else None
        )
        notes = (tags.get(tiff_tags.GDAL) for tags in (coding.source.pages[0], levels[0].tags))
        picks = image.metadata.palette is not None or any(gdal.picks(x.text) for x in notes if x)
        with ExitStack() as files:
            for level in levels:
                above = above if all(np.less_equal(level.shape, above.pixels.shape[:2])) else full
                shape = (*level.shape, coding.form.samples)
                spools = (
                    Spool(files.enter_context(scratch_file(self._target.path.parent)), *form)
                    for form in ((shape, coding.form.dtype), ((*level.shape, 1), np.dtype(bool)))
                )
                below = _Above(next(spools), 0, above.mask and next(spools))
                above.shrink(below, image, picks)
                outline = replace(image, pixels=placeholder(shape, coding.form.dtype), axes="YXS")
                own = Coding(outline, coding.source, level.tile, coding.order, coding.wanted)
                self._store_spool(own, below.pixels)
                yield Entry(own, 0, rewriting.of_level(level, coding, losses))
                above = below

    def _store_spool(self, coding: Coding, spool: Spool) -> None:
        (height, width), self._start = coding.segment, self._coded.seek(0, os.SEEK_END)
        width *= math.ceil(_COLUMNS_AT_ONCE / width)
        for rows, columns in itertools.product(
            cuts(spool.shape[0], height), cuts(spool.shape[1], width)
        ):
            self._store(coding, 0, rows, columns, spool.read(0, rows, columns))

    def _scratch_file(self) -> BinaryIO:
        return self._scratch.enter_context(scratch_file(self._target.path.parent))

    def _spool(self, shape: tuple[int, ...], dtype: np.dtype) -> Spool:
        return Spool(self._scratch_file(), shape, dtype)


class _Above:
    """A level of a pyramid, and which of its pixels are valid."""

    def __init__(self, pixels: Spool, page: int, mask: Spool | None) -> None:
        self.pixels, self.page, self.mask = pixels, page, mask

    def shrink(self, below: "_Above", image: Image, picks: bool) -> None:
        is_mask, channels = image.colour == "mask", slice(0, self.pixels.shape[2])
        shrinking = Shrinking(self.pixels.shape, below.pixels.shape, picks, image.metadata.nodata)
        plane = Shrinking(self.pixels.shape[:2], below.pixels.shape[:2])
        for place in plane.blocks():
            source: Index = plane.source(place)
            samples = self.pixels.read(self.page, *source)
            weights = None if self.mask is None else self.mask.read(0, *source)
            if is_mask:
                small = plane.any(samples, place) * samples.max()
            else:
                small = shrinking.apply(samples, (*place, channels), weights)
            if "alpha" in image.extras and not picks:
                alpha = [image.alpha_channels[image.extras.count("premultiplied alpha")]]
                weighed = shrinking.apply(samples, (*place, channels), samples[..., alpha])
                weighed[..., alpha] = small[..., alpha]
                small = weighed
            below.pixels.write(0, place[0], place[1], small)
            if weights is not None and below.mask is not None:
                below.mask.write(0, place[0], place[1], plane.any(weights, place))
