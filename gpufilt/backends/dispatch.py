"""Sending a primitive to the backend of its first argument."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from gpufilt.core.arrays import on_gpu

_P = ParamSpec("_P")
_R = TypeVar("_R")


def primitive(declaration: Callable[_P, _R]) -> Callable[_P, _R]:
    """Declare a primitive, which ``cpu`` and ``cuda`` implement in modules named like this one."""
    family = declaration.__module__.rpartition(".")[2]

    @functools.cache
    def implementation(gpu: bool) -> Callable[..., _R]:
        module = importlib.import_module(f"gpufilt.backends.{'cuda' if gpu else 'cpu'}.{family}")
        return getattr(module, declaration.__name__)

    @functools.wraps(declaration)
    def dispatch(*arguments: Any, **keywords: Any) -> _R:
        return implementation(on_gpu(arguments[0]))(*arguments, **keywords)

    return dispatch
