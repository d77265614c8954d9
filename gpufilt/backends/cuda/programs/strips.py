"""From a window program to that of a strip of adjacent outputs, as kernels/walk.cu runs it.

The strip's columns share their equal nodes. Its taps are samples of the images' own type, and
their last offset counts samples from the strip's first. Where the GPU has packed minima and maxima,
those run on pairs: a sample and the one half a strip further on.
"""

from collections import Counter
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cuda.programs.emitter import PAIR
from gpufilt.backends.cuda.programs.ranges import Range, ranges_of
from gpufilt.core.dtypes import DType, key_dtype, limits
from gpufilt.lang.graph import Graph, Node, Tap
from gpufilt.lang.values import Tracer, Value
from gpufilt.lang.window import TracedWindow

_SHORTEST_SHARED_RUN = 5


class Strip(NamedTuple):
    source: DType
    channels: int
    columns: int
    """Its samples; for a joint program, its pixels."""
    joint: bool
    has_pairs: bool
    puts_pairs: bool

    @property
    def samples(self) -> int:
        return self.columns * self.channels**self.joint


def pairable(graph: Graph) -> list[bool]:
    """Which nodes are taps, or extremes of nothing else."""
    found: list[bool] = []
    for node in graph.nodes:
        is_extreme = node.op in ("min", "max") and all(found[at] for at in node.operands)
        found.append(is_extreme or node.op == "tap")
    return found


def widened(traced: TracedWindow, strip: Strip) -> Graph:
    """The outputs go row by row, and along each row."""
    tracer = Tracer()
    columns = _Columns(tracer, traced.graph, strip).outputs()
    if traced.nan_graph is not None:
        marks = _Columns(tracer, traced.nan_graph, strip).outputs()
        columns = [list(map(_or_nan, *pair)) for pair in zip(columns, marks, strict=True)]
    each = len(columns[0]) // traced.rows
    outputs = [x for row in range(traced.rows) for own in columns for x in own[row * each :][:each]]
    graph = tracer.graph(outputs)
    return Graph(graph.nodes, graph.outputs, traced.graph.parameters)


def _or_nan(value: Value, is_nan: Value) -> Value:
    tracer, keys = value.tracer, key_dtype(value.dtype)
    nan = tracer.record("decode", value.type, [tracer.constant(limits(keys)[1], keys)])
    return tracer.record("select", value.type, [is_nan, nan, value])


