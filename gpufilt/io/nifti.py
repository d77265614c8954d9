"""NIfTI-1 and NIfTI-2. nibabel has the header and its extensions; the voxels are a plain array.

The file's first axis runs fastest, so ours are those of nibabel in reverse: T, Z, Y, X.
"""

import functools
import io
import math
from dataclasses import dataclass
from typing import Any, BinaryIO

import nibabel
import numpy as np

from gpufilt.core import dtypes
from gpufilt.io import nodata
from gpufilt.io.errors import RefusalError, check_size, damaged, unwarned
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, Native, known_spacing
from gpufilt.io.raw import raw_pages
from gpufilt.io.samples import Pixels
from gpufilt.io.scaling import Scaling, unscaled_loss
from gpufilt.io.spool import SpoolingWriter
from gpufilt.io.stacks import Stack, placeholder, read_whole, stack_of

_AXES = "IICTZYX"
_LENGTHS = {1: "m", 2: "mm", 3: "µm"}
_SECONDS = {0: 1, 8: 1, 16: 1e-3, 24: 1e-6}
_COLOURS = {3: "RGB", 4: "RGBA"}


@dataclass(frozen=True)
class Header(Native):
    module = "nifti"
    data: bytes = b""
    """All that precedes the voxels."""
    axes: str = ""
    scaling: Scaling | None = None

    def names(self) -> list[str]:
        return ["the NIfTI header, with its affine"]


def _parsed(file: BinaryIO) -> Any:
    is_second = file.read(8)[4:7] == b"n+2"
    file.seek(0)
    with unwarned():
        return (nibabel.Nifti2Header if is_second else nibabel.Nifti1Header).from_fileobj(
            file, check=False
        )


def read(file: BinaryIO, source: Source) -> Image:
    return read_whole(stacks(file, source)[0])


def stacks(file: BinaryIO, source: Source) -> list[Stack]:
    header = _parsed(file)
    shape, stored, offset = (
        header.get_data_shape()[::-1],
        header.get_data_dtype(),
        header.get_data_offset(),
    )
    if len(shape) < 2:
        raise RefusalError(f"an image has rows and columns, and this one has shape {shape}")
    if min(shape) < 0:
        raise damaged(f"its header declares shape {shape[::-1]}")
    check_size(shape[-1], shape[-2], math.prod(shape[:-2]), source.max_pixels)
    channels = (len(stored.names),) if stored.names else ()
    stored = np.dtype(np.uint8) if channels else stored
    try:
        own = dtypes.supported(stored, "its voxels")
    except TypeError as error:
        raise RefusalError(str(error)) from None
    slope, intercept = (None, None) if channels else header.get_slope_inter()
    scaling, offset = (
        Scaling(own, slope or 1, intercept or 0),
        max(offset, header.single_vox_offset),
    )
    dtype, axes = scaling.dtype(), _AXES[-len(shape) :]
    outline = Image.from_frames(placeholder((1, 1, 1, *(channels or (1,))), dtype))
    read_stored = raw_pages(
        file, offset, (math.prod(shape[:-2]), *shape[-2:], *(channels or (1,))), stored
    )
    file.seek(0)
    steps, units = dict(zip("XYZT", header.get_zooms(), strict=False)), int(header["xyzt_units"])
    steps["T"] = steps.get("T", 0) * _SECONDS.get(units & 56, 0)
    metadata = Metadata(
        nodata=math.nan if own.kind == "f" else None,  # as SPM and FSL mark what is outside a mask
        native=Header(file.read(offset), axes, scaling),
        spacing=known_spacing(steps),
        unit=_LENGTHS.get(units & 7),
    )
    pixels = placeholder((*shape, *channels), dtype)
    outline = Image(
        pixels, axes + "S" * len(channels), outline.colour, outline.extras, None, metadata
    )
    return [Stack(outline, lambda *place: scaling.values(read_stored(*place), dtype))]


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    return _write_stack(file, stack_of(image))


def _write_stack(file: BinaryIO, stack: Stack) -> list[str]:
    image, losses = stack.outline, []
    native, metadata, dtype = image.metadata.native, image.metadata, image.pixels.dtype
    scaling = Scaling(dtype)
    if isinstance(native, Header) and native.scaling:
        header, order = _parsed(io.BytesIO(native.data)), np.arange(len(image.frames))
        # A projection over time leaves a volume; one over Z a slice, which keeps its place.
        axes = native.axes.lstrip("".join(set("ICT") - set(image.axes)))
        shape = image.along(axes + "S" * bool(image.channel_axis)).shape[: len(axes)]
        if dtype == native.scaling.dtype():
            if native.scaling.is_plain or native.scaling.holds(stack.bands(), metadata.retoned):
                scaling = native.scaling
            else:
                losses.append(unscaled_loss("slope and intercept", dtype))
        if scaling != native.scaling:
            header.set_slope_inter(1, 0)
    else:
        header, shape, order = _new_header(image)
    if shape[::-1] != header.get_data_shape():
        header.set_data_shape(shape[::-1])
    header.set_data_dtype(
        _COLOURS[image.pixels.shape[-1]] if image.channel_axis else scaling.stored
    )
    if metadata.retoned:
        header["cal_min"] = header["cal_max"] = 0
    if "glmax" in header and (header["glmax"] or header["glmin"]) and scaling.stored.kind != "f":
        ends = [end(scaling.samples(band)) for band in stack.bands() for end in (np.min, np.max)]
        header["glmin"], header["glmax"] = np.clip([min(ends), max(ends)], -(2**31), 2**31 - 1)
    header["vox_offset"] = max(
        header.get_data_offset(), header.single_vox_offset + header.extensions.get_sizeondisk()
    )
    head = io.BytesIO()
    header.write_to(head)
    file.write(head.getvalue().ljust(header.get_data_offset(), b"\0"))
    stored = scaling.stored.newbyteorder(header.endianness)
    for band in stack.bands(order):
        file.write(np.ascontiguousarray(scaling.samples(_with_nan(band, metadata)), stored).data)
    return losses


def _with_nan(band: Pixels, metadata: Metadata) -> Pixels:
    return band if metadata.nodata != metadata.nodata else nodata.as_nan(band, metadata.nodata)


def _new_header(image: Image) -> tuple[Any, tuple[int, ...], Pixels]:
    """A header, the shape that it is to have, and the order of the pages."""
    order = image.page_order("CTZ")
    shape = (*order.shape, *image.frames.shape[1:3])
    while len(shape) > 2 and shape[0] == 1:
        shape = shape[1:]
    header = nibabel.Nifti2Header() if max(shape) >= 2**15 else nibabel.Nifti1Header()
    header.set_data_shape(shape[::-1])
    spacing = image.metadata.spacing_in("mm")
    zooms = [spacing.get(letter, 1.0) for letter in _AXES[::-1]]
    header.set_zooms(zooms[: len(shape)])
    header.set_xyzt_units("mm" if image.metadata.unit else None, "sec" if "T" in spacing else None)
    return header, shape, order.ravel()


Writer = functools.partial(SpoolingWriter, _write_stack)
