"""``gpufilt run``: filtering files."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gpufilt import io
from gpufilt.batch.file_steps import Options
from gpufilt.batch.job import Job
from gpufilt.batch.pipeline import Pipeline
from gpufilt.batch.plugins import load_plugins
from gpufilt.cli.options import MaxPixels, Plugins
from gpufilt.cli.printing import printable, usage_errors
from gpufilt.cli.progress import display, summary_lines

_FAILED_STATUS = 1
_INTERRUPTED_STATUS = 130
_INTERRUPTED = "it was interrupted"


def command(
    inputs: Annotated[
        list[str],
        Argument(metavar="INPUT...", help="Files, folders (searched recursively) or globs."),
    ],
    output: Annotated[
        str, Option("-o", "--output", metavar="PATH", help="A folder; for one input, also a file.")
    ],
    steps: Annotated[
        list[str] | None,
        Option("-f", "--filter", metavar="STEP", help="Such as median:size=3x7. Repeat to chain."),
    ] = None,
    pipeline: Annotated[
        str | None,
        Option("--pipeline", metavar="FILE", help="Steps from a TOML file, before any -f."),
    ] = None,
    device: Annotated[
        str, Option("--device", metavar="NAME", help="auto, cpu, cuda, cuda:N or cuda:all.")
    ] = "auto",
    format: Annotated[
        str | None,
        Option("--format", metavar="NAME", help="Such as png or tiff; by default the input's."),
    ] = None,
    quality: Annotated[int, Option("--quality", metavar="1-100", help="For JPEG.")] = io.QUALITY,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace outputs that exist.")] = False,
    resume: Annotated[
        bool, Option("--resume", help="Skip the files that are finished and unchanged.")
    ] = False,
    report: Annotated[
        str | None, Option("--report", metavar="FILE", help="Write a line of JSON for each file.")
    ] = None,
    max_pixels: MaxPixels = io.MAX_PIXELS,
    memory: Annotated[
        str | None,
        Option(
            "--memory",
            metavar="SIZE",
            help="Memory for pixels, such as 4G; by default half of what there is. A larger "
            "TIFF, NPY, FITS, NIfTI or MRC file, or OME-Zarr store, is filtered tile by tile.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        Option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, or local to start one."),
    ] = None,
    along: Annotated[
        str | None,
        Option(
            "--along",
            metavar="AXIS",
            help="The third axis of volumes; by default Z, else T, else the pages.",
        ),
    ] = None,
    stack: Annotated[
        bool, Option("--stack", help="Take a folder's files as the slices of one volume.")
    ] = False,
    alpha: Annotated[
        str,
        Option(
            "--alpha", metavar="WAY", help="weigh colour by it; ignore it; or filter it as a band."
        ),
    ] = "weigh",
    palette: Annotated[
        str,
        Option("--palette", metavar="WAY", help="Filter its colours, or its indices and keep it."),
    ] = "colours",
    compression: Annotated[
        str | None,
        Option(
            "--compression", metavar="NAME", help="For TIFF: none, lzw, deflate, zstd or group4."
        ),
    ] = None,
    quiet: Annotated[
        bool, Option("-q", "--quiet", help="Print only failures and warnings.")
    ] = False,
    plugins: Plugins = None,
) -> None:
    """Filter image files and folders.

    \b
      gpufilt run photos -o clean -f max-median:size=5 -f equalize
      gpufilt run scan.tif -o scan-clean.tif -f median:size=3x7,mode=reflect

    The exit status is 0 if all files are done, 1 if some failed, and 2 if nothing was started.
    """
    with ExitStack() as held:
        with usage_errors():
            if not all(map(str.strip, steps or ())) or (not steps and pipeline is None):
                raise ValueError("give a step, such as -f median:size=3, or --pipeline FILE")
            load_plugins(plugins or ())
            saved = Pipeline() if pipeline is None else Pipeline.load(pipeline)
            job = Job(
                inputs,
                output,
                Pipeline(saved, *(steps or ())),
                device=device,
                format=format,
                quality=quality,
                overwrite=overwrite,
                resume=resume,
                report=None if report is None else Path(report),
                max_pixels=max_pixels,
                memory=memory,
                scheduler=scheduler,
                options=Options(alpha, palette, compression, along, stack),  # type: ignore[arg-type]
            )
            held.enter_context(job)
        held.enter_context(_stopping_on_signals(job))
        show = held.enter_context(display(job.summary, quiet))
        for outcome in held.enter_context(closing(job.outcomes())):
            show(outcome)
    summary = job.summary
    if not quiet:
        print(*summary_lines(summary, scheduler is not None), sep="\n")
    if summary.stopped:
        left = summary.total - summary.done - summary.skipped
        message = f"{summary.stopped}; --resume finishes the {left:,} files that are left"
        print(f"stopped: {printable(message)}", file=sys.stderr)
    if not summary.ok:
        raise Exit(_INTERRUPTED_STATUS if summary.stopped == _INTERRUPTED else _FAILED_STATUS)


@contextmanager
def _stopping_on_signals(job: Job) -> Iterator[None]:
    """The first Ctrl-C lets the files that are being written finish; the second ends all."""

    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        job.stop(_INTERRUPTED)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
