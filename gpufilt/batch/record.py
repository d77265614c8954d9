"""The record in the output folder, by which a broken run is resumed.

It is JSON, one object a line, and lines are only ever appended, so a kill costs one at most.
"""

import json
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from gpufilt import io
from gpufilt.io import companions

NAME = ".gpufilt-resume.jsonl"
VERSION = 1

Stamp = tuple[int, ...]


def stamp_of_input(path: str) -> Stamp:
    """What changes with a file. Tools can set back the time of writing, but not of change."""
    paths: list[str | Path] = [path, *companions.beside(Path(path)).values()]
    return tuple(number for own in paths for number in _stamp(own))


def stamp_of_output(path: str) -> Stamp:
    """Without the times of change, which a new name or mode sets."""
    return tuple(number for at, number in enumerate(stamp_of_input(path)) if at % 3 < 2)


def _stamp(path: str | Path) -> Stamp:
    """For a store, the sum of its files' sizes, and their latest times."""
    status = os.stat(path)  # noqa: PTH116
    if not stat.S_ISDIR(status.st_mode):
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns
    size = written = changed = 0
    for folder, _, names in os.walk(path):
        for own in (_stamp(Path(folder, name)) for name in names):
            size, written, changed = size + own[0], max(written, own[1]), max(changed, own[2])
    return size, written, changed


class Record:
    """What was done in one folder. Reading it changes nothing; ``open`` starts writing."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / NAME
        self._file: BinaryIO | None = None
        self._seeds: dict[str, int] = {}
        self._outputs: dict[str, str] = {}  # the latest line of each, which is its smallest form
        self._is_tidy = self._read()

    def seed(self, job: str) -> int | None:
        """The seed that the last run of ``job`` drew for noise steps that have none."""
        return self._seeds.get(job)

    def is_done(self, name: str, job: str, source: str, target: str) -> bool:
        """Whether ``job`` made the output, and neither it nor its input has changed since."""
        if name not in self._outputs:
            return False
        try:
            now = _entry(name, job, stamp_of_input(source), stamp_of_output(target))
        except OSError:
            return False
        return now.items() <= json.loads(self._outputs[name]).items()

    def open(self, alone: bool) -> None:
        """Start appending. If no other run uses the folder, drop the lines that are outdated."""
        if alone and not self._is_tidy:
            seeds = [_line({"job": job, "seed": seed}) for job, seed in self._seeds.items()]
            with io.complete_file(self.path) as file:
                file.write(_line({"version": VERSION}).encode())
                file.writelines(line.encode() for line in [*seeds, *self._outputs.values()])
        self._file = self.path.open("ab", buffering=0)
        if self._file.tell() == 0:
            self._append({"version": VERSION})
        elif not alone:
            self._file.write(b"\n")  # the last line may be torn

    def note_seed(self, job: str, seed: int) -> None:
        self._append({"job": job, "seed": seed})

    def note_output(self, name: str, job: str, source: Stamp, target: Stamp) -> None:
        self._append(_entry(name, job, source, target))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _append(self, entry: dict[str, Any]) -> None:
        data = _line(entry).encode()
        while self._file is not None and data:
            data = data[self._file.write(data) :]

    def _read(self) -> bool:
        """Whether every line was whole and still holds."""
        count = 0
        try:
            for count, (line, entry) in enumerate(_entries(self.path)):  # noqa: B007
                if entry.get("version", VERSION) != VERSION:
                    raise ValueError(
                        f"{self.path} has version {entry['version']!r}, and this gpufilt reads "
                        f"version {VERSION}; use a later gpufilt, or delete it to start afresh"
                    )
                if isinstance(entry.get("output"), str):
                    self._outputs[entry["output"]] = line
                elif isinstance(entry.get("job"), str) and isinstance(entry.get("seed"), int):
                    self._seeds[entry["job"]] = entry["seed"]
        except (FileNotFoundError, NotADirectoryError):
            return True
        return count == len(self._seeds) + len(self._outputs) > 0


class FolderLock:
    """Runs may share an output folder, but only one that is alone may clear up in it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._descriptor: int | None = None
        with suppress(OSError):  # Windows opens no folders, and deletes no file that is in use
            self._descriptor = os.open(folder, os.O_RDONLY)

    def claim(self) -> bool:
        """Whether no other run holds the folder. Until ``share``, none can start."""
        return self._lock(exclusive=True)

    def share(self) -> None:
        self._lock(exclusive=False)

    def remove_partial_files(self, subfolders: Iterable[str]) -> None:
        for name in {"", *subfolders}:
            io.remove_partial_files(self._folder / name)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)

    def _lock(self, exclusive: bool) -> bool:
        if sys.platform == "win32" or self._descriptor is None:
            return True
        import fcntl

        try:
            fcntl.flock(
                self._descriptor, fcntl.LOCK_NB | (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
            )
        except OSError as error:  # some network file systems have no locks
            return not isinstance(error, BlockingIOError)
        return True


def _entry(name: str, job: str, source: Stamp, target: Stamp) -> dict[str, Any]:
    return {"output": name, "job": job, "read": list(source), "written": list(target)}


def _line(entry: dict[str, Any]) -> str:
    return json.dumps(entry, separators=(",", ":")) + "\n"


def _entries(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each line with its object, which is empty for a damaged line."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for line in file:
            try:
                entry = json.loads(line) if line.endswith("\n") else {}
            except (ValueError, RecursionError):
                entry = {}
            yield line, entry if isinstance(entry, dict) else {}
