"""Reading FITS, through astropy. Units that hold no picture are carried along as they are."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from gpufilt.io import nodata
from gpufilt.io.errors import RefusalError, check_size, too_large, truncated, unwarned
from gpufilt.io.fits_writer import BLOCK, Tiling, Unit, write_stacks
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, known_spacing
from gpufilt.io.raw import raw_pages
from gpufilt.io.samples import Pixels
from gpufilt.io.scaling import Scaling
from gpufilt.io.spool import SpoolingWriter
from gpufilt.io.stacks import Stack, placeholder, read_whole, stack_of

_FLAGS = ("DQ", "MASK", "FLAGS", "BPM")
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}

Writer = functools.partial(SpoolingWriter, write_stacks)


def read(file: BinaryIO, source: Source) -> Image:
    first, *others = map(read_whole, stacks(file, source))
    return replace(first, others=tuple(others))


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    return write_stacks(file, *map(stack_of, image.series))


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    with unwarned(), source.path.open("rb") as file:  # Of its own, it would leave a bad one open.
        yield fits.open(file, do_not_scale_image_data=True, uint=False, memmap=False)


def stacks(file: BinaryIO, source: Source) -> list[Stack]:
    size = file.seek(0, os.SEEK_END)
    with _opened(source) as units:
        arrays = [
            at for at, x in enumerate(units) if x.is_image and len(x.shape) > 1 and all(x.shape)
        ]
        pictures = [at for at in arrays if units[at].name not in _FLAGS] or arrays
        if (total := sum(math.prod(units[at].shape) for at in pictures)) > source.max_pixels:
            raise too_large(f"{total} pixels", source.max_pixels)
        found, waiting, losses, end = [], list[bytes](), [], 0
        for index, unit in enumerate(units):
            place = unit.fileinfo()
            end = place["datLoc"] + place["datSpan"]
            # The last block's padding may be missing.
            used = 0 if isinstance(unit, fits.CompImageHDU) else unit.size
            if size < max(end - BLOCK + 1, place["datLoc"] + used):
                raise truncated(f"it has {size} of its {end} bytes")
            if index in pictures:
                found.append(_picture(file, source, index, unit, tuple(waiting)))
                waiting = []
                continue
            file.seek(place["hdrLoc"])
            waiting.append(file.read(span := end - place["hdrLoc"]).ljust(span, b"\0"))
            if index in arrays:
                losses.append(f"the extension {unit.name} holds flags, and was not filtered")
    file.seek(min(end, size))
    if (rest := file.read(8)) and b"XTENSION".startswith(rest):
        raise truncated("it ends in the header of an extension")
    if not found:
        raise RefusalError("it holds tables or spectra, and no array of two or more axes")
    last = found[-1].outline
    native = replace(last.metadata.native, after=tuple(waiting))  # type: ignore[call-arg]
    last = replace(last, metadata=replace(last.metadata, native=native), losses=tuple(losses))
    return [*found[:-1], found[-1]._replace(outline=last)]


def _picture(
    file: BinaryIO, source: Source, index: int, unit: Any, before: tuple[bytes, ...]
) -> Stack:
    header, shape, tiling, grain = unit.header.copy(), unit.shape, None, (1, 1)
    frames = (math.prod(shape[:-2]), *shape[-2:], 1)
    check_size(shape[-1], shape[-2], frames[0], source.max_pixels)
    stored = np.dtype(_TYPES[header["BITPIX"]])
    scaling = Scaling(stored.newbyteorder("="), header.get("BSCALE", 1), header.get("BZERO", 0))
    dtype, axes = scaling.dtype(), "ZYX"[-len(shape) :].rjust(len(shape), "I")
    blank = None if stored.kind == "f" else nodata.as_sample(header.get("BLANK"), scaling.stored)
    value = math.nan if dtype.kind == "f" else None
    if blank is not None and dtype.kind != "f":
        value = scaling.values(np.array([blank]), dtype).item()

    @functools.cache
    def inflated() -> Pixels:
        with _opened(source) as units:
            return units[index].data.reshape(frames)

    if isinstance(unit, fits.CompImageHDU):
        tiling, grain = Tiling(unit.compression_type, tuple(map(int, unit.tile_shape))), shape[-2:]
    else:
        plain = raw_pages(file, unit.fileinfo()["datLoc"], frames, stored)

    def read_page(page: int, rows: slice, columns: slice) -> Pixels:
        samples = inflated()[page, rows, columns] if tiling else plain(page, rows, columns)
        values = scaling.values(samples, dtype)
        return (
            np.where(samples == blank, np.nan, values)
            if blank is not None and dtype.kind == "f"
            else values
        )

    native = Unit(header.tostring(), axes, scaling, dtype.name, tiling, before)
    unit_name = {"mm": "mm", "um": "µm", "m": "m"}.get(str(header.get("CUNIT1")).strip())
    metadata = Metadata(nodata=value, native=native, spacing=_spacing(header), unit=unit_name)
    outline = Image(placeholder(shape, dtype), axes, metadata=metadata)
    return Stack(outline, read_page, grain, is_whole=tiling is not None)


def _spacing(header: Any) -> dict[str, float]:
    """In the units of its world coordinates."""
    steps = {}
    for number, letter in enumerate("XYZ"[: header["NAXIS"]], 1):
        column = known_spacing({str(row): header.get(f"CD{row}_{number}") for row in (1, 2, 3)})
        steps[letter] = math.hypot(*column.values()) or header.get(f"CDELT{number}")
    return known_spacing(steps)
