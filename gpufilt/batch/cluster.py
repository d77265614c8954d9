"""A run on a ``dask.distributed`` cluster. Each file is a task, which Dask repeats if lost."""

import functools
import itertools
import logging
import os
import queue
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from gpufilt.backends.cuda.runtime import settle_on
from gpufilt.backends.devices import devices
from gpufilt.batch.discovery import Task
from gpufilt.batch.executors import CPU, open_executor, resolve_devices
from gpufilt.batch.file_tasks import FileTask, Settings
from gpufilt.batch.outcomes import FileResult
from gpufilt.batch.work import Executor
from gpufilt.core.extras import import_extra
from gpufilt.core.threads import get_num_threads

_LOCAL_GPUS = "GPUFILT_LOCAL_GPUS"  # for our own workers, whose names are their numbers
_LOOPBACK = "127.0.0.1"
_THREADS_PER_WORKER = 4
_TASKS_PER_THREAD = 4
_POLL_SECONDS = 0.25
_CONNECT_SECONDS = 15
# A terminal signals the workers too, but it is the run that ends them, in good order.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"

_opening = threading.Lock()


@contextmanager
def connected(scheduler: Any, device: str = "cpu") -> Iterator[Any]:
    """A client for an address, for a new cluster if that is "local", or the caller's own."""
    distributed = import_extra("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler:
        raise TypeError(f"scheduler must be 'local', an address or a Client, not {scheduler!r}")
    with ExitStack() as stack:
        if scheduler.lower() == "local":
            # Or Dask retires a worker that is slow to restart, until the run has none left.
            patience = {"distributed.deploy.lost-worker-timeout": "365d"}
            stack.enter_context(import_extra("dask", "dask").config.set(patience))
            cluster = stack.enter_context(_local_cluster(distributed, _local_gpus(device)))
            yield stack.enter_context(distributed.Client(cluster, set_as_default=False))
            return
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(f"no Dask scheduler answers at {scheduler!r}: {error}") from None
        yield stack.enter_context(client)


def run_on_cluster(
    tasks: Iterable[Task], settings: Settings, device: str, client: Any, stop: threading.Event
) -> Generator[FileResult, None, None]:
    """The files as they finish."""
    killed_worker = import_extra("distributed", "dask").KilledWorker
    # A task and not scattered data, which would be gone with the worker that holds it.
    shared = client.submit(functools.partial(_unchanged, settings), key=_new_key("settings"))

    def submit(task: Task) -> Any:
        return client.submit(functools.partial(process, task), shared, device, key=_new_key("file"))

    suspects = []
    for task, result in _results(tasks, submit, client, stop):
        if isinstance(result, killed_worker):
            suspects.append(task)
        else:
            yield _file_result(task, result, settings)
    # Dask gives up on every task that shared its workers with a fatal one, so each is tried alone.
    for suspect in suspects:
        for task, result in _results([suspect], submit, client, stop):
            fatal = ValueError("every worker that took it died; they may lack the memory for it")
            yield _file_result(
                task, fatal if isinstance(result, killed_worker) else result, settings
            )


def _results(
    tasks: Iterable[Task], submit: Callable[[Task], Any], client: Any, stop: threading.Event
) -> Iterator[tuple[Task, FileResult | Exception]]:
    """Only a few tasks for each thread are known to Dask at a time."""
    waiting = iter(tasks)
    pending: dict[Any, Task] = {}
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    room = _room(client)
    try:
        for turn in itertools.count(1):
            if stop.is_set():
                return
            for task in itertools.islice(waiting, max(room - len(pending), 0)):
                pending[future := submit(task)] = task
                future.add_done_callback(ended.put)
            if not pending:
                return
            try:
                future = ended.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                future = None
            if client.status != "running":
                raise ConnectionError("the Dask scheduler was lost")
            if future is not None:
                yield pending.pop(future), _result(future)
            if future is None or turn % room == 0:  # workers come and go
                room = _room(client)
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))


def process(task: Task, settings: Settings, device: str) -> FileResult:
    """What a worker does for one file."""
    file_task = FileTask(task, settings)
    names: list[str] = []
    try:
        with _opening:
            names, executor = _executor(device)
        file_task = FileTask(task, settings, on_gpu=names != CPU)
        if file_task.is_large():
            if names != CPU:
                settle_on(int(names[0].partition(":")[2]))
            file_task.run_in_tiles(names[0])
        else:
            file_task.encode(executor.submit(file_task.decode()))
    except Exception as error:
        return file_task.result(error, " and ".join(names))
    return file_task.result(None, " and ".join(names))


@functools.cache
def _executor(device: str) -> tuple[list[str], Executor]:
    """One for all the threads of a worker, for as long as it lives."""
    if shared := os.environ.get(_LOCAL_GPUS):
        device = shared.split()[import_extra("distributed", "dask").get_worker().name]
    names = resolve_devices(device)
    return names, open_executor(names, threading.Event())


def _unchanged(settings: Settings) -> Settings:
    return settings


def _new_key(kind: str) -> str:
    return f"gpufilt_{kind}-{uuid.uuid4().hex}"


def _result(future: Any) -> FileResult | Exception:
    try:
        return future.result()
    except Exception as error:  # the workers died, or lack gpufilt
        return error


def _file_result(task: Task, result: FileResult | Exception, settings: Settings) -> FileResult:
    return FileTask(task, settings).result(result) if isinstance(result, Exception) else result


def _room(client: Any) -> int:
    return _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)


def _local_gpus(device: str) -> list[str]:
    """Those that get a worker each: all, unless ``device`` names one."""
    names = resolve_devices(device)
    return [] if names == CPU else names if device[-1].isdecimal() else devices()[1:]


def _local_cluster(distributed: Any, gpus: list[str]) -> Any:
    """Whoever reaches a scheduler can run code, so nothing listens beyond loopback."""
    workers = len(gpus) or max(get_num_threads() // _THREADS_PER_WORKER, 2)
    threads = -(-get_num_threads() // workers)
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=True,
        host=_LOOPBACK,
        dashboard_address=None,
        # Even without a dashboard it serves HTTP, by default on a fixed port.
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        memory_limit=0,
        preload=[_IGNORE_CTRL_C],
        silence_logs=logging.CRITICAL,
        env={"GPUFILT_NUM_THREADS": str(threads), _LOCAL_GPUS: " ".join(gpus)},
    )
