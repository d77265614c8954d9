"""The 3x3 vector median of bytes as a window program, in the arithmetic of ``distances``.

Each distance is one node, so a strip measures it once for all the windows that hold both pixels.
"""

import operator
from functools import reduce
from itertools import product

from gpufilt.lang.values import Value, fma, where
from gpufilt.lang.window import Taps

_Place = tuple[int, int]
_AROUND = (-1, 0, 1)


def select_of_nine(taps: Taps, channels: int, norm: int, slack: float) -> tuple[Value, ...]:
    def samples(place: _Place) -> list[Value]:
        return [taps.channel(channel)[place] for channel in range(channels)]

    def distance(*places: _Place) -> Value:
        pairs = zip(*map(samples, sorted(places)), strict=True)
        first, *others = (a.astype("float32") - b.astype("float32") for a, b in pairs)
        if norm == 1:
            return sum(map(abs, others), abs(first))
        return reduce(lambda total, gap: fma(gap, gap, total), others, first * first).apply("sqrt")

    def total(*parts: list[Value]) -> Value:
        return reduce(operator.add, [reduce(operator.add, part) for part in parts if part])

    def summed(y: int, x: int) -> Value:
        def line(row: int) -> Value:
            sides = range(x - 1, -2, -1), range(x + (row == y), 2)
            return total(*([distance((y, x), (row, at)) for at in side] for side in sides))

        return total(*(list(map(line, side)) for side in (range(y, 2), range(y - 1, -2, -1))))

    def packed(place: _Place) -> Value:
        words = [sample.view("uint8").astype("uint32") for sample in samples(place)]
        return reduce(lambda word, byte: word * 256 + byte, words[::-1])

    first, *others = product(_AROUND, _AROUND)
    bar, holder = summed(*first) * slack, packed(first)
    for place in others:
        lowered = summed(*place) * slack
        wins = lowered * slack <= bar if place == (0, 0) else summed(*place) < bar
        bar, holder = where(wins, lowered, bar), where(wins, packed(place), holder)
    return tuple((holder >> 8 * at).astype("uint8").view(taps.staged) for at in range(channels))
