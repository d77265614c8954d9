"""The record in the output folder, by which a broken run is resumed.

It is JSON, one object a line, and lines are only ever appended, so a kill costs one at most.
"""

import hashlib
import json
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from gpufilt import io
from gpufilt.core import win32
from gpufilt.io import companions
from gpufilt.io.errors import PathLike

NAME = ".gpufilt-resume.jsonl"
VERSION = 1
_ON_WINDOWS = sys.platform == "win32"

Stamp = tuple[int, ...]


def stamp_of_input(path: str, by_creation: bool = False) -> Stamp:
    """What changes with a file. Tools can set back the time of writing, but not of change.

    ``by_creation`` puts the time of creation in its place on Windows, as early records have it.
    """
    paths: list[str | Path] = [path, *companions.beside(Path(path)).values()]
    return tuple(number for own in paths for number in _stamp(own, by_creation))


def stamp_of_output(path: str) -> Stamp:
    """Without the times of change, which a new name or mode sets."""
    return tuple(number for at, number in enumerate(stamp_of_input(path, True)) if at % 3 < 2)


def stamp_before_reading(path: PathLike) -> Stamp:
    """For ``check_unchanged``. It is left to the reader to say why a file cannot be found."""
    with suppress(OSError):
        return stamp_of_input(os.fspath(path))
    return ()


def check_unchanged(path: PathLike, stamp: Stamp) -> None:
    """Refuse what was read since ``stamp``, if it may be part old and part new."""
    if stamp_before_reading(path) != stamp:
        raise io.ImageFileError(path, "it was changed or removed while it was being read")


def _stamp(path: str | Path, by_creation: bool) -> Stamp:
    """For a store, the sum of its files' sizes, and their latest times."""
    status = os.stat(path)  # noqa: PTH116
    if not stat.S_ISDIR(status.st_mode):
        time = win32.change_time(path) if _ON_WINDOWS and not by_creation else None
        return status.st_size, status.st_mtime_ns, time or status.st_ctime_ns
    size = written = changed = 0
    for folder, _, names in os.walk(path):
        for own in (_stamp(Path(folder, name), by_creation) for name in names):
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
        noted = json.loads(self._outputs[name])
        try:
            read = stamp_of_input(source, "times" not in noted)
            now = _entry(name, job, read, stamp_of_output(target))
        except OSError:
            return False
        return now.items() <= noted.items()

    def open(self, alone: bool) -> None:
        """Start appending. If no other run uses the folder, drop the lines that are outdated."""
        is_untidy = not self._is_tidy
        if alone and is_untidy:
            seeds = [_line({"job": job, "seed": seed}) for job, seed in self._seeds.items()]
            with suppress(PermissionError):  # Windows replaces no file that a program has open.
                with io.complete_file(self.path) as file:
                    file.write(_line({"version": VERSION}).encode())
                    file.writelines(line.encode() for line in [*seeds, *self._outputs.values()])
                is_untidy = False
        self._file = self.path.open("ab", buffering=0)
        if self._file.tell() == 0:
            self._append({"version": VERSION})
        elif not alone or is_untidy:
            self._file.write(b"\n")  # the last line may be torn

    def note_seed(self, job: str, seed: int) -> None:
        self._append({"job": job, "seed": seed})

    def note_output(self, name: str, job: str, source: Stamp, target: Stamp) -> None:
        self._append(
            _entry(name, job, source, target) | ({"times": "change"} if _ON_WINDOWS else {})
        )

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
        self._handle = 0
        with suppress(OSError):  # Windows opens no folders
            self._descriptor = os.open(folder, os.O_RDONLY)

    def claim(self) -> bool:
        """Whether no other run holds the folder. Until ``share``, none can start."""
        if not _ON_WINDOWS:
            return self._lock(exclusive=True)
        win32.close(self._handle)
        place = ascii(os.path.normcase(self._folder.resolve())).encode()
        self._handle, alone = win32.hold_name(f"gpufilt-{hashlib.sha256(place).hexdigest()}")
        return alone

    def share(self) -> None:
        self._lock(exclusive=False)

    def remove_partial_files(self, subfolders: Iterable[str]) -> None:
        for name in {"", *subfolders}:
            io.remove_partial_files(self._folder / name)

    def close(self) -> None:
        win32.close(self._handle)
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
