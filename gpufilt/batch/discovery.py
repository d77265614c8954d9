"""Finding the files of a run, and where each result goes. Nothing is written here."""

import collections
import errno
import glob
import os
import re
import struct
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from gpufilt import io
from gpufilt.io import foreign
from gpufilt.io.files import is_store, opened
from gpufilt.io.formats import SHARED_EXTENSIONS

_FOLDS_CASE = sys.platform in ("darwin", "win32")
_REPORT_START = b'{"input": '


def joined(folder: str | Path, key: str) -> str:
    """A path with the system's own separators."""
    return os.path.join(folder, key.replace("/", os.sep))  # noqa: PTH118 (pathlib interns every name)


class Task(NamedTuple):
    """One file. There may be millions, so it holds little, and shares its strings."""

    root: str
    """The folder that the user's input stands for."""
    key: str
    """The input's path from there, with forward slashes."""
    name: str
    """The output's path from the output folder."""

    @property
    def source(self) -> str:
        return joined(self.root, self.key)


@dataclass
class Plan:
    folder: Path
    """Where the outputs go."""
    format: str | None
    """Of the outputs; None for each input's own."""
    is_single: bool = False
    """Whether the output was named as a file."""
    tasks: list[Task] = field(default_factory=list)
    passed_over: collections.Counter[str] = field(default_factory=collections.Counter)
    unreadable: list[tuple[str, str]] = field(default_factory=list)
    """Folders that could not be listed, and why."""

    def target(self, task: Task) -> str:
        return joined(self.folder, task.name)

    def subfolders(self) -> set[str]:
        return {task.name.rpartition("/")[0] for task in self.tasks}


def make_plan(inputs: Sequence[str], output: str, format: str | None, merges: bool = False) -> Plan:
    """If the run ``merges`` files into one, that may be named whatever the inputs are."""
    if not inputs or not all(inputs) or not output:
        raise ValueError("a run needs an input and an output, and neither may be empty text")
    plan = Plan(Path(output), format)
    is_merged = merges and io.format_of_name(output) and output[-1] not in ("/", os.sep)
    if is_merged or (not merges and _names_a_file(inputs, output, format)):
        named = io.format_of_name(output)
        if format and named and format != named:
            raise ValueError(
                f"the format is {format}, but the output's name {output!r} says {named}"
            )
        source, target = Path(inputs[0]), Path(output)
        task = Task(os.path.dirname(source), source.name, target.name)  # noqa: PTH120
        tasks = make_plan(inputs, output + "/", None, True).tasks if is_merged else [task]
        return Plan(target.parent, format or named, True, tasks)
    finder = _Finder(plan)
    for text in inputs:
        finder.add(text)
    return _unless_empty(plan, inputs)


def find_inputs(inputs: Sequence[str]) -> Plan:
    """The files alone, for work that writes no image for each."""
    if not all(inputs):
        raise ValueError("an input may not be empty text")
    plan = Plan(Path(os.devnull), None)
    for text in inputs:
        _Finder(plan).add(text)
    plan.tasks = list({os.path.realpath(task.source): task for task in plan.tasks}.values())
    return _unless_empty(plan, inputs)


def _unless_empty(plan: Plan, inputs: Sequence[str]) -> Plan:
    if not plan.tasks and not plan.unreadable:
        passed = f" (passed over: {describe_counts(plan.passed_over)})" if plan.passed_over else ""
        if known := [reason for reason in plan.passed_over if ";" in reason]:
            raise ValueError(
                f"nothing in {', '.join(inputs[:3])} can be read: it has {'; and '.join(known)}"
            )
        raise ValueError(f"there are no images in {', '.join(inputs[:3])}{passed}")
    return plan


def describe_counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{reason} ({count:,})" for reason, count in counts.items())


def check_outputs(plan: Plan, others: Sequence[Path], may_replace: bool) -> None:
    """Refuse a plan that would lose a file. ``others`` are inputs too, such as masks."""
    folders = {
        str(parent) for name in plan.subfolders() for parent in PurePosixPath(name, "x").parents
    }
    existing = {}
    for task in plan.tasks:
        target = plan.target(task)
        if task.name in folders:
            raise ValueError(f"the output {target} would have to be a file and a folder")
        if os.path.lexists(target):
            if os.path.isdir(target) and not is_store(target):  # noqa: PTH112
                raise ValueError(f"the output {target} is a folder")
            existing[identity(target) or target] = task
    _check_stores(plan, others)
    if not existing:
        return
    for source in _all_inputs(plan, others):
        if (found := identity(source)) in existing:
            raise ValueError(
                f"the output {plan.target(existing[found])} is the input {source}, "
                "and inputs are never overwritten; choose another output"
            )
    if not may_replace:
        first = plan.target(next(iter(existing.values())))
        more = f" and {len(existing) - 1:,} more outputs exist" if len(existing) > 1 else " exists"
        raise FileExistsError(
            f"{first}{more} already; use --overwrite to replace, or --resume to finish a run"
        )


