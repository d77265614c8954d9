"""Write docs/reference.md from the registry and the docstrings."""

import inspect
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gpufilt as gf
from gpufilt.core.registry import Operation, operations
from gpufilt.core.windows import Reach
from gpufilt.engine.shared_docs import SHARED

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"

_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*?)(?: : (.*))?$\n?((?:[ \t]+.*\n?)*)", re.MULTILINE)
_MASKS = "The [classic masks](linear.md#masks) of weights, by name."
_INTRODUCTION = """\
# Reference

Generated from the code by `make docs`. [Conventions](conventions.md) explains the result types and
the shared parameters. A step is an operation that `gpufilt run -f` takes. The reach, given for
typical arguments, is how much of the input one output pixel depends on. The examples take
`import numpy as np` and `import gpufilt as gf`.
"""


def reference() -> str:
    by_topic = itertools.groupby(_by_topic(), lambda operation: operation.topic)
    parts = [_INTRODUCTION, "## Shared parameters\n"]
    parts.append(_table((name, *description) for name, description in SHARED.items()))
    for topic, members in by_topic:
        parts.append(f"## {topic}\n")
        parts += [_entry(item.name, item.function, _traits(item)) for item in members]
    parts.append("## Everything else\n")
    parts += [_entry(name, getattr(gf, name)) for name in sorted({*gf.__all__} - {*operations()})]
    return "\n".join(parts)


def _by_topic() -> list[Operation]:
    return sorted(operations().values(), key=lambda operation: (operation.topic, operation.name))


def _traits(operation: Operation) -> str:
    found = operation.reach(operation.example)
    reach = "the whole image" if found is None else "a pixel" if found == Reach() else "a window"
    if operation.projects or operation.merges:
        return f"Step `{operation.name.replace('_', '-')}`. It removes an axis."
    if operation.is_step:
        step = operation.name.replace("_", "-")
        return f"Step `{step}`. Result: {operation.result}. Reach: {reach}."
    return f"Not a step. Reach: {reach}."


def _entry(name: str, item: Any, traits: str = "") -> str:
    doc = _MASKS if item is gf.masks else inspect.getdoc(item) or ""
    prose, *rest = _SECTION.split(doc)
    sections = dict(zip(rest[::2], rest[1::2], strict=True))
    parts = [f"### {name}\n"]
    if inspect.isfunction(item):
        parts.append(f"`{name}{_signature(item)}`\n")
    parts += [f"{text.strip().replace('``', '`')}\n" for text in (prose, traits) if text]
    for title in ("Parameters", "Attributes", "Returns"):
        if own := list(_own_entries(sections.get(title, ""))):
            parts.append(_table(own, title))
    if "Examples" in sections:
        parts.append(f"```pycon\n{sections['Examples'].strip()}\n```\n")
    if inspect.ismodule(item) or inspect.isclass(item):
        parts += filter(None, [_members(name, item)])
    return "\n".join(parts)


def _members(name: str, item: Any) -> str:
    """The public functions of a module, or the methods of a class, each with its summary."""
    home, rows = item.__name__ if inspect.ismodule(item) else item.__module__, []
    for key in getattr(item, "__all__", vars(item)):
        member = getattr(item, key)
        is_own = hasattr(item, "__all__") or getattr(member, "__module__", None) == home
        if is_own and inspect.isroutine(member) and member.__doc__ and key[0] != "_":
            signature = re.sub(r"^\(self(, )?", "(", _signature(member))
            rows.append(f"| `{name}.{key}{signature}` | {_summary(member)} |")
    return "\n".join(["| Function | Does |", "|---|---|", *rows, ""]) if rows else ""


def _summary(function: Any) -> str:
    text = (inspect.getdoc(function) or "").partition("\n\n")[0]
    return " ".join(text.split()).replace("|", "\\|").replace("``", "`")


def _signature(function: Any) -> str:
    signature = inspect.signature(function)
    bare = [item.replace(annotation=item.empty) for item in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def _own_entries(section: str) -> Iterator[tuple[str, str, str]]:
    for name, kind, text in _ENTRY.findall(section):
        description = " ".join(text.split())
        if SHARED.get(name) != (kind, description):
            yield name, kind, description


def _table(entries: Any, title: str = "Parameters") -> str:
    rows = [f"| {title} | Type | Meaning |", "|---|---|---|"]
    for name, *cells in entries:
        kind, text = (cell.replace("|", "\\|").replace("``", "`") for cell in cells)
        rows.append(f"| `{name}` | {kind} | {text} |")
    return "\n".join(rows) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
