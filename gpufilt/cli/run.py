"""``gpufilt run``: filtering files."""

import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gpufilt import io
from gpufilt.batch.file_steps import Options
from gpufilt.batch.job import Job
from gpufilt.batch.outcomes import Outcome
from gpufilt.batch.pipeline import Pipeline
from gpufilt.batch.plugins import load_plugins
from gpufilt.cli.options import MaxPixels, Plugins
from gpufilt.cli.printing import printable, usage_errors
from gpufilt.cli.process import FAILED_STATUS, INTERRUPTED_STATUS, handling
from gpufilt.cli.progress import display, summary_lines

_POLL_SECONDS = 0.05
_STOPPING = "Stopping; Ctrl-C again ends it at once, and --resume goes on either way."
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

        def stop(number: int, frame: object) -> None:
            """The first Ctrl-C lets the files that are being written finish; the next ends all."""
            signal.signal(number, signal.SIG_DFL)
            job.stop(_INTERRUPTED)

        for number in (signal.SIGINT, signal.SIGTERM):
            held.enter_context(handling(number, stop))
        _carry_out(job, held.enter_context(display(job.summary, quiet)))
    summary = job.summary
    if not quiet:
        print(*summary_lines(summary, scheduler is not None), sep="\n")
    if summary.stopped:
        left = summary.total - summary.done - summary.skipped
        message = f"{summary.stopped}; --resume finishes the {left:,} files that are left"
        print(f"stopped: {printable(message)}", file=sys.stderr)
    if not summary.ok:
        raise Exit(INTERRUPTED_STATUS if summary.stopped == _INTERRUPTED else FAILED_STATUS)


def _carry_out(job: Job, show: Callable[[Outcome], None]) -> None:
    """On another thread: this one gets the signals, and none while it is inside a filter."""

    def work() -> None:
        with closing(job.outcomes()) as outcomes:
            for outcome in outcomes:
                show(outcome)

    with ThreadPoolExecutor(1, "gpufilt-run") as thread:
        running, has_answered = thread.submit(work), False
        while not wait([running], _POLL_SECONDS).done:
            if job.summary.stopped == _INTERRUPTED and not has_answered:
                print(_STOPPING, file=sys.stderr, flush=True)
                has_answered = True
        running.result()
