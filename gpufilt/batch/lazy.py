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
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.borders import Mode
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import Layout, find_layout, warn_of_bands
from gpufilt.core.regions import Placement, placed
from gpufilt.core.registry import Arguments, Operation, one_pixel
from gpufilt.core.space import per_axis
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Outline
from gpufilt.engine.statistics import align_mask
from gpufilt.filters.projection import projected_axis

# These go pixel by pixel with images of their shape; a psf or transfer function of it does not.
_COMPANIONS = ("reference", "other", "mask")


def run_lazily(operation: Operation, images: Any, arguments: Arguments) -> Any:
    """The operation's result as Dask arrays, or as a ``Delayed`` if it is no array."""
    arguments = dict(arguments)
    if arguments.pop("out", None) is not None:
        raise TypeError("out cannot be used with a Dask array; use dask.array.store on the result")
    if any(np.isnan(side) for side in images.shape):
        raise ValueError("images has chunks of unknown size; call compute_chunk_sizes() on it")
    if operation.subject != "images" and not operation.own:
        return dask.delayed(operation.function)(**{operation.subject: images}, **arguments)
    if operation.projects:
        return _projected(operation, images, _computed(arguments))
    axes = operation.spatial_dims(arguments)
    layout = find_layout(images.shape, arguments.get("channel_axis", "auto"), axes=axes)
    if operation.merges:
        return _merged(operation, images, layout, _computed(arguments))
    if arguments.get("channel_axis", "auto") == "auto" and operation.reach_of is not one_pixel:
        warn_of_bands(images.shape, axes)
    # A chunk's shape would mislead "auto". Counted from the end, the axis also suits a probe.
    axis = layout.channel_axis
    arguments["channel_axis"] = None if axis is None else axis - images.ndim
    if operation.own:
        return _stencil(operation, images, layout, arguments)
    if "seed" in operation.parameters and arguments.get("seed") is None:
        arguments["seed"] = secrets.randbits(63)  # a chunk that is computed twice must not change
    # These may be as large as the images, so they stay lazy.
    kept = [
        name
        for name in _COMPANIONS
        if name in arguments and (name == "mask" or not operation.is_staged)
    ]
    arguments |= _computed({name: x for name, x in arguments.items() if name not in kept})
    if (reduced := two_passes(operation, images, arguments)) is not None:
        return reduced
    if arguments.get("mask") is not None and operation.is_staged and operation.reach(arguments):
        mask = arguments.pop("mask")
        mask = align_mask(mask if isinstance(mask, da.Array) else adopt(mask, "mask"), layout)
        arguments["mask"] = da.broadcast_to(da.asarray(mask), images.shape)
    companions = {
        name: arguments.pop(name)
        for name in _COMPANIONS
        if getattr(arguments.get(name), "shape", None) == images.shape
    }
    arguments = _computed(arguments)
    function = partial(_call, operation.function, "images", **arguments)
    # With a noise level for each image, a part of the batch would not know which are its own.
    splits = np.ndim(arguments.get("noise_sigma", 0)) <= (axis is not None)
    reach = operation.reach(arguments)
    if reach is None or not splits:
        whole = _with_whole_images(images, layout, splits)
        return _by_whole_images(function, whole, layout, companions, operation.is_step)
    mode = operation.with_defaults(arguments).get("mode")
    return by_windows(function, images, layout, reach, mode, companions)


def _projected(operation: Operation, images: Any, arguments: Arguments) -> Any:
    axis = projected_axis(images.shape, operation.with_defaults(arguments)["axis"])
    function = partial(_call, operation.function, "images", **{**arguments, "axis": axis})
    probe = function(empty(images._meta, (0,) * images.ndim, images.dtype))
    whole = images.rechunk({at: -1 if at == axis else "auto" for at in range(images.ndim)})
    name = f"gpufilt-{dask.base.tokenize(function, whole)}"
    return whole.map_blocks(function, drop_axis=axis, meta=probe, name=name)


def _merged(operation: Operation, images: Any, layout: Layout, arguments: Arguments) -> Any:
    function, axis = operation.function, layout.channel_axis
    plan = function(Outline(images._meta, images.shape, images.dtype), **arguments)
    settings = {**arguments, "channel_axis": axis, "keepdims": True}
    whole = images if axis is None else images.rechunk({axis: -1})
    chunks = [(1,) if at == axis else sizes for at, sizes in enumerate(whole.chunks)]
    meta = empty(images._meta, (0,) * images.ndim, plan.work.dtype)
    name = f"gpufilt-{dask.base.tokenize(function, settings, whole)}"
    grey = whole.map_blocks(partial(function, **settings), chunks=chunks, meta=meta, name=name)
    return grey if axis is None or arguments.get("keepdims") else grey.squeeze(axis)


def _computed(arguments: Arguments) -> dict[str, Any]:
    """Footprints, tables and levels are small, and checks and the reach need them now."""
    (values,) = dask.compute(arguments)
    lazy = [name for name, value in arguments.items() if isinstance(value, da.Array)]
    return values | {name: values[name].item() for name in lazy if not values[name].ndim}


