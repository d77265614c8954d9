"""How a kernel's arguments travel: as the words of a frame, or compiled in.

Arrays arrive as pointers, and Python and NumPy numbers as run-time values, in tuples as deep as
wanted. Everything else is compiled in: None, bool, text, dtypes and ``Fixed`` integers.
"""

import ctypes
import itertools
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit.memory import pointer_at
from gpufilt.backends.cpu.jit.trees import map_leaves
from gpufilt.backends.cpu.jit.values import INT64, Pointer, cast

# A frame has these two words, and then one for each run-time argument.
NEXT_TASK, OUT_OF_MEMORY, FIRST_ARGUMENT = range(3)
FRAME = Pointer("%frame", INT64)

# An array goes as its object's address, which Python finds far sooner than that of its samples.
# NumPy's ABI has theirs right after the object's head.
_DATA_FIELD = object.__basicsize__


def _is_number(leaf: Any) -> bool:
    return type(leaf) in (int, float) or isinstance(leaf, np.number)


def kinds_of(arguments: Any) -> Any:
    """All about them that decides a kernel's code."""

    def kind(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return f"{leaf.dtype}*"
        return f"{np.dtype(type(leaf))}:" if _is_number(leaf) else leaf

    return map_leaves(kind, arguments)


def packer_for(arguments: Any) -> Callable[[Any], Any]:
    """A function that makes the frame of arguments of these kinds, and gives None for others.

    It is generated, because walking the tuples would take most of a small call's time.
    """
    names = (f"v{number}" for number in itertools.count())
    lines, codes, words, expected = list[str](), ["=qq"], ["0", "0"], dict[str, Any]()

    def visit(name: str, item: Any) -> None:
        expected[f"type({name})"] = type(item)
        if isinstance(item, tuple | list):
            parts = [next(names) for _ in item]
            lines.append(f"[{', '.join(parts)}] = {name}")
            for part in zip(parts, item, strict=True):
                visit(*part)
        elif isinstance(item, np.ndarray):
            expected[f"{name}.dtype"] = item.dtype
            words.append(f"id({name})")
            codes.append("Q")
        elif _is_number(item):
            words.append(name)
            codes.append({"f": "d", "u": "Q", "i": "q"}[np.dtype(type(item)).kind])
        else:
            expected[name] = item

    visit("arguments", arguments)
    text = f"""
def packer(arguments):
    try:
        {"; ".join(lines)}
        if ({", ".join(expected)},) != expected: return None
    except (AttributeError, TypeError, ValueError):
        return None
    return frame(pack({", ".join(words)}))
"""
    scope: dict[str, Any] = {"expected": (*expected.values(),)}
    scope["pack"] = struct.Struct("".join(codes)).pack
    scope["frame"] = (ctypes.c_int64 * len(words)).from_buffer_copy
    exec(text, scope)
    return scope["packer"]


def unpacked(arguments: Any) -> Any:
    """In a kernel, the arguments as its frame holds them."""
    places = itertools.count(FIRST_ARGUMENT)

    def read(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return pointer_at(pointer_at(FRAME[next(places)] + _DATA_FIELD, INT64)[0], leaf.dtype)
        if _is_number(leaf):
            dtype = np.dtype(type(leaf))
            return cast(FRAME.view(f"{dtype.kind}8")[next(places)], dtype)
        return leaf

    return map_leaves(read, arguments)
