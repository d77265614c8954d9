"""What the minimum and maximum kernels do to a row of keys; ``extreme_keys`` explains those."""

from typing import Any

from gpufilt.backends.common.extreme_keys import BIAS, FLIP, INFINITY, NEGATIVES
from gpufilt.backends.cpu.jit import cast, inline, lanes_of, load, maximum, splat, store, where


def code_of(coding: Any) -> list[Any]:
    """The coding as ``encoded`` and ``decoded`` take it."""
    return [coding[place] for place in (FLIP, NEGATIVES, BIAS, INFINITY)]


def encoded(bits: Any, code: Any) -> Any:
    flip, negatives, bias, _ = code
    if bits.dtype.itemsize < 4:  # no float is so narrow
        return cast(bits ^ flip, bits)
    return cast((where(bits < 0, bits ^ negatives, bits) ^ flip) + bias, bits)


def decoded(keys: Any, code: Any) -> Any:
    flip, negatives, bias, infinity = code
    if keys.dtype.itemsize < 4:
        return keys ^ flip
    ordered = (keys - bias) ^ flip
    bits = where(ordered < 0, ordered ^ negatives, ordered)
    return where(bits & negatives > infinity, negatives, bits)


@inline
def fill(keys: Any, count: Any, value: Any) -> None:
    """Set at least ``count`` keys, in whole vectors."""
    for at in range(0, count, lanes_of(keys)):
        store(keys, at, splat(value, lanes_of(keys)))


def doubled_twice(keys: Any, at: Any, first: Any, second: Any, lanes: int) -> Any:
    """A vector of the keys as they would be after doubling by each of two shifts."""
    near = maximum(load(keys, at, lanes), load(keys + first, at, lanes))
    return maximum(
        near, maximum(load(keys + second, at, lanes), load(keys + (first + second), at, lanes))
    )


@inline
def double_twice(keys: Any, count: Any, first: Any, second: Any) -> None:
    """The same in place, for at least ``count`` keys, in pairs of vectors."""
    lanes = 2 * lanes_of(keys)
    for at in range(0, count, lanes):
        store(keys, at, doubled_twice(keys, at, first, second, lanes))
