"""Pixel programs: one fused pass over the same pixel of several arrays."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import Graph
from gpufilt.lang.values import Tracer, Value


class PixelProgram(NamedTuple):
    """``build(inputs, *arguments)`` returns the output, which is saturated to the result type."""

    build: Callable[..., Value]
    arguments: tuple[Hashable, ...] = ()


def trace_pixel(program: PixelProgram, sources: Sequence[DType], result: DType) -> Graph:
    tracer = Tracer()
    inputs = [tracer.record("input", dtype.name, (), index) for index, dtype in enumerate(sources)]
    return tracer.graph([program.build(inputs, *program.arguments).saturate(result)])