def _check_stores(plan: Plan, others: Sequence[Path]) -> None:
    """A store is a folder, so an output may lie inside an input, or hold one."""
    stores = [x for x in plan.tasks if plan.is_single or "zarr" in map(io.format_of_name, x[1:])]
    folder = plan.folder.resolve()
    for task in stores:
        source, target = Path(task.source).resolve(), Path(plan.target(task)).resolve()
        if source.is_dir() and folder.is_relative_to(source):
            raise ValueError(f"the output {plan.target(task)} is inside the input {task.source}")
        for own in _all_inputs(plan, others) if target.is_dir() else ():
            if target in Path(own).resolve().parents:
                raise ValueError(f"the output {plan.target(task)} holds the input {own}")


def check_report(report: Path, plan: Plan, others: Sequence[Path], overwrite: bool) -> None:
    """A report may replace an earlier report, and never an image of the run."""
    if report.is_dir() or io.format_of_name(report):
        raise ValueError(f"the report needs a name such as report.jsonl, not {report}")
    if plan.is_single and report.resolve() == Path(plan.target(plan.tasks[0])).resolve():
        raise ValueError(f"the report {report} is the output")
    if not report.is_file():
        return
    if identity(report) in map(identity, _all_inputs(plan, others)):
        raise ValueError(f"the report {report} is an input, and inputs are never overwritten")
    with report.open("rb") as file:
        if not overwrite and file.read(len(_REPORT_START)) not in (b"", _REPORT_START):
            raise FileExistsError(f"{report} exists and is no report; --overwrite replaces it")


def _all_inputs(plan: Plan, others: Sequence[Path]) -> Iterator[str]:
    yield from (task.source for task in plan.tasks)
    yield from map(str, others)


