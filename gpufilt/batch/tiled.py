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
from gpufilt.batch.fusion import apply_steps
from gpufilt.batch.steps import Step, Warn
from gpufilt.core.arrays import Array, device_of, library
from gpufilt.core.dtypes import DType, supported
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import find_layout
from gpufilt.core.tiling import Index, Tile, image_tiles
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Outline
from gpufilt.engine.pieces import InPieces, combined, finished
from gpufilt.engine.statistics import Known, Statistics, align_mask, require_marks, spanned_axes


class _Part(NamedTuple):
    step: Step
    reach: Reach
    statistics: Statistics | None = None
    mask: Any = None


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
    ) -> None:
        self._steps, self._levels, self._device = tuple(steps), levels, device
        self._axis = None if channel_axis is None else channel_axis % len(shape) - len(shape)
        self._planes = find_layout(shape, self._axis)
        self._parts: list[_Part] = []
        self.needs_whole: Step | None = None
        """The first step that cannot work on less than an image, if there is one."""
        like = to_device(np.zeros(1), device)
        with device_of(like):
            self._plan(Outline(like, shape, supported(dtype, "images")), levels)
        self.wraps = any(step.wraps for step in steps)
        self.reach = functools.reduce(Reach.then, [part.reach for part in self._parts], Reach())
        self._layout = find_layout(shape, self._axis, axes=len(self.reach.before))

    def _plan(self, outline: Outline, levels: int | None) -> None:
        for step in self._steps:
            before, is_open = outline.dtype, self.needs_whole is None and step.times != "root"
            plan = step.plan(outline, self._axis, levels) if is_open else None
            if plan is not None and isinstance(plan.work, Statistics):
                for _ in range(int(step.times)):
                    assert plan is not None
                    self._parts.append(_Part(replace(step, times=1), plan.work.reach, *plan[1:]))
                    outline = outline._replace(dtype=plan.work.dtype)
                    plan = step.plan(outline, self._axis, levels)
            elif plan is not None and step.reach is not None:
                self._parts.append(_Part(step, step.reach))
                outline = outline._replace(dtype=plan.work.dtype)
            else:
                self.needs_whole = self.needs_whole or step
                self._parts.append(_Part(step, step.window_reach))
            levels = levels if outline.dtype == before else None

    def tiles(self, sides: tuple[int, int], image: tuple[int, ...] = ()) -> Iterator[Tile]:
        """All, or one image's, in C order. Under a filter of volumes, the halo has other images."""
        only = dict(zip(self._batch_axes, image, strict=False))
        whole = (1,) * (len(self.reach.before) - 2) + sides
        return image_tiles(self._layout, whole, self.reach, self.wraps, only)

    def filtering(
        self, read: Callable[[Index], Array], sides: tuple[int, int], warn: Warn | None
    ) -> Callable[[Tile], Callable[[Array], Array]]:
        """What turns each of ``tiles``, once it is gathered, into its place's result on the host.

        Asking for a tile's function reads whatever its statistics need.
        """
        slices = 2 * self.reach.sides[0] if len(self.reach.before) > 2 else 1
        is_whole = all(np.greater_equal(sides, self._planes.planes[1:3]))

        @functools.lru_cache(maxsize=slices * len(self._parts) ** 2)
        def known_of(number: int, image: tuple[int, ...]) -> Known:
            own = list(self.tiles(sides, image))
            return self._reduced(
                self._parts[number], image, own, lambda x: through(number, x)(x.gather(read))
            )

        def through(count: int, tile: Tile) -> Callable[[Array], Array]:
            steps = []
            for number, part in enumerate(self._parts[:count]):
                if part.statistics is None or is_whole:
                    steps.append(part.step)
                    continue
                found = [known_of(number, image) for image in self._images_of(tile)]
                apply = functools.partial(
                    InPieces(part.statistics, self._axis).apply, known=_joined(found)
                )
                steps.append(replace(part.step, bound=apply))

            def run(gathered: Array) -> Array:
                images = to_device(gathered, self._device)
                with tile.placed(), device_of(images):
                    return (
                        apply_steps(tuple(steps), images, self._axis, self._levels, warn)
                        if steps
                        else images
                    )

            return run

        def function_of(tile: Tile) -> Callable[[Array], Array]:
            run = through(len(self._parts), tile)

            def place(gathered: Array) -> Array:
                result = to_device(run(gathered), "cpu")
                return (result[..., None] if result.ndim < gathered.ndim else result)[tile.inner]

            return place

        return function_of

    @property
    def _batch_axes(self) -> list[int]:
        others = spanned_axes(self._planes, True)
        return [axis for axis in range(len(self._planes.shape)) if axis not in others]

    def _images_of(self, tile: Tile) -> Iterator[tuple[int, ...]]:
        sources = [tile.stretches[axis].sources for axis in self._batch_axes]
        return itertools.product(*(np.r_[pieces].tolist() for pieces in sources))

    def _reduced(
        self,
        part: _Part,
        image: tuple[int, ...],
        tiles: Sequence[Tile],
        make: Callable[[Tile], Array],
    ) -> Known:
        statistics, mask = part.statistics, part.mask
        assert statistics is not None
        known = {} if statistics.seeds is None else {"seeds": np.array(statistics.seeds[image])}
        if mask is not None:
            mask = align_mask(adopt(mask, "mask"), self._planes)
            require_marks(mask.any(axis=spanned_axes(self._planes, statistics.joint)))
            mask = np.broadcast_to(mask, self._planes.shape)
        pieces, spatial = InPieces(statistics, self._axis), self._planes.image_axes
        for reduction in statistics.reductions:
            total = None
            for tile in tiles:
                index, marks = tile.inner, None if mask is None else mask[tile.place]
                if statistics.reach.farthest:  # its windows need the halo, which must not count
                    index = tuple(slice(None) if at in spatial else x for at, x in enumerate(index))
                piece = make(tile)[index]
                if statistics.reach.farthest:
                    marks = np.zeros(piece.shape, bool)
                    marks[
                        tuple(
                            x if at in spatial else slice(None) for at, x in enumerate(tile.inner)
                        )
                    ] = True
                found = pieces.measure(reduction, piece, marks, known)
                total = found if total is None else combined(reduction.combine, total, found)
                del piece, marks  # before the next tile is read
            known = finished(reduction.finish, total, known)
        return known


def _joined(found: Sequence[Known]) -> Known:
    """What is known of several images, as that of a batch."""
    if len(found) == 1:
        return found[0]
    with device_of(next(iter(found[0].values()))):
        return {
            name: library(x).concatenate([own[name] for own in found])
            for name, x in found[0].items()
        }
