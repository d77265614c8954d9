"""The tags of the TIFF that is being written: those of its source, as far as they still hold."""

import io
import itertools
import struct
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from gpufilt.io import gdal, ome, previews
from gpufilt.io.errors import RefusalError
from gpufilt.io.ifd import BYTE, LONG, RATIONAL, SHORT, UNDEFINED, Directory, Reader, Tag
from gpufilt.io.metadata import Metadata
from gpufilt.io.samples import Pixels
from gpufilt.io.tiff import descriptions as tiff_descriptions
from gpufilt.io.tiff import tags as tiff_tags
from gpufilt.io.tiff.coding import Coding
from gpufilt.io.tiff.descriptions import Form, kind
from gpufilt.io.tiff.tags import (
    COLOUR_MAP,
    DESCRIPTION,
    DESCRIPTIONS,
    EXTREMES,
    GDAL,
    ICC,
    IN_EXIF,
    NODATA,
    REDUCED,
    RESOLUTION,
    SUBFILE_TYPE,
    UNITS,
    XMP,
    Level,
    Tags,
)

_OF_THE_SAMPLES = {280, 281, 290, 291, 301, 332, 333, 334, 336, 340, 341, 342}
_OF_THE_PAGES = {297: "the page numbers", 51123: "Micro-Manager's tags of each slice"}
_IMAGEJ_SIZES, _IMAGEJ_BLOCKS = 50838, 50839
_PHOTOSHOP, _MAKERS_NOTE = 34377, 37500
_OME_ENDINGS = (".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf8", ".lsm", ".stk", ".svs", ".ndpi")


def directories(series: Sequence[Coding], name: str, losses: list[str]) -> list[list[Directory]]:
    """Those of each page of each series, in the file ``name``, but for how it is stored."""
    forms = {coding.source.form: coding.form for coding in series if coding.source.form}
    pages = [
        _kept(coding, forms, name, losses) if coding.source.form else _new(coding, losses)
        for coding in series
    ]
    first, head = series[0], pages[0][0]
    had_ome = "OME" in map(
        kind, tiff_tags.descriptions(first.source.pages[0] if first.source.pages else {})
    )
    is_measured = not first.source.form and bool(
        first.image.metadata.spacing or first.image.axes.strip("IYXS")
    )
    is_asked = first.source.wants_ome or (name.lower().endswith(_OME_ENDINGS) and not had_ome)
    texts = tiff_tags.descriptions(head)
    if (is_asked or is_measured or had_ome) and "OME" not in map(kind, texts):
        if description := ome.describe([(coding.image, coding.form) for coding in series]):
            others = [text for text in texts if kind(text) == "ImageJ"]
            pages[0][0] = _with_descriptions(head, [description, *others])
        elif first.image.metadata.spacing or had_ome:
            what = "OME metadata" if had_ome else "spacing"
            losses.append(f"the {what} was left out: OME has no {first.form.dtype} samples")
    return pages


def _with_descriptions(tags: Directory, texts: Sequence[bytes]) -> Directory:
    rest = {code: tag for code, tag in tags.items() if code not in DESCRIPTIONS}
    return rest | dict(zip(DESCRIPTIONS, map(Tag.of_text, texts), strict=False))


def _new(coding: Coding, losses: list[str]) -> list[Directory]:
    image = coding.image
    first = _edited({}, image.metadata, losses)
    rest = {code: first[code] for code in (ICC, NODATA, *RESOLUTION) if code in first}
    axes = image.axes[: len(image.batch_shape)]
    if len(axes) > 1 or image.batch_shape == (1,) or axes.strip("I"):
        shape = tiff_descriptions.describe_shape(image.batch_shape, coding.form, axes)
        first[DESCRIPTIONS[DESCRIPTION in first]] = Tag.of_text(shape)
    if image.metadata.palette is not None and (image.metadata.palette[:, 3:] < 255).any():
        losses.append("the palette's transparency was left out: TIFF has none")
    return [first, *[rest] * (len(image.frames) - 1)]


