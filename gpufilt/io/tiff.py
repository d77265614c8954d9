"""TIFF: BigTIFF, tiled, planar, multi-page, OME, ImageJ and GeoTIFF."""

import copy
import itertools
import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import tifffile

from gpufilt.io import tiff_descriptions, tiff_tags
from gpufilt.io.errors import RefusalError, check_size, damaged, too_large, truncated
from gpufilt.io.formats import Target
from gpufilt.io.ifd import Dialect, Reader, number
from gpufilt.io.image import Image
from gpufilt.io.samples import Depth
from gpufilt.io.stacks import Stack, placeholder, write_whole
from gpufilt.io.tiff_descriptions import Form
from gpufilt.io.tiff_pages import Page
from gpufilt.io.tiff_tags import Tags
from gpufilt.io.tiff_writer import Writer

_SUBFILE_TYPE, _METAMORPH_PLANES = 254, 33629
_REDUCED = 1

_inside = threading.local()
logging.getLogger("tifffile").addFilter(lambda record: not getattr(_inside, "parsing", False))


@contextmanager
def _unlogged() -> Iterator[None]:
    """tifffile logs a fault and goes on. Those that matter are errors here."""
    _inside.parsing = True
    try:
        yield
    finally:
        _inside.parsing = False


def read(file: BinaryIO, max_pixels: int) -> Image:
    first, *others = (_whole(stack) for stack in stacks(file, max_pixels))
    return replace(first, others=tuple(others))


def _whole(stack: Stack) -> Image:
    count, height, width, _ = stack.outline.frames.shape
    everything = slice(0, height), slice(0, width)
    if count == 1:
        frames = stack.read(0, *everything)
    else:
        frames = np.empty(stack.outline.frames.shape, stack.outline.pixels.dtype)
        for page in range(count):
            frames[page] = stack.read(page, *everything)
    outline = stack.outline_given([frames])
    return replace(outline, pixels=frames.reshape(outline.pixels.shape))


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    writer = Writer(file, target)
    for series in image.series:
        native = series.metadata.native
        write_whole(writer, series, native.tile if isinstance(native, Tags) else None)
    return writer.finish()


def stacks(file: BinaryIO, max_pixels: int) -> list[Stack]:
    reader = Reader(file)
    with _unlogged():
        pages = _pages(file, reader, max_pixels)
    first = pages[0]
    if number(first.tags, _SUBFILE_TYPE, 0) & _REDUCED and tiff_tags.SUB_IFDS in first.tags:
        raise RefusalError("its first page is only a preview, as in a camera's raw file")
    if first.colour == "mask":  # of nothing, so it is the picture
        first.colour = "grey"
    if len(pages) == 1:
        pages = _with_untagged_pages(first, reader, max_pixels)
    bits = max(
        map(tiff_descriptions.significant_bits, tiff_tags.descriptions(first.tags)), default=0
    )
    runs = itertools.groupby(
        pages, lambda page: (page.colour, page.extras, page.depth, page.shape, _form(page)[:4])
    )
    return [_stack(list(run), reader.dialect, bits, list(reader.losses)) for _, run in runs]


def _pages(file: BinaryIO, reader: Reader, max_pixels: int) -> list[Page]:
    directories = list(reader.directories())
    if not directories:
        raise damaged("it has no pages")
    file.seek(0)
    parsed = tifffile.TiffFile(file, is_lsm=False, is_ndpi=False, is_scanimage=False)
    pages, total = [], 0
    for index, tags in enumerate(directories):
        pages.append(Page(file, parsed.pages[index], tags, max_pixels))
        if (total := total + math.prod(pages[-1].shape)) > max_pixels:
            raise too_large(f"at least {total} pixels over {len(directories)} pages", max_pixels)
    return pages


def _form(page: Page) -> Form:
    stored = page.stored
    dtype = np.dtype(stored.dtype.name)
    return Form(*page.stored_shape, stored.samplesperpixel, dtype, stored.shaped[0] > 1)


def _with_untagged_pages(first: Page, reader: Reader, max_pixels: int) -> list[Page]:
    """ImageJ beyond 4 GB, MetaMorph and tifffile put further pages right behind the first."""
    texts, form = tiff_tags.descriptions(first.tags), _form(first)
    count = max([1, *(tiff_descriptions.declared_pages(text, form) for text in texts)])
    if _METAMORPH_PLANES in first.tags:
        count = max(len(first.tags[_METAMORPH_PLANES].data) // 8, 1)
    if count == 1:
        return [first]
    size = math.prod(form.shape) * form.dtype.itemsize
    start = first.stored.dataoffsets[0]
    overlaps_tags = start < first.stored.offset < start + count * size
    if not first.is_raw or overlaps_tags or start + size == reader.size:
        # Other programs copy the description when they save one page of a stack.
        reader.losses.append(f"its description declares {count} pages, and it holds one")
        return [first]
    check_size(form.width, form.height, count, max_pixels)
    if start + count * size > reader.size:
        raise truncated(f"it declares {count} pages and holds fewer")
    pages = [first, *(copy.copy(first) for _ in range(1, count))]
    for index, page in enumerate(pages[1:], 1):
        page.shift, page.tags = index * size, {}
    return pages


def _stack(pages: list[Page], dialect: Dialect, significant_bits: int, losses: list[str]) -> Stack:
    first, stored, form = pages[0], pages[0].stored, _form(pages[0])
    tile = first.segment if stored.is_tiled else None
    if tile and (tile[0] % 16 or tile[1] % 16):  # TIFF does not allow it.
        tile = (256, 256)
    tags = tuple(page.kept_tags(losses) for page in pages)
    coding = (int(stored.compression), int(stored.predictor), tile, stored.bitspersample)
    metadata = tiff_tags.metadata(Tags(tags, form, dialect, *coding))
    texts = tiff_tags.descriptions(first.tags)
    declared = (tiff_descriptions.batch_axes(text, form, len(pages)) for text in texts)
    axes, batch = next(filter(None, declared), ("I", (len(pages),)) if pages[1:] else ("", ()))
    channels = (first.channels,) if first.channels > 1 else ()
    outline = Image(
        placeholder((*batch, *first.shape, *channels), first.depth.dtype),
        axes + "YX" + "S" * len(channels),
        first.colour,
        first.extras,
        first.depth.levels,
        metadata,
        "tiff",
        losses=tuple(dict.fromkeys(losses)),
    )
    grain = max((page.grain for page in pages), key=math.prod)
    claimed = Depth.of_bits(significant_bits) if 1 < significant_bits < 16 else first.depth
    levels = claimed.levels if first.depth == Depth(claimed.dtype) else None
    return Stack(outline, lambda page, *region: pages[page].read(*region), grain, tile, levels)
