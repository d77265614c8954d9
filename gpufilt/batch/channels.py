"""What a step's ``channels=`` and ``space=`` show its operation, and how the result goes back."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.core import checks
from gpufilt.core.arrays import Array, device_of, library
from gpufilt.core.dtypes import DType, float_result, supported
from gpufilt.core.greyscale import GreyScale, ValueRange, grey_scale, natural_scale
from gpufilt.core.interchange import adopt, hand_back, is_labelled, is_masked, lazily_if_stored
from gpufilt.core.layout import ChannelAxis, find_layout
from gpufilt.core.tensors import is_bfloat16
from gpufilt.filters.colour.conversion import convert_color
from gpufilt.filters.colour.spaces import SPACES
from gpufilt.filters.tone.points import linear

_PIXEL_BY_PIXEL = ("mask", "reference", "other", "flat", "dark")
# These turn floats into 0 to 1, whatever their range was.
_TO_UNIT = ("equalize", "clahe", "local_equalize")


class Selection(NamedTuple):
    """The two settings as a step keeps them. Without either it is false."""

    channels: tuple[int, ...] | None = None
    space: str | None = None

    @classmethod
    def checked(cls, channels: Any, space: Any) -> "Selection":
        if channels is not None:
            listed = channels if isinstance(channels, tuple) else (channels,)
            channels = tuple(checks.integer("channels", x, 0) for x in listed)
            if not channels or len({*channels}) < len(channels):
                raise ValueError(f"channels must name one or more, each once, not {[*channels]}")
        return cls(channels, None if space is None else checks.choice("space", space, SPACES))

    def __bool__(self) -> bool:
        return self.channels is not None or self.converts

    @property
    def converts(self) -> bool:
        return self.space not in (None, "rgb")

    @property
    def settings(self) -> dict[str, Any]:
        return {name: x for name, x in self._asdict().items() if x is not None}


class View(NamedTuple):
    """A selection of images of one shape and type.

    In another space the operation gets floats, with each channel stretched over the images' grey
    scale, so that its parameters stay in grey levels.
    """

    space: Any
    """None if the colours stay as they are."""
    chosen: tuple[int, ...]
    axis: int
    """That of the channels, counted from the end."""
    total: int
    """How many channels the images have."""
    spatial_dims: int
    dtype: DType
    levels: int | None = None
    value_range: ValueRange | None = None
    shown: GreyScale = GreyScale(0.0, 1.0)
    """The scale of the floats."""
    asked: DType | None = None

    @classmethod
    def of(
        cls,
        selection: Selection,
        name: str,
        own: Mapping[str, Any],
        images: Any,
        channel_axis: ChannelAxis,
        spatial_dims: int,
        levels: int | None,
    ) -> "View":
        """``own`` has the step's arguments, and ``name`` is that of its operation."""
        shape, dtype = tuple(images.shape), supported(images.dtype, "images")
        channel_axis = own.get("channel_axis", channel_axis)
        axis = find_layout(shape, channel_axis, axes=spatial_dims).channel_axis
        if axis is None:
            asked = f"{next(iter(selection.settings))}="
            raise ValueError(
                f"{asked} needs channels, but images of shape {shape} have none; "
                "if an axis holds them, name it with channel_axis"
            )
        count = shape[axis]
        chosen = selection.channels or tuple(range(min(count, 3)))
        if max(chosen) >= count:
            raise ValueError(
                f"there is no channel {max(chosen)}; the images have {count}, from 0 on"
            )
        view = cls(None, chosen, axis - len(shape), count, spatial_dims, dtype, levels)
        if not selection.converts:
            return view
        ends = own.get("value_range")
        levels = None if dtype.kind == "f" or ends else own.get("levels") or levels
        scale = grey_scale(dtype, levels, ends)
        return view._replace(
            space=selection.space,
            levels=levels,
            value_range=ends,
            shown=view.shown if name in _TO_UNIT else GreyScale(scale.low, scale.high),
            asked=None if own.get("dtype") is None else np.dtype(own["dtype"]),
        )

    def arguments(self, given: Mapping[str, Any], takes: Callable[[str], bool]) -> dict[str, Any]:
        """The step's, for what the operation gets."""
        own = dict(given)
        for name in filter(takes, _PIXEL_BY_PIXEL):
            if self.has_channels(value := own.get(name)):
                if name == "mask":
                    own[name] = self.marks(value)
                elif self.space and name in ("flat", "dark"):
                    raise ValueError(f"{name} was taken in RGB, so space={self.space} cannot apply")
                else:
                    is_alike = value.dtype.kind == self.dtype.kind  # type: ignore[union-attr]
                    other = self if is_alike else self._replace(levels=None, value_range=None)
                    own[name] = other.seen(other.entered(value))
        if self.space:
            for name in filter(takes, ("dtype", "levels")[: 1 + (self.dtype.kind != "f")]):
                own.pop(name, None)
            own |= {"value_range": self.shown[:2]} if takes("value_range") else {}
        return own | {"channel_axis": self.axis}

    def outline(self, shape: tuple[int, ...]) -> tuple[tuple[int, ...], DType]:
        """The shape and type that the operation gets."""
        sides = list(shape)
        sides[self.axis] = len(self.chosen)
        return tuple(sides), float_result(self.dtype) if self.space else self.dtype

    def result_type(self, given: DType) -> DType:
        """That of the step, if the operation gives ``given``. It holds the other channels too."""
        if self.space:
            return self.dtype if self.asked is None else self.asked
        return given if len(self.chosen) == self.total else np.promote_types(given, self.dtype)

    def marks(self, mask: Array) -> Array:
        """A mask for the chosen channels. Another space needs all of a pixel's."""
        if mask is None or mask.shape[self.axis] == 1:
            return mask
        if not self.space:
            return self._joined([self._channel(mask, at) for at in self.chosen])
        return self._joined([(mask != 0).all(self.axis, keepdims=True)] * len(self.chosen))

    def entered(self, images: Array) -> Array:
        """All channels, in the space."""
        if not self.space:
            return images
        scale: dict[str, Any] = {"levels": self.levels, "value_range": self.value_range}
        return convert_color(images, "rgb", self.space, **scale, **self._axes)

    def seen(self, entered: Array) -> Array:
        """What the operation gets."""
        parts = [self._channel(entered, at) for at in self.chosen]
        if self.space:
            pairs = zip(parts, map(self._stretch, self.chosen), strict=True)
            parts = [x * gain + offset for x, (gain, offset) in pairs]
        return self._joined(parts)

    def around(self, function: Callable[[Array], Array], images: Array) -> Array:
        """The images, with what ``function`` makes of their chosen channels."""
        with device_of(images):
            entered = self.entered(images)
            result = function(self.seen(entered))
            dtype = entered.dtype if self.space else self.result_type(result.dtype)
            if result.dtype.kind == "b" != dtype.kind:  # beside other channels, 1 would look black
                result = result.astype(dtype) * dtype.type(self._white)
            parts = [self._channel(entered, at) for at in range(self.total)]
            for number, at in enumerate(self.chosen):
                parts[at] = self._channel(result, number)
                if self.space:
                    gain, offset = self._stretch(at)
                    parts[at] = (parts[at] - offset) / gain
            merged = self._joined([x.astype(dtype, copy=False) for x in parts])
        if not self.space:
            return merged
        result = self._left(merged)
        if is_masked(images) and result.dtype == images.dtype:
            # A pixel that lacks a channel has no colour, and stays as it was.
            np.copyto(result.data, images.data, where=np.ma.getmaskarray(result))
            result.mask = np.ma.getmaskarray(images)
        return result

    def _left(self, merged: Array) -> Array:
        dtype = self.result_type(merged.dtype)
        scale = grey_scale(self.dtype, self.levels, self.value_range)
        scale = scale if dtype == self.dtype else natural_scale(dtype) or scale
        rgb = convert_color(merged, self.space, "rgb", **self._axes)
        if scale.checked:
            with device_of(rgb):
                rgb = rgb.clip(0, 1)
        return linear(rgb, scale.top, scale.low, dtype=dtype, channel_axis=self.axis)

    @property
    def _white(self) -> float:
        if self.space:
            return self.shown.high
        if self.levels and self.dtype.kind != "f":
            return self.levels - 1
        return (natural_scale(self.dtype) or self.shown).high

    @property
    def inner_levels(self) -> int | None:
        return None if self.space else self.levels

    @property
    def _axes(self) -> dict[str, Any]:
        return {"channel_axis": self.axis, "spatial_dims": self.spatial_dims}

    def _stretch(self, channel: int) -> tuple[float, float]:
        low, high = (*SPACES[self.space].ranges, (0, 1))[channel]
        gain = self.shown.top / (high - low)
        return gain, self.shown.low - low * gain

    def has_channels(self, value: Any) -> bool:
        axes = getattr(value, "ndim", 0)
        return (
            axes > self.spatial_dims and axes >= -self.axis and value.shape[self.axis] == self.total
        )

    def _channel(self, array: Array, at: int) -> Array:
        return array[(..., slice(at, at + 1), *[slice(None)] * (-1 - self.axis))]

    def _joined(self, parts: Sequence[Array]) -> Array:
        with device_of(parts[0]):
            return (np.ma if is_masked(parts[0]) else library(parts[0])).concatenate(
                parts, self.axis
            )


def on_plain_array(function: Callable[[Array], Array], images: Any) -> Any:
    """``function`` gets a NumPy, CuPy, Dask or masked array; the result is of the caller's kind."""
    if is_labelled(images):
        return images.copy(deep=False, data=on_plain_array(function, images.data))
    if is_bfloat16(images):
        return on_plain_array(function, images.float()).bfloat16()
    images = lazily_if_stored(images)
    if is_dask_array(images) or is_masked(images):
        return function(images)
    return hand_back(function(adopt(images)), images)
