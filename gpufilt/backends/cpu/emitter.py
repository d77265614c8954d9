"""Turning a program's graph into a routine of explicit vector code.

A routine is ``f(table, count, parameters, flag)``. It sweeps ``count`` samples, at least one
vector's worth, along the rows whose addresses ``table`` lists.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.compiling import routine
from gpufilt.backends.cpu.target import FEATURES
from gpufilt.backends.cpu.vector_ir import BYTE, INDEX
from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import Graph, Node, pack_parameters

_OPPOSITE = {"min": "max", "max": "min"}
_NO_PARAMETERS = np.zeros(1, np.uint8)


class Sweep:
    """The body of a routine, as it is being written."""

    def __init__(self, builder: Any, lanes: int) -> None:
        self.builder, self.lanes = builder, lanes
        self._table, self._count, self._parameters, self.flag = builder.function.args

    def row(self, entry: int, dtype: DType) -> Any:
        """The pointer that is ``entry`` of the table."""
        table = self.builder.inttoptr(self._table, INDEX.as_pointer())
        start = self.builder.load(self.builder.gep(table, [INDEX(entry)]))
        return self.builder.inttoptr(start, vector_ir.element_type(dtype).as_pointer())

    def parameters(self, graph: Graph) -> list[Any]:
        start = self.builder.inttoptr(self._parameters, BYTE.as_pointer())
        fields: Any = graph.parameter_layout().fields
        values = []
        for dtype, offset in list(fields.values())[: len(graph.parameters)]:
            place = self.builder.gep(start, [INDEX(offset)])
            value = vector_ir.load(self.builder, place, vector_ir.element_type(dtype))
            values.append(vector_ir.splat(self.builder, value, self.lanes))
        return values

    @contextmanager
    def loop(self) -> Iterator[Any]:
        """Repeat the block for each vector's first sample. The last one overlaps its neighbour."""
        builder = self.builder
        last = builder.sub(self._count, INDEX(self.lanes))
        entry, body = builder.block, builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        sample = builder.phi(INDEX)
        sample.add_incoming(INDEX(0), entry)
        yield sample
        stepped = builder.add(sample, INDEX(self.lanes))
        following = builder.select(builder.icmp_signed("<", stepped, last), stepped, last)
        sample.add_incoming(following, builder.block)
        done = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", sample, last), body, done)
        builder.position_at_end(done)

    def load(self, row: Any, sample: Any, offset: int = 0) -> Any:
        place = self.builder.gep(self.builder.gep(row, [sample]), [INDEX(offset)])
        return vector_ir.load(self.builder, place, ir.VectorType(row.type.pointee, self.lanes))

    def store(self, row: Any, sample: Any, value: Any) -> None:
        vector_ir.store(self.builder, self.builder.gep(row, [sample]), value)

    def evaluate(
        self, graph: Graph, parameters: list[Any], read: Callable[[Node], Any]
    ) -> Iterator[tuple[int, Any]]:
        """Emit the nodes, yielding each output's number and value as soon as it is there."""
        values: list[Any] = []
        extremes: dict[tuple[str, tuple[int, ...]], Any] = {}
        for index, node in enumerate(graph.nodes):
            operands = [values[operand] for operand in node.operands]
            opposite = extremes.get((_OPPOSITE.get(node.op, ""), node.operands))
            if node.op == "parameter":
                value = parameters[node.detail]
            elif node.op == "constant":
                kind = ir.VectorType(vector_ir.element_type(np.dtype(node.type)), self.lanes)
                value = vector_ir.constant(kind, node.detail)
            elif not operands:
                value = read(node)
            elif opposite is not None:
                value = self.builder.xor(self.builder.xor(operands[0], opposite), operands[1])
            else:
                value = self._compute(node, np.dtype(graph.nodes[node.operands[-1]].type), operands)
                # With AVX-512, a three-way xor gives the other half of a comparator in one
                # instruction, on a port that integer min and max cannot use.
                if node.op in _OPPOSITE and "avx512bw" in FEATURES and "int" in node.type:
                    extremes[node.op, node.operands] = value
            values.append(value)
            for number, output in enumerate(graph.outputs):
                if output == index:
                    yield number, value

    def _compute(self, node: Node, source: DType, operands: list[Any]) -> Any:
        if node.op in vector_ir.CONVERSIONS:
            return vector_ir.convert(
                self.builder, node.op, operands[0], source, np.dtype(node.type)
            )
        return vector_ir.apply(self.builder, node.op, source, operands)


def parameter_bytes(layout: DType, values: Sequence[float]) -> np.ndarray[Any, Any]:
    """What a routine's ``parameters`` points to."""
    return pack_parameters(layout, values).view(np.uint8) if values else _NO_PARAMETERS


def compile_routine(write: Callable[..., None], lanes: int, *recipe: object) -> Any:
    """The routine that ``write(sweep, *recipe)`` emits; it is cached by the recipe's ``repr``."""

    @intrinsic
    def body(typing: Any, table: Any, count: Any, parameters: Any, flag: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            function = ir.Function(
                builder.module, ir.FunctionType(ir.VoidType(), [INDEX] * 4), "sweep"
            )
            # Inlined into Numba's wrapper, the body would be compiled twice.
            function.attributes.add("noinline")
            function.linkage = "internal"
            inner = ir.IRBuilder(function.append_basic_block())
            write(Sweep(inner, lanes), *recipe)
            inner.ret_void()
            builder.call(function, arguments)

        return types.void(*[types.int64] * 4), generate

    def entry(table: int, count: int, parameters: int, flag: int) -> int:
        body(table, count, parameters, flag)
        return 0

    return routine(entry, write.__module__)