def identity(path: str | Path) -> tuple[int, int] | None:
    """What is the same for every name of one file."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return None
    return status.st_dev, status.st_ino or hash(os.path.realpath(path))


def _names_a_file(inputs: Sequence[str], output: str, format: str | None) -> bool:
    path = Path(output)
    is_one_file = len(inputs) == 1 and (Path(inputs[0]).is_file() or is_store(inputs[0]))
    if is_one_file and (is_store(path) or io.format_of_name(path) == "zarr"):
        return True
    if path.is_dir():
        if is_store(path):
            raise ValueError(f"the output {output} is a Zarr store, which needs one file as input")
        return False
    if output[-1] not in ("/", os.sep):
        if is_one_file and (io.format_of_name(path) or (format and path.suffix)):
            return True
        if is_one_file and re.fullmatch(r"\.[A-Za-z]\w{1,3}", path.suffix):
            raise ValueError(
                f"{path.suffix} is no format that can be written ({', '.join(io.FORMATS)}); "
                f"if a folder is meant, write {output}/"
            )
        if io.format_of_name(path) and (len(inputs) > 1 or _matches_something(inputs[0])):
            raise ValueError(
                f"the output {output} names one file, which needs one file as input; "
                f"if a folder is meant, write {output}/"
            )
    if os.path.lexists(path):
        raise ValueError(f"the output {output} must be a folder, but a file has that name")
    return False


def _matches_something(text: str) -> bool:
    return Path(text).exists() or bool(re.search(r"[*?[]", text))


class _Finder:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._output = identity(plan.folder)
        self._by_name: dict[str, Task] = {}

    def add(self, text: str) -> None:
        path = Path(text)
        if is_store(path):
            path = path if path.name not in ("", "..") else path.resolve()
            self._add_task(os.path.dirname(path), path.name)  # noqa: PTH120
        elif path.is_dir():
            self._walk(text, "", ())
        elif not path.exists():
            self._add_matches(text)
        elif io.format_of_name(path) or _holds_an_image(path):
            self._add_task(os.path.dirname(path), path.name)  # noqa: PTH120
        else:
            with path.open("rb") if path.is_file() else BytesIO() as file:
                kind = foreign.of_content(file.read(64))
            self._plan.passed_over[foreign.of_name(path) or kind or "no image"] += 1

    def _add_matches(self, text: str) -> None:
        # The folders that exist are taken as they are, even with brackets in their names.
        root = next((parent for parent in Path(text).parents if parent.is_dir()), Path())
        pattern = Path(text).relative_to(root)
        if not re.search(r"[*?[]", str(pattern)):
            raise FileNotFoundError(errno.ENOENT, "there is no such file or folder", text)
        if pattern.suffix[1:].isalnum():
            any_case = "".join(
                f"[{letter.lower()}{letter.upper()}]" for letter in pattern.suffix[1:]
            )
            pattern = pattern.with_suffix(f".{any_case}")
        found = glob.iglob(str(pattern), root_dir=root, recursive=True)  # noqa: PTH207 (not hidden)
        keys = sorted({key.replace(os.sep, "/").rstrip("/") for key in found})
        if not keys:
            raise FileNotFoundError(errno.ENOENT, "nothing matches this pattern", text)
        walked: set[PurePosixPath] = set()
        for key in keys:
            parents = PurePosixPath(key).parents
            if ".." in PurePosixPath(key).parts:
                raise ValueError(f"{text} has .. after a wildcard, so its tree cannot be mirrored")
            if not walked.isdisjoint(parents):
                continue
            inside = [up for up in parents[:-1] if self._is_output(identity(root / up))]
            entry = str(inside[0]) if inside else key
            is_folder = (root / entry).is_dir()
            if is_folder:
                walked.add(PurePosixPath(entry))
            self._add_entry(str(root), entry, is_folder, ())

    def _walk(self, root: str, prefix: str, above: tuple[object, ...]) -> None:
        folder = Path(root, prefix)
        try:
            with os.scandir(folder) as listing:
                entries = sorted((entry.name, _is_folder(entry)) for entry in listing)
        except OSError as error:
            self._plan.unreadable.append((str(folder), f"it cannot be listed: {error.strerror}"))
            return
        above = (*above, identity(folder))
        for name, is_folder in entries:
            if name.startswith("."):
                self._plan.passed_over["hidden"] += 1
            else:
                self._add_entry(root, prefix + name, is_folder, above)

    def _add_entry(self, root: str, key: str, is_folder: bool, above: tuple[object, ...]) -> None:
        if not is_folder:
            if _is_taken(root, key):
                self._add_task(root, key)
            else:
                self._plan.passed_over[foreign.of_name(key) or "no image"] += 1
        elif self._is_output(found := identity(Path(root, key))):
            self._plan.passed_over["output folder"] += 1
        elif found in above:
            self._plan.passed_over["link to a folder above"] += 1
        elif is_store(Path(root, key)):
            self._add_task(root, key)
        else:
            self._walk(root, key + "/", above)

    def _is_output(self, found: object) -> bool:
        return found is not None and found == self._output

    def _add_task(self, root: str, key: str) -> None:
        name = io.with_format(key, self._plan.format).as_posix()
        task = Task(root, key, key if name == key else name)
        first = self._by_name.setdefault(task.name.casefold() if _FOLDS_CASE else task.name, task)
        if first is task:
            self._plan.tasks.append(task)
        elif os.path.realpath(first.source) != os.path.realpath(task.source):
            raise ValueError(
                f"{first.source} and {task.source} would both be written to "
                f"{self._plan.target(task)}; give them separate runs, or rename one"
            )


def _is_taken(root: str, key: str) -> bool:
    """Whether a file of a folder is an input. Scanners name DICOM files by numbers alone."""
    path = PurePosixPath(key)
    if io.format_of_name(key) and path.suffix.lower() not in SHARED_EXTENSIONS:
        return True
    is_bare = not re.search(r"[A-Za-z]", path.suffix) and path.name.upper() != "DICOMDIR"
    if not (is_bare or io.format_of_name(key)):
        return False
    try:
        with opened(Path(root, key)) as (file, name):
            return name == "dicom" if is_bare else name != "mrc" or _may_be_mrc(file.read(16))
    except io.ImageFileError as error:
        return error.errno is not None and not is_bare


def _may_be_mrc(start: bytes) -> bool:
    """Whether it starts with three sizes and a mode, as even one without a signature does."""
    numbers = (struct.unpack(order + "4i", start.ljust(16, b"\xff")) for order in "<>")
    return any(0 < min(own[:3]) <= max(own[:3]) < 2**24 and 0 <= own[3] <= 101 for own in numbers)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link that leads to itself, or to where we may not look
        return False


def _holds_an_image(path: Path) -> bool:
    try:
        with opened(path):
            return True
    except io.ImageFileError as error:
        return error.errno is not None  # it may be one, and the run will say why it is unreadable
