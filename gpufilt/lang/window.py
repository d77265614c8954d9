"""Window programs: small filters as straight-line code over the pixels around each output."""

from collections.abc import Callable, Hashable, Sequence
from itertools import groupby
from typing import NamedTuple

from gpufilt.core.dtypes import DType, key_dtype
from gpufilt.core.windows import Margins
from gpufilt.lang.graph import Graph
from gpufilt.lang.values import Tracer, Value, maximum


class Taps:
    """The pixels around an output: ``taps[row, column]``, counted from it."""

    def __init__(self, tracer: Tracer, staged: DType, is_key: bool, rows: int, top: int) -> None:
        self.tracer = tracer
        self.rows = rows
        """How many vertically adjacent outputs the backend would like from one run."""
        self._type, self._is_key, self._top = staged.name, is_key, top

    def __getitem__(self, offset: tuple[int, int]) -> Value:
        place = (self._top + offset[0], offset[1])
        return self.tracer.record("tap", self._type, (), place, self._is_key)


class WindowProgram(NamedTuple):
    """``build(taps, *arguments)`` returns the output, which is then saturated to the result type.

    It is traced for several vertically adjacent outputs, which share their equal nodes. A program
    that shares work by design returns a list instead: the outputs of successive rows.
    """

    build: Callable[..., Value | Sequence[Value]]
    arguments: tuple[Hashable, ...] = ()
    staged: DType | None = None
    """The type that pixels are converted to before the program reads them. By default integers
    stay as they are and floats become order keys."""
    propagate_nan: bool = True
    """Whether an output is NaN if a key that it depends on is. Off, the program sees to NaN."""
    carries: bool = False
    """Whether so much recurs from one group of outputs to the next that keeping it pays."""


class TracedWindow(NamedTuple):
    graph: Graph
    staged: DType
    margins: Margins
    """How far the taps reach beyond the column of outputs."""
    nan_graph: Graph | None
    """For each output, whether it must become NaN. Only needed where the input holds one."""

    @property
    def rows(self) -> int:
        return len(self.graph.outputs)


def trace_window(
    program: WindowProgram, source: DType, result: DType, rows: int, most_nodes: int
) -> TracedWindow:
    """Trace up to ``rows`` outputs, but start no further one that would pass ``most_nodes``."""
    is_key = program.staged is None and source.kind == "f"
    staged = key_dtype(source) if program.staged is None else program.staged
    tracer = Tracer()
    outputs: list[Value] = []
    while len(outputs) < rows:
        built = program.build(Taps(tracer, staged, is_key, rows, len(outputs)), *program.arguments)
        if not isinstance(built, Value):
            outputs = [output.saturate(result) for output in built]
            break
        outputs.append(built.saturate(result))
        if len(tracer.nodes) * (len(outputs) + 1) > most_nodes * len(outputs):
            break
    graph = tracer.graph(outputs)
    tap_rows, tap_columns = zip((0, 0), *graph.taps(), strict=True)
    below = max(max(tap_rows) - len(outputs) + 1, 0)
    margins = Margins(-min(tap_rows), below, -min(tap_columns), max(tap_columns))
    marks_nan = is_key and program.propagate_nan and result.kind == "f"
    return TracedWindow(graph, staged, margins, _nan_graph(graph, staged) if marks_nan else None)


def _nan_graph(graph: Graph, staged: DType) -> Graph:
    reads: list[frozenset[tuple[int, int]]] = []
    for node in graph.nodes:
        own = frozenset([node.detail] if node.op == "tap" else [])
        reads.append(own.union(*(reads[operand] for operand in node.operands)))
    taps = Taps(Tracer(), staged, True, len(graph.outputs), 0)
    marks = []
    for output in graph.outputs:
        # NaN is the greatest key. Going row by row lets the outputs share each row's maximum.
        lines = groupby(sorted(reads[output]), key=lambda offset: offset[0])
        tops = [maximum(*(taps[offset] for offset in line)) for _, line in lines]
        marks.append(maximum(*tops).is_nan())
    return taps.tracer.graph(marks)
