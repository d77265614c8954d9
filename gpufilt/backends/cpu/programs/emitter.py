"""A traced program as SIMD code within a kernel."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit import (
    FEATURES,
    NAME,
    Value,
    any_lane,
    apply,
    cast,
    constant,
    from_key,
    inline,
    lane,
    saturate,
    splat,
    to_key,
    vector,
    view,
    where,
)
from gpufilt.lang.graph import CONVERSIONS, Graph, Loop, Node

_OPPOSITE = {"min": "max", "max": "min"}
# With AVX-512, a three-way xor gives the other half of a comparator in one instruction, on a port
# that Intel's integer min and max cannot use. AMD's use all, and there the xor only adds latency.
_XORS_COMPARATORS = "avx512bw" in FEATURES and not NAME.startswith("znver")
_CONVERTERS: dict[str, Callable[[Value, Any], Value]] = {
    "cast": cast,
    "saturate": saturate,
    "bits": view,
    "encode": lambda value, _: to_key(value),
    "decode": from_key,
}


def parameter_words(graph: Graph, values: Sequence[Any]) -> list[Any]:
    """A graph's parameters as a kernel's arguments, whose Python types do not vary."""
    words = []
    for kind, value in zip(graph.parameters, values, strict=False):
        if kind.endswith("*") or not kind:
            words.append(value if kind else None)
        else:
            words.append(float(value) if kind[0] == "f" else (int(value) + 2**63) % 2**64 - 2**63)
    return words


def evaluate(
    graph: Graph, parameters: Sequence[Any], read: Callable[..., Value], lanes: int
) -> Iterator[tuple[int, Value]]:
    """Emit the nodes, yielding each output's number and value as soon as it is there.

    ``read(node, *operands)`` gives inputs, taps and positions. What is the same for all lanes stays
    a number until it meets a vector.
    """
    evaluation = _Evaluation(graph, parameters, read, lanes)
    numbers: dict[int, list[int]] = {}
    for number, output in enumerate(graph.outputs):
        numbers.setdefault(output, []).append(number)
    for index in evaluation.bodies[None]:
        evaluation.emit(index)
        for number in numbers.get(index, ()):
            yield number, splat(evaluation.values[index], lanes)


def outputs_of(
    graph: Graph,
    parameters: Sequence[Any],
    inputs: Sequence[Value] | Callable[..., Value],
    lanes: int,
) -> list[Value]:
    """``evaluate`` to the end. ``inputs`` is ``read``, or lists the ``input`` nodes' values."""
    read = inputs if callable(inputs) else lambda node: inputs[node.detail]
    found = dict(evaluate(graph, parameters, read, lanes))
    return [found[number] for number in range(len(found))]


class _Evaluation:
    def __init__(
        self, graph: Graph, parameters: Sequence[Any], read: Callable[..., Value], lanes: int
    ) -> None:
        self.nodes, self.bodies, self.lanes = graph.nodes, graph.bodies(), lanes
        self.parameters, self.read = parameters, read
        self.values: dict[int, Any] = {}
        self._extremes: dict[tuple[str, tuple[int, ...]], Value] = {}

    def emit(self, index: int) -> None:
        node = self.nodes[index]
        if node.op == "loop":
            self.values[index] = self._loop(node)
        elif node.op not in ("turn", "state"):
            self.values[index] = self._compute(node, [self.values[at] for at in node.operands])

    def _compute(self, node: Node, operands: list[Any]) -> Value:
        op, dtype = node.op, np.dtype(node.type)
        if op == "constant":
            return constant(node.detail, dtype)
        if op == "parameter":
            return cast(self.parameters[node.detail], dtype)
        if op == "entry":
            table, (index,) = self.parameters[node.detail], operands
            if not index.lanes:
                return table[index]
            return vector([table[lane(index, at)] for at in range(index.lanes)], dtype)
        if op == "result":
            return operands[0][node.detail]
        if op in CONVERSIONS:
            return _CONVERTERS[op](operands[0], dtype)
        if op == "tap" or not operands:
            return self.read(node, *operands)
        if (opposite := self._extremes.get((_OPPOSITE.get(op, ""), node.operands))) is not None:
            return apply("xor", apply("xor", operands[0], opposite), operands[1])
        value = apply(op, *operands)
        if _XORS_COMPARATORS and op in _OPPOSITE and dtype.kind != "f":
            self._extremes[op, node.operands] = value
        return value

    def _loop(self, node: Node) -> list[Value]:
        loop, body, values = Loop.of(node), self.bodies[node.detail], self.values

        def proceeds(turn: Value, state: list[Value]) -> Value:
            values[loop.turn] = cast(turn, np.int32)
            values.update(zip(loop.state, state, strict=True))
            for index in filter(loop.proceeds.__ge__, body):
                self.emit(index)
            return values[loop.proceeds]

        def following() -> list[Value]:
            for index in filter(loop.proceeds.__lt__, body):
                self.emit(index)
            return [values[index] for index in loop.following]

        initial = [splat(values[index], self.lanes) for index in loop.initial]
        return _repeat(values[loop.turns], initial, proceeds, following)


@inline
def _repeat(turns: Any, state: Any, proceeds: Any, following: Any) -> Any:
    """Lanes that have stopped keep their state while the others go on."""
    for turn in range(turns):
        going = proceeds(turn, state)
        if not any_lane(going):
            break
        state = [where(going, new, old) for new, old in zip(following(), state, strict=True)]
    return state
