"""Random bits as a function of a counter, and the standard distributions made from them."""

import math
from collections.abc import Sequence

from gpufilt.lang.elementary import log_of_normal, sin_cos_of_turns
from gpufilt.lang.values import Value, fma, maximum, where

_WORD = 0xFFFFFFFF
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
_ROUNDS = 10


def philox(counter: Sequence[Value], key: Sequence[Value]) -> list[Value]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): four uint32 from four, under two."""
    # Each word lives in the low half of a uint64, which spares a CPU the shuffles of a product.
    a, b, c, d = (word.astype("uint64") for word in counter)
    for index in range(_ROUNDS):
        first, second = (a & _WORD) * _MULTIPLIERS[0], (c & _WORD) * _MULTIPLIERS[1]
        low, high = (
            (word + (index * step & _WORD)).astype("uint64")
            for word, step in zip(key, _KEY_STEPS, strict=True)
        )
        a, b, c, d = (second >> 32) ^ (b ^ low), second, (first >> 32) ^ (d ^ high), first
    return [word.astype("uint32") for word in (a, b, c, d)]


def symmetric(word: Value, kind: str) -> Value:
    """Uniform from -1 to 1."""
    return fma(word.view("int32").astype(kind), 2.0**-31, 2.0**-32)


def unit(word: Value, kind: str) -> Value:
    """Uniform above 0 and up to 1."""
    return fma(_top_bits(word, kind), 2.0**-31, 2.0**-32)


def exponential(coarse: Value, fine: Value, kind: str) -> Value:
    """The second word lengthens the tail, to 43."""
    return 0 - log_of_normal((_top_bits(coarse, kind) + unit(fine, kind)) * 2.0**-31)


def rayleigh(coarse: Value, fine: Value, kind: str) -> Value:
    return (exponential(coarse, fine, kind) * 2).apply("sqrt")


def gaussian_pair(radius: Value, word: Value) -> tuple[Value, Value]:
    """Two independent Gaussians from a Rayleigh ``radius`` (Box and Muller, 1958)."""
    sine, cosine = sin_cos_of_turns(symmetric(word, radius.type) * 0.5)
    return radius * sine, radius * cosine


def short_erlang(words: Sequence[Value], order: Value) -> Value:
    """The sum of ``order`` exponentials, with a word for each."""
    factors = [where(order > n, unit(word, order.type), 1) for n, word in enumerate(words)]
    return 0 - log_of_normal(maximum(math.prod(factors[1:], start=factors[0]), 2.0**-126))


def long_erlang(words: Sequence[Value], order: Value) -> Value:
    """An Erlang of order 5 or more, from eight words, by rejection (Marsaglia and Tsang, 2000).

    It makes four tries, as a loop would run until the last lane is done. All fail for under 3
    samples in a billion, which then get the distribution's middle.
    """
    kind, middle = order.type, order - 1 / 3
    result = middle
    for radial, angular, *deciders in (words[:4], words[4:]):
        radius = (log_of_normal(unit(radial, kind)) * -2).apply("sqrt")
        for normal, decider in zip(gaussian_pair(radius, angular), deciders, strict=True):
            root = maximum(fma(normal, 1 / (middle * 9).apply("sqrt"), 1), 1e-9)
            cube = root * root * root
            bound = fma(middle, 1 - cube + log_of_normal(cube), normal * normal * 0.5)
            result = where(log_of_normal(unit(decider, kind)) < bound, middle * cube, result)
    return result


def shuffled(index: Value, count: Value, bits: Value, keys: Sequence[Value]) -> Value:
    """Where a random permutation of ``count`` items puts ``index``. All three are uint64.

    The items are laid in rows of 2^bits, about their square root, with a shorter last row. Each
    round turns every row and every column by an amount of its own, which loses no item.
    """
    full_rows, rest = (count >> bits).astype("uint32"), (count - (count >> bits << bits))
    width, last_width = count.tracer.constant(1, "uint64") << bits, rest.astype("uint32")
    row, column = (index >> bits).astype("uint32"), (index & (width - 1)).astype("uint32")
    for key in keys:
        across = where(row < full_rows, width.astype("uint32"), last_width)
        column = _turned(column, _scrambled(row + key), across)
        down = where(column < last_width, full_rows + 1, full_rows)
        row = _turned(row, _scrambled(column + ~key), down)
    return row.astype("uint64") << bits | column.astype("uint64")


def _turned(place: Value, word: Value, length: Value) -> Value:
    place = place + (word.astype("uint64") * length.astype("uint64") >> 32).astype("uint32")
    return where(place < length, place, place - length)


def _scrambled(word: Value) -> Value:
    for multiplier in _MULTIPLIERS:
        word = (word ^ word >> 16) * multiplier
    return word


def _top_bits(word: Value, kind: str) -> Value:
    return (word >> 1).view("int32").astype(kind)
