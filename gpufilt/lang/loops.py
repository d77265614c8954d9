"""Loops in programs, for windows whose size is only known at run time."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from gpufilt.lang.values import Operand, Value, maximum, minimum, where

Step: TypeAlias = Callable[..., Sequence[Value]]
Fold: TypeAlias = Callable[[Step, Sequence[Value]], list[Value]]
"""Takes a state through ``step(value, *state)`` for each value of some set."""


def loop(
    turns: Operand,
    step: Step,
    state: Sequence[Value],
    proceeds: Callable[..., Value] | None = None,
) -> list[Value]:
    """The state after ``state = step(turn, *state)``, for each int32 ``turn`` below ``turns``.

    ``turns`` must be the same for all pixels. A pixel stops sooner once ``proceeds(*state)`` fails.
    """
    tracer = state[0].tracer
    number = len(tracer.nodes)
    turn = tracer.record("turn", "int32", (), (number,))
    held = [
        tracer.record("state", value.type, (), (number, place), value.is_key)
        for place, value in enumerate(state)
    ]
    going = tracer.constant(True, bool) if proceeds is None else proceeds(*held)
    following = step(turn, *held)
    for before, after in zip(state, following, strict=True):
        if (before.type, before.is_key) != (after.type, after.is_key):
            raise TypeError(f"a loop's state changes from {before.type} to {after.type}")
    count = turns if isinstance(turns, Value) else tracer.constant(turns, "int32")
    whole = tracer.record("loop", "bool", [count, turn, going, *state, *held, *following], number)
    return [
        tracer.record("result", value.type, [whole], place, value.is_key)
        for place, value in enumerate(state)
    ]


def over_box(
    first: Sequence[Operand], sides: Sequence[Operand], step: Step, state: Sequence[Value]
) -> list[Value]:
    """``loop`` with ``step(offsets, *state)``, over the box whose corner is at ``first``."""

    def along(offsets: tuple[Value, ...], state: Sequence[Value]) -> Sequence[Value]:
        axis = len(offsets)
        if axis == len(sides):
            return step(offsets, *state)
        return loop(sides[axis], lambda at, *now: along((*offsets, at + first[axis]), now), state)

    return list(along((), state))


def nth_least(each: Fold, rank: Operand, low: Value, high: Value) -> Value:
    """Sorted index ``rank`` of some integers from ``low`` to ``high``, by bisecting that range.

    Each round moves a bound onto one of the values, so few are needed.
    """

    def halve(_: Value, low: Value, high: Value) -> list[Value]:
        middle = (low & high) + ((low ^ high) >> 1)

        def visit(value: Value, count: Value, below: Value, above: Value) -> list[Value]:
            is_below = value <= middle
            return [
                count + is_below.astype("int32"),
                where(is_below, maximum(below, value), below),
                where(is_below, above, minimum(above, value)),
            ]

        count, below, above = each(visit, [low.tracer.constant(0, "int32"), low, high])
        lower = where(count > rank + 1, low, where(count > rank, below, above))
        return [lower, where(count > rank, below, high)]

    return loop(8 * low.dtype.itemsize, halve, [low, high], lambda low, high: low < high)[0]
