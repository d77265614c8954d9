"""Pixel programs: one fused pass over the same sample of several arrays."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple

from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import Graph
from gpufilt.lang.values import Tracer, Value


class PixelProgram(NamedTuple):
    """``build(inputs, *arguments)`` returns the output, which is saturated to the result type.

    The program of a reduction returns a list of ``Total`` instead.
    """

    build: Callable[..., Any]
    arguments: tuple[Hashable, ...] = ()


class Total(NamedTuple):
    """A term, and how those of all samples combine."""

    op: Literal["add", "min", "max"]
    term: Value
    """It must not be NaN for "min" and "max". Integers are added in twice their bits."""


class PointStep(NamedTuple):
    """A pixel program of one input, which can follow another program without a pass of its own."""

    program: PixelProgram
    result: DType
    parameter_count: int


def trace_pixel(program: PixelProgram, sources: Sequence[DType], result: DType) -> Graph:
    tracer = Tracer()
    output = program.build(_inputs(tracer, sources), *program.arguments)
    return tracer.graph([output.saturate(result)])


def trace_totals(program: PixelProgram, sources: Sequence[DType]) -> tuple[Graph, tuple[str, ...]]:
    """The graph of the terms, in the types that they combine in, and the operation of each."""
    tracer = Tracer()
    ops, terms = zip(*program.build(_inputs(tracer, sources), *program.arguments), strict=True)
    widened = [
        term.astype(f"{term.dtype.kind}{2 * term.dtype.itemsize}")
        if op == "add" and term.dtype.kind != "f"
        else term
        for op, term in zip(ops, terms, strict=True)
    ]
    return tracer.graph(widened), ops


def trace_steps(steps: Sequence[PointStep], source: DType) -> Graph:
    """The steps in a row. The parameters of each follow those of the one before."""
    tracer = Tracer()
    (value,) = _inputs(tracer, [source])
    for (build, arguments), result, parameter_count in steps:
        value = build([value], *arguments).saturate(result)
        tracer.first_parameter += parameter_count
    return tracer.graph([value])


def _inputs(tracer: Tracer, sources: Sequence[DType]) -> list[Value]:
    return [tracer.record("input", dtype.name, (), index) for index, dtype in enumerate(sources)]
