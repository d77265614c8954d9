"""Filtering one OME-Zarr store on all the workers of a cluster. Each writes whole chunks."""

import functools
import itertools
import math
import threading
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from gpufilt.batch import large_files, large_stacks
from gpufilt.batch.executors import resolve_devices
from gpufilt.batch.file_steps import Options
from gpufilt.batch.large_files import Outcome
from gpufilt.batch.large_stacks import Filtering, Leg
from gpufilt.batch.record import check_unchanged, stamp_before_reading
from gpufilt.batch.steps import Step
from gpufilt.batch.work import StoppedError
from gpufilt.core.extras import import_extra
from gpufilt.core.tiling import Index, Tile
from gpufilt.io.image import Image
from gpufilt.io.pieces import writing_pieces
from gpufilt.io.stacks import Stack

_TASKS_PER_THREAD = 3
_POLL_SECONDS = 0.25


class Share(NamedTuple):
    """What a worker needs to filter tiles of a store."""

    source: str
    steps: tuple[Step, ...]
    max_pixels: int
    options: Options
    history: tuple[str, ...]
    device: str


class _Done(NamedTuple):
    job: tuple[list[str], dict[str, float], int]
    first: tuple[Index, Image] | None


def plan(share: Share, memory: int) -> list[Leg] | None:
    """A leg for each image of the store; None if workers could not keep to chunks of their own."""
    with large_files.stacks_of(*share[:5]) as stacks:
        routes = large_files.routes(
            share.source, stacks, share.steps, memory, "zarr", share.options
        )
    if any(len(route) > 1 or route[0].fitted.projected for route in routes):
        return None
    legs = [leg for (leg,) in routes]
    return legs if all(map(_keeps_to_chunks, stacks, legs)) else None


def _keeps_to_chunks(stack: Stack, leg: Leg) -> bool:
    units = (*leg.fitted.of_axes(stack.chunk), *(stack.tile or ()))
    sides = zip(
        (*leg.plan.pages, *leg.plan.sides),
        units,
        leg.fitted.of_axes(stack.outline.pixels.shape),
        strict=False,
    )
    return all(side % unit == 0 or side >= whole for side, unit, whole in sides)


def filter_store(
    share: Share,
    legs: list[Leg],
    target: str,
    client: Any,
    stop: threading.Event,
    progress: Callable[[float], None],
) -> Outcome:
    scatter, stamp = functools.partial(spread, client, stop), stamp_before_reading(share.source)
    with (
        large_files.stacks_of(*share[:5]) as stacks,
        closing(Filtering("cpu", Path(target).parent, progress)) as job,
        writing_pieces(target, "zarr") as pieces,
    ):
        job.expect(legs)
        writer: Any = pieces.writer
        writer.map = scatter
        for number, (stack, leg) in enumerate(zip(stacks, legs, strict=True)):
            leg = leg._replace(outline=None)  # type: ignore[arg-type]  # It would be sent in full.
            work = functools.partial(_filter_tiles, share, number, leg)
            # One tile shows the type of the result, without which its array cannot be made.
            (probe,) = scatter(
                functools.partial(work, None), [[next(large_stacks.tiles_of(stack, leg))]]
            )
            pieces.begin(stack.outline, leg.plan.tile)
            pieces.write(*probe.first)
            for done in scatter(functools.partial(work, writer.blocks), _groups(stack, leg)):
                warnings, seconds, pixels = done.job
                job.warnings += [text for text in warnings if text not in job.warnings]
                job.seconds = {
                    stage: spent + seconds[stage] for stage, spent in job.seconds.items()
                }
                job.advance(pixels)
        check_unchanged(share.source, stamp)
    return Outcome([*job.warnings, *pieces.losses], job.total, job.seconds)


def _groups(stack: Stack, leg: Leg) -> Iterator[list[Tile]]:
    """The tiles of each task. Those that share statistics stay together, to count them once."""
    shared = [max(step.spatial_dims, 2) for step in leg.fitted.steps if step.reach is None]
    count = len(leg.fitted.order) + 2 - max(shared, default=0)

    def key(tile: Tile) -> Hashable:
        return tuple(part.start for part in tile.place[:count])

    return (list(group) for _, group in itertools.groupby(large_stacks.tiles_of(stack, leg), key))


def _filter_tiles(share: Share, number: int, leg: Leg, blocks: Any, tiles: list[Tile]) -> _Done:
    """Write them to ``blocks``; without that, give back the first."""
    job = Filtering(resolve_devices(share.device)[0], Path(), None)
    with large_files.stacks_of(*share[:5]) as stacks:
        for index, piece in job.pieces(stacks[number], leg, tiles):
            if blocks is None:
                return _Done(([], job.seconds, 0), (index, piece))
            with job.timing("encode"):
                blocks.write(
                    index, piece.frames.reshape(*piece.batch_shape, *piece.frames.shape[1:])
                )
    pixels = sum(
        math.prod(x.stop - x.start for x in tile.place[: len(leg.fitted.order) + 2])
        for tile in tiles
    )
    return _Done((job.warnings, job.seconds, pixels), None)


def spread(
    client: Any, stop: threading.Event, function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[Any]:
    """The results as they come. Only a few tasks for each thread are known to Dask at a time."""
    wait, waiting, pending = import_extra("distributed", "dask").wait, iter(items), set[Any]()
    try:
        while not stop.is_set():
            room = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(pending)
            for item in itertools.islice(waiting, max(room, 0)):
                task = functools.partial(function, item)
                pending.add(client.submit(task, key=f"gpufilt_chunks-{uuid.uuid4().hex}"))
            if not pending:
                return
            try:
                with client.as_current():
                    ended, pending = wait(pending, _POLL_SECONDS, "FIRST_COMPLETED")
            except TimeoutError:
                continue
            yield from (future.result() for future in ended)
        raise StoppedError
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))
