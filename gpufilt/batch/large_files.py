"""Filtering a TIFF or NPY file that is larger than memory, tile by tile from file to file.

``memory`` is in bytes, and covers pixels and the filters' temporaries: all that grows with the
image. The interpreter, its libraries and the compiled kernels come on top.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpufilt.batch import large_plans
from gpufilt.batch.large_plans import Plan
from gpufilt.batch.steps import Step
from gpufilt.core import checks
from gpufilt.core.tiling import Index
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
        """What another stage takes meanwhile does not count."""
        start = time.perf_counter() - sum(self.seconds.values())
        yield
        self.seconds[stage] += time.perf_counter() - sum(self.seconds.values()) - start

    def pieces(self, stack: Stack, plan: Plan) -> Iterator[tuple[int, slice, slice, Image]]:
        outline, steps = stack.outline, _steps_for(stack, self._steps)
        tiled, first = large_plans.tiled_for(outline, steps, self._device), len(outline.batch_shape)
        pages = np.arange(len(outline.frames)).reshape(outline.batch_shape)

        def stored(index: Index) -> Pixels:
            """With all the channels of the file, on an axis of their own."""
            wanted = np.asarray(pages[index[:first]])
            with self.timing("decode"):
                frames = [stack.read(int(x), *index[first : first + 2]) for x in wanted.flat]
            joined = frames[0] if len(frames) == 1 else np.stack(frames)
            return joined.reshape(*wanted.shape, *frames[0].shape)

        def visible(pixels: Pixels) -> Pixels:
            return (
                replace(outline, pixels=pixels if outline.channel_axis else pixels[..., 0])
                .parts()[0]
                .array
            )

        function_of = tiled.filtering(
            lambda index: visible(stored(index)), plan.sides, self.warnings.append
        )
        for tile in tiled.tiles(plan.sides):
            with self.timing("filter"):
                function = function_of(tile)
                gathered = tile.gather(stored)
                piece = piece_of(outline, gathered[tile.inner[: first + 2]][(0,) * first])
                if steps:
                    piece = piece.with_results([function(visible(gathered))])
            del gathered
            yield (
                int(np.asarray(pages[tile.place[:first]]).item()),
                *tile.place[first : first + 2],
                piece,
            )  # type: ignore[misc]
            del piece
