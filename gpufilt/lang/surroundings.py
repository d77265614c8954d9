"""What a function's result can depend on besides its arguments.

A stencil must see its variables as they are at each call, but tracing it takes longer than
filtering a megapixel. So a trace is kept for as long as ``snapshot`` gives the same.
"""

import dis
import functools
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PURE_MODULES = {"functools", "itertools", "math", "numpy", "operator"}
# Names by which those modules, or Python itself, reach things that change.
_IMPURE = {"__import__", "eval", "exec", "getattr", "globals", "input", "open", "vars"}
_IMPURE |= {"fromfile", "genfromtxt", "load", "loadtxt", "memmap", "random"}
_MOST_ITEMS = 4096


class _UnknownError(Exception):
    pass


def snapshot(function: Any) -> list[Any] | None:
    """The values that it can reach; None if some are of a kind that may change unseen."""
    found: list[Any] = []
    try:
        _record(function, found, set())
    except (
        _UnknownError,
        RecursionError,
        ValueError,
    ):  # ValueError: a variable that has no value yet
        return None
    return found


def _record(item: Any, found: list[Any], seen: set[int]) -> None:
    kind, parts = type(item), list[Any]()
    if kind is ModuleType and item.__name__ in _PURE_MODULES:
        found.append(item)
    elif kind is FunctionType:
        found.append(item.__code__)
        parts = [] if id(item) in seen else _variables(item)
        seen.add(id(item))
    elif kind in (bool, int, float, str, range, slice, type(None)) or isinstance(item, np.number):
        found.append(repr(item))  # which tells 1 from 1.0, and 0.0 from -0.0
    elif kind is np.ndarray and item.size <= _MOST_ITEMS and item.dtype.kind in "biuf":
        found.append((item.dtype, item.shape, item.tobytes()))
    elif kind in (tuple, list, dict) and len(found) + len(item) <= _MOST_ITEMS:
        found.append((kind, len(item)))
        parts = list(item.items() if kind is dict else item)
    else:
        raise _UnknownError
    for part in parts:
        _record(part, found, seen)


def _variables(function: FunctionType) -> list[Any]:
    names = _global_names(function.__code__)
    if names is None or vars(function):
        raise _UnknownError
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    own = [function.__defaults__, function.__kwdefaults__]
    return [*map(function.__globals__.get, names), *cells, *own]


@functools.lru_cache(maxsize=256)
def _global_names(code: CodeType) -> list[str] | None:
    steps = list(dis.get_instructions(code))
    if _IMPURE & {*code.co_names} or any(step.opname == "IMPORT_NAME" for step in steps):
        return None
    names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    for inner in code.co_consts:
        if (more := _global_names(inner) if isinstance(inner, CodeType) else []) is None:
            return None
        names += more
    return sorted(set(names))
