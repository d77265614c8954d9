"""MRC and CCP4 maps. mrcfile has the header; the voxels are a plain array."""

import functools
import math
from dataclasses import dataclass
from typing import Any, BinaryIO

import mrcfile
import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE

from gpufilt.io.errors import RefusalError, check_size, truncated, unwarned
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, Native, known_spacing
from gpufilt.io.raw import raw_pages
from gpufilt.io.spool import SpoolingWriter
from gpufilt.io.stacks import Stack, placeholder, read_whole, stack_of

_IMOD, _IMOD_PLACE = 1146047817, 152
_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401


@dataclass(frozen=True)
class Header(Native):
    module = "mrc"
    data: bytes = b""
    """With the extended header."""
    order: str = "<"
    axes: str = ""

    def names(self) -> list[str]:
        return ["the MRC header, with its origin and labels"]


def read(file: BinaryIO, source: Source) -> Image:
    return read_whole(stacks(file, source)[0])


def stacks(file: BinaryIO, source: Source) -> list[Stack]:
    if len(file.read(HEADER_DTYPE.itemsize)) < HEADER_DTYPE.itemsize:
        raise truncated("it ends in its header")
    with unwarned(), mrcfile.open(source.path, header_only=True, permissive=True) as opened:
        header = opened.header.copy()
    stored, shape = (
        utils.data_dtype_from_header(header),
        tuple(map(int, utils.data_shape_from_header(header))),
    )
    if stored.kind == "c":
        raise RefusalError("it holds a Fourier transform, and only real values can be filtered")
    if len(shape) == 4 and math.prod(shape[:2]) != header.nz:
        shape = (int(header.nz), *shape[2:])
    check_size(shape[-1], shape[-2], math.prod(shape[:-2]), source.max_pixels)
    order, offset = header.mode.dtype.str[0], HEADER_DTYPE.itemsize + max(int(header.nsymbt), 0)
    stamp, flags = np.frombuffer(header.tobytes(), order + "i4", 2, _IMOD_PLACE)
    if stored.itemsize == 1 and stamp == _IMOD and not flags & 1:  # IMOD's bytes have no sign.
        stored = np.dtype(np.uint8)
    axes = "IZYX"[-len(shape) :].replace("Z", "I" if header.ispg == _IMAGES else "Z")
    pages = raw_pages(file, offset, (math.prod(shape[:-2]), *shape[-2:], 1), stored)
    file.seek(0)
    native = Header(file.read(offset), order, axes)
    metadata = Metadata(native=native, spacing=_spacing(header), unit="Å")
    return [
        Stack(Image(placeholder(shape, stored.newbyteorder("=")), axes, metadata=metadata), pages)
    ]


def _cell_axes(header: Any) -> str:
    """The axes of the cell along columns, rows and sections."""
    numbers = [int(header.mapc), int(header.mapr), int(header.maps)]
    return (
        "".join("xyz"[number - 1] for number in numbers) if sorted(numbers) == [1, 2, 3] else "xyz"
    )


def _spacing(header: Any) -> dict[str, float]:
    steps = [
        header.cella[x] / header[f"m{x}"] if header[f"m{x}"] else 0 for x in _cell_axes(header)
    ]
    return known_spacing(dict(zip("XYZ", steps, strict=True)))


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    return _write_stack(file, stack_of(image))


def _write_stack(file: BinaryIO, stack: Stack) -> list[str]:
    image, native, losses = stack.outline, stack.outline.metadata.native, []
    count, height, width, _ = image.frames.shape
    if isinstance(native, Header):
        header = np.frombuffer(native.data, HEADER_DTYPE.newbyteorder(native.order), 1).copy()[0]
        extended, order, byte_order = native.data[HEADER_DTYPE.itemsize :], None, native.order
        if count != header["nz"]:
            if "Z" not in image.axes:
                header["cella"]["z"] /= max(header["mz"], 1)
                header["mz"], header["ispg"] = 1, _IMAGES
            elif header["ispg"] >= _VOLUMES:
                header["ispg"] -= _VOLUMES - _VOLUME
            if extended:
                losses.append("the extended header was left out: it describes the input's sections")
            extended, header["nsymbt"] = b"", 0
    else:
        order, extended, byte_order = image.page_order("Z"), b"", "<"
        header = _new_header(image, order.shape)
    header["nx"], header["ny"], header["nz"] = width, height, count
    header["mode"] = utils.mode_from_dtype(image.pixels.dtype)
    header["dmin"], header["dmax"], header["dmean"], header["rms"] = _statistics(stack)
    header["map"], header["machst"] = b"MAP ", utils.machine_stamp_from_byte_order(byte_order)
    file.write(header.tobytes() + extended)
    stored = image.pixels.dtype.newbyteorder(byte_order)
    for band in stack.bands(None if order is None else order.ravel()):
        file.write(np.ascontiguousarray(band, stored).data)
    return losses


def _new_header(image: Image, batch: tuple[int, ...]) -> Any:
    header = np.zeros(1, HEADER_DTYPE.newbyteorder("<"))[0]
    count, height, width, _ = image.frames.shape
    is_volume, spacing = "Z" in image.axes, image.metadata.spacing_in("Å")
    sides = {"x": width, "y": height, "z": batch[-1] if is_volume else 1}
    for axis, side in sides.items():
        header[f"m{axis}"], header["cella"][axis] = side, side * spacing.get(axis.upper(), 0)
    header["ispg"] = _IMAGES if not is_volume else _VOLUME if count == batch[-1] else _VOLUMES
    header["mapc"], header["mapr"], header["maps"] = 1, 2, 3
    header["cellb"], header["nversion"] = (90, 90, 90), 20141
    return header


def _statistics(stack: Stack) -> tuple[float, float, float, float]:
    """The least, the greatest, the mean and the deviation; or the format's word for unknown."""
    with np.errstate(all="ignore"):
        rows = [
            (band.size, band.min(), band.max(), band.mean(dtype=float), band.var(dtype=float))
            for band in stack.bands()
        ]
    sizes, lows, highs, means, variances = np.array(rows, float).T
    if not np.isfinite(variances).all():
        return 0, -1, -2, -1
    mean = float(np.average(means, weights=sizes))
    return (
        lows.min(),
        highs.max(),
        mean,
        math.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes)),
    )


Writer = functools.partial(SpoolingWriter, _write_stack)
