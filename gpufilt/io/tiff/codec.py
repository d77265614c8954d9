"""TIFF: BigTIFF, tiled, planar, multi-page, pyramids, OME, ImageJ, GeoTIFF and makers' kinds."""

import copy
import itertools
import logging
import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import tifffile

from gpufilt.io import gdal, nodata, ome
from gpufilt.io.errors import check_size, too_large, truncated
from gpufilt.io.formats import TIFF_DIALECTS, Source, Target
from gpufilt.io.ifd import Reader
from gpufilt.io.image import Image
from gpufilt.io.samples import Depth, Pixels
from gpufilt.io.stacks import Stack, placeholder, read_whole, write_whole
from gpufilt.io.tiff import chain as tiff_chain
from gpufilt.io.tiff import descriptions as tiff_descriptions
from gpufilt.io.tiff import dialects
from gpufilt.io.tiff import tags as tiff_tags
from gpufilt.io.tiff.descriptions import Arrangement, Form
from gpufilt.io.tiff.dialects import METAMORPH_PLANES
from gpufilt.io.tiff.pages import Page
from gpufilt.io.tiff.tags import Tags
from gpufilt.io.tiff.writer import Writer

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


def read(file: BinaryIO, source: Source) -> Image:
    first, *others = map(read_whole, stacks(file, source))
    return replace(first, others=tuple(others))


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    with ExitStack() as stack:
        writer = stack.enter_context(closing(Writer(file, target)))
        for series in image.series:
            native = series.metadata.native
            write_whole(writer, series, native.tile if isinstance(native, Tags) else None)
        return writer.finish()


def stacks(file: BinaryIO, source: Source) -> list[Stack]:
    reader = Reader(file)
    common = Tags(dialect=reader.dialect, name=source.path.name)
    common = replace(common, wants_ome=source.path.suffix.lower() in TIFF_DIALECTS)
    with _unlogged():
        dialect = dialects.reader_for(next(reader.directories(), {}))
        if dialect is not None:
            file.seek(0)
            pages, arrangement, loss = dialect(file, source)
            losses = [f"not kept: {loss}"]
            return [_stack(pages, arrangement, replace(common, wants_ome=True), 0, losses)]
        pages, common = _pages(file, reader, source, common)
        first = pages[0]
        if first.colour == "mask":  # of nothing, so it is the picture
            first.colour = "grey"
        if len(pages) == 1:
            pages = _with_untagged_pages(first, reader, source.max_pixels)
        runs = list(_runs(pages, source.path.name))
        if METAMORPH_PLANES in first.tags and len(runs) == 1:
            runs = [(pages, dialects.stk_arrangement(first.stored.parent, len(pages)))]
            common = replace(common, wants_ome=True)
    bits = max(map(ome.significant_bits, tiff_tags.descriptions(first.tags)), default=0)
    return _with_masks([_stack(*run, common, bits, list(reader.losses)) for run in runs])


def _pages(file: BinaryIO, reader: Reader, source: Source, common: Tags) -> tuple[list[Page], Tags]:
    directories = tiff_chain.directories(reader)
    links = tiff_chain.pages(reader, directories, source.path.name)
    kinds = set(map(tiff_descriptions.kind, tiff_tags.descriptions(links[0].tags)))
    file.seek(0)
    parsed = tifffile.TiffFile(file, is_lsm=False, is_ndpi=False, is_scanimage=False)
    pages, total = [], 0
    for number, tags, levels in links:
        page = Page(file, parsed.pages[number], tags, source, bool(kinds & {"ImageJ", "OME"}))
        page.levels = tuple(levels)
        pages.append(page)
        if (total := total + math.prod(page.shape)) > source.max_pixels:
            raise too_large(f"at least {total} pixels over {len(links)} pages", source.max_pixels)
    tiff_chain.check_end(reader, directories, _form(pages[0]), source.path.name)
    if tiff_chain.is_cloud_optimized(reader, directories, links):
        common = replace(common, layout="COG" if tiff_chain.has_ghost(reader) else "tags first")
    return pages, common


def _form(page: Page) -> Form:
    stored = page.stored
    dtype = np.dtype(stored.dtype.name)
    return Form(*page.stored_shape, stored.samplesperpixel, dtype, stored.shaped[0] > 1)


