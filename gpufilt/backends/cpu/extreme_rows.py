"""What the minimum and maximum kernels do to a row of keys; ``extreme_keys`` explains those."""

from typing import Any

from gpufilt.backends.cpu.compiling import helper, no_unrolling
from gpufilt.backends.cpu.simd import lanes_of, load, maximum, splat, store, where
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.backends.extreme_keys import BIAS, FLIP, INFINITY, NEGATIVES

_NARROWEST_FLOAT_LANES = VECTOR_BYTES // 4


@helper
def spread(coding: Any) -> Any:
    """The coding as ``encoded`` and ``decoded`` take it."""
    lanes = lanes_of(coding)
    return (
        splat(coding[FLIP], lanes),
        splat(coding[NEGATIVES], lanes),
        splat(coding[BIAS], lanes),
        splat(coding[INFINITY], lanes),
    )


@helper
def encoded(bits: Any, code: Any) -> Any:
    flip, negatives, bias, _ = code
    if lanes_of(bits) > _NARROWEST_FLOAT_LANES:
        return bits ^ flip
    return (where(bits < 0, bits ^ negatives, bits) ^ flip) + bias


@helper
def decoded(keys: Any, code: Any) -> Any:
    flip, negatives, bias, infinity = code
    if lanes_of(keys) > _NARROWEST_FLOAT_LANES:
        return keys ^ flip
    ordered = (keys - bias) ^ flip
    bits = where(ordered < 0, ordered ^ negatives, ordered)
    return where(bits & negatives > infinity, negatives, bits)


@helper
def fill(keys: Any, count: int, value: Any) -> None:
    """Set at least ``count`` keys, in whole vectors."""
    no_unrolling()
    lanes = lanes_of(keys)
    index = 0
    while index < count:
        store(keys, index, splat(value, lanes))
        index += lanes


@helper
def doubled_twice(keys: Any, index: int, first: int, second: int) -> Any:
    """A vector of the keys as they would be after doubling by each of two shifts."""
    lanes = lanes_of(keys)
    near = maximum(load(keys, index, lanes), load(keys, index + first, lanes))
    far = maximum(load(keys, index + second, lanes), load(keys, index + first + second, lanes))
    return maximum(near, far)


@helper
def double_twice(keys: Any, count: int, first: int, second: int) -> None:
    """The same in place, for at least ``count`` keys, in pairs of vectors."""
    no_unrolling()
    lanes = lanes_of(keys)
    index = 0
    while index < count:
        one = doubled_twice(keys, index, first, second)
        other = doubled_twice(keys, index + lanes, first, second)
        store(keys, index, one)
        store(keys, index + lanes, other)
        index += 2 * lanes
