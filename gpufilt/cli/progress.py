"""Showing a run: the bar, each file's trouble, and the summary."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from gpufilt.batch.discovery import describe_counts
from gpufilt.batch.outcomes import Outcome, Summary
from gpufilt.cli.printing import printable
from gpufilt.core.notices import LOGGER


@contextmanager
def display(summary: Summary, quiet: bool) -> Iterator[Callable[[Outcome], None]]:
    """A function to call as each file ends. Only a terminal gets the bar."""
    if quiet or not sys.stderr.isatty():
        with nullcontext() if quiet else _saying_when_compiling(partial(print, file=sys.stderr)):
            yield _print_trouble
        return
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    console, start = Console(stderr=True), time.perf_counter()

    def bar() -> Table:
        row = Table.grid(padding=(0, 1))
        row.add_row(
            ProgressBar(summary.total, summary.finished + summary.partly_done, width=24),
            Text(_status(summary, time.perf_counter() - start), no_wrap=True),
        )
        return row

    def show(outcome: Outcome) -> None:
        for line in _trouble(outcome):
            console.out(line, highlight=False)

    live = Live(console=console, get_renderable=bar, transient=True, redirect_stdout=False)
    with live, _saying_when_compiling(partial(console.out, highlight=False)):
        yield show


@contextmanager
def _saying_when_compiling(say: Callable[[str], object]) -> Iterator[None]:
    notices = iter(["Compiling kernels for this machine; later runs reuse them."])

    class Once(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            for notice in notices:
                say(notice)

    logger, handler = logging.getLogger(LOGGER), Once()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def summary_lines(summary: Summary, on_cluster: bool) -> list[str]:
    where = " and ".join(summary.devices)
    if on_cluster:
        where = f"a Dask cluster ({where})" if where else "a Dask cluster"
    first = f"Filtered {summary.done:,} of {_files(summary.total)} on {where}"
    first += f" in {_duration(summary.seconds)}"
    if summary.done > 1:
        first += f" ({_rate(summary.done, summary.seconds)})"
    counts = {
        "already done": summary.skipped,
        "left unchanged": summary.unchanged,
        "failed": len(summary.failures),
        "with warnings": summary.warned,
    }
    lines = [first + "".join(f"; {count:,} {name}" for name, count in counts.items() if count)]
    if summary.done:
        busy = sum(summary.stage_seconds.values())
        shares = [f"{stage} {spent / busy:.0%}" for stage, spent in summary.stage_seconds.items()]
        lines.append(f"Time: {', '.join(shares)}")
    if summary.passed_over:
        lines.append(f"Passed over: {describe_counts(summary.passed_over)}")
    return lines


def _status(summary: Summary, seconds: float) -> str:
    status = f"{summary.finished:,}/{summary.total:,} files"
    finished = summary.finished + summary.partly_done
    if worked := finished - summary.skipped:
        left = (summary.total - finished) * seconds / worked
        status += f"  {_rate(worked, seconds)}  {_duration(left)} left"
    return status + (f"  {len(summary.failures):,} failed" if summary.failures else "")


def _trouble(outcome: Outcome) -> list[str]:
    lines = [f"warning: {outcome.input}: {warning}" for warning in outcome.warnings]
    lines += [f"failed: {outcome.input}: {outcome.error}"] if outcome.error else []
    return [printable(line) for line in lines]


def _print_trouble(outcome: Outcome) -> None:
    for line in _trouble(outcome):
        print(line, file=sys.stderr)


def _files(count: int) -> str:
    return f"{count:,} file{'' if count == 1 else 's'}"


def _rate(files: float, seconds: float) -> str:
    if files >= seconds > 0:
        return f"{files / seconds:,.1f} files/s"
    return f"{_duration(seconds / files)} a file"


def _duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
