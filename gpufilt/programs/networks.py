"""Comparator networks from Batcher's odd-even merge (Batcher, 1968).

They sort everything; pruning then drops the comparisons that the wanted ranks do not need.
"""

from collections.abc import Sequence

from gpufilt.programs.values import Value, maximum, minimum


def merge(first: Sequence[Value], second: Sequence[Value]) -> list[Value]:
    """Two sorted sequences of any lengths as one."""
    if not first or not second:
        return [*first, *second]
    if len(first) == len(second) == 1:
        return [minimum(first[0], second[0]), maximum(first[0], second[0])]
    evens, odds = merge(first[::2], second[::2]), merge(first[1::2], second[1::2])
    merged = [evens[0]]
    for index in range(len(odds)):
        merged += merge(odds[index : index + 1], evens[index + 1 : index + 2])
    return merged + evens[len(odds) + 1 :]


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
