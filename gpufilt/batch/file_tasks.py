"""One file's way from its input to its output, in stages that may run on different threads."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gpufilt import io
from gpufilt.batch import file_steps
from gpufilt.batch.budget import Claim
from gpufilt.batch.discovery import Task, joined
from gpufilt.batch.file_needs import Way, check_possible, size_of
from gpufilt.batch.file_steps import Fitted, Options
from gpufilt.batch.gpu_streams import is_out_of_memory
from gpufilt.batch.large_files import Outcome as LargeOutcome
from gpufilt.batch.large_files import filter_large_file, is_large
from gpufilt.batch.memory import LEAST_MEMORY
from gpufilt.batch.outcomes import STAGES, FileResult, Outcome, is_same, may_leave_alone
from gpufilt.batch.record import Stamp, check_unchanged, stamp_before_reading, stamp_of_output
from gpufilt.batch.seeding import seeded
from gpufilt.batch.steps import Step
from gpufilt.batch.work import Filtered, HostArray, Work
from gpufilt.io import extents
from gpufilt.io.extents import Extent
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
    options: Options = Options()
    history: tuple[str, ...] = ()
    """What the outputs say was done."""


class FileTask:
    """Ask ``is_large``; call ``run_in_tiles``, or ``decode`` and ``encode``; take ``result``."""

    def __init__(self, task: Task, settings: Settings, on_gpu: bool = False) -> None:
        self.task, self._settings, self._on_gpu = task, settings, on_gpu
        self.source = os.path.join(settings.directory, task.source)  # noqa: PTH118
        self._target = os.path.join(settings.directory, joined(settings.folder, task.name))  # noqa: PTH118
        self._steps = seeded(settings.steps, task.key, settings.seed)
        self.claim = Claim(0)
        """What it needs once it is decoded."""
        self._image: io.Image | None = None
        self._fitted: list[Fitted] = []
        self._read: Stamp = ()
        self._stamps: tuple[Stamp, Stamp] | None = None
        self._seconds = dict.fromkeys(STAGES, 0.0)
        self._warnings: list[str] = []
        self._stage, self._unchanged = "decode", False

    def note_input(self) -> None:
        """Before it is read, so that a change meanwhile shows."""
        self._read = stamp_before_reading(self.source)

    def check_input(self) -> None:
        check_unchanged(self.source, self._read)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """A file that is being rewritten may look damaged, or like any other."""
        try:
            yield
        except io.ImageFileError as error:
            if error.path == self.source:
                self.check_input()
            raise

    def is_large(self) -> bool:
        """Whether its header says that it must be filtered in tiles."""
        settings = self._settings
        with self._timed("decode"):
            self.note_input()
            return io.format_of_name(self.source) in (*PIECEWISE_FORMATS, None) and is_large(
                self.source,
                self._target,
                self._steps,
                settings.memory,
                format=settings.format,
                max_pixels=settings.max_pixels,
                options=settings.options,
            )

    def run_in_tiles(self, device: str, progress: Callable[[float], None] | None = None) -> None:
        """All three stages. ``progress`` gets the share that is done, and may raise to stop."""
        settings, memory = self._settings, self._settings.memory
        Path(self._target).parent.mkdir(parents=True, exist_ok=True)
        self.note_input()  # It may have waited for long.
        while True:
            try:
                with self._reading():
                    outcome = filter_large_file(
                        self.source,
                        self._target,
                        self._steps,
                        memory,
                        format=settings.format,
                        max_pixels=settings.max_pixels,
                        options=settings.options,
                        history=settings.history,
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
        self._note_large(outcome)

    def run_on_workers(self, device: str, *cluster: Any) -> bool:
        """Spread a large store's chunks, as ``stores.filter_store`` does; False for other files."""
        from gpufilt.batch import stores

        settings = self._settings
        is_store = os.path.isdir(self.source) and settings.format in (None, "zarr")  # noqa: PTH112
        if not is_store or not self.is_large():
            return False
        share = stores.Share(
            self.source,
            self._steps,
            settings.max_pixels,
            settings.options,
            settings.history,
            device,
        )
        if (legs := stores.plan(share, settings.memory)) is None:
            return False
        Path(self._target).parent.mkdir(parents=True, exist_ok=True)
        self._note_large(stores.filter_store(share, legs, self._target, *cluster))
        return True

    def _note_large(self, outcome: LargeOutcome) -> None:
        self._seconds, self._warnings = outcome.seconds, outcome.warnings
        self._unchanged = outcome.unchanged
        self._stamps = self._read, stamp_of_output(self._target)

    def decode(self, claiming: Callable[[Claim], None] = lambda _: None) -> list[Work]:
        """The arrays to filter. ``claiming`` hears of memory before it is taken, and may raise."""
        settings, options = self._settings, self._settings.options
        size, announced = size_of(self.source), list[Extent]()

        def hear(format: str, extent: Extent) -> None:
            announced.append(extent)
            way = self._way(format)
            peak = max(way.reading_bytes(announced, size), way.later_bytes(announced))
            if peak > settings.memory:
                check_possible(peak)
            claiming(Claim(peak, sum(own.nbytes for own in announced)))

        with self._timed("decode"):
            claiming(Claim(extents.file_bytes(io.format_of_name(self.source), size)))
            with self._reading(), extents.hearing(hear):
                self._image = io.load(self.source, settings.max_pixels, **options.reading)
            self.check_input()
            way = self._way(self._image.format or "tiff")
            pictures = [image for image in self._image.series if image.colour != "mask"]
            self._fitted = [
                Fitted.to(x, file_steps.bound_for(way.target, self._steps, x), options.along)
                for x in pictures
            ]
            works, series = [], []
            for fitted, image in zip(self._fitted, pictures, strict=True):
                x = fitted.part(image)
                works.append(
                    Work(fitted.steps, x.array, x.channel_axis, x.levels, x.mask, x.weights)
                )
                series.append(
                    Extent.of(image)._replace(
                        has_holes=works[-1].has_holes,
                        has_weights=x.weights is not None,
                        is_packed=any(own.is_packed for own in announced),
                    )
                )
            self.claim = Claim(way.later_bytes(series), sum(own.nbytes for own in series))
            peak = max(self.claim.peak, way.reading_bytes(series, size))
            self._warnings += way.excess(peak, settings.memory, series[0].is_packed)
            return works

    def _way(self, format: str) -> Way:
        return Way(format, self._steps, self._settings.format or format, self._on_gpu)

    def encode(self, futures: Sequence[Future[Filtered]]) -> None:
        """Write the results of the arrays that ``decode`` gave."""
        assert self._image is not None
        self._unchanged = may_leave_alone(self._steps)
        self._stage, waiting, series = "filter", zip(self._fitted, futures, strict=True), []
        for image in self._image.series:
            if image.colour != "mask":
                fitted, future = next(waiting)
                before, image = image.pixels, fitted.result(image, self._collect(future))
                self._unchanged = self._unchanged and is_same(before, image.pixels)
                del before
            series.append(image)
        self._image = None
        self.write(replace(series[0], others=tuple(series[1:])))

    def write(
        self,
        image: io.Image,
        warnings: Sequence[str] = (),
        seconds: dict[str, float] | None = None,
        unchanged: bool = False,
    ) -> None:
        """Write a result. The other arguments are those of work done elsewhere."""
        self._unchanged |= unchanged
        settings, self._seconds = self._settings, dict(seconds or self._seconds)
        first, *others = (
            file_steps.with_history(x, self._steps, settings.history) for x in image.series
        )
        with self._timed("encode"):
            Path(self._target).parent.mkdir(parents=True, exist_ok=True)
            self._warnings += [
                *warnings,
                *io.save(
                    self._target,
                    replace(first, others=tuple(others)),
                    format=settings.format or image.format,
                    quality=settings.quality,
                    compression=settings.options.compression,
                ),
            ]
            self._stamps = self._read, stamp_of_output(self._target)

    def result(self, error: BaseException | None = None, device: str | None = None) -> FileResult:
        self._image = None
        outcome = Outcome(
            self.task.source,
            joined(self._settings.folder, self.task.name),
            "done" if error is None else "failed",
            warnings=tuple(dict.fromkeys(self._warnings)),
            seconds=tuple(self._seconds.values()),
            unchanged=self._unchanged and error is None,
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
    if type(error).__name__.startswith(("CUDA", "CuFFT", "NVRTC")):
        return f"the GPU failed ({error}); gpufilt doctor checks it, and --device cpu does without"
    return f"{type(error).__name__}: {error}"
