"""Labels, holes and distances."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.backends.primitives.objects import Adjacency, label_components
from gpufilt.core.arrays import Array, clean, empty, library, plain_bools
from gpufilt.core.dtypes import supported, working
from gpufilt.core.space import parse_spacing
from gpufilt.filters.objects.distances import find_distances, nearest_zeros
from gpufilt.filters.objects.labelling import fill_holes
from gpufilt.filters.objects.marks import marks_of
from gpufilt.ndimage.arguments import each
from gpufilt.ndimage.arrays import Output, is_array, on_any_array, on_host, require_real, taken
from gpufilt.ndimage.binary import binary_dilation, generate_binary_structure


def _marks(array: Array) -> Array:
    """Non-zero uint8 in the foreground, with at least two axes."""
    require_real(array)
    kind = working(supported(array.dtype, "input"))
    held = plain_bools(array)
    held = clean(held if array.dtype.kind == "b" else held.astype(kind, copy=False))
    held = held.reshape((1,) * (2 - array.ndim) + array.shape).view(kind)
    return marks_of(held) if held.size else empty(held, held.shape, np.uint8)


def _in_one_chunk(function: Callable[[Array], Array], array: Any, dtype: Any) -> Any:
    """An object may reach through any number of a Dask array's chunks."""
    return array.rechunk(-1).map_blocks(function, meta=array._meta.astype(dtype))


@on_any_array
def label(input: Array, structure: Array = None, output: Array = None) -> Any:
    """The numbered objects of non-zero pixels, and their count; that alone with an ``output``."""
    require_real(input)
    touching = on_host(
        generate_binary_structure(input.ndim, 1) if structure is None else structure, bool
    )
    if touching.ndim != input.ndim:
        raise RuntimeError("structure and input must have equal rank")
    if any(side != 3 for side in touching.shape):
        raise ValueError("structure dimensions must be equal to 3")
    if (touching != np.flip(touching)).any():
        raise ValueError("Structuring element is not symmetric")
    if is_array(output) and output.shape != input.shape:
        raise ValueError("output shape not correct")
    target = Output.of(np.int32 if output is None else output, input)
    if is_dask_array(input):
        labels = _in_one_chunk(lambda x: label(x, touching, target.dtype)[0], input, target.dtype)
        return labels, labels.max() if labels.size else 0
    labels = _labelled(_marks(input), touching).reshape(input.shape)
    count = int(labels.max()) if labels.size else 0
    if np.array(count).astype(target.dtype) != count:
        raise RuntimeError("insufficient bit-depth in requested output type")
    labels = target.deliver(labels)
    return count if target.array is not None else (labels, count)


def _labelled(marks: Array, touching: np.ndarray[Any, Any]) -> Array:
    if not marks.size:
        return empty(marks, marks.shape, np.int32)
    lacking = marks.ndim - touching.ndim
    touching = np.pad(touching[(None,) * lacking], [(1, 1)] * lacking + [(0, 0)] * touching.ndim)
    inside = tuple(map(slice, marks.shape))
    if marks.ndim > 3:  # the margin that Adjacency asks for
        shape = len(marks), *(side + 1 for side in marks.shape[1:-2]), *marks.shape[-2:]
        marks, inner = library(marks).zeros(shape, np.uint8), marks
        marks[inside] = inner
    labels, lines = empty(marks, marks.shape, np.int32), (1, -1, marks.shape[-1])
    label_components(
        marks.reshape(lines), labels.reshape(lines), Adjacency.of(touching, marks.shape)
    )
    return clean(labels[inside])


@on_any_array
def binary_fill_holes(
    input: Array,
    structure: Array = None,
    output: Array = None,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """True but where zeros can be reached from outside. Returns None if ``output`` is an array."""
    touching = None if structure is None else on_host(structure, bool)
    connectivities = [
        number
        for number in range(1, input.ndim + 1)
        if touching is None
        or np.array_equal(touching, generate_binary_structure(input.ndim, number))
    ]
    mask = input if input.dtype == bool else input != 0
    if connectivities and input.ndim <= 3 and axes is None and not np.any(origin):
        filled = fill_holes(mask, connectivities[0], spatial_dims=input.ndim, channel_axis=None)
    else:
        filled = ~binary_dilation(mask & False, touching, -1, ~mask, None, 1, origin, axes=axes)
    if not is_array(output):
        return filled
    Output.of(output, input).deliver(filled)
    return None


@on_any_array
def distance_transform_edt(
    input: Array,
    sampling: Any = None,
    return_distances: bool = True,
    return_indices: bool = False,
    distances: Array = None,
    indices: Array = None,
) -> Any:
    """The distance to the nearest zero, the indices of that zero, or both.

    Those that are given an array to fill are not returned.
    """
    input = input.reshape(1) if input.ndim == 0 else input
    if not (return_distances or return_indices):
        raise RuntimeError("at least one of return_distances/return_indices must be True")
    sampling = [1] * input.ndim if sampling is None else each(sampling, input.ndim, "sampling")
    steps = [parse_spacing(step, 1)[-1] for step in sampling]
    wanted = [
        _checked("distances", distances, return_distances, input.shape, np.float64),
        _checked("indices", indices, return_indices, (input.ndim, *input.shape), np.int32),
    ]
    if is_dask_array(input):
        if distances is not None or indices is not None:
            raise TypeError("with a Dask array, distances and indices cannot be filled in place")
        lazy = importlib.import_module("dask.array")
        both = importlib.import_module("dask").delayed(_transformed)(input, steps, return_indices)
        found = [
            lazy.from_delayed(both[at], shape, meta=input._meta.astype(dtype))
            for at, (_, shape, dtype) in enumerate(wanted)
        ]
    else:
        found = _transformed(input, steps, return_indices)
    results = []
    for is_asked, (given, *_), own in zip(
        (return_distances, return_indices), wanted, found, strict=True
    ):
        if given is not None:
            given[...] = own
        elif is_asked:
            results.append(own)
    return tuple(results) if len(results) == 2 else results[0] if results else None


def _checked(
    name: str, given: Array, is_asked: bool, shape: tuple[int, ...], dtype: Any
) -> tuple[Array, tuple[int, ...], Any]:
    if given is None:
        return None, shape, dtype
    if not is_asked:
        raise RuntimeError(f"return_{name} must be True if {name} is supplied")
    given = taken(given, name)
    if given.shape != shape:
        raise RuntimeError(f"{name} array has wrong shape: {given.shape}, not {shape}")
    if given.dtype != dtype:
        raise RuntimeError(f"{name} array must be {np.dtype(dtype)}")
    return given, shape, dtype


def _transformed(input: Array, steps: list[float], wants_indices: bool) -> list[Array]:
    marks, found = _marks(input).reshape(input.shape), empty(input, input.shape, np.float64)
    if not input.size:
        return [found, empty(input, (input.ndim, *input.shape), np.int32)]
    if wants_indices:
        return [found, library(input).stack(nearest_zeros(marks, found, steps))]
    find_distances(marks, found, steps)
    return [found, None]
