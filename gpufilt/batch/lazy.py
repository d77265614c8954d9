"""Running an operation on a Dask array, by the reach that it registered.

Window operations exchange halos. Those that need whole images get them by rechunking, unless
``lazy_statistics.two_passes(operation, images, arguments)`` returns their result instead of None.
"""

import operator
import secrets
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap

from gpufilt.batch.lazy_statistics import two_passes
from gpufilt.core.arrays import Array, empty
from gpufilt.core.layout import Layout, find_layout
from gpufilt.core.placement import Placement, placed
from gpufilt.core.registry import Arguments, Operation
from gpufilt.core.windows import Margins


def run_lazily(operation: Operation, images: Any, arguments: Arguments) -> Any:
    """The operation's result as Dask arrays, or as a ``Delayed`` if it is no array."""
    arguments = dict(arguments)
    if arguments.pop("out", None) is not None:
        raise TypeError("out cannot be used with a Dask array; use dask.array.store on the result")
    if any(np.isnan(side) for side in images.shape):
        raise ValueError("images has chunks of unknown size; call compute_chunk_sizes() on it")
    if operation.subject != "images":
        return dask.delayed(operation.function)(**{operation.subject: images}, **arguments)
    layout = find_layout(images.shape, arguments.get("channel_axis", "auto"))
    # A chunk's shape would mislead "auto". Counted from the end, the axis also suits a probe.
    axis = layout.channel_axis
    arguments["channel_axis"] = None if axis is None else axis - images.ndim
    if "seed" in operation.parameters and arguments.get("seed") is None:
        arguments["seed"] = secrets.randbits(63)  # a chunk that is computed twice must not change
    if (surveyed := two_passes(operation, images, arguments)) is not None:
        return surveyed
    margins = operation.margins(arguments)
    if margins is None:
        return _by_whole_images(operation, images, layout, arguments)
    (arguments,) = dask.compute(arguments)  # masks and tables: small, and they set the margins
    function = partial(_call, operation.function, **arguments)
    return _by_windows(function, images, layout, margins, operation.with_defaults(arguments))


def _call(function: Callable[..., Any], images: Array, /, **arguments: Any) -> Any:
    return function(images=images, **arguments)


def _probe(function: Callable[[Array], Any], images: Any) -> Any:
    """The result for a batch of no such images: it checks the arguments, and shows the type."""
    return function(empty(images._meta, (0, *images.shape), images.dtype))


def _by_windows(
    function: Callable[[Array], Any],
    images: Any,
    layout: Layout,
    margins: Margins,
    arguments: Arguments,
) -> Any:
    probe = _probe(function, images)
    mode = arguments.get("mode")
    # A reflection turns one margin into the other.
    depth_of = operator.add if mode in ("reflect", "mirror") else max
    depths = [0] * images.ndim
    chunks = list(images.chunks)
    for axis, sides in zip(layout.image_axes, (margins[:2], margins[2:]), strict=True):
        depth = min(depth_of(*sides), images.shape[axis])
        chunks[axis] = ensure_minimum_chunksize(depth, chunks[axis]) if depth else chunks[axis]
        depths[axis] = depth if len(chunks[axis]) > 1 else 0
    if layout.channel_axis is not None:
        chunks[layout.channel_axis] = (images.shape[layout.channel_axis],)
    images = images.rechunk(tuple(chunks))
    extended = overlap(images, tuple(depths), "periodic" if mode == "wrap" else "none")
    run = partial(_filter_chunk, function, images.chunks, depths, mode == "wrap")
    metas = [_meta(part, images.ndim) for part in (probe if isinstance(probe, tuple) else [probe])]
    name = f"gpufilt-{dask.base.tokenize(run, extended)}"
    result = da.map_blocks(run, extended, chunks=images.chunks, meta=metas[0], name=name)
    if not isinstance(probe, tuple):
        return result
    parts = [result.map_blocks(operator.getitem, at, meta=meta) for at, meta in enumerate(metas)]
    return type(probe)(*parts) if hasattr(probe, "_fields") else tuple(parts)


def _filter_chunk(
    function: Callable[[Array], Any],
    chunks: tuple[tuple[int, ...], ...],
    depths: list[int],
    wraps: bool,
    block: Array,
    block_id: tuple[int, ...] = (),
) -> Any:
    origin, inner = [], []
    for sizes, depth, index in zip(chunks, depths, block_id, strict=True):
        halo = depth if wraps or index else 0
        origin.append(sum(sizes[:index]) - halo)
        inner.append(slice(halo, halo + sizes[index]))
    with placed(Placement(tuple(origin), tuple(map(sum, chunks)))):
        result = function(block)
    if isinstance(result, tuple):
        return tuple(part[tuple(inner)] for part in result)
    return result[tuple(inner)]


def _by_whole_images(
    operation: Operation, images: Any, layout: Layout, arguments: dict[str, Any]
) -> Any:
    image_axes = {*layout.image_axes, layout.channel_axis}
    batch_axes = [axis for axis in range(images.ndim) if axis not in image_axes]
    arrays = {name: value for name, value in arguments.items() if getattr(value, "ndim", 0) >= 2}
    aligned = {name: value for name, value in arrays.items() if value.shape == images.shape}
    # Another array may hold something for each image, in a way that only its operation knows.
    splits = all(name in aligned or value.ndim == 2 for name, value in arrays.items())
    images = images.rechunk(
        {axis: "auto" if splits and axis in batch_axes else -1 for axis in range(images.ndim)}
    )
    (others,) = dask.compute({name: arguments[name] for name in arguments.keys() - aligned.keys()})
    function = partial(_call, operation.function, **others)
    probe = _probe(lambda none: function(none, **dict.fromkeys(aligned, none)), images)

    # Results other than images start with the batch axes.
    kept = list(range(images.ndim)) if operation.is_step else batch_axes
    added = probe.shape[1 + len(kept) :]
    inputs = [images, *(da.asarray(value).rechunk(images.chunks) for value in aligned.values())]
    run = partial(_filter_images, function, tuple(aligned))
    return da.map_blocks(
        run,
        *inputs,
        drop_axis=[axis for axis in range(images.ndim) if axis not in kept],
        new_axis=list(range(len(kept), len(kept) + len(added))),
        chunks=(*(images.chunks[axis] for axis in kept), *((side,) for side in added)),
        meta=_meta(probe, len(kept) + len(added)),
        name=f"gpufilt-{dask.base.tokenize(run, inputs)}",
    )


def _filter_images(
    function: Callable[..., Any],
    names: tuple[str, ...],
    block: Array,
    *companions: Array,
    block_info: Any = None,
) -> Any:
    origin = tuple(start for start, _ in block_info[0]["array-location"])
    with placed(Placement(origin, block_info[0]["shape"])):
        return function(block, **dict(zip(names, companions, strict=True)))


def _meta(probe: Array, axes: int) -> Array:
    return empty(probe, (0,) * axes, probe.dtype)
