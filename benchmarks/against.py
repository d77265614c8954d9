"""Race each row against the same row of an earlier commit, the two taking turns."""

import argparse
import io
import json
import os
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import report

_ROOT = Path(__file__).parents[1]
_ROUNDS = 30

# Runs in either tree, so it uses only what the benchmarks have always had. Inputs are cut to under
# 16 MiB: above that the first release reused its results' memory, which no user's loop could.
_RUNNER = """
import hashlib, json, sys, time
import numpy as np
from benchmarks import racing, timing
from benchmarks.rows import all_rows

races = {row.name: row for row in all_rows() if hasattr(row, "ours")}
print(json.dumps(list(races)), flush=True)
for line in sys.stdin:
    if name := json.loads(line):
        ours, image = races[name].ours, races[name].make()
        while max(image.nbytes, (result := np.asarray(ours(image))).nbytes) >= 16 << 20:
            side = len(image) * 15 // 16 // 64 * 64
            is_batch = racing.pixels(image) > image.shape[0] * image.shape[1]
            image = image[:side] if is_batch else racing.corner(image, side)
        answer = racing.pixels(image), hashlib.sha256(result.tobytes()).hexdigest()
    else:
        ends, answer = time.perf_counter() + 0.008, timing.wall_clock(lambda: ours(image))
        while time.perf_counter() < ends:
            answer = min(answer, timing.wall_clock(lambda: ours(image)))
    print(json.dumps(answer), flush=True)
"""


class _Tree:
    """A process that runs the rows of one copy of the project."""

    def __init__(self, folder: Path) -> None:
        pipe, command = subprocess.PIPE, [sys.executable, "-c", _RUNNER]
        environment = os.environ | {"PYTHONPATH": str(folder)}
        self.process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=pipe, stdout=pipe, text=True
        )
        self.names = json.loads(self.process.stdout.readline())

    def ask(self, name: str | None) -> Any:
        """A name prepares that row, and None times it."""
        print(json.dumps(name), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("patterns", nargs="*", help="regular expressions for the rows' names")
    parser.add_argument("--least", type=float, default=0.9, help="the ratio that a row must reach")
    options = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", options.commit], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        now, then = _Tree(_ROOT), _Tree(Path(folder))
        print(report.heading(("Work", "Mpixel/s", options.commit, "Ratio", "Result")))
        with now.process, then.process:
            for name in now.names:
                if name in then.names and re.search("|".join(options.patterns), name):
                    print(_race(name, now, then, options.least), flush=True)


def _race(name: str, now: _Tree, then: _Tree, least: float) -> str:
    (pixels, result), (_, earlier) = now.ask(name), then.ask(name)
    turns = []
    for _ in range(_ROUNDS // 2):
        first, second, third, fourth = (tree.ask(None) for tree in (now, then, then, now))
        turns += [(first, second), (fourth, third)]
    ours, theirs = (pixels / min(times) / 1e6 for times in zip(*turns, strict=True))
    # On a shared host the ratio of two best times is a matter of luck; neighbouring turns share it.
    typical = statistics.median(other / own for own, other in turns)
    ratio = report.verdict(f"{typical:.2f}x", typical >= least)
    bits = "the same" if result == earlier else "other bits"
    return report.line(name, report.figure(ours), report.figure(theirs), ratio, bits)


if __name__ == "__main__":
    main()
