"""Choosing tiles for a large file: as little decoded twice as may be, within the memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpufilt.batch import needs
from gpufilt.batch.file_steps import Fitted
from gpufilt.batch.memory import megabytes
from gpufilt.batch.steps import Step
from gpufilt.batch.tiled import Tiled
from gpufilt.core.windows import Reach
from gpufilt.io.image import Image
from gpufilt.io.stacks import Stack, strip_rows

_AMPLE_SAMPLES = 2**23
"""Larger tiles only leave the cache, unless their halos are large too."""
_AMPLE_HALOS = 16
_TOLERABLE_WASTE = 2.0
_MEGABYTE = 10**6  # as --memory counts
_LOW_STRIPS = ((32, 0), (8, 0))
_OWN_TILES = ((256, 256), (64, 64), (16, 16))


class NoPlanError(Exception):
    pass


class Plan(NamedTuple):
    sides: tuple[int, int]
    """Of what is filtered at a time, without its halo."""
    tile: tuple[int, int] | None
    """Of the file that is written; None for strips, or for low ones their rows and 0."""
    pages: tuple[int, ...]
    """How many are filtered at a time along each of their axes, the third axis last."""
    reach: Reach
    wraps: bool


def filtered_shape(outline: Image) -> tuple[tuple[int, ...], int | None]:
    """The shape and channel axis of the array that the steps would get of the whole image."""
    skipped = 0 if outline.alpha == "band" else len(outline.alpha_channels)
    if not skipped:
        return outline.pixels.shape, outline.channel_axis
    plane, channels = outline.pixels.shape[:-1], outline.pixels.shape[-1] - skipped
    return (plane, None) if channels == 1 else ((*plane, channels), -1)


def working_bytes(stack: Stack, steps: tuple[Step, ...]) -> int:
    """What filtering the image whole may take."""
    return _bytes_of_pages(stack, steps, stack.extent.pages)


def _bytes_of_pages(stack: Stack, steps: tuple[Step, ...], pages: int) -> int:
    extent = stack.extent._replace(pages=pages)
    return max(extent.samples * _least_bytes(stack, steps), needs.filtering_bytes(steps, extent))


def _bytes_per_sample(stack: Stack, steps: tuple[Step, ...]) -> int:
    """Of a tile, which may be too small for the steps to cut it into bands."""
    one = stack.extent._replace(pages=1, rows=1, columns=1, channels=1)
    return max(_least_bytes(stack, steps), needs.filtering_bytes(steps, one, capped=False))


def _least_bytes(stack: Stack, steps: tuple[Step, ...]) -> int:
    """For a sample: the source, a copy, masks, and five floats for the steps and the writer."""
    dtype, has_holes = stack.outline.pixels.dtype, stack.extent.has_holes
    asked = [np.dtype(step.keywords["dtype"]) for step in steps if step.keywords.get("dtype")]
    is_wide = any(item.itemsize >= (8 if item.kind == "f" else 4) for item in (dtype, *asked))
    return (2 + has_holes) * dtype.itemsize + 5 * (8 if is_wide else 4) + 3 * has_holes


def tiled_for(stack: Stack, fitted: Fitted, device: str = "cpu") -> Tiled:
    (shape, axis), outline = filtered_shape(stack.outline), stack.outline
    form = fitted.of_axes(shape), outline.pixels.dtype, axis, outline.levels
    return Tiled(fitted.steps, *form, device, stack.extent.has_holes)


def plan(stack: Stack, fitted: Fitted, memory: int, in_chunks: bool = False) -> Plan:
    """``in_chunks`` says that the output is written in tiles, whatever the source was."""
    _, height, width, channels = stack.outline.frames.shape
    _check_arguments(stack.outline, fitted.steps)
    tiled = None if fitted.projected else tiled_for(stack, fitted)
    reach, wraps = (tiled.reach, tiled.wraps) if tiled else (Reach(), False)
    pixel_bytes = channels * _bytes_per_sample(stack, fitted.steps)
    depths = list(_depths(stack, fitted, reach))
    if tiled is not None and tiled.needs_whole is not None:
        costs = {x: _bytes_of_pages(stack, fitted.steps, x.slices) for x in depths}
        fitting = [x for x, cost in costs.items() if cost <= memory]
        if not fitting:
            needed = _more(min(costs.values()), memory)
            what = "volume" if tiled.needs_whole.takes_volumes else "image"
            raise NoPlanError(
                f"the step {tiled.needs_whole} needs a whole {what} at once, so it cannot run "
                f"tile by tile; {width} x {height} pixels need {needed}"
            )
        return Plan(
            (height, width), stack.tile, min(fitting, key=lambda x: x.waste).pages, reach, wraps
        )
    layouts = [stack.tile] if stack.tile else [] if in_chunks else [None, *_LOW_STRIPS]
    tiles = [*layouts, *_OWN_TILES]
    searches = [
        (x, _Search(stack, reach, x.slices * pixel_bytes, memory, x.slices)) for x in depths
    ]
    if in_chunks and stack.chunk:  # Writing part of a chunk means to read and write it all.
        unit = depths[0].pages[-1]
        whole = [
            (x, own)
            for x, own in searches
            if x.pages[:-1] == depths[0].pages[:-1]
            and x.pages[-1] % unit == 0
            and own.best(stack.tile)
        ]
        searches, tiles = (whole, layouts) if whole else (searches, tiles)
    found = []
    for tile in tiles:
        choices = [
            (best[0] * x.waste, best[1], x.pages) for x, own in searches if (best := own.best(tile))
        ]
        found += [(*min(choices, key=lambda choice: choice[0]), tile)] if choices else []
    if not found:
        search = min(searches, key=lambda item: item[0].slices)[1]
        least = min(search.cost(*search.unit(tile)) for tile in tiles)
        cause = "the steps reach so far that a tile with its halo needs"
        if search.decoding_bytes(*search.unit(_OWN_TILES[-1])) > least / 2:
            rows, columns = stack.grain
            cause = f"it is coded in pieces of {columns} x {rows} pixels, which need"
        raise NoPlanError(f"{cause} {_more(least, memory)}")
    # The source's layout is kept unless another saves much work.
    least_waste = min(item[0] for item in found)
    _, sides, pages, tile = next(x for x in found if x[0] <= _TOLERABLE_WASTE * least_waste)
    return Plan(sides, tile, pages, reach, wraps)


class _Depth(NamedTuple):
    pages: tuple[int, ...]
    slices: int
    """How many pages are in hand, with the halo."""
    waste: float


def _depths(stack: Stack, fitted: Fitted, reach: Reach) -> Iterator[_Depth]:
    """Ways to take pages: in whole chunks or not, and ever more along the third axis."""
    batch = fitted.of_axes(stack.outline.batch_shape)
    chunk = tuple(map(min, fitted.of_axes(stack.chunk or (1,) * len(batch)), batch))
    halo = reach.sides[0] - 1 if len(reach.before) > 2 else 0
    for unit in dict.fromkeys((chunk, (1,) * len(batch))):
        if not batch:
            yield _Depth((), 1, 1)
            continue
        depth = batch[-1] if fitted.projected else unit[-1]
        while True:
            pages = (*unit[:-1], depth)
            slices = math.prod(unit[:-1]) * min(depth + 2 * halo, batch[-1])
            decoded = math.prod(chunk[:-1]) * min(
                max(depth, chunk[-1]) + halo * chunk[-1], batch[-1]
            )
            yield _Depth(pages, slices, decoded / math.prod(pages))
            if depth >= min(batch[-1], _AMPLE_HALOS * halo * chunk[-1]):
                break
            depth = min(2 * depth, batch[-1])


def _more(needed: int, memory: int) -> str:
    return f"--memory {megabytes(needed)}, and there is {memory / _MEGABYTE:.5g}MB"


def _check_arguments(outline: Image, steps: tuple[Step, ...]) -> None:
    shape, axis = filtered_shape(outline)
    for step in steps:
        for name, value in step.keywords.items():
            is_cut = name == "mask" and step.operation is not None and step.operation.is_staged
            if len(outline.frames) > 1 and getattr(value, "shape", None) == shape and not is_cut:
                raise NoPlanError(
                    f"{name} of the step {step.name} spans all pages, so it cannot run page by "
                    "page; raise --memory"
                )
        if not step.projects and not step.follows(shape, axis):
            raise NoPlanError(
                f"the step {step} sets its own channel_axis, so it cannot run tile by tile; "
                "leave that out, or raise --memory"
            )


class _Search(NamedTuple):
    stack: Stack
    reach: Reach
    pixel_bytes: int
    memory: int
    slices: int

    @property
    def size(self) -> tuple[int, int]:
        return self.stack.outline.frames.shape[1:3]

    def unit(self, tile: tuple[int, int] | None) -> tuple[int, int]:
        rows, columns = tile or (strip_rows(self.stack.outline), 0)
        return rows, columns or self.size[1]

    def _with_halo(self, rows: int, columns: int, grains: int = 0) -> int:
        """Pixels, at most: at an edge a reflection needs each margin on both sides."""
        (*_, above, left), (*_, below, right) = self.reach
        rows += 2 * (above + below) + grains * (self.stack.grain[0] - 1)
        columns += 2 * (left + right) + grains * (self.stack.grain[1] - 1)
        return min(rows, self.size[0]) * min(columns, self.size[1])

    def decoding_bytes(self, rows: int, columns: int) -> int:
        """With many threads, all of a region's strips or tiles are in hand, coded and not."""
        pixel = math.prod(self.stack.chunk) * self.stack.outline.frames[0, 0, 0].nbytes
        pixels = self._with_halo(rows, columns, 2)
        if self.stack.read_block is not None:  # A store is read by rows of chunks.
            pixels = min(
                pixels, self.stack.grain[0] * min(columns + 2 * self.stack.grain[1], self.size[1])
            )
        return 2 * pixels * pixel

    def cost(self, rows: int, columns: int) -> int:
        return self._with_halo(rows, columns) * self.pixel_bytes + self.decoding_bytes(
            rows, columns
        )

    def best(
        self, tile: tuple[int, int] | None
    ) -> tuple[float, tuple[int, int], tuple[int, int] | None] | None:
        """The least waste (pixels decoded for each that is written), and the sides that have it."""
        options = [(self._waste(*sides), sides, tile) for sides in self._sides(*self.unit(tile))]
        return min(options, key=lambda option: option[0], default=None)

    def _waste(self, rows: int, columns: int) -> float:
        useful = min(rows, self.size[0]) * min(columns, self.size[1])
        waste = self._with_halo(rows, columns, 1) / useful
        # A read of a row costs about as much as some hundreds of pixels more.
        return waste if columns >= self.size[1] else waste * (1 + 256 / columns)

    def _sides(self, unit_rows: int, unit_columns: int) -> Iterator[tuple[int, int]]:
        """For each width, the tallest region of whole units that fits."""
        channels, columns = self.stack.outline.frames.shape[-1], unit_columns
        ample = max(
            _AMPLE_SAMPLES // (channels * self.slices), (_AMPLE_HALOS * self.reach.farthest) ** 2
        )
        while self.cost(unit_rows, columns) <= self.memory:
            low = 1
            high = min(-(-self.size[0] // unit_rows), max(ample // (columns * unit_rows), 1))
            while low < high:
                middle = (low + high + 1) // 2
                fits = self.cost(middle * unit_rows, columns) <= self.memory
                low, high = (middle, high) if fits else (low, middle - 1)
            yield low * unit_rows, columns
            if columns >= self.size[1]:
                return
            columns = min(2 * columns, -(-self.size[1] // unit_columns) * unit_columns)
