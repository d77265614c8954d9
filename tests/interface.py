"""The public interface as text. At a release: python -m tests.interface > tests/samples/..."""

import inspect
import json

import typer

import gpufilt as gf
from gpufilt.cli.application import build


def parameters(function):
    """Name, kind and default of each."""
    return [
        f"{item.name} {item.kind.name.lower()}"
        + ("" if item.default is item.empty else f" = {item.default!r}")
        for item in inspect.signature(function).parameters.values()
    ]


def members(name, item):
    if inspect.ismodule(item):
        for own in item.__all__:
            yield from members(f"{name}.{own}", getattr(item, own))
    elif inspect.isclass(item):
        yield name, [] if issubclass(item, Exception) else parameters(item)
        for own in {*vars(item), *getattr(item, "__annotations__", ())}:
            if not own.startswith("_") or own == "__call__":
                yield from members(f"{name}.{own}", getattr(item, own, None))
    else:
        yield name, parameters(item) if inspect.isroutine(item) else []


def commands():
    group = typer.main.get_command(build())
    for name, command in {"": group, **group.commands}.items():
        for option in command.params:
            for flag in (*option.opts, *option.secondary_opts):
                yield f"$ gpufilt {name} {flag}", [f"{option.nargs} = {option.default!r}"]


def interface():
    return dict(sorted([*members("gf", gf), *commands()]))


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(item)}" for name, item in interface().items()]
    print("{", ",\n".join(lines), "}", sep="\n")
