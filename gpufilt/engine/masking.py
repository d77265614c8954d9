"""``mask=`` for window operations: pixels that it leaves out count in no window, and stay.

An operation only has to offer ``nan_policy="omit"``. Band by band, it gets floats in which those
pixels are NaN.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.backends.marking import Marked
from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.core.arrays import Array, clean, empty, is_clean, library, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType, float_result, working
from gpufilt.core.interchange import adopt
from gpufilt.core.regions import Region
from gpufilt.core.tiling import Tile, budget_of, cached_bands, tiles
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call, Plan
from gpufilt.engine.chains import run_stages
from gpufilt.engine.extension import Method, as_images
from gpufilt.engine.stage import Stage
from gpufilt.engine.statistics import align_mask, mask_view
from gpufilt.lang.arithmetic import settled
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where
from gpufilt.lang.window import Taps, WindowProgram

_EXACT_INTEGERS = 2**52  # float64 also holds the sum of two

Direct = Callable[[Array, Array, Array, Region], None]
"""Takes a source, its mask as uint8, the result and its region, and does all that a mask asks."""


def run_masked(
    call: Call,
    mask: Any,
    border: Border,
    stage_for: Callable[[Border], Stage],
    *,
    picks: bool = False,
    direct: Direct | None = None,
    fused: Method | None = None,
    exact: Direct | None = None,
    then: Callable[[Array, Array], None] | None = None,
) -> Array:
    """The result of ``stage_for(border)``, in which only the true pixels of ``mask`` count.

    ``picks`` says that results are input values, and the stage writes its source's type.
    ``direct`` is a faster way, and ``exact`` one for integers that no float holds. ``then`` goes on
    from a masked result, given its source. ``fused`` is the fastest: it can take ``Marked`` images.
    """
    stage = stage_for(border)
    if mask is None:
        return call.run(stage)
    mask = align_mask(mask if is_dask_array(mask) else adopt(mask, "mask"), call.layout)
    if call.is_outline:
        return Plan(call.layout, stage._replace(is_whole=True, folds=False), mask)
    mask = call.companion(mask, "mask")
    if on_gpu(mask) or call.axes != 2 or call.dtype.itemsize > 4 or border.is_mixed:
        fused = None
    # Those kernels take any byte but 0 for true, which saves looking through the mask first.
    marks = mask_view(mask, call.layout, any_bytes=bool(fused)) if call.images.size else mask
    if fused:
        direct = partial(with_marks, fused, border.unkept())
    method = direct or _ByNan(stage_for, border.unkept(), picks, exact)

    def compute(source: Array, result: Array, region: Region) -> None:
        if fused and is_clean(marks):
            method(source, marks.view(np.uint8), result, region)
        else:
            in_bands(source, result)
        if then is not None:
            then(source, result)

    def in_bands(source: Array, result: Array) -> None:
        every = library(marks).broadcast_to(marks, source.shape)
        held = 2 * source.itemsize if direct else 8
        for tile in _tiles(source, held, stage.reach, "wrap" in border.modes):
            block, own = clean(tile.gather(source.__getitem__)), _marks_of(tile, every)
            images, rows = tile.place[:2]
            target = found = result[tile.place]
            if block.shape[2:] != target.shape[2:] or not is_clean(target):
                found = empty(source, (*target.shape[:2], *block.shape[2:]), result.dtype)
            place = Region((tile.inner[1].start,), (rows.start,), images)
            # Weighted sums round differently with holes, so theirs must not depend on the band.
            if (picks or direct) and not (fused or on_gpu(own)) and own.view(bool).all():
                run_stages([stage._replace(border=border.unkept())], block, found, place)
            else:
                method(block, own, found, place)
            if found is not target:
                target[...] = found[:, :, *tile.inner[2:]]

    whole = stage._replace(compute=compute, scratch=0, is_whole=True, folds=False, point=None)
    return call.run(whole, reads=[marks])


def run_partial(
    call: Call,
    mask: Any,
    border: Border,
    method: Method,
    reach: Reach,
    dtype: DType,
    direct: Direct | None = None,
    fuses: bool = False,
) -> Array:
    """``run_masked`` for a method that writes its result once, through a primitive that folds.

    ``fuses`` says that it can take ``Marked`` images.
    """

    def stage_for(border: Border) -> Stage:
        def compute(source: Array, result: Array, region: Region) -> None:
            method(source, result, border, region)

        return Stage(compute, dtype, reach, border, folds=True)

    return run_masked(call, mask, border, stage_for, direct=direct, fused=method if fuses else None)


def with_marks(
    method: Method, border: Border, source: Array, marks: Array, result: Array, region: Region
) -> None:
    method(Marked(source, marks), result, border, region)


def picking(stage_for: Callable[[Border], Stage], border: Border) -> Direct:
    """The masked form of a stage whose results are input values."""
    return _ByNan(stage_for, border.unkept(), picks=True).__call__


def _tiles(source: Array, held: int, reach: Reach, wraps: bool) -> Iterator[Tile]:
    """Bands. Where a volume's slices are too large for that, their rows are cut too."""
    sides, halo = list(source.shape), [side - 1 for side in reach.sides]
    images, rows = next(cached_bands(source, held, 8 * halo[0]))
    sides[:2] = images.stop, rows.stop
    if source.ndim == 5 and rows.stop < min(2 * halo[0], source.shape[1]):
        sides[1] = 2 * halo[0]
        row_bytes = 3 * halo[0] * math.prod(sides[3:]) * held
        sides[2] = max(budget_of(source) // row_bytes - halo[1], 2 * halo[1], 1)
    sides[1] = max(sides[1], halo[0])
    return tiles(source.shape, sides, Reach(*((0, *side, 0) for side in reach)), wraps)


def _marks_of(tile: Tile, marks: Array) -> Array:
    """As uint8. NumPy would take longer to repeat them for each channel than a filter takes."""
    channels = marks.shape[-1]
    if channels == 1 or marks.strides[-1] or on_gpu(marks):
        return clean(tile.gather(marks.__getitem__)).view(np.uint8)
    single = clean(tile.gather(marks[..., :1].__getitem__)).view(np.uint8)
    result = empty(single, (*single.shape[:-1], channels), np.uint8)
    program = WindowProgram(_repeated, (channels,), joint=True)
    run_window([as_images(single)], [as_images(result)], program, Border())
    return result


def _repeated(taps: Taps, channels: int) -> tuple[Value, ...]:
    return (taps.channel(0)[0, 0],) * channels


def replace_masked(source: Array, marks: Array, value: float, dtype: DType) -> Array:
    """A copy in ``dtype``, with ``value`` where ``marks`` is 0."""
    result = empty(source, source.shape, dtype)
    run_pixels([source, marks], result, PixelProgram(_replaced, (dtype.name,)), [value])
    return result


def restore_masked(
    source: Array, marks: Array, found: Array, result: Array, region: Region, settles: bool = False
) -> None:
    """``found`` into ``result``, which it may be, but the source's pixel where ``marks`` is 0."""
    inputs = [region.crop(source, result), region.crop(marks, result), found]
    run_pixels(inputs, result, PixelProgram(_restored, (result.dtype.name, settles)))


class _ByNan(NamedTuple):
    stage_for: Callable[[Border], Stage]
    border: Border
    picks: bool
    exact: Direct | None = None

    def __call__(self, source: Array, marks: Array, result: Array, region: Region) -> None:
        exact = self._by_order if self.picks else self.exact
        is_wide = source.dtype.kind != "f" and source.itemsize == 8
        if exact and is_wide and _is_huge(source, self.border):
            exact(source, marks, result, region)
            return
        floats = float_result(source.dtype)
        sums = FLOAT64 if FLOAT64 in (floats, float_result(result.dtype)) else FLOAT32
        kind = floats if self.picks else sums
        found = result if kind == result.dtype else empty(source, result.shape, kind)
        holed = replace_masked(source, marks, np.nan, floats)
        self._run(self.border._replace(omit_nan=True), holed, found, region)
        if not self.border.omit_nan and self._may_meet_nan(source, marks):
            spread = empty(source, found.shape, found.dtype)
            self._run(self.border, replace_masked(source, marks, 0, floats), spread, region)
            run_pixels([spread, found], found, PixelProgram(_unless_nan))
        restore_masked(source, marks, found, result, region, settles=is_wide and not exact)

    def _run(self, border: Border, source: Array, result: Array, region: Region) -> None:
        stage = self.stage_for(border)
        run_stages([stage._replace(dtype=working(result.dtype))], source, result, region)

    def _may_meet_nan(self, source: Array, marks: Array) -> bool:
        """One that the mask leaves in. Looking would wait for a GPU."""
        if self.border.cval != self.border.cval:
            return True
        if source.dtype.kind != "f":
            return False
        return on_gpu(source) or bool(
            np.isnan(source.max()) and (np.isnan(source) & (marks != 0)).any()
        )

    def _by_order(self, source: Array, marks: Array, result: Array, region: Region) -> None:
        """No float holds these integers, but one holds the place of each among the others."""
        xp, cval = library(source), source.dtype.type(self.border.cval)
        values = xp.unique(xp.concatenate([source.reshape(-1), xp.full(1, cval)]))
        outside = int(xp.searchsorted(values, xp.full(1, cval))[0])
        places = xp.searchsorted(values, source.reshape(-1)).reshape(source.shape)
        found = empty(source, result.shape, places.dtype)
        self._replace(border=self.border._replace(cval=outside))(places, marks, found, region)
        result[...] = values[found]


def _is_huge(source: Array, border: Border) -> bool:
    return max(-int(source.min()), int(source.max()), abs(border.cval)) > _EXACT_INTEGERS


def _replaced(inputs: Sequence[Value], kind: str) -> Value:
    pixel, mark = inputs
    return where(mark != 0, pixel.astype(kind), pixel.tracer.parameter(0, kind))


def _restored(inputs: Sequence[Value], kind: str, settles: bool) -> Value:
    pixel, mark, found = inputs
    counts = mark != 0
    if found.dtype.kind == "f" and np.dtype(kind).kind != "f":
        counts &= ~found.is_nan()  # an empty window gives an integer pixel itself
    found = settled(found, pixel, np.dtype(kind)) if settles else found
    return where(counts, found.saturate(kind), pixel.saturate(kind))


def _unless_nan(inputs: Sequence[Value]) -> Value:
    return where(inputs[0].is_nan(), inputs[0], inputs[1])
