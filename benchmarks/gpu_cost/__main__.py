"""Registers, spills, shared memory and SASS instructions per pixel, for the benchmarks' kernels."""

import argparse
import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import gpufilt as gf
from benchmarks import racing, report
from benchmarks.cases import Race
from benchmarks.gpu_cost import sass
from benchmarks.gpu_cost.line_counts import CountingBuild
from benchmarks.rows import all_rows
from tests.emulator import modules, nvrtc, standin
from tests.emulator.machine import CAPABILITIES

_COLUMNS = ("Work", "Kernel", "Registers", "Spilled bytes", "Shared bytes", "Instructions a pixel")
_counting_build = functools.cache(CountingBuild)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_cost", description=__doc__)
    parser.add_argument("patterns", nargs="*", help="regular expressions for the rows' names")
    parser.add_argument("--side", type=int, default=512, help="of the image that is emulated")
    options = parser.parse_args(arguments)
    print("Each figure is for", " / ".join(f"sm_{number}" for number in CAPABILITIES))
    print(report.heading(_COLUMNS))
    for row in all_rows():
        if isinstance(row, Race) and re.search("|".join(options.patterns), row.name):
            for cells in _lines(row, options.side):
                print(report.line(row.name, *cells), flush=True)


def _lines(race: Race, side: int) -> Iterator[list[str]]:
    image = racing.corner(race.make(), side)
    image = image[: max(side * side * len(image) // racing.pixels(image), 1)]
    by_device = [_costs(race, image, index) for index in range(len(CAPABILITIES))]
    for name in dict.fromkeys(name for costs in by_device for name in costs):
        figures = zip(*(costs[name] for costs in by_device), strict=True)
        yield [name, *(" / ".join(f"{round(value, 1):g}" for value in pair) for pair in figures)]


def _costs(race: Race, image: Any, device: int) -> dict[str, list[float]]:
    """Variants of a kernel are taken together: their greatest resources, and all their work."""

    def build_kernels(source: str, names: tuple[str, ...]) -> Any:
        return _counting_build(source, names).kernels

    with standin.installed() as machine, mock.patch.object(modules, "build_kernels", build_kernels):
        gf.to_device(race.ours(gf.to_device(image, f"cuda:{device}")), "cpu")
        gf.free_memory()
        launches = defaultdict(list)
        for launch in machine.launches:
            launches[launch.module].append(launch)
    costs: dict[str, list[float]] = defaultdict(lambda: [0, 0, 0, 0])
    for module, group in launches.items():
        options = (*module.options, "--generate-line-info")
        build = nvrtc.compile_for(CAPABILITIES[device], module.code, module.names, options)
        threads = sum(math.prod(launch.grid + launch.block) for launch in group)
        counts = _counting_build(module.code, module.names).take_counts()
        executed = sass.executed(sass.disassemble(build.cubin), counts, threads)
        shared = build.shared_bytes + max(launch.shared_bytes for launch in group)
        cost = costs[group[0].name.partition("<")[0]]
        cost[:3] = map(max, cost, (build.registers, build.spilled_bytes, shared))
        cost[3] += executed / racing.pixels(image)
    return costs


if __name__ == "__main__":
    main()
