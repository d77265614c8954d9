"""A table of an image's objects."""

import math
from typing import Any, TypeAlias

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.backends.primitives.objects import COMPLEMENTS, GREATEST, SUMS, TOTALS, total_objects
from gpufilt.core.arrays import Array, clean, library, plain_bools, upload
from gpufilt.core.dtypes import DType, key_dtype, limits, supported, working
from gpufilt.core.registry import whole_image
from gpufilt.core.space import AXIS_NAMES, Spacing, parse_spacing
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.objects.marks import TOPIC

Column: TypeAlias = np.ndarray[Any, Any]

_AXES = ("slice", "row", "column")
_STARTS, _STOPS = ("front", "top", "left"), ("back", "bottom", "right")
_LARGEST_SPARSE_LABEL = 1 << 16


@operation(TOPIC, "other", whole_image, {"spatial_dims": 3})
def measure(
    labels: Array,
    image: Array = None,
    *,
    spacing: Spacing = None,
    spatial_dims: int | None = None,
) -> dict[str, Column]:
    """A table of the objects of one label image, as NumPy columns that `pandas.DataFrame` takes.

    There is a row for each non-zero label that occurs. The columns are ``label``, ``area``,
    ``centroid_row`` and ``centroid_column``, and the box ``labels[bbox_top:bbox_bottom,
    bbox_left:bbox_right]``. A volume also has ``centroid_slice``, ``bbox_front`` and ``bbox_back``.

    Parameters
    ----------
    labels : integer array, shape ([slices, ]rows, columns)
        As `label` gives them.
    image : array, optional
        Of that shape; adds its ``mean``, ``minimum``, ``maximum`` and ``sum`` in each object. With
        a last axis of channels, they are ``mean_0``, ``mean_1`` and so on.
    spacing : float, or one for each spatial axis, optional
        The distance between pixels, in the unit that areas and centroids then have.

    Examples
    --------
    >>> image = np.array([[4, 8, 0, 5], [0, 0, 0, 5]], np.uint8)
    >>> table = gf.measure(gf.label(image), image)
    >>> table["area"], table["centroid_column"], table["mean"]
    (array([2, 2]), array([0.5, 3. ]), array([6., 5.]))
    """
    call = Call(labels, None, axes=spatial_dims)
    steps = parse_spacing(spacing, call.axes)[-call.axes :]
    _check_labels(call)
    channels = {} if image is None else _channels(call.companion(image, "image"), labels.shape)
    numbers, names = _renumbered(clean(labels))
    table = _totals(numbers, numbers, len(names)) if not channels else None
    intensities: dict[str, Column] = {}
    for suffix, pixels in channels.items():
        table = _totals(numbers, pixels, len(names))
        found = _intensities(table[table[:, 0] > 0], supported(pixels.dtype, "image"))
        intensities |= {name + suffix: column for name, column in found.items()}
    assert table is not None
    table, names = table[table[:, 0] > 0], names[table[:, 0] > 0]
    area, axes = table[:, 0].copy(), range(3 - call.axes, 3)
    columns = {"label": names, "area": area if spacing is None else area * math.prod(steps)}
    for axis, step in zip(axes, steps, strict=True):
        columns[f"centroid_{_AXES[axis]}"] = table[:, SUMS + axis] / area * step
    columns |= {f"bbox_{_STARTS[axis]}": ~table[:, COMPLEMENTS + axis] for axis in axes}
    columns |= {f"bbox_{_STOPS[axis]}": table[:, GREATEST + axis] + 1 for axis in axes}
    return columns | intensities


def _check_labels(call: Call) -> None:
    if call.dtype.kind not in "iu":
        raise TypeError(
            f"labels must be integers, not {call.dtype}; gf.label numbers the objects of a mask"
        )
    if call.images.ndim != call.axes:
        raise ValueError(
            f"labels must be one image, {AXIS_NAMES[call.axes]}, not shape {call.images.shape}; "
            "measure each image of a batch alone, and a volume with spatial_dims=3"
        )


def _channels(image: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    if image.shape == shape:
        return {"": image}
    if image.shape[:-1] != shape:
        raise ValueError(
            f"image must have the labels' shape, {shape}, with or without a last axis of "
            f"channels; not {image.shape}"
        )
    return {f"_{channel}": image[..., channel] for channel in range(image.shape[-1])}


def _renumbered(labels: Array) -> tuple[Array, Column]:
    """Labels that can index a table, and what each of them was."""
    xp, (low, high) = library(labels), (0, 0)
    if labels.size:
        low, high = int(labels.min()), int(labels.max())
    if low >= 0 and high <= max(labels.size // 2 + 1, _LARGEST_SPARSE_LABEL):
        return labels.astype(np.int32, copy=False), np.arange(1, high + 1).astype(labels.dtype)
    names = xp.unique(labels[labels != 0])
    numbers = xp.where(labels != 0, xp.searchsorted(names, labels) + 1, 0)
    return numbers.astype(np.int32), to_device(names, "cpu")


def _totals(numbers: Array, pixels: Array, count: int) -> Column:
    table = np.zeros((count, TOTALS), np.int64)
    table[:, GREATEST:] = limits(table.dtype)[0]
    if not count:
        return table
    shape = (1, 1, *numbers.shape)[-3:]
    pixels = clean(
        plain_bools(pixels).astype(working(supported(pixels.dtype, "image")), copy=False)
    )
    table = upload(numbers, table)
    total_objects(numbers.reshape(shape), pixels.reshape(shape), table)
    return to_device(table, "cpu")


def _intensities(table: Column, dtype: DType) -> dict[str, Column]:
    kind, total = working(dtype), table[:, SUMS + 3].copy()
    keys = np.stack([~table[:, COMPLEMENTS + 3], table[:, GREATEST + 3]])
    if kind.kind == "f":
        keys = keys.astype(key_dtype(kind))
        ends = np.where(keys < 0, keys ^ limits(keys.dtype)[1], keys).view(kind)
        ends[:, np.isnan(ends[1])] = np.nan
    else:
        ends = keys ^ limits(keys.dtype)[0] if kind == np.uint64 else keys
    total = total.view(np.float64) if kind.kind == "f" or kind.itemsize == 8 else total
    low, high = ends.astype(dtype)
    return {"mean": total / table[:, 0], "minimum": low, "maximum": high, "sum": total}
