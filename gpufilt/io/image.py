"""Pixels with their meaning, and the way to and from the arrays that filters see."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from array_api_compat import is_dask_array
from numpy.typing import ArrayLike, DTypeLike

from gpufilt.core import dtypes
from gpufilt.core.arrays import on_gpu
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import find_layout
from gpufilt.io import nodata
from gpufilt.io.metadata import Metadata
from gpufilt.io.samples import Depth, Pixels, rescaled

Colour: TypeAlias = Literal["grey", "rgb", "cmyk", "mask"]
Extra: TypeAlias = Literal["alpha", "premultiplied alpha", "data"]

CHANNELS: dict[Colour, int] = {"grey": 1, "rgb": 3, "cmyk": 4, "mask": 1}


class Part(NamedTuple):
    """An array to filter, with the arguments that describe it."""

    array: Pixels
    channel_axis: int | None
    levels: int | None


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """The pixels of an image file with their metadata, as ``read_image`` returns them.

    Attributes
    ----------
    pixels : numpy.ndarray
        Pages or frames first, if there are several; then rows and columns; then channels, if
        there are several, alpha included.
    axes : str
        A letter for each axis: Y and X, S for the channels of a pixel, and for pages the file's
        own letters (T, Z, C), or I if it names none.
    colour : {"grey", "rgb", "cmyk", "mask"}
        What the first channels mean. A mask is a TIFF page that holds another's transparency.
    extras : tuple of {"alpha", "premultiplied alpha", "data"}
        What each further channel means.
    levels : int or None
        The size of the grey scale where it is not the dtype's: 4096 for 12-bit data.
    metadata : Metadata
        ``icc``, ``exif``, ``xmp``, ``resolution``, ``comment``, ``durations``, ``plays`` and
        ``nodata``.
    format : str or None
        The format that was read.
    others : tuple of Image
        The pages that ``pixels`` cannot hold because they differ in size or type.
    """

    pixels: Pixels
    axes: str
    colour: Colour = "grey"
    extras: tuple[Extra, ...] = ()
    levels: int | None = None
    metadata: Metadata = field(default_factory=Metadata)
    format: str | None = None
    others: tuple["Image", ...] = ()
    source: Depth | None = None
    """The type of the samples that were read, once the pixels have another."""
    losses: tuple[str, ...] = ()
    """What has been left behind so far; writing reports it."""

    @classmethod
    def from_array(cls, array: ArrayLike) -> Self:
        """An image without metadata. A last axis of up to 4 is grey or RGB, then alpha."""
        pixels = _host_array(array, "image")
        return cls._plain(pixels, find_layout(pixels.shape, "auto").channel_axis is not None)

    @classmethod
    def from_frames(cls, frames: Pixels, **fields: Any) -> Self:
        """An image of (pages, rows, columns, channels), without the axes that it does not need."""
        pixels = frames[0] if len(frames) == 1 else frames
        has_channels = frames.shape[-1] > 1
        return cls._plain(pixels if has_channels else pixels[..., 0], has_channels, **fields)

    @classmethod
    def _plain(cls, pixels: Pixels, has_channels: bool, **fields: Any) -> Self:
        channels = pixels.shape[-1] if has_channels else 1
        axes = ("YXS" if has_channels else "YX").rjust(pixels.ndim, "I")
        extras: tuple[Extra, ...] = ("alpha",) if channels in (2, 4) else ()
        return cls(pixels, axes, "rgb" if channels > 2 else "grey", extras, **fields)

    def __repr__(self) -> str:
        levels = f", {self.levels} levels" if self.levels else ""
        others = f", and {len(self.others)} more in .others" if self.others else ""
        return (
            f"<Image {self.axes} {self.pixels.shape} {self.pixels.dtype}, "
            f"{' + '.join((self.colour, *self.extras))}{levels}{others}>"
        )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Pixels:
        if self.others:
            raise ValueError("the pages differ in size or type; take .pixels of each of .series")
        return np.array(self.pixels, dtype, copy=copy)

    @property
    def channel_axis(self) -> int | None:
        """What to pass to a filter along with ``pixels``."""
        return -1 if self.axes.endswith("S") else None

    @property
    def series(self) -> tuple["Image", ...]:
        """Every page of the file, as one image for each run of like pages."""
        return (replace(self, others=()), *self.others) if self.others else (self,)

    @property
    def depth(self) -> Depth:
        return Depth(self.pixels.dtype, self.levels)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.pixels.shape[: self.axes.index("Y")]

    @property
    def frames(self) -> Pixels:
        """The pixels as (pages, rows, columns, channels)."""
        rows, columns, *channels = self.pixels.shape[len(self.batch_shape) :]
        return self.pixels.reshape(math.prod(self.batch_shape), rows, columns, math.prod(channels))

    @property
    def alpha_channels(self) -> list[int]:
        first = CHANNELS[self.colour]
        return [first + index for index, extra in enumerate(self.extras) if extra != "data"]

    def parts(self) -> list[Part]:
        """The arrays to filter: each series without its alpha, and with NaN for float no-data."""
        return [image._part() for image in self.series if image.colour != "mask"]

    def with_results(self, results: Sequence[ArrayLike]) -> "Image":
        """This image with the filtered ``parts`` in place of its own, and its alpha and no-data.

        A result may have another dtype, and may have merged the channels into one.
        """
        count, waiting = sum(image.colour != "mask" for image in self.series), iter(results)
        if len(results) != count:
            raise ValueError(f"results must be {count} arrays, not {len(results)}")
        first, *others = (
            image if image.colour == "mask" else image._with_result(next(waiting))
            for image in self.series
        )
        return replace(first, others=tuple(others))

    def with_pixels(self, pixels: ArrayLike) -> "Image":
        """This image's metadata with other ``pixels``, of the same shape and any dtype."""
        array = _host_array(pixels, "pixels")
        if array.shape != self.pixels.shape:
            raise ValueError(f"pixels must have shape {self.pixels.shape}, not {array.shape}")
        return self._holding(array)

    def _holding(self, pixels: Pixels) -> "Image":
        if pixels.dtype == self.pixels.dtype:
            return replace(self, pixels=pixels)
        return replace(self, pixels=pixels, levels=None, source=self.source or self.depth)

    def _without_alpha(self) -> Pixels:
        alpha = self.alpha_channels
        return np.delete(self.pixels, alpha, axis=-1) if alpha else self.pixels

    def _part(self) -> Part:
        array = nodata.as_nan(self._without_alpha(), self.metadata.nodata)
        if self.alpha_channels and array.shape[-1] == 1:
            return Part(array[..., 0], None, self.levels)
        return Part(array, self.channel_axis, self.levels)

    def _with_result(self, result: ArrayLike) -> "Image":
        array = _host_array(result, "a result")
        plane = self.pixels.shape[: self.axes.index("X") + 1]
        channels = CHANNELS[self.colour] + self.extras.count("data")
        if array.shape not in (plane, (*plane, 1), (*plane, channels)):
            raise ValueError(f"a result must keep its image's shape {plane}, not {array.shape}")
        array, image = array.reshape(*plane, -1), self
        if (value := self.metadata.nodata) is not None:
            source = self._without_alpha().reshape(*plane, -1)
            array, warnings = nodata.restored(array, source, value)
            image = replace(self, losses=(*self.losses, *warnings))
            if nodata.as_sample(value, array.dtype) is None:
                image = replace(image, metadata=replace(self.metadata, nodata=None))
        return image._with_channels(array)

    def _with_channels(self, array: Pixels) -> "Image":
        """``array`` has a channel axis, with every channel but alpha, or with one for them all."""
        image, alpha, (*plane, channels) = self, self.alpha_channels, array.shape
        if not alpha and array.size == self.pixels.size:
            return self._holding(array.reshape(self.pixels.shape))
        if channels != CHANNELS[self.colour] + self.extras.count("data"):
            extras = tuple(extra for extra in self.extras if extra != "data")
            image = replace(self, colour="grey", extras=extras)
        if not alpha:
            return replace(image._holding(array[..., 0]), axes=self.axes.removesuffix("S"))
        if array.dtype == bool:  # One bit would not hold the alpha.
            array = rescaled(array, Depth(array.dtype), self.depth)
        count = CHANNELS[image.colour] + len(image.extras)
        image = image._holding(np.empty((*plane, count), array.dtype))
        filtered = [index for index in range(count) if index not in image.alpha_channels]
        for index, channel in enumerate(filtered):
            image.pixels[..., channel] = array[..., index]
        for old, new in zip(alpha, image.alpha_channels, strict=True):
            image.pixels[..., new] = rescaled(self.pixels[..., old], self.depth, image.depth)
        return image


def _host_array(array: Any, name: str) -> Pixels:
    if isinstance(array, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array, and files hold no mask; use .filled(value)")
    adopted = adopt(np.asarray(array) if is_dask_array(array) else array, name)
    host = adopted.get() if on_gpu(adopted) else adopted
    return host.astype(dtypes.supported(host.dtype, name), copy=False)
