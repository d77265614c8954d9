"""The pipeline file: TOML with a version and a list of steps. It is data, and never evaluated."""

import codecs
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpufilt.batch import syntax
from gpufilt.batch.arguments import FileArgument, NamedFootprint, fingerprint, is_data
from gpufilt.batch.step_parsing import find_step, is_operation, parse_step, step_from_settings
from gpufilt.batch.steps import Step
from gpufilt.core import checks

VERSION = 1

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load(path: Path) -> list[Step]:
    data = path.read_bytes()
    try:
        document = _lowered(_parse(_decode(data)))
        _check_heading(document)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    steps = []
    for number, entry in enumerate(document["steps"], 1):
        try:
            steps.append(_read_step(entry, path.parent))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path}, step {number}: {error}") from None
    return steps


def save(path: Path, steps: Sequence[Step]) -> None:
    lines = [f"version = {VERSION}"] + ([] if steps else ["steps = []"])
    for step in steps:
        if step.operation is None:
            raise ValueError(f"{step.name} is no gpufilt operation, so a file cannot hold it")
        if step.operation.own and not _is_found_by_name(step):
            raise ValueError(
                f"a file holds only the name of a stencil, but {step.name!r} would not find this "
                "one; give it a name that no other stencil or operation has"
            )
        lines += ["", "[[steps]]", f'name = "{step.name}"']
        for name, value in step.arguments.items():
            if not is_data(value):
                raise ValueError(
                    f"{step.name}: a file cannot hold {name}={value!r}; give it as text or an array"
                )
            lines.append(f"{name} = {_toml(value, path.parent)}")
        lines += [f"{name} = {_toml(x, path.parent)}" for name, x in step.settings.items()]
    path.write_bytes(("\n".join(lines) + "\n").encode())


def _is_found_by_name(step: Step) -> bool:
    if not step.name.replace("-", "_").isidentifier() or not is_operation(step.name):
        return False
    return fingerprint(find_step(step.name).function) == fingerprint(step.function)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _parse(text: str) -> dict[str, Any]:
    import tomllib

    # Text that is copied from a web page has no-break spaces. Those in a value stay.
    before_value = re.compile(r"^(?:[^\S\n]*[\w-]+[^\S\n]*=)?[^\S\n]*", re.MULTILINE)
    text = before_value.sub(lambda match: re.sub(r"\s", " ", match[0]), text)
    # TOML wants these two in lower case. Elsewhere on a line they may be part of a string.
    truth = re.compile(r"^([ \t]*[\w-]+[ \t]*=[ \t]*)(true|false)\b", re.IGNORECASE | re.MULTILINE)
    text = truth.sub(lambda match: match[1] + match[2].lower(), text)
    # Headings of unlike case would make two lists, and lose the order of the steps.
    text = re.sub(r"(?im)^[ \t]*\[\[[ \t]*steps[ \t]*\]\]", "[[steps]]", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its lists are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        hint = "; write a Windows path in single quotes" if "\\" in line else ""
        hint += "; use straight quotes" if re.search("[\u2018-\u201e]", line) else ""
        raise ValueError(f"this is not TOML: {error}: {line[:80]!r}{hint}") from None


def _lowered(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if syntax.identifier(key) in lowered:
            raise ValueError(f"{key} is given twice")
        lowered[syntax.identifier(key)] = value
    return lowered


def _check_heading(document: dict[str, Any]) -> None:
    if "version" not in document:
        raise ValueError(f"a pipeline file starts with the line  version = {VERSION}")
    if str(document["version"]) not in (f"{VERSION}", f"{VERSION}.0"):
        raise ValueError(
            f"it has version {document['version']!r}, and this gpufilt reads version {VERSION}"
        )
    for key in document:
        if key not in ("version", "steps"):
            hint = checks.suggestion(key, ["steps"])
            raise ValueError(f"it may hold only version and steps, not {key!r}{hint}")
    if not isinstance(document.get("steps"), list):
        raise ValueError("it has no list of steps; start each step with the line  [[steps]]")


def _read_step(entry: Any, folder: Path) -> Step:
    if isinstance(entry, str):
        return parse_step(entry, folder)
    table = _lowered(entry) if isinstance(entry, dict) else {}
    if not isinstance(table.get("name"), str):
        raise ValueError('a step needs a name, such as  name = "median"')
    operation = find_step(table.pop("name"))
    settings = [(name, _read_value(name, value)) for name, value in table.items()]
    return step_from_settings(operation, settings, folder)


def _read_value(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return [syntax.parse_value(item) if isinstance(item, str) else item for item in value]
    if not isinstance(value, dict):
        return value
    table = _lowered(value)
    if set(table) != {"dtype", "values"}:
        raise ValueError(f"{name} is a table, so it must hold dtype and values, not {list(value)}")
    return syntax.typed_array(table["dtype"], table["values"])


def _toml(value: Any, folder: Path) -> str:
    if isinstance(value, FileArgument):
        value = _as_a_name(_relative(value.absolute, folder))
    if isinstance(value, NamedFootprint):
        value = value.text
    if isinstance(value, np.ndarray):
        return f'{{ dtype = "{value.dtype.name}", values = {_toml(value.tolist(), folder)} }}'
    if isinstance(value, tuple | list):
        return f"[{', '.join(_toml(item, folder) for item in value)}]"
    if value is None or isinstance(value, str):
        text = "none" if value is None else value
        return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
    return syntax.format_value(value)


def _as_a_name(path: str) -> str:
    """So that it is read back as a file's: not as a number or a choice, and with its spaces."""
    if re.search("[\ud800-\udfff]", path):
        raise ValueError(
            f"a pipeline file is UTF-8, and the name {path!a} is not; rename that file"
        )
    is_plain = re.match(r"[\w./]", path) and "." in path and not syntax.is_number(path)
    path = path if is_plain or Path(path).is_absolute() else f"./{path}"
    return syntax.format_value(path) if path[-1].isspace() else path


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()
