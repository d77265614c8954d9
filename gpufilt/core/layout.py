"""From the caller's axes to (images, rows, columns, channels), and back."""

import functools
import math
from typing import Literal, NamedTuple, TypeAlias

from gpufilt.core import checks
from gpufilt.core.arrays import Array

ChannelAxis: TypeAlias = int | Literal["auto"] | None

MAX_INTERLEAVED = 4


class Layout(NamedTuple):
    """How an array's axes map to the four that primitives work on.

    Up to four channels on the last axis stay interleaved. Other channels become images of the
    batch, unless the operation needs a pixel's channels together.
    """

    shape: tuple[int, ...]
    channel_axis: int | None
    order: tuple[int, ...] | None
    """The transposition to working order, if one is needed."""
    planes: tuple[int, int, int, int]
    """(images, rows, columns, channels)"""

    @property
    def image_axes(self) -> tuple[int, int]:
        """The caller's axes for rows and columns."""
        rows, columns = [axis for axis in range(len(self.shape)) if axis != self.channel_axis][-2:]
        return rows, columns

    @property
    def batch_shape(self) -> tuple[int, ...]:
        others = [side for axis, side in enumerate(self.shape) if axis != self.channel_axis]
        return tuple(others[:-2])

    @property
    def plane_shape(self) -> tuple[int, ...]:
        """The shape of a result with one value per image and channel."""
        channels = () if self.channel_axis is None else (self.shape[self.channel_axis],)
        return self.batch_shape + channels

    def arrange(self, array: Array) -> Array:
        """A view of an array of the caller's shape, with its axes in working order."""
        return array if self.order is None else array.transpose(self.order)

    def restore(self, planes: Array) -> Array:
        """A view of a four-axis result in the caller's shape."""
        if self.order is None:
            return planes.reshape(self.shape)
        arranged = planes.reshape([self.shape[axis] for axis in self.order])
        return arranged.transpose([self.order.index(axis) for axis in range(len(self.order))])


def find_layout(shape: tuple[int, ...], channel_axis: ChannelAxis, joint: bool = False) -> Layout:
    """The layout of an array; ``joint`` keeps any number of channels with their pixel."""
    return _layout(shape, _channel_axis(shape, channel_axis), joint)


@functools.lru_cache(maxsize=64)
def _layout(shape: tuple[int, ...], axis: int | None, joint: bool) -> Layout:
    if axis is None:
        return Layout(shape, None, None, (math.prod(shape[:-2]), shape[-2], shape[-1], 1))
    *batch, rows, columns = (index for index in range(len(shape)) if index != axis)
    images = math.prod([shape[index] for index in batch])
    if joint or (axis == len(shape) - 1 and shape[axis] <= MAX_INTERLEAVED):
        order = (*batch, rows, columns, axis)
        planes = (images, shape[rows], shape[columns], shape[axis])
    else:
        order = (*batch, axis, rows, columns)
        planes = (images * shape[axis], shape[rows], shape[columns], 1)
    return Layout(shape, axis, None if order == tuple(range(len(shape))) else order, planes)


def _channel_axis(shape: tuple[int, ...], channel_axis: ChannelAxis) -> int | None:
    axes = len(shape)
    if axes < 2:
        raise ValueError(f"images must have at least two axes, rows and columns, not shape {shape}")
    if channel_axis is None:
        return None
    if isinstance(channel_axis, str):
        if channel_axis != "auto":
            raise ValueError(f"channel_axis must be 'auto', None or an axis, not {channel_axis!r}")
        return axes - 1 if axes >= 3 and shape[-1] <= MAX_INTERLEAVED else None
    if axes < 3:
        raise ValueError(f"channel_axis={channel_axis} needs three or more axes, not shape {shape}")
    return checks.integer("channel_axis", channel_axis, -axes, axes - 1) % axes
