"""``--stack``: the files of a folder as the slices of one volume."""

import itertools
import os
import re
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from gpufilt import io
from gpufilt.batch import file_steps, large_plans, large_stacks, needs
from gpufilt.batch.discovery import Plan, Task
from gpufilt.batch.executors import resolve_devices
from gpufilt.batch.file_needs import Way, excess, size_of
from gpufilt.batch.file_tasks import FileTask, Settings
from gpufilt.batch.large_stacks import Filtering, Leg, Pieces
from gpufilt.batch.outcomes import FileResult
from gpufilt.batch.record import stamp_before_reading
from gpufilt.batch.seeding import seeded
from gpufilt.batch.steps import Step
from gpufilt.batch.work import StoppedError
from gpufilt.io.extents import Extent
from gpufilt.io.metadata import Metadata, Place
from gpufilt.io.parallel import mapped
from gpufilt.io.stacks import Stack, placeholder, read_whole

_EVEN = 0.05
_BYTES_OF_A_SLICE = 2**22  # if it is not known: worth a thread, and not read far ahead


class _Slice(NamedTuple):
    task: Task
    outline: io.Image
    place: Place | None


class Volume(NamedTuple):
    tasks: tuple[Task, ...]
    """The slices in their order."""
    outputs: tuple[Task, ...]
    """The same; or, if they are projected, one."""
    shape: tuple[int, ...]
    dtype: str
    levels: int | None
    gap: float | None
    """From slice to slice, if their places say."""
    warnings: tuple[str, ...]
    at_once: int
    """How many slices may be read or written at a time."""


