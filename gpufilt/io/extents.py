"""How much a file holds, which its reader says before it decodes, and what its codec then takes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core.dtypes import DType
from gpufilt.io.formats import FORMATS
from gpufilt.io.image import Image

_PACKING_COPIES = 5
_CONVERTING_BYTES = 8  # a sample, to fit floats or wide integers into 8 or 16 bits


class Extent(NamedTuple):
    """A run of like pages."""

    pages: int
    rows: int
    columns: int
    channels: int
    dtype: DType
    has_holes: bool = False
    """Whether some pixels may be no-data or transparent."""
    has_weights: bool = False
    """Whether some may be partly transparent."""
    is_packed: bool = False
    """Whether it is compressed as a whole, in a format that is otherwise coded in pieces."""

    @classmethod
    def of(cls, image: Image, is_masked: bool = False) -> "Extent":
        """As far as its shape and its metadata say."""
        pages, rows, columns, channels = image.frames.shape
        weighs = image.alpha == "weigh"
        has_alpha = weighs and bool(image.alpha_channels)
        is_masked |= image.mask is not None or image.metadata.nodata is not None
        has_holes = is_masked or has_alpha or (weighs and image.metadata.palette is not None)
        return cls(pages, rows, columns, channels, image.pixels.dtype, has_holes, has_alpha)

    @property
    def samples(self) -> int:
        return self.pages * self.rows * self.columns * self.channels

    @property
    def nbytes(self) -> int:
        return self.samples * self.dtype.itemsize


Listener: TypeAlias = Callable[[str, Extent], None]
"""Gets a format, and an extent that is about to be decoded from it. It may raise."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_format: ContextVar[str | None] = ContextVar("format", default=None)


def hearing(listener: Listener) -> AbstractContextManager[None]:
    return _setting(_listener, listener)


def decoding(format: str) -> AbstractContextManager[None]:
    return _setting(_format, format)


@contextmanager
def _setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def announce(extent: Extent) -> None:
    if (listener := _listener.get()) and (format := _format.get()):
        listener(format, extent)


def announce_pictures(pages: int, rows: int, columns: int, channels: int, bits: int = 8) -> None:
    """For a format whose second or fourth channel is alpha."""
    dtype = np.dtype("u1" if bits <= 8 else "u2" if bits <= 16 else "f4")
    has_alpha = channels in (2, 4)
    announce(Extent(pages, rows, columns, channels, dtype, has_alpha, has_alpha))


class _Cost(NamedTuple):
    """The peak of a codec, as `make memory` measures it."""

    narrow: float
    """Bytes for each sample of one byte."""
    wide: float
    """Bytes for each byte of wider samples."""
    pixel: float = 0
    """Further bytes for each pixel."""

    def of(self, extent: Extent) -> int:
        size = extent.dtype.itemsize
        sample = self.narrow if size == 1 else self.wide * size
        sample += _PACKING_COPIES * size * extent.is_packed
        return int(extent.samples * (sample + self.pixel / extent.channels))


# By module. Reading includes the pixels that come of it; writing does not.
_COSTS = {
    "avif": (_Cost(5, 5), _Cost(10, 10, 8)),
    "bmp": (_Cost(2, 2, 1), _Cost(2, 2)),
    "dicom": (_Cost(4, 4), _Cost(5, 6)),
    "exr": (_Cost(3, 3), _Cost(10, 3, 6)),
    "fits": (_Cost(2, 2.5), _Cost(1, 1)),
    "gif": (_Cost(1, 1, 20), _Cost(10, 8, 26)),
    "jpeg": (_Cost(3, 2), _Cost(3, 2)),
    "jpeg2000": (_Cost(9, 7), _Cost(11, 8)),
    "jpegxl": (_Cost(4, 3, 3), _Cost(15, 9, 14)),
    "mrc": (_Cost(2, 2), _Cost(3, 1.5)),
    "nifti": (_Cost(3, 2.5), _Cost(1, 1)),
    "npy": (_Cost(2, 2), _Cost(1, 1)),
    "ome_zarr": (_Cost(2, 2), _Cost(3, 1.5)),
    "png": (_Cost(2.25, 2.5), _Cost(2.75, 4)),
    "pnm": (_Cost(2, 2), _Cost(4, 4, 2)),
    "tiff.codec": (_Cost(2.25, 2), _Cost(1, 1)),
    "webp": (_Cost(3, 3, 4), _Cost(3, 3, 32)),
}


def file_bytes(format: str | None, size: int) -> int:
    """What a file of ``size`` bytes takes before it is decoded: most are read whole, and copied."""
    return 0 if format and FORMATS[format].piecewise else 2 * size


def reading_bytes(format: str, extent: Extent) -> int:
    return _COSTS[FORMATS[format].module][0].of(extent)


def writing_bytes(format: str, extent: Extent) -> int:
    target, size = FORMATS[format], extent.dtype.itemsize
    cost, is_plain = _COSTS[target.module][1], extent.dtype.kind in "bu" and size <= 2
    if target.bits is None or is_plain or f"{extent.dtype.kind}{size}" in target.dtypes:
        return cost.of(extent)
    fitted = extent._replace(dtype=np.dtype("u2" if target.bits > 8 else "u1"))
    return max(_CONVERTING_BYTES * extent.samples, fitted.nbytes + cost.of(fitted))
