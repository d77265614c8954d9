"""Whole-image statistics of Dask arrays, in passes over the chunks as they are.

A pass measures each chunk, combines the measurements of each plane's chunks, and finishes the
total. The next pass computes the chunks again, so that they need not all stay in memory.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.graph_manipulation import bind
from dask.highlevelgraph import HighLevelGraph

from gpufilt.core.arrays import Array, empty
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import Layout
from gpufilt.core.registry import Arguments, Operation
from gpufilt.engine.call import Outline
from gpufilt.engine.pieces import InPieces, combined, finished
from gpufilt.engine.statistics import (
    Known,
    Reduction,
    Statistics,
    align_mask,
    require_marks,
    spanned_axes,
)

Index = tuple[int, ...]

_MERGED_AT_ONCE = 8


def two_passes(operation: Operation, images: Any, arguments: Arguments) -> Any:
    """The operation's lazy result, or None if it is to run by its reach."""
    if not operation.is_staged or images.size == 0:
        return None
    plan = operation.function(Outline(images._meta, images.shape, images.dtype), **arguments)
    if not isinstance(getattr(plan, "work", None), Statistics):  # two results give two plans
        return None
    if plan.work.reach.farthest:
        return _on_whole_planes(operation, images, arguments, plan.layout.image_axes)
    token = dask.base.tokenize(operation.name, images, arguments)
    return _Graph(plan.layout, plan.work, plan.mask, images, token).result()


def _on_whole_planes(operation: Operation, images: Any, arguments: Arguments, axes: Index) -> Any:
    """For statistics that go with windows."""
    if all(images.numblocks[axis] == 1 for axis in axes):
        return None
    chunks = {axis: -1 if axis in axes else "auto" for axis in range(images.ndim)}
    return operation.function(images.rechunk(chunks), **arguments)


