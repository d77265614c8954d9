"""Small sums as window programs, whose sizes are compiled in and whose weights are not."""

import functools
from collections.abc import Sequence
from itertools import product

import numpy as np

from gpufilt.backends.cuda.programs.walk import holds_fill
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType
from gpufilt.core.weights import Weights
from gpufilt.core.windows import Reach, Window
from gpufilt.lang.sums import Summed, SumProgram, merge_sums, trace_sums
from gpufilt.lang.values import Value, fma
from gpufilt.lang.window import Taps, WindowProgram

_LONGEST_SIDE = 9
_LONGEST_SEPARABLE_SIDE = 21


@functools.lru_cache(maxsize=256)
def box_program(
    program: SumProgram, window: Window, source: DType, result: DType, border: Border
) -> WindowProgram | None:
    if max(window.shape) > _LONGEST_SIDE or not _may_unroll(source, border):
        return None
    return WindowProgram(_box, (program, window.reach, result), source)


@functools.lru_cache(maxsize=256)
def _weighted_program(
    program: SumProgram, weights: Weights, source: DType, result: DType
) -> tuple[WindowProgram, int, list[float]]:
    values = np.frombuffer(weights.packed).astype(program.dtype)
    counts = tuple((values != 0).tolist())
    first = len(trace_sums(program, source, result, 0).finish.parameters)
    arguments = program, weights.reach, result, weights.separable, counts, first
    return WindowProgram(_weighted, arguments, source), first, values.tolist()


def weighted_program(
    program: SumProgram,
    weights: Weights,
    source: DType,
    result: DType,
    border: Border,
    parameters: Sequence[float],
) -> tuple[WindowProgram, list[float]] | None:
    """The program and its parameters."""
    # With two terms, as under a mask, a longer one would not fit in registers.
    may_be_long = weights.separable and _has_one_term(program, source, result)
    longest = _LONGEST_SEPARABLE_SIDE if may_be_long else _LONGEST_SIDE
    if max(weights.shape) > longest or program.dtype != np.float32:
        return None
    if not _may_unroll(source, border):
        return None
    unrolled, first, values = _weighted_program(program, weights, source, result)
    return unrolled, [*parameters[:first], *values]


@functools.lru_cache(maxsize=256)
def _has_one_term(program: SumProgram, source: DType, result: DType) -> bool:
    return trace_sums(program, source, result, 0).terms == 1


def _may_unroll(source: DType, border: Border) -> bool:
    return source.itemsize <= 4 and not border.shrinks and holds_fill(source, border)


def _offsets(reach: Reach) -> list[range]:
    return [range(-before, after + 1) for before, after in zip(*reach, strict=True)]


def _terms(taps: Taps, program: SumProgram, row: int, column: int) -> Sequence[Value]:
    return program.lift(taps[row, column].astype(program.dtype), *program.arguments)


def _finished(taps: Taps, program: SumProgram, sums: Sequence[Value], result: DType) -> Value:
    return program.finish(Summed(sums, taps[0, 0], (), result), *program.arguments)


def _box(taps: Taps, program: SumProgram, reach: Reach, result: DType) -> Value:
    """Floats go in the order of sums.cu, so that the choice between the two changes no bit."""
    rows, columns = _offsets(reach)
    lines = [[_terms(taps, program, y, x) for y in rows] for x in columns]
    if program.dtype.kind != "f" and program.merge is None:  # a row's sum serves the rows below
        lines = list(map(list, zip(*lines, strict=True)))
    sums = merge_sums(program, [merge_sums(program, line) for line in lines])
    return _finished(taps, program, sums, result)


def _weighted(
    taps: Taps,
    program: SumProgram,
    reach: Reach,
    result: DType,
    separable: bool,
    counts: tuple[bool, ...],
    first: int,
) -> Value:
    """A whole mask goes column by column, as in sums.cu. A separable one goes along rows first."""
    rows, columns = _offsets(reach)
    nothing = [taps.tracer.constant(0, program.dtype)] * len(_terms(taps, program, 0, 0))

    def total(parts: Sequence[tuple[int, Sequence[Value]]]) -> Sequence[Value]:
        sums = nothing
        for number, terms in parts:
            if counts[number]:
                weight = taps.tracer.parameter(first + number, program.dtype)
                sums = [fma(weight, term, own) for term, own in zip(terms, sums, strict=True)]
        return sums

    def along(y: int) -> Sequence[Value]:
        return total([(at, _terms(taps, program, y, x)) for at, x in enumerate(columns, len(rows))])

    if separable:
        parts = list(enumerate(map(along, rows)))
    else:
        places = product(enumerate(columns), enumerate(rows))
        parts = [(i * len(columns) + j, _terms(taps, program, y, x)) for (j, x), (i, y) in places]
    return _finished(taps, program, total(parts), result)
