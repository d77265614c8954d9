"""Filtering pages that are read region by region, in legs that each end at a projection."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.batch import large_plans
from gpufilt.batch.file_steps import Fitted
from gpufilt.batch.holes import apply_to_part
from gpufilt.batch.large_plans import Plan
from gpufilt.batch.outcomes import is_same, may_leave_alone
from gpufilt.batch.steps import Step
from gpufilt.core.arrays import device_of
from gpufilt.core.progress import watched
from gpufilt.core.tiling import Index, Tile, tiles
from gpufilt.core.windows import Reach
from gpufilt.io.image import Image, Part
from gpufilt.io.samples import Pixels
from gpufilt.io.spool import Spool, scratch_file
from gpufilt.io.stacks import Stack, pages_of, placeholder

Pieces = Iterator[tuple[Index, Image]]
"""Each with its place, which has a slice for every axis up to X."""


class Leg(NamedTuple):
    """Steps that go over a stack once: a projection alone, or others."""

    fitted: Fitted
    plan: Plan
    outline: Image
    """Of the result, but for its type."""


def legs(
    stack: Stack, steps: Sequence[Step], along: str | None, memory: int, *, in_chunks: bool = False
) -> list[Leg]:
    """Raises ``NoPlanError`` if one of them does not fit in ``memory``."""
    whole = Fitted.to(stack.outline, steps, along)
    thirds, axes, found = list(whole.order), list(range(len(whole.order))), []
    runs = [
        list(run) for _, run in itertools.groupby(whole.steps, lambda x: x.projects and object())
    ]
    for run in runs or [[]]:
        order = tuple(axes.index(axis) for axis in thirds)
        fitted, outline = Fitted(tuple(run), order), stack.outline
        plan = large_plans.plan(stack, fitted, memory, in_chunks)
        if fitted.projected:
            axes.remove(thirds.pop())
            shape = [x for at, x in enumerate(outline.pixels.shape) if at != order[-1]]
            letters = "".join(x for at, x in enumerate(outline.axes) if at != order[-1])
            outline = replace(
                outline, axes=letters, pixels=placeholder(shape, outline.pixels.dtype)
            )
        found.append(Leg(fitted, plan, outline))
        dtypes = [step.keywords.get("dtype") or outline.pixels.dtype for step in run]
        widest = np.result_type(np.float32, outline.pixels.dtype, *dtypes)
        stack = Stack(
            replace(outline, pixels=placeholder(outline.pixels.shape, widest)), stack.read
        )
    return found


def tiles_of(stack: Stack, leg: Leg) -> Iterator[Tile]:
    """In the order of the leg's axes, and with one for the channels if the steps see any."""
    shape = leg.fitted.of_axes(large_plans.filtered_shape(stack.outline)[0])
    count, reach, wraps = len(leg.fitted.order) + 2, leg.plan.reach, leg.plan.wraps
    sides = (*leg.plan.pages, *leg.plan.sides, *shape[count:])
    spread = (
        (0,) * (count - len(side)) + tuple(side) + (0,) * len(shape[count:]) for side in reach
    )
    return tiles(shape, sides, Reach(*spread), wraps)