def _kept(
    coding: Coding, forms: Mapping[Form, Form], name: str, losses: list[str]
) -> list[Directory]:
    image, source, count = coding.image, coding.source, len(coding.image.frames)
    pages = list(source.pages)
    if len(pages) != count or image.axes[: len(image.batch_shape)] != source.axes:
        pages = _projected(coding, losses)
    pages = [_still_true(tags, coding, losses) for tags in pages]
    pages[0] = _edited(pages[0], image.metadata, losses)
    assert source.form is not None
    for index, tags in enumerate(pages):
        old, new = tiff_tags.descriptions(tags), []
        for text in old:
            if kind(text) != "OME":
                retoned = image.metadata.retoned
                new.append(
                    tiff_descriptions.updated(text, source.form, coding.form, retoned, losses)
                )
            elif ome.misleads(text, source.name, name):
                losses.append(
                    "its OME metadata was replaced by that of this file alone: it led readers to "
                    "other files, which are not filtered"
                )
            elif (reformed := ome.reformed(text, forms)) is not None:
                new.append(ome.renamed(reformed, source.name, name, losses))
        if new != old:
            pages[index] = _with_descriptions(tags, new)
    return pages


def _projected(coding: Coding, losses: list[str]) -> list[Directory]:
    """The first page's tags, for pages that have lost an axis."""
    image, source = coding.image, coding.source
    axes, count = image.axes[: len(image.batch_shape)], len(image.frames)
    first = {code: tag for code, tag in source.pages[0].items() if code not in _OF_THE_PAGES}
    losses += [f"not kept: {_OF_THE_PAGES[x]}" for x in _OF_THE_PAGES if x in source.pages[0]]
    gone = "".join(letter for letter in source.axes if letter not in axes)
    if first.keys() >= {_IMAGEJ_SIZES, _IMAGEJ_BLOCKS}:
        first |= _imagej_blocks(
            first.pop(_IMAGEJ_SIZES), first.pop(_IMAGEJ_BLOCKS), "C" in gone, losses
        )
    assert source.form is not None
    texts = [
        ome.projected(text, gone, count)
        if kind(text) == "OME"
        else tiff_descriptions.projected(text, axes, image.batch_shape, source.form)
        for text in tiff_tags.descriptions(first)
    ]
    if None in texts:
        losses.append("its OME metadata was replaced by that of the projection alone")
    rest = {code: first[code] for code in (ICC, NODATA, COLOUR_MAP, *RESOLUTION) if code in first}
    return [_with_descriptions(first, list(filter(None, texts))), *[rest] * (count - 1)]


def _imagej_blocks(sizes: Tag, blocks: Tag, lost_channels: bool, losses: list[str]) -> Directory:
    """Those that are not about single slices: the notes, and the channels' tables and ranges."""
    data, ends = blocks.data, list(itertools.accumulate(map(int, sizes.numbers), initial=0))
    order, wanted = (
        ">" if data[:4] == b"IJIJ" else "<",
        (b"info", b"prop") + (b"luts", b"rang") * (not lost_channels),
    )
    head, kept, at = data[:4], list[bytes](), 1
    for start in range(4, min(ends[1], len(data)) - 7, 8):
        code, count = struct.unpack_from(order + "II", data, start)
        if code.to_bytes(4) in wanted:
            head += data[start : start + 8]
            kept += [data[low:high] for low, high in itertools.pairwise(ends[at : at + count + 1])]
        else:
            losses.append("not kept: ImageJ's labels, selections and overlays of the slices")
        at += count
    if not kept:
        return {}
    return {
        _IMAGEJ_SIZES: Tag.of(LONG, len(head), *map(len, kept)),
        _IMAGEJ_BLOCKS: Tag(BYTE, head + b"".join(kept)),
    }


def _still_true(tags: Directory, coding: Coding, losses: list[str]) -> Directory:
    old, new, metadata = coding.source.form, coding.form, coding.image.metadata
    assert old is not None
    stale = set() if new[2:] == old[2:] else set(_OF_THE_SAMPLES)
    if ICC in coding.source.pages[0] and not metadata.icc:
        stale.add(ICC)
    if (
        COLOUR_MAP in tags
        and new.dtype != old.dtype
        and (new.dtype.itemsize == 1 or coding.source.shown_as or metadata.palette is not None)
    ):
        stale.add(COLOUR_MAP)  # Readers would take the samples for its indices.
        losses.append("the lookup table was left out: the samples are of another kind now")
    tags = {code: tag for code, tag in tags.items() if code not in stale}
    if NODATA in tags and repr(metadata.nodata) != repr(tiff_tags.nodata_value(tags)):
        del tags[NODATA]
        tags |= {} if metadata.nodata is None else {NODATA: Tag.of_text(b"%r" % metadata.nodata)}
    if (
        GDAL in tags
        and (text := gdal.updated(tags[GDAL].text, metadata, losses)) != tags[GDAL].text
    ):
        tags[GDAL] = Tag.of_text(text)
    return tags if metadata.checksum is not None else _without_previews(tags, losses)


