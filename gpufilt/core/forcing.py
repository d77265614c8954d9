"""Overriding a choice between algorithms, so that tests and benchmarks can reach each one."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType

_forced: ContextVar[Mapping[str, str]] = ContextVar("forced", default=MappingProxyType({}))


def chosen(choice: str, by_cost: str) -> str:
    """The algorithm that is forced for ``choice``, or else ``by_cost``."""
    return _forced.get().get(choice, by_cost)


def forced() -> tuple[tuple[str, str], ...]:
    return tuple(_forced.get().items())


@contextmanager
def force(**algorithms: str) -> Iterator[None]:
    token = _forced.set({**_forced.get(), **algorithms})
    try:
        yield
    finally:
        _forced.reset(token)
