"""Applying steps to an array that is only read tile by tile: a file, or one too large for a GPU.

A step that needs statistics of whole images gets them first: each of its reductions is one more
pass over the image's tiles, through the steps before it.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.batch.channels import View
from gpufilt.batch.holes import apply_to_part, reach_with_holes
from gpufilt.batch.steps import Step, Warn
from gpufilt.core import notices
from gpufilt.core.arrays import Array, device_of, library
from gpufilt.core.dtypes import DType, supported
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import Layout, find_layout
from gpufilt.core.tiling import Index, Tile, image_tiles
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Outline
from gpufilt.engine.pieces import InPieces, combined, finished
from gpufilt.engine.statistics import Known, Statistics, align_mask, require_marks, spanned_axes
from gpufilt.io import Part
from gpufilt.io.nodata import filled

_IMAGES_OF_A_TILE = 128  # A store may keep that many in a chunk.


class _Part(NamedTuple):
    step: Step
    reach: Reach
    statistics: Statistics | None = None
    mask: Any = None
    layout: Any = None
    """Of the whole array, as the step sees it."""
    view: View | None = None
    """What its statistics are of, if not the images as they are."""


class Tiled:
    """Steps, for a host array of one shape and dtype that is filtered on ``device``."""

    def __init__(
        self,
        steps: Sequence[Step],
        shape: tuple[int, ...],
        dtype: DType,
        channel_axis: int | None,
        levels: int | None,
        device: str = "cpu",
        has_holes: bool = False,
    ) -> None:
        self._steps, self._levels, self._device = tuple(steps), levels, device
        self._axis = None if channel_axis is None else channel_axis % len(shape) - len(shape)
        self._planes = find_layout(shape, self._axis)
        self._parts: list[_Part] = []
        self.needs_whole: Step | None = None
        """The first step that cannot work on less than an image, if there is one."""
        like = to_device(np.zeros(1), device)
        with device_of(like), notices.listening(lambda _: None):  # each tile warns again
            self._plan(Outline(like, shape, supported(dtype, "images")), levels)
        self.wraps = any(step.wraps for step in steps)
        reaches = [reach_with_holes(*part[:2]) if has_holes else part.reach for part in self._parts]
        self.reach = functools.reduce(Reach.then, reaches, Reach())
        self.reach = self.reach.over(3 if any(step.takes_volumes for step in steps) else 2)
        self._layout = find_layout(shape, self._axis, axes=len(self.reach.before))

    def _plan(self, outline: Outline, levels: int | None) -> None:
        for step in self._steps:
            before, is_open = outline.dtype, self.needs_whole is None and step.times != "root"
            if step.merges:  # every array keeps the axes of its tile
                step = step.with_arguments(keepdims=True)
            # Noise goes by a pixel's place in the whole array, whose channels are the file's.
            is_open &= not step.takes("seed") or outline.shape == self._planes.shape
            plan = step.plan(outline, self._axis, levels) if is_open else None
            if plan is not None and isinstance(plan.work, Statistics) and plan.layout.axes > 1:
                for _ in range(int(step.times)):
                    assert plan is not None
                    once, view = replace(step, times=1), step.view(outline, self._axis, levels)
                    self._parts.append(_Part(once, plan.work.reach, *plan[1:], plan.layout, view))
                    dtype = plan.work.dtype
                    outline = outline._replace(dtype=view.result_type(dtype) if view else dtype)
                    plan = step.plan(outline, self._axis, levels)
            elif plan is not None and step.reach is not None:
                self._parts.append(_Part(step, step.reach, None, plan.mask, plan.layout))
                outline = outline._replace(dtype=plan.work.dtype)
            else:
                self.needs_whole = self.needs_whole or step
                self._parts.append(_Part(step, step.window_reach))
            if step.merges and self._axis is not None:
                sides = list(outline.shape)
                sides[self._axis] = 1
                outline = outline._replace(shape=tuple(sides))
            levels = levels if outline.dtype == before else None

    def tiles(self, sides: tuple[int, ...], image: tuple[int, ...] = ()) -> Iterator[Tile]:
        """All, or those whose first batch indices are ``image``, in C order.

        ``sides`` are rows and columns. Under a filter of volumes they may start with slices, of
        which a tile otherwise has one, and its halo has more.
        """
        only = dict(zip(self._planes.batch_axes, image, strict=False))
        return image_tiles(self._layout, self._sides(sides), self.reach, self.wraps, only)

    def _sides(self, sides: tuple[int, ...]) -> tuple[int, ...]:
        return (1, *sides)[-self._layout.axes :]

    def filtering(
        self,
        read: Callable[[Index], Array],
        sides: tuple[int, ...],
        warn: Warn | None,
        part_of: Callable[[Tile, Array], Part] | None = None,
    ) -> Callable[[Tile], Callable[[Array], Array]]:
        """What turns each of ``tiles``, once it is gathered, into its place's result on the host.

        Asking for a tile's function reads whatever its statistics need. ``part_of`` finds the
        array to filter, and its holes, in what is gathered.
        """
        unpack = part_of or (lambda _, gathered: Part(gathered, self._axis, self._levels))
        sides = self._sides(sides)
        slices = 2 * self.reach.sides[0] + sides[0] if len(sides) > 2 else 1

        def is_whole(layout: Layout) -> bool:
            pairs = zip(sides[::-1], layout.image_axes[::-1], strict=False)
            return all(side >= layout.shape[axis] for side, axis in pairs)

        @functools.lru_cache(maxsize=max(slices, _IMAGES_OF_A_TILE) * len(self._parts) ** 2)
        def known_of(number: int, image: tuple[int, ...]) -> Known:
            own = list(self.tiles(sides, image))

            def make(tile: Tile) -> tuple[Array, Array]:
                run, part = through(number, tile), unpack(tile, tile.gather(read))
                return run(part), part.mask

            return self._reduced(self._parts[number], image, own, make)

        def through(count: int, tile: Tile) -> Callable[[Part], Array]:
            steps = []
            for number, part in enumerate(self._parts[:count]):
                if part.statistics is None or is_whole(part.layout):
                    steps.append(_with_own_mask(part, tile))
                    continue
                found = [known_of(number, image) for image in _images_of(tile, part.layout)]
                pieces = InPieces(part.statistics, self._axis, part.layout)
                apply = functools.partial(pieces.apply, known=_joined(found))
                steps.append(replace(part.step, bound=apply))

            def run(part: Part) -> Array:
                images = to_device(part.array, self._device)
                with tile.placed(), device_of(images):
                    return apply_to_part(tuple(steps), images, part, warn) if steps else images

            return run

        def function_of(tile: Tile) -> Callable[[Array], Array]:
            run = through(len(self._parts), tile)

            def place(gathered: Array) -> Array:
                result = to_device(run(unpack(tile, gathered)), "cpu")
                return (result[..., None] if result.ndim < len(tile.shape) else result)[tile.inner]

            return place

        return function_of

    def _reduced(
        self,
        part: _Part,
        image: tuple[int, ...],
        tiles: Sequence[Tile],
        make: Callable[[Tile], tuple[Array, Array]],
    ) -> Known:
        statistics, mask = part.statistics, part.mask
        assert statistics is not None
        known = {} if statistics.seeds is None else {"seeds": np.array(statistics.seeds[image])}
        if mask is not None:
            mask = align_mask(adopt(mask, "mask"), part.layout)
            require_marks(mask.any(axis=spanned_axes(part.layout, statistics.joint)))
            mask = np.broadcast_to(mask, part.layout.shape)
        pieces, spatial = InPieces(statistics, self._axis, part.layout), part.layout.image_axes
        for reduction in statistics.reductions:
            total = None
            for tile in tiles:
                index, marks = tile.inner, None if mask is None else mask[tile.place]
                if statistics.reach.farthest:  # its windows need the halo, which must not count
                    index = tuple(slice(None) if at in spatial else x for at, x in enumerate(index))
                piece, valid = _as_seen(part, *make(tile), self._axis)
                if valid is not None and statistics.reach.farthest:
                    piece = filled(piece, library(piece).asarray(valid), spatial)
                piece = piece[index]
                if statistics.reach.farthest:
                    marks = np.zeros(piece.shape, bool)
                    marks[
                        tuple(
                            x if at in spatial else slice(None) for at, x in enumerate(tile.inner)
                        )
                    ] = True
                if valid is not None:
                    marks = valid[index] if marks is None else valid[index] & (marks != 0)
                found = pieces.measure(reduction, piece, marks, known)
                total = found if total is None else combined(reduction.combine, total, found)
                del piece, marks, valid  # before the next tile is read
            known = finished(reduction.finish, total, known)
        return known


def _as_seen(part: _Part, piece: Array, valid: Array, axis: int | None) -> tuple[Array, Array]:
    """A tile and its valid pixels, with the channels that the part's statistics are of."""
    if valid is not None and valid.shape != piece.shape:  # a step has merged them
        valid = valid.all(axis, keepdims=True)
    if part.view is None:
        return piece, valid
    with device_of(piece):
        return part.view.seen(part.view.entered(piece)), part.view.marks(valid)


def _images_of(tile: Tile, layout: Layout) -> Iterator[tuple[int, ...]]:
    sources = [tile.stretches[axis].sources for axis in layout.batch_axes]
    return itertools.product(*(np.r_[pieces].tolist() for pieces in sources))


def _with_own_mask(part: _Part, tile: Tile) -> Step:
    """The step, with the part of its mask that lies under the gathered tile."""
    if part.mask is None:
        return part.step
    mask = np.broadcast_to(align_mask(adopt(part.mask, "mask"), part.layout), part.layout.shape)
    return part.step.with_arguments(mask=tile.gather(mask.__getitem__))


def _joined(found: Sequence[Known]) -> Known:
    """What is known of several images, as that of a batch."""
    if len(found) == 1:
        return found[0]
    with device_of(next(iter(found[0].values()))):
        return {
            name: library(x).concatenate([own[name] for own in found])
            for name, x in found[0].items()
        }