def natural_key(name: str) -> tuple[object, ...]:
    """By which 2 comes before 10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(x) if at % 2 else x for at, x in enumerate(parts)], name


def find_volumes(tasks: Sequence[Task], settings: Settings) -> list[Volume]:
    """One for each folder, and in it for each DICOM series. Every file is read, to check it."""

    def survey(task: Task) -> _Slice:
        image = _load(task, settings)
        if any(other.colour != "mask" for other in image.others):
            raise ValueError(f"{task.source} has pages of unequal size, so it is no slice")
        pixels = placeholder(image.pixels.shape, image.pixels.dtype)
        return _Slice(
            task, replace(image, pixels=pixels, mask=None, others=()), image.metadata.native.place()
        )

    groups: dict[object, list[_Slice]] = {}
    for item in _surveyed(survey, tasks, settings):
        key = (
            item.task.root,
            PurePosixPath(item.task.key).parent,
            item.place and item.place.series,
        )
        if key in groups:  # The first one's metadata stands for all.
            own = Metadata(nodata=item.outline.metadata.nodata)
            item = item._replace(outline=replace(item.outline, metadata=own))
        groups.setdefault(key, []).append(item)
    return [_volume(group, settings) for group in groups.values()]


def _surveyed(
    survey: Callable[[Task], _Slice], tasks: Sequence[Task], settings: Settings
) -> Iterator[_Slice]:
    """The first of a folder shows how many of its slices fit in memory together."""
    for _, group in itertools.groupby(tasks, lambda task: PurePosixPath(task.key).parent):
        head, *others = group
        yield (first := survey(head))
        count = _at_once(_slice_bytes(first, settings), len(others), settings)
        yield from mapped(survey, others, count, _BYTES_OF_A_SLICE)


def _slice_bytes(item: _Slice, settings: Settings) -> int:
    """To read or to write one."""
    source, extent = item.outline.format or "tiff", Extent.of(item.outline)
    way = Way(source, (), settings.format or source)
    size = size_of(os.path.join(settings.directory, item.task.source))  # noqa: PTH118
    result = needs.result_of(settings.steps, extent)
    return extent.nbytes + max(way.reading_bytes([extent], size), way.later_bytes([result]))


def _at_once(slice_bytes: int, count: int, settings: Settings) -> int:
    """Threads for ``count`` slices. Each has two more waiting, which take less."""
    return min(count, max(settings.memory // (2 * slice_bytes), 1))


def with_outputs(volumes: list[Volume], plan: Plan, output: str) -> list[Volume]:
    """Make ``plan`` that of projected volumes, of which each has one output."""
    if plan.is_single:
        if len(volumes) > 1 or len(volumes[0].outputs) > 1:
            raise ValueError(
                f"the output {output} names one file, and there would be several; name a folder"
            )
        volumes = [
            volumes[0]._replace(outputs=(volumes[0].tasks[0]._replace(name=Path(output).name),))
        ]
    plan.tasks = [task for volume in volumes for task in volume.outputs]
    return volumes


def _load(task: Task, settings: Settings) -> io.Image:
    path, options = os.path.join(settings.directory, task.source), settings.options  # noqa: PTH118
    return io.load(path, settings.max_pixels, **options.reading)


def _volume(slices: list[_Slice], settings: Settings) -> Volume:
    first, warnings, gap = slices[0], [], None if slices[1:] else 1.0
    for other in slices:
        _check_alike(first, other)
    slices = sorted(slices, key=lambda item: natural_key(item.task.key))
    heights = [item.place.height for item in slices if item.place and item.place.height is not None]
    if len(set(heights)) == len(slices) > 1:
        slices = [slices[at] for at in np.argsort(heights)]
        gap = float(np.median(gaps := np.diff(sorted(heights))))
        if np.ptp(gaps) > _EVEN * gap:
            warnings.append(
                f"the slices are {gaps.min():g} to {gaps.max():g} mm apart, and were taken as even"
            )
    elif len(heights) == len(slices) and 1 < len(set(heights)) < len(slices):
        raise ValueError(
            f"several slices of the series of {first.task.source} lie at one position, as with "
            "echoes or times; put each volume in a folder of its own"
        )
    tasks, levels = tuple(item.task for item in slices), {item.outline.levels for item in slices}
    dtype = np.result_type(*{item.outline.pixels.dtype for item in slices})
    shape = (len(tasks), *first.outline.pixels.shape)
    slice_bytes = _slice_bytes(first, settings)
    if slice_bytes > settings.memory:
        warnings.append(
            excess(slice_bytes, settings.memory, "each slice is read and written whole")
        )
    volume = Volume(
        tasks,
        tasks,
        shape,
        dtype.name,
        levels.pop() if len(levels) == 1 else None,
        gap,
        tuple(warnings),
        _at_once(slice_bytes, len(tasks), settings),
    )
    try:
        route = _route(_outline(volume, first.outline), settings, settings.steps)
    except (large_plans.NoPlanError, ValueError) as error:
        raise ValueError(f"the stack of {tasks[0].source}: {error}") from None
    return (
        volume
        if route[-1].outline.axes[0] == _letter(first.outline)
        else volume._replace(outputs=tasks[:1])
    )


def _check_alike(first: _Slice, other: _Slice) -> None:
    def kind(item: _Slice) -> str:
        image = item.outline
        *pages, rows, columns = image.pixels.shape[: len(image.batch_shape) + 2]
        size = " x ".join(map(str, (columns, rows, *pages[::-1])))
        # A DICOM slice has a slope of its own, and the type that this needs.
        samples = "" if item.place else f" {image.pixels.dtype}"
        holes = "" if image.metadata.nodata is None else f", no-data {image.metadata.nodata}"
        return f"{size} pixels of {' + '.join((image.colour, *image.extras))}{samples}{holes}"

    if kind(first) != kind(other):
        raise ValueError(
            f"the slices of a stack must have one size and type, but {first.task.source} has "
            f"{kind(first)}, and {other.task.source} has {kind(other)}"
        )


def _letter(image: io.Image) -> str:
    return next(letter for letter in "ZTF" if letter not in image.axes)


def _outline(volume: Volume, first: io.Image) -> io.Image:
    letter, spacing = _letter(first), dict(first.metadata.spacing)
    spacing |= {} if volume.gap is None else {letter: volume.gap}
    return replace(
        first,
        pixels=placeholder(volume.shape, np.dtype(volume.dtype)),
        axes=letter + first.axes,
        levels=volume.levels,
        metadata=replace(first.metadata, spacing=spacing),
        others=(),
        losses=(),
        mask=None,
    )


def _route(outline: io.Image, settings: Settings, steps: Sequence[Step]) -> list[Leg]:
    stack = Stack(outline, lambda *_: outline.pixels)
    steps = file_steps.bound_for(settings.format or outline.format or "tiff", tuple(steps), outline)
    along = settings.options.along
    along = along if along and along in outline.axes else outline.axes[0]
    return large_stacks.legs(stack, steps, along, settings.memory)


def filter_volume(
    volume: Volume,
    wanted: Collection[Task],
    settings: Settings,
    device: str,
    progress: Callable[[float], None] | None = None,
) -> Generator[FileResult, None, None]:
    """Write the ``wanted`` outputs. The volume and its result wait in scratch files."""
    files = {task: FileTask(task, settings) for task in volume.outputs if task in wanted}
    folder = Path(settings.directory, settings.folder)
    with closing(Filtering(device, folder, progress)) as job:
        try:
            paths = [Path(settings.directory, task.source) for task in volume.tasks]
            stamps = list(map(stamp_before_reading, paths))
            for file in files.values():
                file.note_input()
            result, templates = _filtered(volume, settings, job)
            for path, stamp in zip(paths, stamps, strict=True):
                if stamp_before_reading(path) != stamp:
                    raise ValueError(f"the slice {path.name} was changed while its stack was read")
        except StoppedError:
            return
        except Exception as error:
            yield from (file.result(error, device) for file in files.values())
            return
        shares = {stage: spent / len(files) for stage, spent in job.seconds.items()}

        def sliced() -> Iterator[tuple[FileTask, io.Image]]:
            for at, task in enumerate(volume.outputs):
                if task in files:
                    yield files[task], _slice_of(result, at, templates[at])

        def write(item: tuple[FileTask, io.Image]) -> FileResult:
            try:
                item[0].write(item[1], [*volume.warnings, *job.warnings], shares, job.unchanged)
            except Exception as error:
                return item[0].result(error, device)
            return item[0].result(None, device)

        yield from mapped(write, sliced(), volume.at_once, _BYTES_OF_A_SLICE)


def on_worker(
    settings: Settings, device: str, work: tuple[Volume, Collection[Task]]
) -> list[FileResult]:
    return list(filter_volume(*work, settings, resolve_devices(device)[0]))


def _filtered(volume: Volume, settings: Settings, job: Filtering) -> tuple[Stack, list[io.Image]]:
    """The result, and each slice as it was read, without its pixels."""
    images = mapped(
        lambda task: _load(task, settings), volume.tasks, volume.at_once, _BYTES_OF_A_SLICE
    )
    outline, templates = _outline(volume, first := next(images)), []

    def pieces() -> Pieces:
        for at, image in enumerate(itertools.chain([first], images)):
            if image.pixels.shape != volume.shape[1:]:
                raise ValueError(f"{volume.tasks[at].source} has changed its size since the start")
            templates.append(
                replace(
                    image, pixels=placeholder(image.pixels.shape, image.pixels.dtype), mask=None
                )
            )
            pixels, mask = image.pixels.astype(volume.dtype)[None], image.mask
            whole = (slice(0, side) for side in volume.shape[1 : len(outline.batch_shape) + 2])
            yield (
                (slice(at, at + 1), *whole),
                replace(outline, pixels=pixels, mask=None if mask is None else mask[None]),
            )
            job.advance(0)

    with job.timing("decode"):
        stack = job.spooled(outline, pieces())
    route = _route(outline, settings, seeded(settings.steps, volume.tasks[0].key, settings.seed))
    job.expect(route)
    return job.spooled(route[-1].outline, job.through(stack, route)), templates


def _slice_of(result: Stack, at: int, template: io.Image) -> io.Image:
    """A slice of the result, with the metadata of its own file."""
    outline = result.outline
    if outline.axes[0] == _letter(template):
        whole = (slice(0, side) for side in outline.pixels.shape[1:])
        image = result.piece((slice(at, at + 1), *whole))
        image = replace(
            image,
            pixels=image.pixels[0],
            axes=image.axes[1:],
            mask=None if image.mask is None else image.mask[0],
        )
    else:
        image = read_whole(result)
    palette = None if image.metadata.palette is None else template.metadata.palette
    metadata = replace(template.metadata, nodata=image.metadata.nodata, palette=palette)
    losses = template.losses + image.losses
    return replace(
        image, metadata=metadata, others=template.others, format=template.format, losses=losses
    )
