"""Coding the tiles or strips of one large page on several threads."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from gpufilt.core.threads import get_num_threads

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_WORTH_THREADS_BYTES = 2**21
_BATCH_BYTES = 2**18


def mapped(
    function: Callable[[_Item], _Result], items: Iterable[_Item], count: int, item_bytes: int
) -> Iterator[_Result]:
    """``map`` over ``count`` items, which are drawn in the caller's thread and not far ahead."""
    threads = min(get_num_threads(), count, count * item_bytes // _WORTH_THREADS_BYTES + 1)
    if threads < 2:
        yield from map(function, items)
        return

    def run(batch: list[_Item]) -> list[_Result]:
        return [function(item) for item in batch]

    waiting, size = iter(items), max(_BATCH_BYTES // item_bytes, 1)
    with ThreadPoolExecutor(threads) as pool:
        running = []
        while batch := list(itertools.islice(waiting, size)):
            try:
                running.append(pool.submit(run, batch))
            except RuntimeError as error:  # A thread's stack did not fit.
                raise MemoryError from error
            if len(running) > 2 * threads:
                yield from running.pop(0).result()
        for future in running:
            yield from future.result()