def _with_untagged_pages(first: Page, reader: Reader, max_pixels: int) -> list[Page]:
    """ImageJ beyond 4 GB, MetaMorph and tifffile put further pages right behind the first."""
    texts = filter(tiff_descriptions.may_lack_tags, tiff_tags.descriptions(first.tags))
    form = _form(first)
    count = max([1, *(tiff_descriptions.declared_pages(text, form) for text in texts)])
    if METAMORPH_PLANES in first.tags:
        count = max(len(first.tags[METAMORPH_PLANES].data) // 8, 1)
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


def _runs(pages: list[Page], name: str) -> Iterator[tuple[list[Page], Arrangement]]:
    """The pages that are alike and belong together."""
    declared: dict[int, Arrangement] = {}
    for text in tiff_tags.descriptions(pages[0].tags):
        if tiff_descriptions.kind(text) == "OME":
            found = ome.arrangements(text, name, list(map(_form, pages)))
            starts = itertools.accumulate((math.prod(own.batch) for own in found), initial=0)
            declared = dict(zip(starts, found, strict=False))
    images = list(itertools.accumulate(index in declared for index in range(len(pages))))

    # A page without a no-data value has that of the one before.
    holes: list[float | None] = []
    for page in pages:
        own = tiff_tags.nodata_value(page.tags)
        holes.append(holes[-1] if own is None and holes else own)

    def likeness(index: int) -> object:
        page = pages[index]
        meaning = (
            page.colour,
            page.extras,
            page.depth,
            repr(holes[index]),
        )
        return images[index], meaning, page.shape, _form(page)[:4]

    for _, indices in itertools.groupby(range(len(pages)), likeness):
        start, *others = indices
        run = pages[start : start + 1 + len(others)]
        first, ratios = run[0], tiff_tags.per_unit(run[0].tags)
        described = [
            tiff_descriptions.arrangement(text, _form(first), len(run), ratios)
            for text in tiff_tags.descriptions(first.tags)
        ]
        fitting = (
            x for x in (declared.get(start), *described) if x and math.prod(x.batch) == len(run)
        )
        yield run, next(fitting, Arrangement.unnamed(len(run)))


def _stack(
    pages: list[Page], found: Arrangement, common: Tags, significant_bits: int, losses: list[str]
) -> Stack:
    first, stored = pages[0], pages[0].stored
    native = replace(
        common,
        pages=tuple(page.kept_tags(losses) for page in pages),
        levels=tuple(page.levels for page in pages),
        form=_form(first),
        axes=found.axes,
        compression=int(stored.compression),
        predictor=int(stored.predictor),
        tile=tiff_tags.legal_tile(first.segment) if stored.is_tiled else None,
        bits=stored.bitspersample,
        shown_as=first.shown_as,
    )
    metadata = replace(tiff_tags.metadata(native), channels=found.channels)
    metadata = replace(metadata, palette=first.kept_palette, had_palette=first.had_palette)
    if found.spacing:
        turn = {"X": "Y", "Y": "X"} if first.orientation >= 5 else {}
        spacing = {turn.get(letter, letter): step for letter, step in found.spacing.items()}
        metadata = replace(metadata, spacing=spacing, unit=found.unit)
    channels = (first.channels,) if first.channels > 1 else ()
    outline = Image(
        placeholder((*found.batch, *first.shape, *channels), first.depth.dtype),
        found.axes + "YX" + "S" * len(channels),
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
    return Stack(
        outline, lambda page, *region: pages[page].read(*region), grain, native.tile, levels
    )


def _with_masks(stacks: list[Stack]) -> list[Stack]:
    """A mask belongs to the page before it."""
    for index, stack in enumerate(stacks):
        size, after = stack.outline.frames.shape[:3], stacks[index + 1 : index + 2]
        if (
            after
            and after[0].outline.colour == "mask"
            and after[0].outline.frames.shape[:3] == size
        ):
            stacks[index] = stack._replace(mask=after[0])
        elif (mask := _mask_of_colour(stack)) is not None:
            stacks[index] = stack._replace(mask=mask)
    return stacks


def _mask_of_colour(stack: Stack) -> Stack | None:
    """GDAL may name one colour as no-data."""
    outline, native = stack.outline, stack.outline.metadata.native
    assert isinstance(native, Tags)
    tag = native.pages[0].get(tiff_tags.GDAL)
    values = gdal.nodata_colour(tag.text) if tag else []
    colour = [nodata.as_sample(value, outline.pixels.dtype) for value in values]
    if len(colour) != outline.frames.shape[-1] or None in colour:
        return None

    def read(page: int, rows: slice, columns: slice) -> Pixels:
        return (stack.read(page, rows, columns) != colour).any(-1, keepdims=True)

    return stack._replace(read=read)
