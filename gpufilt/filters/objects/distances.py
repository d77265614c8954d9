"""The exact Euclidean distance transform: an envelope of parabolas along each axis in turn."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.objects import lower_envelope
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.dtypes import FLOAT32, FLOAT64, float_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.core.space import Spacing, parse_spacing
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert_into
from gpufilt.engine.operation import operation
from gpufilt.filters.objects.marks import TOPIC, marks_of, run_on_planes

_FLOAT32_SPACINGS = 1e-6, 1e6  # their squared ratios, times a squared side, stay finite


@operation(TOPIC, "float", whole_image)
def distance_transform(
    images: Array,
    spacing: Spacing = None,
    *,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The exact Euclidean distance from each pixel to the nearest zero.

    It is infinite in an image that has no zero. After Felzenszwalb and Huttenlocher (2012).

    Parameters
    ----------

    Examples
    --------
    >>> gf.distance_transform(np.array([[0, 1, 1, 1, 1, 0]], bool), spacing=0.5)
    array([[0. , 0.5, 1. , 1. , 0.5, 0. ]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    steps, result_type = parse_spacing(spacing, call.axes), float_result(call.dtype, dtype)
    low, high = _FLOAT32_SPACINGS
    is_narrow = result_type.kind == "f" and result_type.itemsize <= 4
    kind = FLOAT32 if is_narrow and low <= min(steps) <= max(steps) <= high else FLOAT64

    def compute(planes: Array, result: Array) -> None:
        found = result if result.dtype == kind else empty(planes, planes.shape, kind)
        find_distances(marks_of(planes), found, steps)
        if found is not result:
            convert_into(*(array.reshape(1, -1, array.shape[-1], 1) for array in (found, result)))

    return run_on_planes(call, compute, result_type)


def along(array: Array, axis: int) -> Array:
    """A clean array as ``lower_envelope`` takes it."""
    return array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)


def find_distances(
    marks: Array, out: Array, steps: Sequence[float], apexes: Sequence[Array] = ()
) -> None:
    """Over the last axes, of which each has its step. ``apexes`` get those of each axis."""
    first, unit = marks.ndim - len(steps), min(steps)
    for number, step in enumerate(steps):
        lower_envelope(
            along(out if number else marks, first + number),
            along(out, first + number),
            (step / unit) ** 2,
            unit if number == len(steps) - 1 else None,
            along(apexes[number], first + number) if apexes else None,
        )


def nearest_zeros(marks: Array, out: Array, steps: Sequence[float]) -> list[Array]:
    """``find_distances``, and for each of its axes the index of the nearest zero."""
    indices = [empty(marks, marks.shape, np.int32) for _ in steps]
    find_distances(marks, out, steps, indices)
    xp, first = library(marks), marks.ndim - len(steps)
    for later in range(1, len(steps)):
        indices[:later] = [
            xp.take_along_axis(index, indices[later], first + later) for index in indices[:later]
        ]
    return indices
