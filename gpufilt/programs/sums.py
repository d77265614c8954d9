"""Sum programs: what is summed over a window of any size, and what becomes of the sums."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from gpufilt.core.dtypes import DType
from gpufilt.programs.graph import Graph
from gpufilt.programs.values import Tracer, Value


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
    def terms(self) -> int:
        return len(self.lift.outputs)

    @property
    def sums_pixels(self) -> bool:
        """Whether the one term is the pixel itself."""
        return self.terms == 1 and self.lift.count("input") == len(self.lift.nodes)


def trace_sums(program: SumProgram, source: DType, result: DType, statistics: int) -> TracedSums:
    tracer = Tracer()

    def inputs(kind: str, first: int, count: int) -> list[Value]:
        return [tracer.record("input", kind, (), index) for index in range(first, first + count)]

    terms = program.lift(*inputs(program.dtype.name, 0, 1), *program.arguments)
    count = len(terms)
    sums, others = inputs(program.dtype.name, 0, count), inputs(program.dtype.name, count, count)
    if program.merge is None:
        merged: Sequence[Value] = [one + other for one, other in zip(sums, others, strict=True)]
    else:
        merged = program.merge(sums, others, *program.arguments)
    (pixel,) = inputs(source.name, count, 1)
    summed = Summed(sums, pixel, inputs("float64", count + 1, statistics), result)
    output = program.finish(summed, *program.arguments).saturate(result)
    return TracedSums(tracer.graph(terms), tracer.graph(merged), tracer.graph([output]))
