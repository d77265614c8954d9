"""Measure gpufilt beside its peers and print Markdown tables."""

import argparse
import os
import re
from collections.abc import Sequence

import numpy as np

import gpufilt as gf
from benchmarks import racing, report
from benchmarks.cases import Limit, Race
from benchmarks.rows import all_rows
from gpufilt.backends.devices import resolve_device
from gpufilt.core.arrays import device_of


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("patterns", nargs="*", help="regular expressions for the rows' names")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument(
        "--passes",
        type=int,
        default=1,
        help="how often the races with a target are gone through; more outlast a busy host",
    )
    parser.add_argument(
        "--brief", action="store_true", help="leave out the races on one thread and a larger image"
    )
    parser.add_argument("--list", action="store_true", help="name the rows and run nothing")
    options = parser.parse_args(arguments)
    try:
        device = resolve_device(options.device)
    except ValueError as error:
        parser.error(str(error))
    rows = [row for row in all_rows() if re.search("|".join(options.patterns), row.name)]
    if not rows:
        parser.error("no row has such a name; --list shows them")
    if options.list:
        print(*(row.name for row in rows), sep="\n")
        return
    # New processes are to find bytecode, as they do for an installed package.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with device_of(gf.to_device(np.zeros(1), device)):
        races = [row for row in rows if isinstance(row, Race)]
        _run_races(races, device, options.passes, duels=device == "cpu" and not options.brief)
    if device == "cpu":
        _measure_limits([row for row in rows if isinstance(row, Limit)])


def _run_races(races: list[Race], device: str, passes: int, duels: bool) -> None:
    if races:
        print(report.heading(report.CPU_COLUMNS if device == "cpu" else report.GPU_COLUMNS))
    results: dict[str, racing.Result] = {}
    for passes_left in reversed(range(max(passes, 1))):
        for race in races:
            if race.name in results:
                results[race.name] = racing.run_again(race, results[race.name], device)
            elif race.target is not None or not passes_left:
                results[race.name] = racing.run(race, device)
            if not passes_left:
                result = results[race.name]
                result = racing.with_duels(race, result) if duels else result
                print(report.race_line(race, result), flush=True)


def _measure_limits(limits: list[Limit]) -> None:
    if limits:
        print(report.heading(report.LIMIT_COLUMNS))
    for limit in limits:
        print(report.limit_line(limit, limit.measure()), flush=True)


if __name__ == "__main__":
    main()
