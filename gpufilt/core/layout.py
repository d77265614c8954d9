"""From the caller's axes to (images, *spatial axes, channels), and back."""

import functools
import math
from typing import Literal, NamedTuple, TypeAlias

from gpufilt.core import checks, notices
from gpufilt.core.arrays import Array

ChannelAxis: TypeAlias = int | Literal["auto"] | None

MAX_INTERLEAVED = 4
_MOST_BANDS = 32
_LEAST_SIDE = 16
_NEEDED = {
    1: "one axis",
    2: "two axes, rows and columns",
    3: "three axes, slices, rows and columns, for spatial_dims=3 (which a size, sigma or "
    "footprint of three axes implies)",
}


class Layout(NamedTuple):
    """How an array's axes map to those that primitives work on.

    Up to four channels on the last axis stay interleaved. Other channels become images of the
    batch, unless the operation needs a pixel's channels together.
    """

    shape: tuple[int, ...]
    channel_axis: int | None
    order: tuple[int, ...] | None
    """The transposition to working order, if one is needed."""
    planes: tuple[int, ...]
    """(images, rows, columns, channels); for volumes, with slices before the rows."""
    axes: int = 2
    """How many of the caller's axes are spatial."""

    @property
    def image_axes(self) -> tuple[int, ...]:
        """The caller's spatial axes."""
        others = [axis for axis in range(len(self.shape)) if axis != self.channel_axis]
        return tuple(others[-self.axes :])

    @property
    def batch_axes(self) -> list[int]:
        within = (*self.image_axes, self.channel_axis)
        return [axis for axis in range(len(self.shape)) if axis not in within]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        others = [side for axis, side in enumerate(self.shape) if axis != self.channel_axis]
        return tuple(others[: -self.axes])

    @property
    def plane_shape(self) -> tuple[int, ...]:
        """The shape of a result with one value per image and channel."""
        channels = () if self.channel_axis is None else (self.shape[self.channel_axis],)
        return self.batch_shape + channels

    def flat(self) -> "Layout":
        """With a volume's slices one below the other, for work without windows."""
        images, *rows, columns, channels = self.planes
        return self._replace(planes=(images, math.prod(rows), columns, channels))

    def arrange(self, array: Array) -> Array:
        """A view of an array of the caller's shape, with its axes in working order."""
        return array if self.order is None else array.transpose(self.order)

    def restore(self, planes: Array) -> Array:
        """A view of a result in working order in the caller's shape."""
        if self.order is None:
            return planes.reshape(self.shape)
        arranged = planes.reshape([self.shape[axis] for axis in self.order])
        return arranged.transpose([self.order.index(axis) for axis in range(len(self.order))])


def find_layout(
    shape: tuple[int, ...], channel_axis: ChannelAxis, joint: bool = False, axes: int = 2
) -> Layout:
    """The layout with ``axes`` spatial axes; ``joint`` keeps all channels with their pixel."""
    return _layout(shape, _channel_axis(shape, channel_axis, axes), joint, axes)


def warn_of_bands(shape: tuple[int, ...], axes: int) -> None:
    """For ``channel_axis="auto"``: say so if what it takes as columns looks like channels."""
    if not (MAX_INTERLEAVED < shape[-1] <= _MOST_BANDS and len(shape) > axes > 1):
        return
    if min(shape[-3:-1]) >= max(_LEAST_SIDE, 2 * shape[-1] + 1):
        notices.warn(
            f"images of shape {shape} are taken as grey and {shape[-1]} pixels wide, so they are "
            "filtered across the last axis; pass channel_axis=-1 if it holds bands, or "
            "channel_axis=None to keep this"
        )


@functools.lru_cache(maxsize=64)
def _layout(shape: tuple[int, ...], axis: int | None, joint: bool, axes: int) -> Layout:
    row = [1] * (axes == 1)
    if axis is None:
        return Layout(shape, None, None, (math.prod(shape[:-axes]), *row, *shape[-axes:], 1), axes)
    others = [index for index in range(len(shape)) if index != axis]
    batch, spatial = others[:-axes], others[-axes:]
    images, sides = (
        math.prod([shape[index] for index in batch]),
        row + [shape[at] for at in spatial],
    )
    if joint or (axis == len(shape) - 1 and shape[axis] <= MAX_INTERLEAVED):
        order, planes = (*batch, *spatial, axis), (images, *sides, shape[axis])
    else:
        order, planes = (*batch, axis, *spatial), (images * shape[axis], *sides, 1)
    return Layout(shape, axis, None if order == tuple(range(len(shape))) else order, planes, axes)


def _channel_axis(shape: tuple[int, ...], channel_axis: ChannelAxis, spatial: int) -> int | None:
    axes = len(shape)
    if axes < spatial:
        raise ValueError(f"images must have at least {_NEEDED[spatial]}, not shape {shape}")
    if channel_axis is None:
        return None
    if isinstance(channel_axis, str):
        if channel_axis != "auto":
            raise ValueError(f"channel_axis must be 'auto', None or an axis, not {channel_axis!r}")
        return axes - 1 if axes > spatial and shape[-1] <= MAX_INTERLEAVED else None
    if axes == spatial:
        needed = ("two", "three", "four")[spatial - 1]
        raise ValueError(
            f"channel_axis={channel_axis} needs {needed} or more axes, not shape {shape}"
        )
    return checks.integer("channel_axis", channel_axis, -axes, axes - 1) % axes
