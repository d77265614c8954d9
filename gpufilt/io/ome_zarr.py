"""Reading OME-Zarr 0.4 and 0.5, and plain Zarr arrays. Each image of a store is a series."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from gpufilt.core import dtypes
from gpufilt.core.tiling import Index
from gpufilt.io.errors import RefusalError, check_size, too_large, unwarned
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, known_spacing
from gpufilt.io.ome_zarr_writer import LENGTHS, Store, Writer, description
from gpufilt.io.samples import Pixels
from gpufilt.io.stacks import Stack, placeholder, read_whole

_SECONDS = {"millisecond": 1e-3, "microsecond": 1e-6, "minute": 60, "hour": 3600, "day": 86400}
_DEEPEST = 4  # a plate's row, well and field


def read(path: Path, source: Source) -> Image:
    first, *others = map(read_whole, stacks(path, source))
    return replace(first, others=tuple(others))


def stacks(path: Path, source: Source) -> list[Stack]:
    with unwarned():
        root = zarr.open(path, mode="r")
        if isinstance(root, zarr.Array):
            found = [_stack(root, Store(path.absolute(), "", None), {}, source)]
        else:
            root = zarr.open_group(path, mode="r", use_consolidated=False)
            found = [_of_group(group, path, source) for group in _images(root, _DEEPEST)]
    if not found:
        raise RefusalError("this Zarr group has no OME multiscales; name one of its arrays instead")
    if (total := sum(stack.outline.pixels.size for stack in found)) > source.max_pixels:
        raise too_large(f"{total} pixels over {len(found)} images", source.max_pixels)
    return found


def _images(group: Any, depth: int) -> Iterator[Any]:
    if description(group.attrs.asdict()).get("multiscales"):
        yield group
    elif depth:
        for _, child in sorted(group.groups(), key=lambda item: item[0]):
            yield from _images(child, depth - 1)


def _of_group(group: Any, path: Path, source: Source) -> Stack:
    ome = description(attributes := group.attrs.asdict())
    array = group[ome["multiscales"][0]["datasets"][0]["path"]]
    return _stack(array, Store(path.absolute(), group.path, attributes), ome, source)


def _stack(array: Any, store: Store, ome: dict[str, Any], source: Source) -> Stack:
    if array.ndim < 2:
        raise RefusalError(f"an image has rows and columns, and this array has shape {array.shape}")
    check_size(array.shape[-1], array.shape[-2], math.prod(array.shape[:-2]), source.max_pixels)
    try:
        dtype = dtypes.supported(np.dtype(array.dtype), "the array")
    except TypeError as error:
        raise RefusalError(str(error)) from None
    axes, metadata = "YX".rjust(array.ndim, "I"), Metadata()
    if ome:
        axes, metadata = _axes(ome, array.ndim)
    elif array.ndim > 2 and array.shape[-1] <= 4:
        axes = "YXS".rjust(array.ndim, "I")
    plane = axes.index("X") + 1
    outline = Image(placeholder(array.shape, dtype), axes)
    if plane < array.ndim:  # as in an NPY file
        outline = replace(outline, extras=("data",) * (array.shape[-1] - 1))
    outline = replace(
        outline, metadata=replace(metadata, native=replace(store, axes=axes, array=array.path))
    )

    def read_block(index: Index) -> Pixels:
        """A row of chunks at a time, so that few are in hand at once."""
        sides = [part.stop - part.start for part in index[:plane]]
        block = np.empty((*sides, *(array.shape[plane:] or (1,))), dtype)
        into = block if plane < array.ndim else block[..., 0]
        for place in itertools.product(*map(_by_chunks, index[: plane - 1], array.chunks)):
            inner = (
                slice(x.start - of.start, x.stop - of.start)
                for x, of in zip(place, index, strict=False)
            )
            into[tuple(inner)] = array[(*place, index[plane - 1])]
        return block

    def read_page(page: int, rows: slice, columns: slice) -> Pixels:
        place = np.unravel_index(page, outline.batch_shape) if outline.batch_shape else ()
        block = read_block((*(slice(at, at + 1) for at in place), rows, columns))
        return block.reshape(block.shape[-3:])

    *chunk, rows, columns = (array.shards or array.chunks)[:plane]
    grain = array.chunks[plane - 2], array.chunks[plane - 1]
    return Stack(
        outline, read_page, grain, (rows, columns), chunk=tuple(chunk), read_block=read_block
    )


def _by_chunks(part: slice, side: int) -> list[slice]:
    starts = range(part.start // side * side, part.stop, side)
    return [slice(max(start, part.start), min(start + side, part.stop)) for start in starts]


def _axes(ome: dict[str, Any], count: int) -> tuple[str, Metadata]:
    scales = ome["multiscales"][0]
    axes = [x if isinstance(x, dict) else {"name": x} for x in scales.get("axes", "tczyx"[-count:])]
    kinds = {"time": "T", "channel": "C", "space": "Z"}
    names = {"t": "T", "c": "C", "z": "Z", "y": "Z", "x": "Z"}
    letters = "".join(
        kinds.get(x.get("type", "")) or names.get(x["name"].lower(), "I") for x in axes
    )
    if len(axes) != count or letters[-2:] != "ZZ":
        raise RefusalError("its last two axes are not those of space, as OME-Zarr has them")
    letters, steps = letters[:-2] + "YX", np.ones(count)
    for owner in (scales, scales["datasets"][0]):
        for change in owner.get("coordinateTransformations", ()):
            steps *= change.get("scale", 1)
    metres, unit = {name: symbol for symbol, name in LENGTHS.items()}, axes[-1].get("unit")
    spacing: dict[str, float] = {}
    for letter, axis, step in zip(letters, axes, steps, strict=True):
        if letter == "T":
            spacing[letter] = step * _SECONDS.get(axis.get("unit", ""), 1)
        elif letter in "ZYX":
            own = Metadata(spacing={letter: step}, unit=metres.get(axis.get("unit", "")))
            spacing |= own.spacing_in(metres[unit]) if unit in metres else own.spacing
    labels = tuple(str(x.get("label", "")) for x in ome.get("omero", {}).get("channels", ()))
    return letters, Metadata(
        spacing=known_spacing(spacing), unit=metres.get(unit or ""), channels=labels
    )


def write(path: Path, image: Image, target: Target) -> list[str]:
    writer = Writer(path, target)
    for series in image.series:
        writer.begin(series, None)
        whole = tuple(slice(0, side) for side in series.pixels.shape[: series.axes.index("X") + 1])
        writer.write_block(
            whole, series.pixels.reshape(*series.batch_shape, *series.frames.shape[1:])
        )
    return writer.finish()
