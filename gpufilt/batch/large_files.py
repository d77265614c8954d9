"""Filtering a TIFF or NPY file that is larger than memory, tile by tile from file to file.

``memory`` is in bytes, and covers pixels and the filters' temporaries: all that grows with the
image. The interpreter, its libraries and the compiled kernels come on top.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.batch import large_plans
from gpufilt.batch.large_plans import Plan
from gpufilt.batch.steps import Step, apply_steps
from gpufilt.batch.tiling import Index, Tile, tiles
from gpufilt.core import checks
from gpufilt.core.arrays import Array, device_of
from gpufilt.io import MAX_PIXELS, ImageFileError
from gpufilt.io.errors import PathLike
from gpufilt.io.files import output_format
from gpufilt.io.fitting import pages_left_out
from gpufilt.io.image import Image
from gpufilt.io.pieces import PIECEWISE_FORMATS, piece_of, reading_pieces, writing_pieces
from gpufilt.io.samples import Pixels
from gpufilt.io.stacks import Stack


class Outcome(NamedTuple):
    warnings: list[str]
    """The losses, and what the steps had to say."""
    pixels: int
    seconds: dict[str, float]
    """Spent to "decode", "filter" and "encode"."""


def is_large(
    source: PathLike,
    target: PathLike,
    steps: tuple[Step, ...],
    memory: int,
    *,
    format: str | None = None,
    max_pixels: int = MAX_PIXELS,
) -> bool:
    """Whether this is a job for ``filter_large_file``; it reads the header to find out.

    It is if the pixels exceed ``memory``, or if filtering them whole might and tiles would not.
    Other formats than TIFF and NPY are never large: they can only be read whole.
    """
    memory = checks.integer("memory", memory, 1)
    with reading_pieces(source, max_pixels) as stacks:
        if sum(stack.outline.pixels.nbytes for stack in stacks) > memory:
            return True
        if sum(large_plans.working_bytes(stack.outline, steps) for stack in stacks) <= memory:
            return False
        try:
            _plans(source, stacks, steps, memory)
        except ImageFileError:
            return False
        return output_format(target, format, stacks[0].outline.format) in PIECEWISE_FORMATS


def filter_large_file(
    source: PathLike,
    target: PathLike,
    steps: tuple[Step, ...],
    memory: int,
    *,
    format: str | None = None,
    max_pixels: int = MAX_PIXELS,
    device: str = "cpu",
    progress: Callable[[float], None] | None = None,
) -> Outcome:
    """Write the pixels and metadata that filtering ``source`` whole would give.

    ``progress`` gets the share that is done after each tile, and may raise to stop; ``target``
    then does not appear. What cannot be done within ``memory`` raises ImageFileError at the start.
    """
    memory = checks.integer("memory", memory, 1)
    with reading_pieces(source, max_pixels) as stacks:
        if not stacks:
            raise ImageFileError(source, "only TIFF and NPY can be read piece by piece")
        name = output_format(target, format, stacks[0].outline.format)
        job = _Job(steps, device)
        if name != "tiff":
            job.warnings += pages_left_out([stack.outline for stack in stacks], name)
            stacks = stacks[:1]
        plans = _plans(source, stacks, steps, memory)
        done, total = 0, sum(stack.outline.frames[..., 0].size for stack in stacks)
        with writing_pieces(target, name) as writer:
            for stored, plan in zip(stacks, plans, strict=True):
                with job.timing("decode"):
                    outline = stored.outline_given(stored.pieces(*plan.sides))
                stack = stored._replace(outline=outline)
                writer.begin(stack.outline, plan.tile)
                for page, rows, columns, piece in job.pieces(stack, plan):
                    with job.timing("encode"):
                        writer.write(page, rows, columns, piece)
                    done += piece.frames[..., 0].size
                    del piece  # before the next is made
                    if progress:
                        progress(done / total)
    return Outcome(list(dict.fromkeys([*job.warnings, *writer.losses])), total, job.seconds)


def _plans(
    source: PathLike, stacks: list[Stack], steps: tuple[Step, ...], memory: int
) -> list[Plan]:
    try:
        return [large_plans.plan(stack, _steps_for(stack, steps), memory) for stack in stacks]
    except large_plans.NoPlanError as error:
        raise ImageFileError(source, str(error)) from None


def _steps_for(stack: Stack, steps: tuple[Step, ...]) -> tuple[Step, ...]:
    return () if stack.outline.colour == "mask" else steps


class _Job:
    def __init__(self, steps: tuple[Step, ...], device: str) -> None:
        self._steps, self._device = steps, device
        self.warnings: list[str] = []
        self.seconds = dict.fromkeys(("decode", "filter", "encode"), 0.0)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start

    def pieces(self, stack: Stack, plan: Plan) -> Iterator[tuple[int, slice, slice, Image]]:
        shape, axis = large_plans.filtered_shape(stack.outline)
        batch = stack.outline.batch_shape
        for tile in tiles(shape, axis, plan.margins, plan.sides, plan.wraps):
            *pages, rows, columns = tile.place[: len(batch) + 2]
            page = int(np.ravel_multi_index([part.start for part in pages], batch)) if batch else 0
            yield page, rows, columns, self._filtered(stack, page, tile)

    def _filtered(self, stack: Stack, page: int, tile: Tile) -> Image:
        outline, first = stack.outline, len(stack.outline.batch_shape)

        def read(index: Index) -> Pixels:
            return stack.read(page, *index[first : first + 2])[(None,) * first]

        with self.timing("decode"):
            gathered = tile.gather(read)[(0,) * first]
        rows, columns = (stretch.inner for stretch in tile.stretches[first : first + 2])
        inner = piece_of(outline, gathered[rows, columns])
        if not _steps_for(stack, self._steps):
            return inner
        with self.timing("filter"):
            array, axis, levels = piece_of(outline, gathered).parts()[0]

            def apply(images: Array) -> Array:
                with device_of(images):
                    result = apply_steps(self._steps, images, axis, levels, self.warnings.append)
                    result = to_device(result, "cpu")
                return result[..., None] if result.ndim < images.ndim else result

            return inner.with_results([tile.filter(apply, to_device(array, self._device))])
