"""Running stages one after another, band by band, so that no whole image lies between them."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from gpufilt.backends.folding import Folded
from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core.arrays import Array, empty, library, on_gpu
from gpufilt.core.dtypes import DType, working
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.threads import get_num_threads
from gpufilt.core.tiling import bands, budget_of, stretch
from gpufilt.core.windows import Reach
from gpufilt.engine.conversion import convert, narrowed
from gpufilt.engine.stage import NO_REACH, Stage
from gpufilt.lang.pixel import PointStep

_CACHE_BYTES = 4 << 20  # of a band's temporaries, for each thread: they stay in the last cache
_ROWS_PER_HALO_ROW = 16  # so that computing the halo again for each band costs little


def run_stages(
    stages: Sequence[Stage], source: Array, result: Array, region: Region = WHOLE
) -> None:
    """Fill ``result`` with the bits that each stage in turn would give on whole images."""
    if len(stages) > 1 and on_gpu(source):
        stages = _folded(stages)
    if len(stages) == 1 and (stages[0].is_whole or not stages[0].scratch):
        _run_stage(stages[0], source, result, region)
        return
    spare: list[Array] = []
    for images, rows in _bands(stages, source[:, : result.shape[1]]):
        _run_band(stages, source[images], result[images, rows], region.part(images, rows), spare)


def fits_cache(images: Array) -> bool:
    """Whether a chain would take these in one band on the CPU."""
    return bool(8 * images.size <= min(_CACHE_BYTES, budget_of(images)))


def total_reach(stages: Sequence[Stage]) -> Reach:
    return reduce(Reach.then, [stage.reach for stage in stages], NO_REACH)


def _bands(stages: Sequence[Stage], images: Array) -> list[tuple[slice, slice]]:
    between = [0, *(working(stage.dtype).itemsize for stage in stages[:-1]), 0]
    held = max(sum(pair) + x.scratch for pair, x in zip(pairwise(between), stages, strict=True))
    halo, budget = total_reach(stages).sides[0] - 1, budget_of(images)
    if not on_gpu(images):
        ample = _ROWS_PER_HALO_ROW * halo * math.prod(images.shape[2:]) * held
        budget = min(max(_CACHE_BYTES * get_num_threads(), ample), budget)
    return list(bands(images, held, least_rows=halo // 2, budget=budget))


def _run_band(
    stages: Sequence[Stage], source: Array, result: Array, region: Region, spare: list[Array]
) -> None:
    """Each stage computes just the rows that those after it need."""
    wraps = any(stage.border.modes[0] == "wrap" for stage in stages)

    def needed(first: int, length: int, rows: slice) -> tuple[tuple[slice, ...], slice]:
        (before, *_), (after, *_) = total_reach(stages[first:])
        return stretch(length, rows, before, after, wraps)[1:]

    pieces, inner = needed(0, source.shape[1], slice(region.top, region.top + result.shape[1]))
    parts = [source[:, piece] for piece in pieces]
    source = parts[0] if len(parts) == 1 else library(source).concatenate(parts, 1)
    # The row of the whole image that each of the source's is.
    places = np.r_[pieces] + (region.first - region.top)
    for number, stage in enumerate(stages[:-1]):
        pieces, within = needed(number + 1, len(places), inner)
        rows, inner = (pieces[0], within) if len(pieces) == 1 else (slice(0, len(places)), inner)
        places, shape = places[rows], (len(source), rows.stop - rows.start, *source.shape[2:])
        target = _temporary(source, shape, working(stage.dtype), spare, number % 2)
        seams = [0, *(np.flatnonzero(np.diff(places) != 1) + 1).tolist(), len(places)]
        for start, stop in pairwise(seams):
            own = Region((rows.start + start,), (int(places[start]),), region.images)
            _run_stage(stage, source, target[:, start:stop], own)
        if stage.dtype != target.dtype:
            target[...] = narrowed(target, stage.dtype)
        source = target
    _run_stage(stages[-1], source, result, region._replace(halo=(inner.start,)))


def _temporary(
    like: Array, shape: tuple[int, ...], dtype: DType, spare: list[Array], slot: int
) -> Array:
    """Two buffers take turns. A new one for each band would have its pages cleared each time."""
    size = math.prod(shape) * dtype.itemsize
    if len(spare) <= slot or spare[slot].size < size:
        spare[slot : slot + 1] = [empty(like, (size,), np.uint8)]
    return spare[slot][:size].view(dtype).reshape(shape)


def _run_stage(stage: Stage, source: Array, result: Array, region: Region) -> None:
    if source.shape[1] != result.shape[1] and not stage.reach.farthest:
        source, region = region.crop(source, result), region._replace(halo=())
    stage.compute(source, result, region)
    if stage.border.keeps:
        keep_frame(source, result, stage.reach, region)


def keep_frame(source: Array, result: Array, reach: Reach, region: Region) -> None:
    """Copy the pixels whose window leaves the image."""
    own = region.crop(source, result)
    for axis, (before, after) in enumerate(zip(*reach.over(source.ndim - 2), strict=True), 1):
        skipped = region.top if axis == 1 else 0
        ends = max(before - skipped, 0), max(source.shape[axis] - after - skipped, 0)
        for strip in (slice(ends[0]), slice(ends[1], None)):
            index = (*[slice(None)] * axis, strip)
            if own[index].size:
                result[index] = convert(own[index], result.dtype)


def _folded(stages: Sequence[Stage]) -> list[Stage]:
    """The stages, with each run of point stages made part of the stage before it."""
    groups: list[list[Stage]] = []
    for stage in stages:
        head, last = (groups[-1][0], groups[-1][-1]) if groups else (None, stage)
        takes = head is not None and (head.point or (head.folds and not head.border.keeps))
        if takes and stage.point and working(last.dtype) == last.dtype:
            groups[-1].append(stage)
        else:
            groups.append([stage])
    return [_with_epilogue(head, points) if points else head for head, *points in groups]


def _with_epilogue(head: Stage, points: Sequence[Stage]) -> Stage:
    def compute(source: Array, result: Array, region: Region) -> None:
        steps, parameters = [], []
        for stage in points:
            assert stage.point is not None
            program, own = stage.point(source)
            steps.append(PointStep(program, working(stage.dtype), len(own)))
            parameters += own
        folded = Folded(result, head.dtype, tuple(steps), parameters)
        if head.point:
            run_pixels([source], folded, *head.point(source))
        else:
            head.compute(source, folded, region)

    return head._replace(compute=compute, dtype=points[-1].dtype, folds=False, point=None)
