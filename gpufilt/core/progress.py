"""How a long call tells its caller how far it is, and lets it stop the call."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias, TypeVar

_Item = TypeVar("_Item")

Watcher: TypeAlias = Callable[[float], None]
"""Gets the share of the work that is done. What it raises ends the call."""

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Watcher | None) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def part_of_work(index: int, count: int) -> Watcher | None:
    """The watcher for one of ``count`` equal parts of the work in hand."""
    outer = _watcher.get()
    return outer and (lambda share: outer((index + share) / count))


def in_parts(items: Iterable[_Item], work: Callable[[_Item], object]) -> None:
    """Do ``work`` on each item, as equal parts of the work in hand."""
    listed = list(items)
    for index, item in enumerate(listed):
        with watched(part_of_work(index, len(listed))):
            report(0)
            work(item)


def report(share: float) -> None:
    if watcher := _watcher.get():
        watcher(share)