class Filtering:
    """One run over stacks, with its warnings, its times and its scratch files."""

    def __init__(self, device: str, folder: Path, progress: Callable[[float], None] | None) -> None:
        self._device, self._folder, self._progress = device, folder, progress
        self._files = ExitStack()
        self.warnings: list[str] = []
        self.seconds = dict.fromkeys(("decode", "filter", "encode"), 0.0)
        self.done = self.total = 0
        """In pixels, over all legs."""
        self._was_denoised = self._has_changed = False

    @property
    def unchanged(self) -> bool:
        return self._was_denoised and not self._has_changed

    def close(self) -> None:
        self._files.close()

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """What another stage takes meanwhile does not count."""
        start = time.perf_counter() - sum(self.seconds.values())
        yield
        self.seconds[stage] += time.perf_counter() - sum(self.seconds.values()) - start

    def expect(self, route: Iterable[Leg]) -> None:
        self.total += sum(leg.outline.frames[..., 0].size for leg in route)

    def advance(self, pixels: int) -> None:
        self.done += pixels
        if self._progress:
            self._progress(self.done / max(self.total, self.done, 1))

    def _within_tile(self, pixels: int, share: float) -> None:
        if self._progress:
            self._progress((self.done + share * pixels) / max(self.total, self.done + pixels))

    def through(self, stack: Stack, route: Sequence[Leg]) -> Pieces:
        for leg in route[:-1]:
            stack = self.spooled(leg.outline, self.pieces(stack, leg, tiles_of(stack, leg)))
        return self.pieces(stack, route[-1], tiles_of(stack, route[-1]))

    def spooled(self, outline: Image, pieces: Pieces) -> Stack:
        """Pieces that cover ``outline``, kept on disk. The first shows their type."""
        spool = masks = None
        for index, piece in pieces:
            if spool is None:
                shape = outline.pixels.shape[: len(index)] + piece.pixels.shape[len(index) :]
                outline = replace(piece, pixels=placeholder(shape, piece.pixels.dtype), mask=None)
                spool = self._spool(outline)
            if piece.mask is not None and masks is None:
                # It marks the holes, so what is never written is valid.
                masks = self._spool(replace(outline, pixels=placeholder(shape, np.dtype(bool))))
            holes = None if piece.mask is None else np.broadcast_to(~piece.mask, piece.pixels.shape)
            for at, page in enumerate(pages_of(outline.batch_shape, index).flat):
                spool.write(int(page), index[-2], index[-1], piece.frames[at])
                if masks is not None and holes is not None:
                    masks.write(
                        int(page), index[-2], index[-1], holes.reshape(piece.frames.shape)[at]
                    )
            outline = replace(outline, losses=tuple(dict.fromkeys(outline.losses + piece.losses)))
            del piece, holes
        assert spool is not None
        if (marks := masks) is None:
            return Stack(outline, spool.read)
        return Stack(outline, spool.read, mask=Stack(outline, lambda *place: ~marks.read(*place)))

    def _spool(self, outline: Image) -> Spool:
        file = self._files.enter_context(scratch_file(self._folder))
        file.truncate(outline.pixels.nbytes)
        return Spool(file, outline.frames.shape[1:], outline.pixels.dtype)

    def pieces(self, stack: Stack, leg: Leg, wanted: Iterable[Tile]) -> Pieces:
        fitted, outline = leg.fitted, stack.outline
        turned, count = Fitted((), fitted.order), len(fitted.order) + 2

        def reader(source: Stack) -> Callable[[Index], Pixels]:
            def read(index: Index) -> Pixels:
                with self.timing("decode"):
                    return turned.arranged(source.block(turned.to_file(index[:count])))

            return read

        def image_of(tile: Tile, gathered: Pixels, inner: Index = ()) -> Image:
            pixels = turned.restored(gathered[inner])
            image = replace(outline, pixels=pixels if outline.channel_axis else pixels[..., 0])
            if stack.mask is None:
                return image
            return image.masked_by(turned.restored(tile.gather(reader(stack.mask))[inner]))

        def part_of(tile: Tile, gathered: Pixels) -> Part:
            return fitted.part(image_of(tile, gathered))

        if fitted.steps and not fitted.projected:
            tiled = large_plans.tiled_for(stack, fitted, self._device)
            sides = (*leg.plan.pages[-1:], *leg.plan.sides)
            function_of = tiled.filtering(reader(stack), sides, self.warnings.append, part_of)
        is_judged = may_leave_alone(fitted.steps)
        self._was_denoised |= is_judged
        for tile in wanted:
            place = tile.place[: count - 2 - len(fitted.projected)] + tile.place[count - 2 : count]
            pixels = math.prod(part.stop - part.start for part in place)
            with self.timing("filter"), watched(partial(self._within_tile, pixels)):
                function = function_of(tile) if fitted.steps and not fitted.projected else None
                gathered = tile.gather(reader(stack))
                piece = image_of(tile, gathered, tile.inner[:count])
                before = piece.pixels
                if function is not None:
                    piece = fitted.result(piece, function(gathered))
                elif fitted.projected:
                    piece = fitted.result(piece, self._projected(fitted, fitted.part(piece)))
                self._has_changed |= bool(fitted.steps) and not (
                    is_judged and is_same(before, piece.pixels)
                )
            del gathered, before
            yield fitted.to_file(place), piece
            del piece  # before the next is made
            self.advance(pixels)

    def _projected(self, fitted: Fitted, part: Part) -> Pixels:
        images = to_device(part.array, self._device)
        with device_of(images):
            return to_device(apply_to_part(fitted.steps, images, part, self.warnings.append), "cpu")
