"""Pixels with their meaning, and the way to and from the arrays that filters see."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from array_api_compat import is_dask_array
from numpy.typing import ArrayLike, DTypeLike

from gpufilt.core import dtypes
from gpufilt.core.arrays import on_gpu
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import find_layout
from gpufilt.io import nodata
from gpufilt.io.metadata import Metadata
from gpufilt.io.samples import Depth, Pixels, rescaled, saturated

Colour: TypeAlias = Literal["grey", "rgb", "cmyk", "mask"]
Extra: TypeAlias = Literal["alpha", "premultiplied alpha", "data"]
Alpha: TypeAlias = Literal["weigh", "ignore", "band"]

CHANNELS: dict[Colour, int] = {"grey": 1, "rgb": 3, "cmyk": 4, "mask": 1}
_PALETTE_WARNING = (
    "the colours of its palette were filtered, so the result may have colours that the palette "
    "lacks; for classes or labels, --palette indices filters the indices and keeps the palette"
)


@dataclass(frozen=True, eq=False)
class Part:
    """An array to filter, with the arguments that describe it. It unpacks to the first three."""

    array: Pixels
    channel_axis: int | None
    levels: int | None
    mask: Pixels | None = None
    """Of the array's shape, and false where it is no-data or fully transparent."""
    weights: Pixels | None = None
    """The alpha from 0 to 1, if some of it is partial. It broadcasts to the array."""

    def __iter__(self) -> Iterator[Any]:
        return iter((self.array, self.channel_axis, self.levels))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]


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
        ``icc``, ``exif``, ``xmp``, ``resolution``, ``comment``, ``durations``, ``plays``,
        ``nodata``, ``spacing`` with its ``unit``, and ``palette``.
    format : str or None
        The format that was read.
    others : tuple of Image
        The pages that ``pixels`` cannot hold because they differ in size or type.
    mask : numpy.ndarray or None
        False where the file hides a pixel by other means than no-data and alpha. It broadcasts to
        ``pixels``.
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
    _: KW_ONLY
    mask: Pixels | None = None
    alpha: Alpha = "weigh"
    """What ``parts`` makes of an alpha channel."""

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
        """The arrays to filter: each series without its alpha, and with a ``mask`` of its holes.

        For filters that take no mask, no-data is NaN in floats, and like its neighbours in others.
        """
        parts = []
        for image in self.series:
            if image.colour == "mask":
                continue
            part, holes = image.part(), image._holes()
            if holes is not None:
                holes, rows = image._as_part(holes), image.axes.index("Y")
                if part.array.dtype.kind == "f":
                    part = replace(part, array=np.where(holes, np.nan, part.array))
                else:
                    part = replace(part, array=nodata.filled(part.array, ~holes, (rows, rows + 1)))
            parts.append(part)
        return parts

    def part(self) -> Part:
        """That of the first series, with whatever is stored in its holes."""
        array, hidden, weights = self._seen(), self._hidden(), None
        if (alpha := self._opacity()) is not None and (
            (alpha > 0) & (alpha < self.depth.white)
        ).any():
            weights = self._as_part(alpha / np.float32(self.depth.white))
        mask = None if hidden is None else self._as_part(np.broadcast_to(~hidden, array.shape))
        array = self._as_part(array)
        has_channels = array.ndim > self.axes.index("X") + 1
        return Part(array, -1 if has_channels else None, self.levels, mask, weights)

    def with_results(self, results: Sequence[ArrayLike], *, nodata: float | None = None) -> "Image":
        """This image with the filtered ``parts`` in place of its own, and its alpha and holes.

        A result may have another dtype, and may have merged the channels into one. ``nodata``
        takes the place of the image's no-data value, if it has one.
        """
        count, waiting = sum(image.colour != "mask" for image in self.series), iter(results)
        if len(results) != count:
            raise ValueError(f"results must be {count} arrays, not {len(results)}")
        first, *others = (
            image if image.colour == "mask" else image._with_result(next(waiting), nodata)
            for image in self.series
        )
        return replace(first, others=tuple(others))

    def with_pixels(self, pixels: ArrayLike) -> "Image":
        """This image's metadata with other ``pixels``, of the same shape and any dtype."""
        array = _host_array(pixels, "pixels")
        if array.shape != self.pixels.shape:
            raise ValueError(f"pixels must have shape {self.pixels.shape}, not {array.shape}")
        return self._holding(array)

    def places_among(self, axes: str) -> list[int | None]:
        """Which of its axes each of ``axes`` is, if any. Of equal letters, the last may be gone."""
        left = list(enumerate(self.axes))
        found = []
        for letter in axes:
            found.append(own := next((x for x in left if x[1] == letter), None))
            left = [x for x in left if x != own]
        return [None if own is None else own[0] for own in found]

    def along(self, axes: str) -> Pixels:
        """A view of the pixels with ``axes``, which has all of their letters and maybe more."""
        places = self.places_among(axes)
        view = self.pixels.transpose([at for at in places if at is not None])
        return view[tuple(None if at is None else slice(None) for at in places)]

    def page_order(self, axes: str) -> Pixels:
        """The numbers of the pages, with ``axes`` last. The last unnamed axis serves as Z."""
        own = self.axes[: len(self.batch_shape)]
        if "Z" not in own:
            own = "Z".join(own.rsplit("I", 1))
        numbers = Image(np.arange(len(self.frames)).reshape(self.batch_shape), own)
        return numbers.along("".join(letter for letter in own if letter not in axes) + axes)

    def masked_by(self, marks: Pixels) -> "Image":
        """With no pixel valid but those that ``marks``, which are like ``frames``, set."""
        mask = (marks != 0).reshape(*self._channels.shape[:-1], -1)
        return replace(self, mask=mask if self.channel_axis else mask[..., 0])

    def _holding(self, pixels: Pixels) -> "Image":
        if pixels.dtype == self.pixels.dtype:
            return replace(self, pixels=pixels)
        image = replace(self, pixels=pixels, levels=None, source=self.source or self.depth)
        if self.metadata.palette is None or pixels.dtype.kind == "u":
            return image
        loss = f"the palette was left out: {pixels.dtype} samples are no indices"
        metadata = replace(self.metadata, palette=None)
        return replace(image, metadata=metadata, losses=(*self.losses, loss))

    # The methods below work on arrays that have a channel axis, even for one channel.

    @property
    def _channels(self) -> Pixels:
        return self.pixels if self.channel_axis else self.pixels[..., None]

    @property
    def _unfiltered(self) -> list[int]:
        return [] if self.alpha == "band" else self.alpha_channels

    def _as_part(self, array: Pixels) -> Pixels:
        count = self._channels.shape[-1] - len(self._unfiltered)
        is_flat = not self.channel_axis or (self._unfiltered and count == 1)
        return array[..., 0] if is_flat else array

    def _stored(self) -> Pixels:
        skipped = self._unfiltered
        return np.delete(self._channels, skipped, axis=-1) if skipped else self._channels

    def _opacity(self) -> Pixels | None:
        """The alpha that counts, unless it is opaque."""
        if self.alpha != "weigh" or not self.alpha_channels:
            return None
        alpha = self.pixels[..., self.alpha_channels[0], None]
        return None if alpha.min() >= self.depth.white else alpha

    def _premultiplier(self) -> Pixels | None:
        if "premultiplied alpha" not in self.extras or (alpha := self._opacity()) is None:
            return None
        share = np.where(alpha > 0, alpha / np.float32(self.depth.white), 1)
        return np.where(np.arange(self._stored().shape[-1]) < CHANNELS[self.colour], share, 1)

    def _seen(self) -> Pixels:
        """Filters get straight colour."""
        stored, share = self._stored(), self._premultiplier()
        return stored if share is None else _as_samples(stored / share, self.depth)

    def _holes(self) -> Pixels | None:
        value = self.metadata.nodata
        holes = None if value is None else nodata.places(self._stored(), value)
        if self.mask is None or self.mask.all():
            return holes
        return _either(holes, ~(self.mask if self.channel_axis else self.mask[..., None]))

    def _hidden(self) -> Pixels | None:
        alpha, palette = self._opacity(), self.metadata.palette
        if self.alpha == "weigh" and palette is not None and palette.shape[1] == 4:
            alpha = palette[:, 3].take(self._channels[..., :1], mode="clip")
        clear = None if alpha is None else alpha <= 0
        return _either(self._holes(), clear if clear is not None and clear.any() else None)

    def _with_result(self, result: ArrayLike, new_nodata: float | None) -> "Image":
        array = _host_array(result, "a result")
        *plane, channels = self._channels.shape
        channels -= len(self._unfiltered)
        if list(array.shape) not in (plane, [*plane, 1], [*plane, channels]):
            raise ValueError(
                f"a result must keep its image's shape {tuple(plane)}, not {array.shape}"
            )
        array, image = array.reshape(*plane, -1), self
        if array.dtype == bool != self.pixels.dtype and (
            self._unfiltered or self.metadata.nodata is not None
        ):  # One bit would not hold the alpha, or the no-data.
            array = rescaled(array, Depth(array.dtype), self.depth)
        array = self._with_hidden(array)
        if self.metadata.nodata is not None:
            array, image = self._with_nodata(array, self.metadata.nodata, new_nodata)
        if self.metadata.had_palette and not np.array_equal(array, self._stored()):
            image = replace(image, losses=(*image.losses, _PALETTE_WARNING))
        return image._with_channels(array)

    def _with_hidden(self, array: Pixels) -> Pixels:
        """A result in the terms of the file, and with what that had under its mask."""
        hidden, share = self._hidden(), self._premultiplier()
        if hidden is None and share is None:
            return array
        stored = self._stored()
        is_alike = (array.shape, array.dtype) == (stored.shape, stored.dtype)
        if share is not None:
            new = _as_samples(array * share[..., : array.shape[-1]], Depth(array.dtype))
            array = np.where(array == self._seen(), stored, new) if is_alike else new
        if hidden is None:
            return array
        return np.where(_merged(hidden, array), stored if is_alike else array.dtype.type(0), array)

    def _with_nodata(
        self, array: Pixels, value: float, new: float | None
    ) -> tuple[Pixels, "Image"]:
        stored, losses = self._stored(), list(self.losses)
        if nodata.as_sample(value, stored.dtype) is None or array.dtype == bool:
            return array, self
        holes = nodata.places(stored, value)
        holes = np.zeros((), bool) if holes is None else _merged(holes, array)
        if new is not None and new != value:
            old, value = value, new
            losses.append(f"the no-data value is {value} now: {old} may be a result")
        if nodata.as_sample(value, array.dtype) is None:
            old, value = value, nodata.substitute(array.dtype)
            losses.append(f"the no-data value is {value} now: {array.dtype} cannot hold {old}")
        if array.dtype.kind == "f" and (spread := np.isnan(array) & ~holes).any():
            losses.append("some results are NaN, and became no-data")
            holes = holes | spread
        levels = self.levels if array.dtype == stored.dtype else None
        result = nodata.marked(array, holes, value, Depth(array.dtype, levels))
        if array.dtype.kind == stored.dtype.kind == "f" and not math.isnan(value):
            result[_merged(np.isnan(stored), array)] = np.nan
        metadata = replace(self.metadata, nodata=value)
        return result, replace(self, metadata=metadata, losses=tuple(losses))

    def _with_channels(self, array: Pixels) -> "Image":
        """``array`` has every channel that is filtered, or one for them all."""
        image, alpha, (*plane, channels) = self, self._unfiltered, array.shape
        if not alpha and array.size == self.pixels.size:
            return self._holding(array.reshape(self.pixels.shape))
        if channels != self._channels.shape[-1] - len(alpha):
            extras = tuple(extra for extra in self.extras if alpha and extra != "data")
            image = replace(self, colour="grey", extras=extras, mask=None)
        if not alpha:
            return replace(image._holding(array[..., 0]), axes=self.axes.removesuffix("S"))
        count = CHANNELS[image.colour] + len(image.extras)
        image = image._holding(np.empty((*plane, count), array.dtype))
        filtered = [index for index in range(count) if index not in image.alpha_channels]
        for index, channel in enumerate(filtered):
            image.pixels[..., channel] = array[..., index]
        for old, new in zip(alpha, image.alpha_channels, strict=True):
            image.pixels[..., new] = rescaled(self.pixels[..., old], self.depth, image.depth)
        return image


def _either(first: Pixels | None, second: Pixels | None) -> Pixels | None:
    return second if first is None else first if second is None else first | second


def _merged(places: Pixels, result: Pixels) -> Pixels:
    """Where a result has one channel for several, a hole in any of them is one in it."""
    return places if result.shape[-1] > 1 else np.asarray(places.any(-1, keepdims=True))


def _as_samples(values: Pixels, depth: Depth) -> Pixels:
    with np.errstate(over="ignore"):
        return (
            values.astype(depth.dtype) if depth.dtype.kind == "f" else saturated(values, depth)[0]
        )


def _host_array(array: Any, name: str) -> Pixels:
    if isinstance(array, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array, and files hold no mask; use .filled(value)")
    adopted = adopt(np.asarray(array) if is_dask_array(array) else array, name)
    host = adopted.get() if on_gpu(adopted) else adopted
    return host.astype(dtypes.supported(host.dtype, name), copy=False)