def _without_previews(tags: Directory, losses: list[str]) -> Directory:
    cleaners = {
        XMP: previews.of_xmp,
        _PHOTOSHOP: previews.of_photoshop,
        _MAKERS_NOTE: previews.without_pictures,
    }
    for code, tag in tags.items():
        if tag.directory is not None:
            tags[code] = tag._replace(directory=_without_previews(dict(tag.directory), losses))
        elif code in cleaners:
            tags[code] = tag._replace(data=cleaners[code](tag.data, losses))
    return tags


def of_level(level: Level, page: Coding, losses: list[str]) -> Directory:
    tags = _still_true(level.tags, page, losses)
    tags = {code: tag for code, tag in tags.items() if code not in (*EXTREMES, COLOUR_MAP)}
    if page.photometric == 3 and COLOUR_MAP in page.source.pages[0]:
        tags[COLOUR_MAP] = page.source.pages[0][COLOUR_MAP]
    texts = [text for text in tiff_tags.descriptions(tags) if kind(text) is None]
    return {SUBFILE_TYPE: Tag.of(LONG, REDUCED)} | _with_descriptions(tags, texts)


def with_extremes(tags: Directory, ends: Pixels, coding: Coding) -> Directory:
    """``ends`` has the least and the greatest of each channel. Tags of the type's own stay."""
    tags = dict(tags)
    for code in EXTREMES & tags.keys():
        tag, is_top = tags.pop(code), code % 2
        if coding.form.dtype.kind in "bu" and set(tag.numbers) == {is_top * (2**coding.bits - 1)}:
            tags[code] = tag
        elif np.isfinite(ends).all() and tag.type not in (RATIONAL, 10):
            own = (
                ends[is_top]
                if len(tag.numbers) == len(ends[0])
                else [(np.min, np.max)[is_top](ends)]
            )
            with np.errstate(all="ignore"):
                new = Tag(tag.type, np.array(own).astype(tag.dtype).tobytes())
            tags |= {code: new} if np.allclose(new.numbers, own) else {}
    return tags


def _rational(value: float) -> Tag:
    largest = 2**32 - 1
    ratio = Fraction(min(value, largest)).limit_denominator(max(int(largest / max(value, 1)), 1))
    return Tag.of(RATIONAL, *ratio.as_integer_ratio())


def _edited(tags: Directory, wanted: Metadata, losses: list[str]) -> Directory:
    """``tags``, changed wherever they do not already say what is ``wanted``."""
    said, tags = tiff_tags.metadata(Tags((tags,))), dict(tags)

    def put(codes: Sequence[int], new: Directory) -> None:
        for code in codes:
            tags.pop(code, None)
        tags.update(new)

    if wanted.exif != said.exif:
        put(sorted(IN_EXIF), _tags_of_exif(wanted.exif, losses) if wanted.exif else {})
    if wanted.icc != said.icc:
        put([ICC], {ICC: Tag(UNDEFINED, wanted.icc)} if wanted.icc else {})
    if wanted.xmp != said.xmp:
        put([XMP], {XMP: Tag(BYTE, wanted.xmp)} if wanted.xmp else {})
    if wanted.comment != said.comment:
        code = DESCRIPTIONS[DESCRIPTION in tags and not said.comment]
        put([code], {code: Tag.of_text(wanted.comment)} if wanted.comment else {})
    if repr(wanted.nodata) != repr(said.nodata):  # It may be NaN.
        text = Tag.of_text(str(wanted.nodata).encode())
        put([NODATA], {} if wanted.nodata is None else {NODATA: text})
    if wanted.resolution != said.resolution or RESOLUTION[0] not in tags:
        x, y, unit = wanted.resolution or (1, 1, None)
        values = (_rational(x), _rational(y), Tag.of(SHORT, UNITS.index(unit) + 1))
        put(RESOLUTION, dict(zip(RESOLUTION, values, strict=True)))
    return tags


def _tags_of_exif(block: bytes, losses: list[str]) -> Directory:
    try:
        reader = Reader(io.BytesIO(block))
        tags = next(reader.directories(), {})
    except RefusalError:
        losses.append("EXIF was left out: it is damaged")
        return {}
    losses += reader.losses
    return tiff_tags.kept(tags, 1, losses)
