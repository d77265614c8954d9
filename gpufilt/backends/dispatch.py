"""Sending a primitive to the backend of its first argument."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from gpufilt.core.arrays import on_gpu

_P = ParamSpec("_P")
_R = TypeVar("_R")


def primitive(module: str) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Declare a primitive. Each backend has it in ``module`` of its family's folder."""

    def declare(declaration: Callable[_P, _R]) -> Callable[_P, _R]:
        family = declaration.__module__.rpartition(".")[2]

        @functools.cache
        def implementation(gpu: bool) -> Callable[..., _R]:
            name = f"gpufilt.backends.{'cuda' if gpu else 'cpu'}.{family}.{module}"
            return getattr(importlib.import_module(name), declaration.__name__)

        @functools.wraps(declaration)
        def dispatch(*arguments: Any, **keywords: Any) -> _R:
            first = arguments[0][0] if isinstance(arguments[0], tuple | list) else arguments[0]
            return implementation(on_gpu(first))(*arguments, **keywords)

        dispatch.implementation = implementation  # type: ignore[attr-defined]
        return dispatch

    return declare
