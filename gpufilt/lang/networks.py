"""Comparator networks from Batcher's odd-even merge (Batcher, 1968).

They sort everything; pruning then drops the comparisons that the wanted ranks do not need.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

from gpufilt.lang.values import Value, maximum, minimum

_REGISTERS = 14


def merge(first: Sequence[Value], second: Sequence[Value]) -> list[Value]:
    """Two sorted sequences of any lengths as one."""
    return list(_merging(first, second))


def _merging(first: Sequence[Value], second: Sequence[Value]) -> Iterator[Value]:
    """A merge that fits in registers is done in one go. The steps above it are done as their
    results are taken, so that a value passes through all of them between a load and a store.
    """
    if not first or not second:
        yield from (*first, *second)
        return
    if len(first) == len(second) == 1:
        yield from (minimum(first[0], second[0]), maximum(first[0], second[0]))
        return
    halves = [(first[start::2], second[start::2]) for start in (0, 1)]
    evens, odds = (
        iter(merge(*half)) if sum(map(len, half)) <= _REGISTERS else _merging(*half)
        for half in halves
    )
    yield next(evens)
    for odd in odds:
        yield from _merging([odd], list(islice(evens, 1)))
    yield from evens


def sort(values: Sequence[Value]) -> list[Value]:
    if len(values) <= 1:
        return list(values)
    half = len(values) // 2
    return merge(sort(values[:half]), sort(values[half:]))


def select(first: Sequence[Value], second: Sequence[Value], rank: int) -> Value:
    """``merge(first, second)[rank]``, in the fewest steps when only one rank is wanted.

    Each way to take ``rank + 1`` values from the two fronts has a largest; the least is the answer.
    """
    takes = range(max(0, rank + 1 - len(second)), min(len(first), rank + 1) + 1)
    fronts = ([*first[:take][-1:], *second[: rank + 1 - take][-1:]] for take in takes)
    return minimum(*(maximum(*front) for front in fronts))
