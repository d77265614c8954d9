"""Sum programs: what is summed over a window of any size, and what becomes of the sums."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gpufilt.core.dtypes import FLOAT64, DType
from gpufilt.lang.graph import Graph
from gpufilt.lang.values import Tracer, Value


class Summed(NamedTuple):
    """What is known of a pixel once its window has been summed."""

    sums: Sequence[Value]
    pixel: Value
    """In the images' own type."""
    statistics: Sequence[Value]
    """Of the pixel's plane, in float64."""
    result: DType


class SumProgram(NamedTuple):
    """Three small programs, which share their run-time parameters.

    ``lift(pixel, *arguments)`` gives a pixel's terms: at most four, and like the pixel that it
    gets, of type ``dtype``. ``finish(summed, *arguments)`` gives the output, which is saturated to
    the result type.
    """

    dtype: DType
    lift: Callable[..., Sequence[Value]]
    finish: Callable[..., Value]
    arguments: tuple[Hashable, ...] = ()
    merge: Callable[..., Sequence[Value]] | None = None
    """``merge(first, second, *arguments)`` takes the place of adding term by term. Windows are
    merged in any order and grouping; under "shrink", terms that are all zero must count as none."""


class TracedSums(NamedTuple):
    """The inputs of ``merge`` are two sets of terms; those of ``finish`` are as in ``Summed``."""

    lift: Graph
    merge: Graph
    finish: Graph

    @property
    def dtype(self) -> DType:
        return np.dtype(self.lift.nodes[self.lift.outputs[0]].type)

    @property
    def terms(self) -> int:
        return len(self.lift.outputs)

    @property
    def sums_pixels(self) -> bool:
        """Whether the one term is the pixel itself."""
        return self.terms == 1 and self.lift.count("input") == len(self.lift.nodes)


def trace_sums(program: SumProgram, source: DType, result: DType, statistics: int) -> TracedSums:
    tracer, dtype = Tracer(), program.dtype
    terms = _lifted(program, *_inputs(tracer, dtype, 0, 1))
    sums, others = (_inputs(tracer, dtype, first, len(terms)) for first in (0, len(terms)))
    merged = merge_sums(program, [sums, others])
    output = _finished(program, sums, len(terms), source, result, statistics)
    return TracedSums(*map(tracer.graph, (terms, merged, [output])))


def _inputs(tracer: Tracer, dtype: DType, first: int, count: int) -> list[Value]:
    return [tracer.record("input", dtype.name, (), index) for index in range(first, first + count)]


def _lifted(program: SumProgram, pixel: Value) -> Sequence[Value]:
    return program.lift(pixel.astype(program.dtype), *program.arguments)


def merge_sums(program: SumProgram, parts: Sequence[Sequence[Value]]) -> Sequence[Value]:
    def merge(first: Sequence[Value], second: Sequence[Value]) -> Sequence[Value]:
        if program.merge is None:
            return [one + other for one, other in zip(first, second, strict=True)]
        return program.merge(first, second, *program.arguments)

    return functools.reduce(merge, parts)


def _finished(
    program: SumProgram,
    sums: Sequence[Value],
    pixel: int,
    source: DType,
    result: DType,
    statistics: int,
) -> Value:
    """``pixel`` is the number of that input; the statistics follow it."""
    tracer = sums[0].tracer
    known = _inputs(tracer, FLOAT64, pixel + 1, statistics)
    summed = Summed(sums, _inputs(tracer, source, pixel, 1)[0], known, result)
    return program.finish(summed, *program.arguments).saturate(result)