class _Graph:
    """The graph of the reductions. Chunks that share planes form a group, named by its first."""

    def __init__(
        self, layout: Layout, statistics: Statistics, mask: Any, images: Any, token: str
    ) -> None:
        self.statistics, self.layout, self.token = statistics, layout, token
        self.spanned = spanned_axes(layout, statistics.joint)
        chunks = [tuple(size for size in sizes if size) for sizes in images.chunks]
        if statistics.joint:
            chunks[self.spanned[-1]] = (images.shape[self.spanned[-1]],)
        self.images = images.rechunk(tuple(chunks))
        self.mask = None if mask is None else self._chunked_like_images(mask)
        self.groups: dict[Index, list[Index]] = {}
        for index in np.ndindex(self.images.numblocks):
            self.groups.setdefault(self._group_of(index), []).append(index)
        self.chunks = InPieces(statistics._replace(seeds=None), layout.channel_axis, layout)

    def result(self) -> Any:
        if len(self.groups) == self.images.npartitions:
            return self._assembled(dict(self._in_one_pass()), [self.images, self.mask])
        known, images, mask = self._first_known(), self.images, self.mask
        for number, step in enumerate(self.statistics.reductions):
            known = self._after(step, f"pass{number}", images, mask, known)
            images = bind(self.images, known, seed=f"{self.token}-{number}")
        if self.statistics.apply is None:
            tasks: dict[Index, Any] = {
                group: (partial(self.chunks.report, self._shape_of(group)), (known.name, *group))
                for group in self.groups
            }
            return self._assembled(tasks, [known])
        tasks = {
            index: (self.chunks.apply, (images.name, *index), (known.name, *self._group_of(index)))
            for index in np.ndindex(images.numblocks)
        }
        return self._assembled(tasks, [images, known])

    def _in_one_pass(self) -> Iterator[tuple[Index, Any]]:
        for group in self.groups:
            run = partial(self.chunks.whole, self._seeds_of(group))
            yield group, (run, _key(self.images, group), _key(self.mask, group))

    def _first_known(self) -> Any:
        marked = None if self.mask is None else self.mask.any(axis=self.spanned, keepdims=True)
        tasks = {
            group: (partial(_start, self._seeds_of(group)), _key(marked, group))
            for group in self.groups
        }
        return self._by_group("start", tasks, {}, [marked])

    def _after(self, step: Reduction, label: str, images: Any, mask: Any, known: Any) -> Any:
        name, measure = f"gpufilt-measure-{label}-{self.token}", partial(self.chunks.measure, step)
        parts: dict[Any, Any] = {}
        tasks = {}
        for group, members in self.groups.items():
            waiting = []
            for index in members:
                waiting.append((name, len(parts)))
                inputs = _key(images, index), _key(mask, index), _key(known, group)
                parts[waiting[-1]] = (measure, *inputs)
            while len(waiting) > 1:
                merged = []
                for at in range(0, len(waiting), _MERGED_AT_ONCE):
                    merged.append((name, len(parts)))
                    some = waiting[at : at + _MERGED_AT_ONCE]
                    parts[merged[-1]] = (partial(combined, step.combine), *some)
                waiting = merged
            tasks[group] = (partial(finished, step.finish), waiting[0], _key(known, group))
        return self._by_group(label, tasks, parts, [images, mask, known])

    def _by_group(
        self, label: str, tasks: dict[Index, Any], parts: dict[Any, Any], inputs: list[Any]
    ) -> Any:
        """A Dask array whose chunks are what is known of each group."""
        name, counts = f"gpufilt-{label}-{self.token}", np.add(max(self.groups), 1)
        layer = parts | {(name, *group): task for group, task in tasks.items()}
        chunks = [(1,) * count for count in counts]
        return _array(name, layer, inputs, chunks, np.empty((0,) * len(chunks), object))

    def _assembled(self, tasks: dict[Index, Any], inputs: list[Any]) -> Any:
        axes, added = list(range(self.images.ndim)), self.statistics.axes
        if self.statistics.apply is None:
            axes = self._plane_axes()
        name, zeros = f"gpufilt-{self.token}", (0,) * len(added)
        layer = {(name, *(at[axis] for axis in axes), *zeros): task for at, task in tasks.items()}
        chunks = [*(self.images.chunks[axis] for axis in axes), *((side,) for side in added)]
        meta = empty(self.images._meta, (0,) * len(chunks), self.statistics.dtype)
        return _array(name, layer, inputs, chunks, meta)

    def _chunked_like_images(self, mask: Any) -> Any:
        mask = mask if dask.is_dask_collection(mask) else adopt(mask, "mask")
        aligned = align_mask(mask, self.layout)
        if not dask.is_dask_collection(aligned):
            require_marks(aligned.any(axis=self.spanned))
        pairs = zip(aligned.shape, self.images.chunks, strict=True)
        aligned = da.asarray(aligned).rechunk(tuple((1,) if n == 1 else own for n, own in pairs))
        return da.broadcast_to(aligned, self.images.shape, self.images.chunks)

    def _group_of(self, index: Index) -> Index:
        return tuple(0 if axis in self.spanned else at for axis, at in enumerate(index))

    def _plane_axes(self) -> list[int]:
        """Those of a result for each plane: the batch's, then the channels'."""
        axes = [axis for axis in range(self.images.ndim) if axis not in self.spanned]
        return sorted(axes, key=lambda axis: axis == self.layout.channel_axis)

    def _shape_of(self, group: Index) -> tuple[int, ...]:
        return tuple(self.images.chunks[axis][group[axis]] for axis in self._plane_axes())

    def _seeds_of(self, group: Index) -> Array:
        if self.statistics.seeds is None:
            return None
        starts = [sum(self.images.chunks[axis][: group[axis]]) for axis in self._plane_axes()]
        pairs = zip(starts, self._shape_of(group), strict=True)
        return np.array(self.statistics.seeds[tuple(slice(at, at + size) for at, size in pairs)])


def _key(array: Any, index: Index) -> Any:
    return None if array is None else (array.name, *index)


def _array(name: str, layer: dict[Any, Any], inputs: list[Any], chunks: Any, meta: Array) -> Any:
    graph = HighLevelGraph.from_collections(name, layer, [x for x in inputs if x is not None])
    return da.Array(graph, name, tuple(chunks), meta=meta)


def _start(seeds: Array, marked: Array) -> Known:
    if marked is not None:
        require_marks(marked)
    return {} if seeds is None else {"seeds": seeds}
