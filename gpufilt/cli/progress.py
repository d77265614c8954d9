"""Showing a run: the bar, each file's trouble, and the summary."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpufilt.batch.discovery import describe_counts
from gpufilt.batch.outcomes import Outcome, Summary
from gpufilt.cli.printing import printable


@contextmanager
def display(summary: Summary, quiet: bool) -> Iterator[Callable[[Outcome], None]]:
    """A function to call as each file ends. Only a terminal gets the bar."""
    if quiet or not sys.stderr.isatty():
        yield _print_trouble
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.BarColumn(),
        progress.TextColumn("{task.fields[status]}", markup=False),
        console=Console(stderr=True, soft_wrap=True),
        refresh_per_second=5,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    row = bar.add_task("", total=summary.total, status=f"0/{summary.total:,} files")
    start = time.perf_counter()

    def show(outcome: Outcome) -> None:
        for line in _trouble(outcome):
            bar.console.out(line, highlight=False)
        status = _status(summary, time.perf_counter() - start)
        bar.update(row, completed=summary.finished, status=status)

    with bar:
        yield show


def summary_lines(summary: Summary, on_cluster: bool) -> list[str]:
    where = " and ".join(summary.devices)
    if on_cluster:
        where = f"a Dask cluster ({where})" if where else "a Dask cluster"
    first = f"Filtered {summary.done:,} of {_files(summary.total)} on {where}"
    first += f" in {_duration(summary.seconds)}"
    if summary.done > 1:
        first += f" ({summary.done / summary.seconds:,.1f} files/s)"
    counts = {
        "already done": summary.skipped,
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
    if rate := (summary.finished - summary.skipped) / seconds:
        left = (summary.total - summary.finished) / rate
        status += f"  {rate:,.1f} files/s  {_duration(left)} left"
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


def _duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
