"""Window programs: filters as code over the pixels around each output."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

from gpufilt.core.dtypes import DType, key_dtype
from gpufilt.core.windows import Reach
from gpufilt.lang.graph import Graph, Tap
from gpufilt.lang.values import Operand, Tracer, Value, maximum, where


@dataclass(frozen=True)
class Taps:
    """An input's pixels around an output: ``taps[row, column]``, or with a slice in front.

    An offset is an integer, or an int32 value that is the same for all pixels.
    """

    tracer: Tracer
    source: int
    staged: DType
    is_key: bool
    rows: int
    """How many vertically adjacent outputs the backend would like from one run."""
    top: int = 0
    own_channel: int | None = None

    def __getitem__(self, offsets: Sequence[Operand]) -> Value:
        *slices, row, column = offsets
        place: list[Any] = [*slices, row + self.top if self.top else row, column]
        operands = []
        if any(isinstance(offset, Value) for offset in place):
            constant = self.tracer.constant
            operands = [x if isinstance(x, Value) else constant(x, "int32") for x in place]
            place = [0] * len(place)
        tap = Tap(self.source, tuple(place), self.own_channel)
        return self.tracer.record("tap", self.staged.name, operands, tap, self.is_key)

    def channel(self, index: int) -> "Taps":
        """The taps of one channel, in a ``joint`` program."""
        return replace(self, own_channel=index)


class WindowProgram(NamedTuple):
    """``build(*taps, *arguments)`` returns the output, which is then saturated to the result type.

    It gets ``Taps`` for each input, and returns a tuple for several outputs. It is traced for
    several vertically adjacent pixels, which share their equal nodes. A program that shares work by
    design returns a list instead: the outputs of successive rows.
    """

    build: Callable[..., Any]
    arguments: tuple[Hashable, ...] = ()
    staged: DType | tuple[DType | None, ...] | None = None
    """The type that pixels are converted to before the program reads them, or one for each input.
    By default integers stay as they are and floats become order keys."""
    propagate_nan: bool = True
    """Whether an output is NaN if a key that it depends on is. Off, the program sees to NaN."""
    carries: bool = False
    """Whether so much recurs from one group of rows to the next that keeping it pays."""
    joint: bool = False
    """Whether it runs once for each pixel: it names the channel of each tap, and returns every
    channel of every output."""


@dataclass(frozen=True)
class TracedWindow:
    graph: Graph
    """Its outputs go row by row."""
    rows: int
    staged: tuple[DType, ...]
    reaches: tuple[Reach | None, ...]
    """How far each input's taps go beyond the column of outputs; None if loops decide."""
    nan_graph: Graph | None
    """For each output, whether it must become NaN. Only needed where an input holds one."""


def taps_of(
    tracer: Tracer, program: WindowProgram, sources: Sequence[DType], rows: int, top: int = 0
) -> list[Taps]:
    asked = program.staged if isinstance(program.staged, tuple) else [program.staged] * len(sources)
    return [
        Taps(
            tracer,
            number,
            key_dtype(source) if own is None else own,
            own is None and source.kind == "f",
            rows,
            top,
        )
        for number, (source, own) in enumerate(zip(sources, asked, strict=True))
    ]


def trace_window(
    program: WindowProgram, sources: Sequence[DType], results: Sequence[DType], rows: int, most: int
) -> TracedWindow:
    """Trace up to ``rows`` rows, but start no further one that would pass ``most`` nodes.

    ``results`` has a type for each value of a row.
    """
    tracer, outputs, done = Tracer(), list[Value](), 0
    while done < rows:
        taps = taps_of(tracer, program, sources, rows, done)
        built = program.build(*taps, *program.arguments)
        for row in built if isinstance(built, list) else [built]:
            values = row if isinstance(row, tuple) else (row,)
            outputs += [x.saturate(result) for x, result in zip(values, results, strict=True)]
            done += 1
        if isinstance(built, list) or len(tracer.nodes) * (done + 1) > most * done:
            break
    graph = tracer.graph(outputs)
    reaches = tuple(_reach(graph, number, done) for number in range(len(sources)))
    marks_nan = taps[0].is_key and program.propagate_nan and results[0].kind == "f"
    staged = tuple(own.staged for own in taps)
    return TracedWindow(graph, done, staged, reaches, _nan_graph(graph) if marks_nan else None)


def alone(program: WindowProgram) -> WindowProgram:
    """The same for a backend that takes one output at a time, and leaves NaN to the program."""
    return program._replace(build=_first_output, arguments=(program,), propagate_nan=False)


def _first_output(*given: Any) -> Any:
    *taps, program = given
    built = program.build(*taps, *program.arguments)
    built = built[0] if isinstance(built, list) else built
    if not (program.propagate_nan and taps[0].is_key):
        return built
    tracer = taps[0].tracer

    def marked(value: Value) -> Value:
        nodes = [x for x in tracer.graph([value]).nodes if x.op == "tap" and x.detail.source == 0]
        top = maximum(*(tracer.record("tap", x.type, (), x.detail, is_key=True) for x in nodes))
        if value.is_key:
            return where(top.is_nan(), top, value)
        return where(top.is_nan(), math.nan, value) if value.dtype.kind == "f" else value

    return tuple(map(marked, built)) if isinstance(built, tuple) else marked(built)


def _reach(graph: Graph, source: int, rows: int) -> Reach | None:
    nodes = [node for node in graph.nodes if node.op == "tap" and node.detail.source == source]
    if any(node.operands for node in nodes):
        return None
    axes = list(zip(*(node.detail.offsets for node in nodes), strict=True)) or [(0,), (0,)]
    after = [max(offsets) for offsets in axes]
    after[-2] -= rows - 1
    return Reach(tuple(max(-min(x), 0) for x in axes), tuple(max(x, 0) for x in after))


def _nan_graph(graph: Graph) -> Graph:
    reads: list[frozenset[tuple[Tap, str]]] = []
    for node in graph.nodes:
        own = frozenset([(node.detail, node.type)] if node.op == "tap" else [])
        reads.append(own.union(*(reads[operand] for operand in node.operands)))
    tracer, marks = Tracer(), []
    for output in graph.outputs:
        # NaN is the greatest key. Going row by row lets the outputs share each row's maximum.
        lines = groupby(sorted(reads[output]), key=lambda read: read[0].offsets[:-1])
        tops = [
            maximum(*(tracer.record("tap", kind, (), tap, is_key=True) for tap, kind in line))
            for _, line in lines
        ]
        marks.append(maximum(*tops).is_nan())
    return tracer.graph(marks)
