"""How often each line of a kernel runs, counted by gcov on the test emulator."""

import ctypes
import json
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from tests.emulator import building

_DUMP = """
extern "C" void __gcov_dump(), __gcov_reset();
extern "C" void dump_counts() { __gcov_dump(), __gcov_reset(); }
"""
_FLAGS = ["-O0", "--coverage", "-include", "cuda.h", *building.PRIVATE_SYMBOLS]


class CountingBuild:
    """A module's kernels, built to count their lines."""

    def __init__(self, source: str, names: tuple[str, ...]) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = Path(self._temporary.name)
        (self._folder / "kernel.cpp").write_text(building.with_entries(source, names) + _DUMP)
        compiler = [*building.COMPILER, *_FLAGS]
        self._run(*compiler, "-c", "kernel.cpp")
        self._run(*compiler, "-o", "kernel.so", "kernel.o", str(building.runtime_path()))
        self._library = ctypes.CDLL(str(self._folder / "kernel.so"))
        self.kernels: dict[str, Any] = building.entries_of(self._library, names)

    def take_counts(self) -> Counter[int]:
        """For each line, its runs in all threads since the last call."""
        self._library.dump_counts()
        report = json.loads(self._run("gcov", "--json-format", "--stdout", "kernel.gcda"))
        (self._folder / "kernel.gcda").unlink()
        counts: Counter[int] = Counter()
        for file in report["files"]:
            for line in file["lines"] if file["file"] == "kernel.cpp" else ():
                counts[line["line_number"]] += line["count"]
        return counts

    def _run(self, *command: str) -> bytes:
        return subprocess.run(command, cwd=self._folder, check=True, capture_output=True).stdout