def _call(function: Callable[..., Any], subject: str, images: Array, /, **arguments: Any) -> Any:
    return function(**{subject: images}, **arguments)


def _stencil(operation: Operation, images: Any, layout: Layout, arguments: dict[str, Any]) -> Any:
    others = {name: arguments.pop(name) for name in operation.companions}
    others = {name: x if isinstance(x, da.Array) else adopt(x, name) for name, x in others.items()}
    function = partial(_call, operation.function, operation.subject, **_computed(arguments))
    reach: Any = operation.reach(arguments)
    return by_windows(function, images, layout, reach, arguments.get("mode"), others)


def _probe(function: Callable[[Array], Any], images: Any) -> Any:
    """The result for a batch of no such images: it checks the arguments, and shows the type."""
    return function(empty(images._meta, (0, *images.shape), images.dtype))


def by_windows(
    function: Callable[[Array], Any],
    images: Any,
    layout: Layout,
    reach: Reach,
    mode: Mode | None,
    companions: dict[str, Any],
) -> Any:
    """``function`` on each chunk with its halo, and on those of ``companions``, by their names."""
    standins = {
        name: library(images._meta).broadcast_to(empty(images._meta, (), x.dtype), x.shape)
        for name, x in companions.items()
    }
    probe = _probe(partial(function, **standins), images)
    modes = dict(zip(layout.image_axes, per_axis("mode", mode, layout.axes), strict=True))
    depths = [0] * images.ndim
    chunks = list(images.chunks)
    margins = list(zip(*reach.over(3), strict=True))[-layout.axes :]
    for axis, sides in zip(layout.image_axes, margins, strict=True):
        # A reflection turns one margin into the other.
        depth = sum(sides) if modes[axis] in ("reflect", "mirror") else max(sides)
        depth = min(depth, images.shape[axis])
        chunks[axis] = ensure_minimum_chunksize(depth, chunks[axis]) if depth else chunks[axis]
        depths[axis] = depth if len(chunks[axis]) > 1 else 0
    if layout.channel_axis is not None:
        chunks[layout.channel_axis] = (images.shape[layout.channel_axis],)
    images = images.rechunk(tuple(chunks))
    others = [
        da.broadcast_to(da.asarray(x), images.shape).rechunk(images.chunks)
        for x in companions.values()
    ]
    wraps = [modes.get(axis) == "wrap" for axis in range(images.ndim)]
    boundary = {axis: "periodic" if flag else "none" for axis, flag in enumerate(wraps)}
    extended = [overlap(array, tuple(depths), boundary) for array in (images, *others)]
    run = partial(_filter_chunk, function, tuple(companions), images.chunks, depths, wraps)
    metas = [_meta(part, images.ndim) for part in (probe if isinstance(probe, tuple) else [probe])]
    name = f"gpufilt-{dask.base.tokenize(run, extended)}"
    result = da.map_blocks(run, *extended, chunks=images.chunks, meta=metas[0], name=name)
    if not isinstance(probe, tuple):
        return result
    parts = [result.map_blocks(operator.getitem, at, meta=meta) for at, meta in enumerate(metas)]
    return type(probe)(*parts) if hasattr(probe, "_fields") else tuple(parts)


def _filter_chunk(
    function: Callable[..., Any],
    names: tuple[str, ...],
    chunks: tuple[tuple[int, ...], ...],
    depths: list[int],
    wraps: list[bool],
    block: Array,
    *companions: Array,
    block_id: tuple[int, ...] = (),
) -> Any:
    origin, inner = [], []
    for sizes, depth, is_periodic, index in zip(chunks, depths, wraps, block_id, strict=True):
        halo = depth if is_periodic or index else 0
        origin.append(sum(sizes[:index]) - halo)
        inner.append(slice(halo, halo + sizes[index]))
    with placed(Placement(tuple(origin), tuple(map(sum, chunks)))):
        result = function(block, **dict(zip(names, companions, strict=True)))
    if isinstance(result, tuple):
        return tuple(part[tuple(inner)] for part in result)
    return result[tuple(inner)]


def _with_whole_images(images: Any, layout: Layout, splits: bool) -> Any:
    split = layout.batch_axes if splits else []
    return images.rechunk({axis: "auto" if axis in split else -1 for axis in range(images.ndim)})


def _by_whole_images(
    function: Callable[..., Any],
    images: Any,
    layout: Layout,
    companions: dict[str, Any],
    gives_images: bool,
) -> Any:
    probe = _probe(lambda none: function(none, **dict.fromkeys(companions, none)), images)
    # Results other than images start with the batch axes.
    kept = list(range(images.ndim)) if gives_images else layout.batch_axes
    added = probe.shape[1 + len(kept) :]
    inputs = [images, *(da.asarray(value).rechunk(images.chunks) for value in companions.values())]
    run = partial(_filter_images, function, tuple(companions))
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
