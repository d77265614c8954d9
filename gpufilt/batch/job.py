"""A run over files: checked as a whole when it is built, and only then carried out."""

import errno
import functools
import hashlib
import os
import threading
import time
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, TextIO, get_args

from gpufilt import io
from gpufilt.backends.cuda.runtime import CudaUnavailableError
from gpufilt.batch import cluster, discovery, file_steps, slices
from gpufilt.batch.arguments import FileArgument
from gpufilt.batch.discovery import Task
from gpufilt.batch.executors import check_device, resolve_devices
from gpufilt.batch.file_steps import Options
from gpufilt.batch.file_tasks import FileTask, Settings, describe
from gpufilt.batch.local_run import run_here
from gpufilt.batch.memory import LEAST_MEMORY, parse_memory, returning_freed_memory
from gpufilt.batch.outcomes import FileResult, Outcome, Summary
from gpufilt.batch.pipeline import Pipeline
from gpufilt.batch.record import FolderLock, Record, stamp_of_input
from gpufilt.batch.seeding import lacks_seed
from gpufilt.batch.stores import spread
from gpufilt.batch.work import StoppedError
from gpufilt.core import checks
from gpufilt.core.threads import get_num_threads
from gpufilt.io.formats import Compression, Palette
from gpufilt.io.image import Alpha

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_DISK_FULL_TRIES = 5  # one file may be too large where others still fit


