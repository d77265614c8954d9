"""A reference and the images that are measured against it."""

import math
from collections.abc import Callable

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import Array, library
from gpufilt.core.greyscale import natural_scale
from gpufilt.core.layout import ChannelAxis, Layout
from gpufilt.engine.call import Call

TOPIC = "Measuring and choosing"
EXAMPLE = {"reference": np.resize(np.arange(251, dtype=np.uint8), (37, 45, 3))}


class Comparison:
    """The checked arguments of a measure. One reference image may serve a whole batch."""

    def __init__(
        self, reference: Array, images: Array, channel_axis: ChannelAxis, axes: int | None
    ) -> None:
        self.images = Call(images, channel_axis, joint=True, axes=axes)
        reference = self.images.companion(reference, "reference")
        layout = self.images.layout
        if reference.shape != layout.shape:
            reference = _as_batch_of_one(reference, layout)
        self.reference = Call(reference, layout.channel_axis, joint=True, axes=axes)

    def measure(self, compute: Callable[[Array, Array], Array]) -> Array:
        """``compute(reference, images)``, one number per image, in the shape of the batch."""
        shape = self.images.layout.batch_shape
        if self.images.images.size == 0:
            return library(self.images.images).full(shape, math.nan)[()]
        with np.errstate(all="ignore"):
            return compute(self.reference.planes(), self.images.planes()).reshape(shape)[()]

    def data_range(self, given: float | None) -> float:
        """The distance from black to white: the caller's, or else that of the reference's type."""
        if given is not None:
            return checks.positive("data_range", given)
        dtype, reference = self.reference.dtype, self.reference.images
        scale = natural_scale(dtype)
        if scale is None:
            raise ValueError(
                f"data_range is needed for a reference of {dtype}: the distance from black to "
                "white, such as 255"
            )
        if dtype.kind == "f" and reference.size:
            least, greatest = float(reference.min()), float(reference.max())
            if least < -1 or greatest > 1:
                raise ValueError(
                    f"data_range is needed, as the reference runs from {least:g} to {greatest:g} "
                    "and not within -1 to 1: give the distance from black to white, such as 255"
                )
        return scale.top


def holds_negatives(planes: Array) -> Array:
    """For each image, whether any sample is below 0."""
    return planes.reshape(len(planes), -1).min(axis=1) < 0


def _as_batch_of_one(reference: Array, layout: Layout) -> Array:
    own_axes = (*layout.image_axes, layout.channel_axis)
    single = tuple(side if axis in own_axes else 1 for axis, side in enumerate(layout.shape))
    bare = tuple(side for axis, side in enumerate(layout.shape) if axis in own_axes)
    if reference.shape not in (single, bare):
        or_one = "" if bare == layout.shape else f", or that of one of them, {bare}"
        raise ValueError(
            f"reference must have the images' shape, {layout.shape}{or_one}, not {reference.shape}"
        )
    return reference.reshape(single)
