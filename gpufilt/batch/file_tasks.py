"""One file's way from its input to its output, in stages that may run on different threads."""

import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gpufilt import io
from gpufilt.batch.discovery import Task
from gpufilt.batch.gpu_streams import is_out_of_memory
from gpufilt.batch.large_files import filter_large_file, is_large
from gpufilt.batch.large_plans import check_volumes
from gpufilt.batch.memory import LEAST_MEMORY
from gpufilt.batch.outcomes import STAGES, FileResult, Outcome
from gpufilt.batch.record import Stamp, stamp_of_input, stamp_of_output
from gpufilt.batch.seeding import seeded
from gpufilt.batch.steps import Step
from gpufilt.batch.work import Filtered, HostArray, Work
from gpufilt.filters.tone.stretching import rescale
from gpufilt.io.pieces import PIECEWISE_FORMATS


class Settings(NamedTuple):
    """What is the same for every file of a run."""

    steps: tuple[Step, ...]
    seed: int | None
    """For noise steps that have none."""
    folder: str
    format: str | None
    quality: int
    max_pixels: int
    memory: int
    directory: str
    """Where relative paths start; a worker of a cluster has another working directory."""


class FileTask:
    """Ask ``is_large``; call ``run_in_tiles``, or ``decode`` and ``encode``; take ``result``."""

    def __init__(self, task: Task, settings: Settings) -> None:
        self.task, self._settings = task, settings
        self.source = os.path.join(settings.directory, task.source)  # noqa: PTH118
        self._target = os.path.join(settings.directory, settings.folder, task.name)  # noqa: PTH118
        self._steps = seeded(settings.steps, task.key, settings.seed)
        self.decoded_bytes = 0
        self._image: io.Image | None = None
        self._read: Stamp = ()
        self._stamps: tuple[Stamp, Stamp] | None = None
        self._seconds = dict.fromkeys(STAGES, 0.0)
        self._warnings: list[str] = []
        self._stage = "decode"

    def is_large(self) -> bool:
        """Whether its header says that it must be filtered in tiles."""
        settings = self._settings
        with self._timed("decode"):
            self._read = stamp_of_input(self.source)
            return io.format_of_name(self.source) in (*PIECEWISE_FORMATS, None) and is_large(
                self.source,
                self._target,
                self._steps,
                settings.memory,
                format=settings.format,
                max_pixels=settings.max_pixels,
            )

    def run_in_tiles(self, device: str, progress: Callable[[float], None] | None = None) -> None:
        """All three stages. ``progress`` gets the share that is done, and may raise to stop."""
        settings, memory = self._settings, self._settings.memory
        Path(self._target).parent.mkdir(parents=True, exist_ok=True)
        while True:
            try:
                outcome = filter_large_file(
                    self.source,
                    self._target,
                    self._steps,
                    memory,
                    format=settings.format,
                    max_pixels=settings.max_pixels,
                    device=device,
                    progress=progress,
                )
                break
            except Exception as error:
                if getattr(error, "path", None) == self._target:
                    self._stage = "encode"
                # A GPU may have less memory than the host.
                if not is_out_of_memory(error) or memory <= LEAST_MEMORY:
                    raise
                memory //= 2
        self._seconds, self._warnings = outcome.seconds, outcome.warnings
        self._stamps = self._read, stamp_of_output(self._target)

    def decode(self) -> list[Work]:
        """The arrays to filter."""
        with self._timed("decode"):
            self._image = io.load(self.source, self._settings.max_pixels)
            self.decoded_bytes = sum(image.pixels.nbytes for image in self._image.series)
            format = self._settings.format or self._image.format or "tiff"
            for image in self._image.series:
                check_volumes(image, () if image.colour == "mask" else self._steps)
            return [
                Work(_bound_for(format, self._steps, part), *part) for part in self._image.parts()
            ]

    def encode(self, futures: Sequence[Future[Filtered]]) -> None:
        """Write the results of the arrays that ``decode`` gave."""
        assert self._image is not None
        self._stage = "filter"
        image = self._image.with_results([self._collect(future) for future in futures])
        self._image = None
        with self._timed("encode"):
            Path(self._target).parent.mkdir(parents=True, exist_ok=True)
            format, quality = self._settings.format or image.format, self._settings.quality
            self._warnings += io.save(self._target, image, format=format, quality=quality)
            self._stamps = self._read, stamp_of_output(self._target)

    def result(self, error: BaseException | None = None, device: str | None = None) -> FileResult:
        self._image = None
        outcome = Outcome(
            self.task.source,
            os.path.join(self._settings.folder, self.task.name),  # noqa: PTH118
            "done" if error is None else "failed",
            warnings=tuple(dict.fromkeys(self._warnings)),
            seconds=tuple(self._seconds.values()),
        )
        if error is None:
            return FileResult(outcome, self.task, self._stamps, None, device)
        cause = describe(error)
        if self._stage == "encode":
            cause = f"{outcome.output} cannot be written: {cause}"
        errno = getattr(error, "errno", None)
        return FileResult(outcome._replace(error=cause), self.task, None, errno, device)

    def _collect(self, future: Future[Filtered]) -> HostArray:
        filtered = future.result()
        self._seconds["filter"] += filtered.seconds
        self._warnings += filtered.warnings
        return filtered.array

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        self._stage, start = stage, time.perf_counter()
        try:
            yield
        finally:
            self._seconds[stage] += time.perf_counter() - start


def _bound_for(format: str, steps: tuple[Step, ...], part: io.Part) -> tuple[Step, ...]:
    """The steps for a file. A last ``rescale`` must not leave 0 to 1 where floats do not fit."""
    bits = io.FORMATS[format].bits
    if bits is None or not steps or steps[-1].function is not rescale:
        return steps
    is_chosen = any(
        "int" in (step.arguments.get("dtype") or "") for step in steps if step.operation
    )
    if is_chosen or steps[-1].arguments.keys() & {"dtype", "levels", "value_range"}:
        return steps
    source = part.array.dtype
    is_deep = source.itemsize > 1 and (bits > 8 or source.name == "uint16")
    return (*steps[:-1], _with_scale(steps[-1], "uint16" if is_deep else "uint8", part.levels))


@functools.lru_cache(maxsize=16)  # files are only batched if they have the very same steps
def _with_scale(step: Step, dtype: str, levels: int | None) -> Step:
    return replace(step, arguments={**step.arguments, "dtype": dtype, "levels": levels})


def describe(error: BaseException) -> str:
    """The cause of a failure, without the file's name."""
    if isinstance(error, io.ImageFileError):
        return error.cause
    if isinstance(error, OSError) and error.strerror:
        return error.strerror[0].lower() + error.strerror[1:]
    if isinstance(error, MemoryError):
        return f"out of memory: {error}" if str(error) else "out of memory"
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error}"
