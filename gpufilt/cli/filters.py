"""``gpufilt filters``: the operations, from the registry."""

import inspect
import re
import textwrap
from typing import Annotated

import typer

import gpufilt
from gpufilt.batch.arguments import Parameter, parameters_of
from gpufilt.batch.plugins import load_plugins
from gpufilt.batch.step_parsing import find_operation
from gpufilt.batch.steps import Step
from gpufilt.cli.options import Plugins
from gpufilt.cli.printing import usage_errors
from gpufilt.cli.shells import command_line
from gpufilt.core.registry import Operation, operations
from gpufilt.filters.colour.spaces import SPACES

_RESULTS = {
    "exact": "The result has the input's type, and holds values that are picked or mapped exactly.",
    "same": "The result is rounded and saturated to the input's type.",
    "float": "The result is floating point: write it as TIFF, or follow it with rescale.",
    "bool": "The result is black and white, with one bit for each pixel.",
    "int32": "The result is 32-bit integers: write it as TIFF or NPY.",
}
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="An operation to describe.")
    ] = None,
    plugins: Plugins = None,
) -> None:
    """List every operation, or describe one with its parameters."""
    with usage_errors():
        own = load_plugins(plugins or ())
        lines = _listing(own) if name is None else _description(find_operation(name.split(":")[0]))
    print(*lines, sep="\n")


def _label(operation: Operation) -> str:
    return operation.name.replace("_", "-") if operation.can_be_step else f"{operation.name} *"


def _place(operation: Operation) -> tuple[str, int]:
    """Where it is defined, which unlike the order of imports is always the same."""
    code = getattr(inspect.unwrap(operation.function), "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else ("", 0)


def _listing(stencils: list[str]) -> list[str]:
    listed = [*operations().values(), *map(find_operation, stencils)]
    width, lines = max(len(_label(operation)) for operation in listed), []
    public = [operations()[name] for name in gpufilt.__all__ if name in operations()]
    for topic in dict.fromkeys(operation.topic for operation in [*public, *listed]):
        lines.append(topic)
        lines += [
            f"  {_label(operation):{width}}  {operation.summary}"
            for operation in sorted(listed, key=_place)
            if operation.topic == topic
        ]
        lines.append("")
    return [*lines, "* is for Python only. `gpufilt filters NAME` gives an operation's parameters."]


def _description(operation: Operation) -> list[str]:
    prose, *parts = _SECTION.split(inspect.getdoc(operation.function) or "")
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    explained = _explanations(sections.get("Parameters", ""))
    lines = [f"{_label(operation).rstrip(' *')}: {prose.strip()}", "", "Parameters"]
    parameters = parameters_of(operation)
    for parameter in parameters.values():
        kind, text = explained.get(parameter.name, ("", ""))
        lines += _entry(_heading(parameter), kind, text)
    if not operation.can_be_step:
        return [*lines, "", f"It is no step; call it from Python as gpufilt.{operation.name}."]
    if operation.projects:
        return [
            *lines,
            "",
            "It reduces a file's third axis.",
            "",
            "  gpufilt run z.tif -o top.tif -f project:max",
        ]
    if not operation.merges:
        repeats = "Repeat the step; 'root', until nothing changes."
        lines += _entry("times=1", "int or 'root'", repeats)
        lines += _entry("channels=none", "list of int", "Filter only these, and keep the others.")
        lines += _entry("space=none", " | ".join(SPACES), "Work in this colour space.")
    example = {name: parameters[name].accept(value) for name, value in operation.example.items()}
    step = command_line([str(Step(operation.function, example))])
    step += " --plugin FILE.py" * bool(operation.own)
    return [
        *lines,
        "",
        _RESULTS["same" if operation.merges else operation.result],
        "",
        f"  gpufilt run photos -o out -f {step}",
    ]


def _heading(parameter: Parameter) -> str:
    if parameter.required:
        return f"{parameter.name} (required)"
    return f"{parameter.name}={parameter.format(parameter.default)}"


def _entry(heading: str, kind: str, text: str) -> list[str]:
    indent = " " * 6
    wrapped = textwrap.wrap(text, 100, initial_indent=indent, subsequent_indent=indent)
    return [f"  {heading:22}  {kind}".rstrip(), *wrapped]


def _explanations(section: str) -> dict[str, tuple[str, str]]:
    """The type and the description of each name in a docstring's Parameters section."""
    entries = re.findall(r"^(\S[^:\n]*)(?::(.*))?\n?((?:[ \t]+.*\n?)*)", section, re.MULTILINE)
    return {
        name: (kind.strip(), " ".join(text.split()))
        for names, kind, text in entries
        for name in names.replace(",", " ").split()
    }
