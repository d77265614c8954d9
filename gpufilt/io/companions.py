"""The files that lie beside an image and belong to it: world files, GDAL's, sidecars."""

import functools
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gpufilt.io import gdal, previews
from gpufilt.io.atomic import complete_file
from gpufilt.io.exif import upright_xmp
from gpufilt.io.formats import format_of_name, split_name
from gpufilt.io.image import Image
from gpufilt.io.metadata import Companion, Metadata

# In a pattern, {name} is the image's whole name, and {stem} that without its extension.
MASK, _AUXILIARY = "{name}.msk", "{name}.aux.xml"
_WORLD, _LONG_WORLD = "{stem}.{short}w", "{name}w"
_OF_MAPS = (_WORLD, _LONG_WORLD, _AUXILIARY, MASK, "{stem}.wld", "{stem}.prj")
_OF_SATELLITES = ("{stem}.rpb", "{stem}_rpc.txt", "{stem}.imd")
_OF_PHOTOGRAPHS = ("{stem}.xmp", "{name}.xmp")
_BY_FORMAT = {
    "tiff": (*_OF_MAPS, *_OF_SATELLITES, *_OF_PHOTOGRAPHS),
    "jpeg2000": (*_OF_MAPS, *_OF_SATELLITES),
    "nifti": ("{stem}.json", "{stem}.bval", "{stem}.bvec"),
    "mrc": ("{name}.mdoc", "{stem}.tlt", "{stem}.rawtlt"),
    **dict.fromkeys(("dicom", "zarr", "npy", "fits", "exr"), ()),
}
_OF_OLD_PIXELS = {
    "{name}.ovr": "overviews; gdaladdo makes new ones",
    "{name}.vat.dbf": "a table that counts the old values",
}


@functools.lru_cache(maxsize=64)
def _endings(extension: str) -> dict[str, tuple[str, str]]:
    """What follows an image's stem in each companion's name, in lower and in upper case."""
    patterns: Sequence[str] = _BY_FORMAT.get(
        format_of_name("a" + extension) or "", (*_OF_MAPS, *_OF_PHOTOGRAPHS)
    )
    patterns = (*patterns, *_OF_OLD_PIXELS) if MASK in patterns else patterns
    return {pattern: _ending(pattern, extension) for pattern in patterns}


def _ending(pattern: str, extension: str) -> tuple[str, str]:
    head, _, tail = pattern.partition("}")
    tail, start = (
        tail.format(short=(extension[1:2] + extension[-1:]).lower()),
        extension * (head == "{name"),
    )
    return start + tail, start + tail.upper()


def beside(path: Path) -> dict[str, Path]:
    """The companions that an image has, by their patterns. Every file of a run is asked."""
    extension = split_name(path)[1]
    stem = str(path).removesuffix(extension)
    return {
        pattern: Path(stem + ending)
        for pattern, endings in _endings(extension).items()
        for ending in endings[::-1]
        if os.access(stem + ending, os.F_OK) and Path(stem + ending).is_file()
    }


def with_companions(image: Image, found: dict[str, Path], is_turned: bool = False) -> Image:
    """``image`` with what its companions say, and with them in its metadata."""
    if not found:
        return image
    metadata, losses, kept = image.metadata, list(image.losses), []
    for pattern, path in found.items():
        if pattern in _OF_OLD_PIXELS:
            losses.append(f"not kept: {path.name}, with {_OF_OLD_PIXELS[pattern]}")
            continue
        data = path.read_bytes()
        data = upright_xmp(data) if is_turned and pattern.endswith(".xmp") else data
        kept.append(Companion(pattern, data, os.path.realpath(path)))
        if pattern == _AUXILIARY and (value := gdal.auxiliary_nodata(data)) is not None:
            metadata = replace(metadata, nodata=value)  # It goes before the file's own, in GDAL.
        elif pattern in (_WORLD, _LONG_WORLD, "{stem}.wld") and not metadata.spacing:
            metadata = replace(metadata, spacing=gdal.world_spacing(data))
    return replace(image, metadata=replace(metadata, companions=tuple(kept)), losses=tuple(losses))


def write_beside(path: Path, metadata: Metadata) -> list[str]:
    """Give the image that is about to be ``path`` its companions, and no one else's."""
    losses: list[str] = []
    stem, extension = split_name(path)
    replaces, stale = os.path.lexists(path), beside(path)
    for pattern, data, origin in metadata.companions:
        if pattern == _AUXILIARY:
            data = gdal.updated_auxiliary(data, metadata, losses)
        elif pattern.endswith(".xmp"):
            data = previews.of_xmp(data, losses)
        elif pattern.endswith(".mdoc"):
            data = re.sub(rb"(?m)^MinMaxMean *=.*\n?", b"", data)
        other = stale.pop(pattern, None) or path.with_name(stem + _ending(pattern, extension)[0])
        if other.is_file() and other.read_bytes() == data:
            continue
        is_own = replaces and os.path.realpath(other) != origin  # Images of one stem share it.
        if os.path.lexists(other) and not (is_own or pattern.startswith("{name}")):
            losses.append(f"{other.name} was not written: another file has that name")
            continue
        with complete_file(other) as file:
            file.write(data)
    for pattern, other in stale.items():
        if replaces and pattern in (_AUXILIARY, MASK, *_OF_OLD_PIXELS):
            other.unlink()
            losses.append(f"{other.name} was removed: it described the file that was replaced")
        elif pattern in (*_OF_MAPS, *_OF_OLD_PIXELS):
            losses.append(
                f"{other.name} was there before, and readers will take it for this file's"
            )
    return losses
