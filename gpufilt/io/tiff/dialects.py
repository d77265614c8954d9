"""Makers' kinds of TIFF: Zeiss LSM, MetaMorph STK, Aperio SVS and Hamamatsu NDPI.

tifffile knows their ways. Only they can write their tags, so these become OME-TIFF.
"""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

import tifffile

from gpufilt.io.errors import check_size, damaged
from gpufilt.io.formats import Source
from gpufilt.io.ifd import SHORT, UNDEFINED, Directory, Tag
from gpufilt.io.metadata import known_spacing
from gpufilt.io.tiff import tags as tiff_tags
from gpufilt.io.tiff.descriptions import Arrangement
from gpufilt.io.tiff.pages import Page
from gpufilt.io.tiff.tags import ICC, Level

METAMORPH_PLANES = 33629
_LSM, _NDPI, _MAGNIFICATION, _FOCUS, _PHOTOMETRIC = 34412, 65420, 65421, 65424, 262
_TILE = (256, 256)


class Reading(NamedTuple):
    pages: list[Page]
    arrangement: Arrangement
    loss: str


def reader_for(first: Directory) -> Callable[[BinaryIO, Source], Reading] | None:
    if _LSM in first:
        return _lsm
    if _NDPI in first:
        return _ndpi
    is_aperio = any(text.startswith(b"Aperio ") for text in tiff_tags.descriptions(first))
    return _svs if is_aperio else None


def _lsm(file: BinaryIO, source: Source) -> Reading:
    parsed = tifffile.TiffFile(file, is_ndpi=False)
    info, series = parsed.lsm_metadata, parsed.series[0]
    first = series.keyframe
    check_size(first.imagewidth, first.imagelength, len(series.pages), source.max_pixels)
    planes, pages = first.shaped[0], []
    for frame in series.pages:
        count = len(frame.dataoffsets) // planes
        for plane in range(planes):  # Its channels are dyes, whatever colours it calls them.
            stored, own = copy.copy(first), slice(plane * count, (plane + 1) * count)
            stored.__dict__.pop("decode", None)
            stored.dataoffsets, stored.databytecounts = (
                frame.dataoffsets[own],
                frame.databytecounts[own],
            )
            stored.shaped, stored.samplesperpixel = (1, *first.shaped[1:]), first.shaped[-1]
            stored.photometric, stored.extrasamples = 1, ()
            pages.append(Page(file, stored, {_PHOTOMETRIC: Tag.of(SHORT, 1)}, source))
    sides = {
        x: n for x, n in zip(series.axes, series.shape, strict=True) if n > 1 and x not in "YX"
    }
    if first.shaped[-1] > 1:
        sides.pop("C", None)
    found = Arrangement("".join(sides), tuple(sides.values()))
    found = found if math.prod(found.batch) == len(pages) else Arrangement.unnamed(len(pages))
    steps = {x: 1e6 * info.get(f"VoxelSize{x}", 0) for x in ("ZYX" if "Z" in sides else "YX")}
    spacing = known_spacing(steps | {"T": info.get("TimeIntervall")})
    names = tuple((info.get("ChannelColors") or {}).get("ColorNames", ()))
    found = found._replace(spacing=spacing, unit="µm", channels=names)
    return Reading(pages, found, "Zeiss LSM tags, but for axes, spacing and names, and thumbnails")


def _svs(file: BinaryIO, source: Source) -> Reading:
    first, *others = tifffile.TiffFile(file, is_ndpi=False).pages
    tiled = [page for page in others if page.is_tiled and page.subfiletype & 8 == 0]
    # What precedes the first bar says how the old pixels were coded.
    comment = first.description.partition("|")[2]
    fields = {x.partition("=")[0].strip(): x.partition("=")[2] for x in comment.split("|")}
    spacing = known_spacing(dict.fromkeys("YX", fields.get("MPP")))
    pages = _slide(file, source, [first, *tiled], comment)
    found = _focal_planes(pages)._replace(spacing=spacing, unit="µm")
    return Reading(pages, found, "Aperio's thumbnail, label and photograph of the slide")


def _ndpi(file: BinaryIO, source: Source) -> Reading:
    parsed = tifffile.TiffFile(file, is_ndpi=source.path.stat().st_size >= 2**32 or None)
    stored = [page for page in parsed.pages if page.tags.valueof(_MAGNIFICATION, 1) > 0]
    if not stored:
        raise damaged("it has no picture of the specimen")
    pages, steps = _slide(file, source, stored, ""), {}
    if stored[0].resolutionunit == 3:
        steps = {x: 1e4 / n for x, n in zip("XY", stored[0].resolution, strict=True) if n}
    if len(pages) > 1:
        low, high = (page.stored.tags.valueof(_FOCUS, 0) for page in pages[:2])
        steps["Z"] = (high - low) / 1000
    found = _focal_planes(pages)._replace(spacing=known_spacing(steps), unit="µm")
    return Reading(pages, found, "Hamamatsu NDPI tags, its map and its photograph of the slide")


def _focal_planes(pages: list[Page]) -> Arrangement:
    return Arrangement("Z", (len(pages),)) if len(pages) > 1 else Arrangement("", ())


def _slide(file: BinaryIO, source: Source, stored: list[Any], comment: str) -> list[Page]:
    """The pages of the first one's size, with the sizes of the others as their pyramid."""
    first = stored[0]
    full = [page for page in stored if page.shape == first.shape]
    check_size(first.imagewidth, first.imagelength, len(full), source.max_pixels)
    tags = {_PHOTOMETRIC: Tag.of(SHORT, int(first.photometric))}
    if first.iccprofile:
        tags[ICC] = Tag(UNDEFINED, bytes(first.iccprofile))
    if comment:
        tags[tiff_tags.DESCRIPTION] = Tag.of_text(comment.encode())
    sizes = sorted({(page.imagelength, page.imagewidth) for page in stored}, reverse=True)
    pages = [Page(file, page, tags, source) for page in full]
    for page in pages:
        page.levels = tuple(
            Level(size, _TILE, {}, True)
            for size in sizes
            if 0 < size[0] < first.imagelength and 0 < size[1] < first.imagewidth
        )
    return pages


def stk_arrangement(parsed: Any, pages: int) -> Arrangement:
    found = Arrangement.unnamed(pages)
    with suppress(Exception):  # The pixels are good even if these tags are not.
        info, steps = parsed.stk_metadata, {}
        if pages > 1:
            found = found._replace(axes=parsed.series[0].axes[0])
        if info.get("SpatialCalibration"):
            steps = {"X": info.get("XCalibration"), "Y": info.get("YCalibration")}
        if found.axes == "Z":
            steps["Z"] = info["ZDistance"][0]
        is_microns = str(info.get("CalibrationUnits", "um")).lower()[:2] in ("um", "µm", "mi")
        found = found._replace(spacing=known_spacing(steps), unit="µm" if is_microns else None)
    return found
