"""Estimating how many SASS instructions a launch executes.

An instruction runs at most as often as its loop repeats, and at most as often as each source line
that it was inlined through within that loop. The emulator counts both, and the smaller bound is
taken. A loop that the compiler unrolled is known by the copies of its loads and stores. Idle lanes
count nothing.
"""

import math
import re
import shutil
import subprocess
import sysconfig
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

_LINE = re.compile(r'File "[^"]*kernel\.cu", line (\d+)')
_INSTRUCTION = re.compile(r"\s+/\*[0-9a-f]{4,}\*/\s+(.*);")
_ACCESS = re.compile(r"\b(LD[GS]|ST[GS]|ATOM\w*|RED\w*)\b")
_BRANCH = re.compile(r"BRA.*`\((\.L_x_\d+)\)")


class Instruction(NamedTuple):
    text: str
    lines: tuple[int, ...]
    """Its source line, then those that this was inlined at."""


class Listing(NamedTuple):
    instructions: list[Instruction]
    loops: list[range]


def disassemble(cubin: Path) -> Listing:
    """The code of a cubin that was built with line information."""
    command = [_nvdisasm(), "--print-code", "--print-line-info-inline", str(cubin)]
    text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    instructions: list[Instruction] = []
    labels: dict[str, int] = {}
    ends: dict[int, int] = {}
    lines: list[int] = []
    for previous, row in zip(text.splitlines(), text.splitlines()[1:], strict=False):
        if "//##" in row:
            lines = [*(lines if "//##" in previous else []), *map(int, _LINE.findall(row))]
        elif row.startswith(".L_x_"):
            labels[row.rstrip(":")] = len(instructions)
        elif (match := _INSTRUCTION.match(row)) and match[1].strip() != "NOP":
            branch = _BRANCH.search(row)
            if branch and labels.get(branch[1], len(instructions)) < len(instructions):
                ends[labels[branch[1]]] = len(instructions) + 1
            instructions.append(Instruction(match[1], tuple(dict.fromkeys(lines))))
    return Listing(instructions, [range(*ends) for ends in ends.items()])


def executed(listing: Listing, line_counts: Counter[int], threads: int) -> float:
    """The instructions that ``threads`` execute between them."""

    def bound(instruction: Instruction, callers: tuple[int, ...]) -> float:
        lines = (line for line in instruction.lines if line not in callers)
        return min((line_counts[line] for line in lines if line in line_counts), default=math.inf)

    versions = defaultdict(list)
    for loop in listing.loops:
        versions[listing.instructions[loop[-1]].lines].append(loop)
    repeats = [float(threads)] * len(listing.instructions)
    # The calls that led to an instruction's innermost loop run less often than its body.
    callers: list[tuple[int, ...]] = [()] * len(repeats)
    for loop in sorted(listing.loops, key=len, reverse=True):
        closing = listing.instructions[loop[-1]]
        siblings = versions[closing.lines]
        # A function inlined in several places shares its counts among them.
        places = sum(lines[:1] == closing.lines[:1] for lines in versions)
        tests = line_counts.get(closing.lines[0], 0) / places if closing.lines else 0
        # The line of a loop is counted once more than its body, each time the loop is entered.
        entries = min(repeats[loop.start], tests / 2)
        count = tests - entries if loop is min(siblings, key=len) else 0
        body = listing.instructions[loop.start : loop.stop]
        copies = Counter(
            Instruction(access[0], item.lines)
            for item in body
            if (access := _ACCESS.search(item.text))
        )
        bounds = (bound(item, closing.lines[1:]) / times for item, times in copies.items())
        unrolled = max(bounds, default=count)
        callers[loop.start : loop.stop] = [closing.lines[1:]] * len(loop)
        repeats[loop.start : loop.stop] = [min(count, unrolled)] * len(loop)
    return sum(map(min, repeats, map(bound, listing.instructions, callers)))


def _nvdisasm() -> str:
    packaged = Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/nvdisasm")
    if found := next(packaged, None) or shutil.which("nvdisasm"):
        return str(found)
    raise SystemExit('nvdisasm is missing: run  pip install ".[bench]"')