class _Columns:
    def __init__(self, tracer: Tracer, graph: Graph, strip: Strip) -> None:
        self.tracer, self.graph, self.strip = tracer, graph, strip
        self.is_paired = pairable(graph) if strip.has_pairs else [False] * len(graph.nodes)
        self.ranges, self.runs = ranges_of(graph, strip.source), _runs(graph)
        self.values: dict[tuple[int, int], Value] = {}

    def outputs(self) -> list[list[Value]]:
        nodes, strip = self.graph.nodes, self.strip
        # With constants first, the operands of a product have one order in every row.
        for node in nodes:
            if node.op in ("constant", "parameter"):
                self.tracer.record(node.op, node.type, (), node.detail)
        half = strip.columns // 2 if strip.has_pairs else strip.columns
        columns = sorted(range(strip.columns), key=lambda column: column % half)
        for column, index in product(columns, range(len(nodes))):
            if column < half or not self.is_paired[index]:
                self.values[index, column] = self._computed(index, column)
        if strip.puts_pairs:
            return [[self.values[at, x] for at in self.graph.outputs] for x in range(half)]
        return [[self._single(at, x) for at in self.graph.outputs] for x in range(strip.columns)]

    def _single(self, index: int, column: int) -> Value:
        if not self.is_paired[index]:
            return self.values[index, column]
        which, first = divmod(column, self.strip.columns // 2)
        kind = self.graph.nodes[index].type
        return self.tracer.record("half", kind, [self.values[index, first]], which)

    def _computed(self, index: int, column: int) -> Value:
        node, record = self.graph.nodes[index], self.tracer.record
        kind = PAIR if self.is_paired[index] else node.type
        if node.op == "tap":
            return self._tap(node.detail, column, kind)
        if index in self.runs and not self.strip.joint:
            return self._extreme_of_run(node.op, *self.runs[index], column, kind)
        if kind == PAIR:
            return record(node.op, kind, [self.values[at, column] for at in node.operands])
        operands = [self._single(at, column) for at in node.operands]
        return self._cheapest(node, self.ranges[index], operands)

    def _tap(self, tap: Tap, column: int, kind: str) -> Value:
        source, channels, joint = self.strip.source, self.strip.channels, self.strip.joint
        *outer, across = tap.offsets
        sample = across * channels + (column * channels + (tap.channel or 0) if joint else column)
        own = kind if kind == PAIR or (source.name, kind) == ("uint8", "float32") else source.name
        raw = self.tracer.record("tap", own, (), Tap(0, (*outer, sample)))
        # Even where it changes nothing, this node is what gets carried down in place of a new load.
        is_key = source.kind == "f" and kind != PAIR and np.dtype(kind).kind != "f"
        if kind != PAIR and np.dtype(kind).itemsize < 4 and np.can_cast(source, kind):
            kind = "int32"
        return self.tracer.record("encode" if is_key else "cast", kind, [raw])

    def _extreme_of_run(self, op: str, first: Tap, count: int, column: int, kind: str) -> Value:
        """A suffix and a prefix of blocks that the strip's columns share (van Herk, 1992)."""

        def join(one: Value, other: Value) -> Value:
            return self.tracer.record(op, kind, [one, other])

        channels = self.strip.channels
        taps = [self._tap(first, column + at * channels, kind) for at in range(count)]
        cut = count - column // channels % count
        return reduce(join, [reduce(join, part) for part in (taps[:cut][::-1], taps[cut:]) if part])

    def _cheapest(self, node: Node, own: Range | None, operands: list[Value]) -> Value:
        """The node, without what the ranges of its values make needless."""
        record, constant = self.tracer.record, self.tracer.constant
        given: list[Any] = [self.ranges[at] for at in node.operands]
        dtype = np.dtype(node.type)
        if node.op == "sqrt" and dtype == np.float32 and given[0] and given[0][0] >= 0:
            return record("whole_sqrt", node.type, operands)
        if node.op == "bits":  # its operand may have been widened
            operands = [record("cast", self.graph.nodes[node.operands[0]].type, operands)]
        if node.op == "cast" and dtype == np.float32 and self.strip.source == np.uint8:
            made = self.tracer.nodes[operands[0].index]
            tap = self.tracer.nodes[made.operands[0]] if made.op == "cast" else made
            if tap.op == "tap":
                return record("cast", node.type, [record("tap", node.type, (), tap.detail)])
        if node.op in ("eq", "ne") and operands[0].type == "float64" and len({*node.operands}) == 1:
            # By its bits: the compiler would repeat a parameter's test for each pixel, in float64.
            size = record("and", "int64", [operands[0].view("int64"), constant(2**63 - 1, "int64")])
            return size <= 0x7FF << 52 if node.op == "eq" else size > 0x7FF << 52
        if own and dtype.kind in "iu" and dtype.itemsize < 4:
            is_whole = all(np.dtype(operand.type).kind in "iu" for operand in operands)
            if node.op in ("add", "sub", "mul", "cast") and own.is_exact and is_whole:
                return record(node.op, "int32", operands)
            if node.op == "div" and own.is_exact:
                # For 16-bit dividends this is exact (Granlund and Montgomery, 1994).
                factor = constant(-(-(1 << 32) // given[1].low), "uint32")
                return record("high_product", "int32", [operands[0], factor])
        return record(node.op, node.type, operands, node.detail)


def _runs(graph: Graph) -> dict[int, tuple[Tap, int]]:
    """Extremes of adjacent taps of a row whose steps serve nothing else: first tap and count."""
    uses = Counter([*graph.outputs, *(at for node in graph.nodes for at in node.operands)])
    runs: dict[int, tuple[Tap, int]] = {}
    for index, node in enumerate(graph.nodes):
        if node.op == "tap":
            runs[index] = node.detail, 1
        elif node.op in ("min", "max") and np.dtype(node.type).kind != "f":
            parts = [
                runs[at]
                for at in node.operands
                if at in runs
                and (runs[at][1] == 1 or (uses[at], graph.nodes[at].op) == (1, node.op))
            ]
            if len(parts) == 2:
                (left, count), (right, more) = sorted(parts)
                if right.offsets == (*left.offsets[:-1], left.offsets[-1] + count):
                    runs[index] = left, count + more
    inner = {at for index in runs for at in graph.nodes[index].operands}
    return {at: x for at, x in runs.items() if x[1] >= _SHORTEST_SHARED_RUN and at not in inner}