class Job:
    """The arguments are those of ``process_files``. Enter it, then read ``outcomes()``."""

    def __init__(
        self,
        inputs: Sequence[str],
        output: str,
        pipeline: Pipeline,
        *,
        device: str,
        format: str | None,
        quality: int,
        overwrite: bool,
        resume: bool,
        report: Path | None,
        max_pixels: int,
        memory: int | str | None,
        scheduler: Any,
        options: Options,
    ) -> None:
        self._started = time.perf_counter()
        self._overwrite = checks.flag("overwrite", overwrite)
        self._resume = checks.flag("resume", resume)
        if overwrite and resume:
            raise ValueError("give overwrite, which redoes every file, or resume, but not both")
        quality = checks.integer("quality", quality, 1, 100)
        max_pixels = checks.integer("max_pixels", max_pixels, 1)
        budget, self._is_bounded = parse_memory(memory), memory is not None
        self._device, self._scheduler, self._report_path = check_device(device), scheduler, report
        is_here = scheduler is None or str(scheduler).lower() == "local"
        self._devices = resolve_devices(device) if is_here else []
        if is_here and scheduler is not None:  # each thread of each worker has a file
            budget = max(budget // max(get_num_threads(), 2), LEAST_MEMORY)

        options, format = _checked(options), format and io.parse_format(format)
        projects = options.stack and any(step.projects for step in pipeline)
        plan = discovery.make_plan(inputs, output, format, projects)
        if options.compression and plan.format not in (None, "tiff"):
            raise ValueError(
                f"compression is that of a TIFF, but the output is {io.FORMATS[plan.format].label}"
            )
        self._settings = Settings(
            pipeline.steps,
            None,
            str(plan.folder) if plan.folder.parts else "",
            plan.format,
            quality,
            max_pixels,
            budget,
            "" if scheduler is None else str(Path.cwd()),
            options,
            file_steps.history(pipeline.steps, options),
        )
        values = [value for step in pipeline for value in step.arguments.values()]
        masks = [value.absolute for value in values if isinstance(value, FileArgument)]
        self._volumes = slices.find_volumes(plan.tasks, self._settings) if options.stack else []
        if projects:
            masks += [Path(task.source) for task in plan.tasks]
            self._volumes = slices.with_outputs(self._volumes, plan, output)
        discovery.check_outputs(plan, masks, overwrite or resume)
        if report is not None:
            discovery.check_report(report, plan, masks, overwrite)
        self._plan = plan
        self._neighbours: dict[Task, str] = {}
        """A slice depends on all the others of its volume."""
        for volume in self._volumes:
            stamps = _digest([(task.key, stamp_of_input(task.source)) for task in volume.tasks])
            self._neighbours |= dict.fromkeys(volume.outputs, stamps)

        # One named output leaves no record beside it, unless the user means to resume.
        self._record = Record(plan.folder) if resume or not plan.is_single else None
        identities = [step.identity for step in pipeline]
        self._recipe = _digest(identities, plan.format, quality, *options.words)
        seed = self._record.seed(self._recipe) if resume and self._record is not None else None
        if seed is None and lacks_seed(pipeline.steps):
            seed = int.from_bytes(os.urandom(6))  # few enough bits for any reader of JSON
        self._settings = self._settings._replace(seed=seed)
        self._job = self._recipe if seed is None else _digest(self._recipe, seed)
        self._stop = threading.Event()
        self._stack = ExitStack()
        self._report: TextIO | None = None
        self.summary = Summary(len(plan.tasks) + len(plan.unreadable), dict(plan.passed_over))
        self.summary.devices += self._devices if scheduler is None else []

    def __enter__(self) -> "Job":
        """Reach the cluster, and make the first writes. An error here means that nothing ran."""
        with ExitStack() as stack:
            if self._scheduler is not None:
                self._client = stack.enter_context(cluster.connected(self._scheduler, self._device))
            elif self._is_bounded:
                stack.enter_context(
                    returning_freed_memory(self._settings.memory, get_num_threads())
                )
            self._open_folder(stack)
            if self._report_path is not None:
                self._report_path.parent.mkdir(parents=True, exist_ok=True)
                self._report = self._report_path.open("w", buffering=1, encoding="ascii")
                stack.callback(_close_quietly, self._report)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
        self.summary.seconds = time.perf_counter() - self._started

    def stop(self, reason: str) -> None:
        """End the run early but in good order. Any thread, or a signal handler, may ask."""
        self.summary.stopped = self.summary.stopped or reason
        self._stop.set()

    def outcomes(self) -> Generator[Outcome, None, None]:
        """Do the work, and yield each file as it ends."""
        for name, cause in self._plan.unreadable:
            yield self._counted(Outcome(name, "", "failed", cause))
        tasks = []
        for task in self._plan.tasks:
            if self._stop.is_set():
                return
            if self._is_done(task):
                yield self._counted(Outcome(task.source, self._plan.target(task), "skipped"))
            else:
                tasks.append(task)
        full = 0
        with closing(self._file_results(tasks)) as results:
            for result in results:
                full = full + 1 if result.errno in _DISK_FULL else 0
                if full == _DISK_FULL_TRIES:
                    self.stop("the disk is full")
                self._note(result)
                yield self._counted(result.outcome)

    def _open_folder(self, stack: ExitStack) -> None:
        folder = self._plan.folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = stack.enter_context(closing(FolderLock(folder)))
            alone = self._lock.claim()
            was_used = self._record is not None and self._record.path.exists()
            if alone and (was_used or self._resume or self._overwrite):
                self._lock.remove_partial_files(self._plan.subfolders())
            if self._record is not None:
                stack.enter_context(closing(self._record)).open(alone)
                if self._settings.seed is not None:
                    self._record.note_seed(self._recipe, self._settings.seed)
            self._lock.share()
        except OSError as error:
            cause = f"the output folder cannot be written: {describe(error)}"
            raise OSError(error.errno, cause, str(folder)) from None

    def _file_results(self, tasks: list[Task]) -> Generator[FileResult, None, None]:
        try:
            if self._volumes:
                yield from self._volume_results(set(tasks))
            elif self._scheduler is None:
                yield from run_here(
                    tasks, self._settings, self._devices, self._stop, self._note_share
                )
            else:
                yield from self._cluster_results(tasks)
        except CudaUnavailableError as error:
            self.stop(str(error))
        except StoppedError:
            return
        except OSError as error:
            if self._scheduler is None:
                raise
            self.stop(describe(error))
        if self._scheduler is None:
            return
        if not self._stop.is_set() and self._lock.claim():  # what lost workers left behind
            self._lock.remove_partial_files(self._plan.subfolders())

    def _cluster_results(self, tasks: list[Task]) -> Generator[FileResult, None, None]:
        """A large store is shared among all the workers. Any other file is one task."""
        files = []
        for task in tasks:
            file_task = FileTask(task, self._settings)
            try:
                if file_task.run_on_workers(
                    self._device, self._client, self._stop, self._note_share
                ):
                    yield file_task.result()
                else:
                    files.append(task)
            except StoppedError:
                return
            except Exception as error:
                yield file_task.result(error)
            self._note_share(0)
        yield from cluster.run_on_cluster(
            files, self._settings, self._device, self._client, self._stop
        )

    def _volume_results(self, tasks: set[Task]) -> Generator[FileResult, None, None]:
        def after_tile(share: float) -> None:
            if self._stop.is_set():
                raise StoppedError
            self._note_share(share)

        left = [(x, wanted) for x in self._volumes if (wanted := tasks.intersection(x.outputs))]
        if self._scheduler is not None:
            work = functools.partial(slices.on_worker, self._settings, self._device)
            for results in spread(self._client, self._stop, work, left):
                yield from results
            return
        for volume, wanted in left:
            with closing(
                slices.filter_volume(volume, wanted, self._settings, self._devices[0], after_tile)
            ) as own:
                for result in own:
                    yield result
                    after_tile(0)

    def _note_share(self, share: float) -> None:
        self.summary.partly_done = share

    def _job_of(self, task: Task) -> str:
        return _digest(self._job, task.key, *filter(None, [self._neighbours.get(task)]))

    def _is_done(self, task: Task) -> bool:
        if not self._resume or self._record is None:
            return False
        target = self._plan.target(task)
        return self._record.is_done(task.name, self._job_of(task), task.source, target)

    def _note(self, result: FileResult) -> None:
        if result.device and result.device not in self.summary.devices:
            self.summary.devices.append(result.device)
        if self._record is None or result.stamps is None:
            return
        try:
            self._record.note_output(result.task.name, self._job_of(result.task), *result.stamps)
        except OSError as error:
            self.stop(f"{self._record.path} cannot be written: {describe(error)}")
            self._record = None

    def _counted(self, outcome: Outcome) -> Outcome:
        self.summary.add(outcome)
        try:
            if self._report is not None:
                self._report.write(outcome.as_json() + "\n")
        except OSError as error:
            self._report = None
            self.stop(f"{self._report_path} cannot be written: {describe(error)}")
        return outcome


def _checked(options: Options) -> Options:
    compression = options.compression
    return Options(
        checks.choice("alpha", options.alpha, get_args(Alpha)),
        checks.choice("palette", options.palette, get_args(Palette)),
        None
        if compression is None
        else checks.choice("compression", compression, get_args(Compression)),
        file_steps.parse_along(options.along),
        checks.flag("stack", options.stack),
    )


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def _close_quietly(file: TextIO) -> None:
    """Each line was flushed, so an error here is one that has been reported."""
    with suppress(OSError):
        file.close()
