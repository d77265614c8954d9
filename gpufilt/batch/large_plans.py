"""Choosing tiles for a large file: as little decoded twice as may be, within the memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpufilt.batch.steps import Step
from gpufilt.batch.tiled import Tiled
from gpufilt.core.windows import Reach
from gpufilt.io.image import Image
from gpufilt.io.stacks import Stack, strip_rows

_AMPLE_SAMPLES = 2**23
"""Larger tiles only leave the cache, unless their halos are large too."""
_TOLERABLE_WASTE = 2.0
_MEGABYTE = 10**6  # as --memory counts
_OWN_TILES = ((256, 256), (64, 64), (16, 16))


class NoPlanError(Exception):
    pass


class Plan(NamedTuple):
    sides: tuple[int, int]
    """Of what is filtered at a time, without its halo."""
    tile: tuple[int, int] | None
    """Of the file that is written; None for strips."""


def filtered_shape(outline: Image) -> tuple[tuple[int, ...], int | None]:
    """The shape and channel axis of the array that the steps would get of the whole image."""
    if not outline.alpha_channels:
        return outline.pixels.shape, outline.channel_axis
    plane, channels = (
        outline.pixels.shape[:-1],
        outline.pixels.shape[-1] - len(outline.alpha_channels),
    )
    return (plane, None) if channels == 1 else ((*plane, channels), -1)


def working_bytes(outline: Image, steps: tuple[Step, ...]) -> int:
    """What filtering the image whole may take."""
    return outline.pixels.size * _bytes_per_sample(outline, steps)


def _bytes_per_sample(outline: Image, steps: tuple[Step, ...]) -> int:
    """The source and a copy, and five arrays of the widest type that the steps compute in."""
    dtype = outline.pixels.dtype
    asked = [np.dtype(step.keywords["dtype"]) for step in steps if step.keywords.get("dtype")]
    is_wide = any(item.itemsize >= (8 if item.kind == "f" else 4) for item in (dtype, *asked))
    return 2 * dtype.itemsize + 5 * (8 if is_wide else 4)


def tiled_for(outline: Image, steps: tuple[Step, ...], device: str = "cpu") -> Tiled:
    shape, axis = filtered_shape(outline)
    return Tiled(steps, shape, outline.pixels.dtype, axis, outline.levels, device)


def plan(stack: Stack, steps: tuple[Step, ...], memory: int) -> Plan:
    outline = stack.outline
    _, height, width, channels = outline.frames.shape
    _check_arguments(outline, steps)
    check_volumes(outline, steps)
    tiled = tiled_for(outline, steps)
    slices = (
        min(2 * tiled.reach.sides[0] - 1, len(outline.frames)) if len(tiled.reach.before) > 2 else 1
    )
    pixel_bytes = slices * channels * _bytes_per_sample(outline, steps)
    if tiled.needs_whole is not None:
        if height * width * pixel_bytes > memory:
            needed = _more(height * width * pixel_bytes, memory)
            raise NoPlanError(
                f"the step {tiled.needs_whole} needs a whole image at once, so it cannot run tile "
                f"by tile; {width} x {height} pixels need {needed}"
            )
        return Plan((height, width), stack.tile)
    search = _Search(stack, tiled.reach, pixel_bytes, memory)
    choices = [search.best(tile) for tile in (stack.tile, *_OWN_TILES)]
    found = [choice for choice in choices if choice is not None]
    if not found:
        least = min(search.cost(*search.unit(tile)) for tile in (stack.tile, *_OWN_TILES))
        cause = "the steps reach so far that a tile with its halo needs"
        if search.decoding_bytes(*search.unit(_OWN_TILES[-1])) > least / 2:
            rows, columns = stack.grain
            cause = f"it is coded in pieces of {columns} x {rows} pixels, which need"
        raise NoPlanError(f"{cause} {_more(least, memory)}")
    # The source's layout is kept unless another saves much work.
    least_waste = min(waste for waste, _, _ in found)
    _, sides, tile = next(item for item in found if item[0] <= _TOLERABLE_WASTE * least_waste)
    return Plan(sides, tile)


def _more(needed: int, memory: int) -> str:
    return f"--memory {-(-needed // _MEGABYTE)}MB, and there is {memory / _MEGABYTE:.5g}MB"


def check_volumes(image: Image, steps: tuple[Step, ...]) -> None:
    """A filter of volumes takes the axis before the rows for slices, so that must be what it is."""
    step = next((step for step in steps if step.takes_volumes), None)
    batch = image.axes[: image.axes.index("Y")]
    if step is not None and (batch[-1:] in ("", "C") or "Z" in batch[:-1]):
        raise ValueError(
            f"{step.name} filters volumes, but this file's axes are {image.axes}, with no slices "
            "just before Y"
        )


def _check_arguments(outline: Image, steps: tuple[Step, ...]) -> None:
    shape, axis = filtered_shape(outline)
    for step in steps:
        for name, value in step.keywords.items():
            if len(outline.frames) > 1 and getattr(value, "shape", None) == shape:
                raise NoPlanError(
                    f"{name} of the step {step.name} spans all pages, so it cannot run page by "
                    "page; raise --memory"
                )
        if not step.follows(shape, axis):
            raise NoPlanError(
                f"the step {step} sets its own channel_axis, so it cannot run tile by tile; "
                "leave that out, or raise --memory"
            )


class _Search(NamedTuple):
    stack: Stack
    reach: Reach
    pixel_bytes: int
    memory: int

    @property
    def size(self) -> tuple[int, int]:
        return self.stack.outline.frames.shape[1:3]

    def unit(self, tile: tuple[int, int] | None) -> tuple[int, int]:
        return tile or (strip_rows(self.stack.outline), self.size[1])

    def _with_halo(self, rows: int, columns: int, grains: int = 0) -> int:
        """Pixels, at most: at an edge a reflection needs each margin on both sides."""
        (*_, above, left), (*_, below, right) = self.reach
        rows += 2 * (above + below) + grains * (self.stack.grain[0] - 1)
        columns += 2 * (left + right) + grains * (self.stack.grain[1] - 1)
        return min(rows, self.size[0]) * min(columns, self.size[1])

    def decoding_bytes(self, rows: int, columns: int) -> int:
        """With many threads, all of a region's strips or tiles are in hand, coded and not."""
        return 2 * self._with_halo(rows, columns, 2) * self.stack.outline.frames[0, 0, 0].nbytes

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
        ample = max(_AMPLE_SAMPLES // channels, (16 * self.reach.farthest) ** 2)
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
