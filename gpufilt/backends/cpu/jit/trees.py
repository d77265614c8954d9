"""Nested tuples and lists of run-time values, as variables and arguments hold them."""

from collections.abc import Callable, Sequence
from typing import Any

from gpufilt.backends.cpu.jit.values import Pointer, Value

RUN_TIME = Value | Pointer


class Fixed(int):
    """An integer among a kernel's arguments that is compiled in."""

    def __repr__(self) -> str:
        return f"Fixed({int(self)})"

    def __str__(self) -> str:
        return str(int(self))


def map_leaves(function: Callable[..., Any], *trees: Any) -> Any:
    """The first tree, with ``function`` of the trees' leaves in the place of each."""
    first = trees[0]
    if not isinstance(first, tuple | list):
        return function(*trees)
    if not all(isinstance(tree, tuple | list) and len(tree) == len(first) for tree in trees):
        raise TypeError("a variable holds sequences of different lengths")
    parts = [map_leaves(function, *items) for items in zip(*trees, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else type(first)(parts)


def leaves(tree: Any) -> Sequence[Any]:
    found: list[Any] = []
    map_leaves(found.append, tree)
    return found
