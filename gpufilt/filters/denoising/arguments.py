"""Noise levels as arguments: one number, or one for each image, channel or plane."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.core import checks
from gpufilt.core.arrays import Array, on_gpu, upload
from gpufilt.core.layout import Layout
from gpufilt.core.regions import Region, placement
from gpufilt.engine.call import Call
from gpufilt.filters.denoising.level import stack_sigmas

LARGEST_SIGMA = 1e30


def _within_batch(layout: Layout) -> tuple[tuple[int, ...], tuple[slice, ...]]:
    """The images may be a chunk: the whole array's ``plane_shape``, and their part of that."""
    origin, shape = placement(layout.shape)
    others = (*layout.image_axes, layout.channel_axis)
    axes = [axis for axis in range(len(layout.shape)) if axis not in others]
    return (
        tuple(shape[axis] for axis in axes) + layout.plane_shape[len(axes) :],
        tuple(slice(origin[axis], origin[axis] + layout.shape[axis]) for axis in axes),
    )


def parse_sigmas(value: Any, call: Call, by_image: bool = False) -> np.ndarray[Any, Any]:
    """The given noise levels, shaped (images, channels).

    With ``by_image``, an array in the shape of the batch has one for each image.
    """
    given = to_device(value, "cpu") if on_gpu(value) else np.array(value, object)
    numbers = [checks.number("noise_sigma", item, 0, LARGEST_SIGMA) for item in given.flat]
    if not numbers and call.images.size:
        raise ValueError(f"noise_sigma must hold a number, not {value!r}")
    count, *_, channels = call.layout.planes
    if call.images.size == 0:  # steps are tried on empty batches, whose channels mean nothing
        return np.zeros((count, channels))
    whole = call.layout.plane_shape
    own: tuple[slice, ...] = ()
    has_channels = call.layout.channel_axis is not None
    if (
        by_image
        and has_channels
        and given.ndim
        and given.shape == _within_batch(call.layout)[0][:-1]
    ):
        given = given[..., None]
    if given.ndim > has_channels:
        whole, own = _within_batch(call.layout)
    try:
        spread = np.broadcast_to(np.reshape(numbers, given.shape), whole)
    except ValueError:
        raise ValueError(
            f"noise_sigma must be one number, or one for each channel or plane, in shape "
            f"{whole}; not shape {given.shape}"
        ) from None
    return spread[own].reshape(count, channels)


def plane_levels(value: Any, call: Call) -> Callable[[Array, Region], Array]:
    """The given or estimated noise levels of a region's planes: float64 on their device.

    The stage must take signals whole, as the engine would otherwise join them into one image.
    """
    if value is None:
        found = functools.cache(lambda: stack_sigmas(call.planes()))
        return lambda _, region: found()[region.images]
    given = parse_sigmas(value, call, by_image=True)
    return lambda source, region: upload(source, given[region.images])


def refuse_signals(name: str, spatial_dims: int | None) -> None:
    if spatial_dims == 1:
        raise ValueError(f"{name} needs spatial_dims=2 or 3, not 1: it works on blocks of pixels")


def as_stacks(planes: Array) -> Array:
    """Images or volumes as primitives take them, as (stacks, frames, rows, columns, channels)."""
    return planes[:, None] if planes.ndim == 4 else planes
