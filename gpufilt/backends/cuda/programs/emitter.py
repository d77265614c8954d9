"""Turning a program's graph into CUDA, for a kernel in ``kernels/`` to call."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import LIBRARY_FUNCTIONS, Graph, Loop, Node

PAIR = "pair"
"""The type of a node with two pixels. The node ``half`` takes one of them."""

FENCED_STEPS = 100

_EXPRESSIONS = {
    "min": "lesser({}, {})",
    "max": "greater({}, {})",
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "and": "{} & {}",
    "or": "{} | {}",
    "xor": "{} ^ {}",
    "not": "~{}",
    "shl": "{} << {}",
    "shr": "{} >> {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "select": "{} ? {} : {}",
    "rem": "{} % {}",
    "cast": "{}",
    "saturate": "saturate<{type}>({})",
    "bits": "same_bits<{type}>({source}({}))",
    "encode": "to_key({})",
    "decode": "from_key<{type}>({})",
    "high_product": "__umulhi({}, {})",
    "whole_sqrt": "whole_sqrt({})",
}
_FUNCTIONS = {name: name for name in ("fma", "sqrt", "floor", "rint", *LIBRARY_FUNCTIONS)}
_FUNCTIONS |= {"abs": "fabs"}
_STAYS_IN_RANGE = {"min", "max", "select", "input", "entry"}


Spelling = Callable[[Node, Sequence[str]], str]
"""How a kernel reads a tap, given the node and the names of its operands."""


def program_struct(
    parameters: Sequence[str], constants: Mapping[str, int], *members: str, name: str = "Program"
) -> str:
    """A struct with compile-time constants, run-time parameters and ``function``s."""
    kinds = [
        f"const {c_type(x[:-1])}*" if x.endswith("*") else c_type(x) for x in _members(parameters)
    ]
    fields = " ".join(f"{kind} p{index};" for index, kind in enumerate(kinds))
    lines = [
        f"struct {name} {{",
        f"  struct Parameters {{ {fields} }};",
        *(f"  static constexpr int {key} = {int(value)};" for key, value in constants.items()),
        *members,
        "};",
    ]
    return "\n".join(lines) + "\n"


def _members(parameters: Sequence[str]) -> list[str]:
    """C has no empty struct, and an unused parameter still takes a place."""
    return [kind or "int32" for kind in parameters or [""]]


@functools.lru_cache(maxsize=512)
def _layout(parameters: tuple[str, ...]) -> DType:
    kinds = ["uintp" if kind.endswith("*") else kind for kind in _members(parameters)]
    return np.dtype([(f"p{index}", kind) for index, kind in enumerate(kinds)], align=True)


def pack(parameters: tuple[str, ...], values: Sequence[Any]) -> np.ndarray[Any, Any]:
    """The ``Parameters`` argument. Too large a float is infinite."""
    pairs = zip(parameters, values, strict=False)
    words = [x.data.ptr if kind.endswith("*") else x if kind else 0 for kind, x in pairs]
    with np.errstate(over="ignore"):
        return np.array([tuple(words or [0])], _layout(parameters))


def pair_type(dtype: DType, capability: int) -> str | None:
    """The type that holds two such pixels, where the GPU has a minimum and a maximum for it."""
    if capability >= 90 and dtype in (np.uint8, np.uint16):
        return "ShortPair"
    return "HalfPair" if capability >= 80 and dtype == np.uint8 else None


def pair_header(pair: str | None) -> str:
    return '#include "half_pairs.cuh"\n' * (pair == "HalfPair")


def register_type(kind: str, pair: str | None = None) -> str:
    if kind == PAIR:
        return str(pair)
    return kind if kind == "bool" else f"Register<{c_type(kind)}>"


def function(name: str, graph: Graph, inputs: str = "Tap tap", pair: str | None = None) -> str:
    """A member that calls ``put(number, value)`` for each output, as soon as it is there.

    With ``pair``, every value has that type.
    """
    if pair:
        graph = replace(graph, nodes=tuple(node._replace(type=PAIR) for node in graph.nodes))
    template = "class Tap, class Put" if "Tap" in inputs else "class Put"
    body = statements(
        graph,
        lambda node, _: "tap({}, {})".format(*node.detail.offsets),
        "put({}, {});".format,
        pair,
    )
    body = in_order(body) if "Tap" in inputs and graph.count("fma") > FENCED_STEPS else body
    return member(template, f"{name}({inputs}, const Parameters& p, Put put)", body)


def in_order(body: Sequence[str]) -> list[str]:
    """The statements, with fences that keep the assembler from running out of registers."""
    return [x + " keep_order();" * (at % FENCED_STEPS == 0 < at) for at, x in enumerate(body)]


def member(template: str, signature: str, body: Sequence[str]) -> str:
    head = f"  template <{template}>\n  static __device__ __forceinline__ void\n  {signature} {{"
    return "\n    ".join([head, *body]) + "\n  }"


def statements(
    graph: Graph, tap: Spelling, put: Callable[[int, str], str], pair: str | None = None
) -> list[str]:
    """The graph's nodes as variables; ``put`` gives the statement that takes an output."""
    nodes, bodies = graph.nodes, graph.bodies()

    def variable(index: int, value: str) -> str:
        # Assigned, not initialised: NVRTC follows initialisers along every path of the graph,
        # which takes exponential time.
        return f"{register_type(nodes[index].type, pair)} v{index}; v{index} = {value};"

    def emit(index: int) -> Iterator[str]:
        node = nodes[index]
        if node.op == "loop":
            yield from emit_loop(Loop.of(node), bodies[node.detail])
        elif node.op not in ("turn", "state"):
            yield variable(index, _expression(graph, node, tap))

    def emit_loop(loop: Loop, body: list[int]) -> Iterator[str]:
        for state, initial in zip(loop.state, loop.initial, strict=True):
            yield "[[maybe_unused]] " + variable(state, f"v{initial}")
        yield f"for (i32 v{loop.turn} = 0; v{loop.turn} < v{loop.turns}; ++v{loop.turn}) {{"
        yield from (line for index in body if index <= loop.proceeds for line in emit(index))
        yield f"if (!v{loop.proceeds}) break;"
        yield from (line for index in body if index > loop.proceeds for line in emit(index))
        # Through copies, as one state may follow from another.
        yield from (f"const auto next{at} = v{x};" for at, x in enumerate(loop.following))
        yield from (f"v{state} = next{at};" for at, state in enumerate(loop.state))
        yield "}"

    lines, numbers = list[str](), dict[int, list[int]]()
    for number, output in enumerate(graph.outputs):
        numbers.setdefault(output, []).append(number)
    for index in bodies[None]:
        lines += emit(index)
        lines += [put(number, f"v{index}") for number in numbers.get(index, ())]
    return lines


def _expression(graph: Graph, node: Node, tap: Spelling) -> str:
    operands = [f"v{operand}" for operand in node.operands]
    if node.op in ("tap", "carried"):
        return tap(node, operands)
    if node.type == PAIR:
        return _EXPRESSIONS[node.op].format(*operands)
    if node.op == "half":
        return f"{operands[0]}.bits {'>> 16' if node.detail else '& 0xffff'}"
    kind = c_type(node.type)
    named = {
        "input": "input{}",
        "position": "position.{}",
        "parameter": "p.p{}",
        "entry": "p.p{}[{}]",
    }
    if node.op in named:
        text = named[node.op].format(node.detail, *operands)
    elif node.op == "constant":
        text = literal(node.detail, np.dtype(node.type))
    elif node.op == "result":
        text = f"v{Loop.of(graph.nodes[node.operands[0]]).state[node.detail]}"
    elif node.op in _FUNCTIONS and kind[0] == "f":
        text = f"{_FUNCTIONS[node.op]}({', '.join(operands)})"
    elif node.op == "abs":
        text = ("{0} < 0 ? -{0} : {0}" if kind[0] == "i" else "{0}").format(*operands)
    elif node.op == "not" and kind == "bool":
        text = f"!{operands[0]}"
    else:
        source = c_type(graph.nodes[node.operands[0]].type)
        text = _EXPRESSIONS[node.op].format(*operands, type=kind, source=source)
    return text if node.op in _STAYS_IN_RANGE else f"{kind}({text})"


def literal(value: Any, dtype: DType) -> str:
    if dtype.kind == "b":
        return str(bool(value)).lower()
    if dtype.kind == "f" and math.isfinite(value):
        return str(value.hex())
    # By its bits: C has no literal for infinity, NaN or the least 64-bit integer.
    unsigned = np.dtype(f"u{dtype.itemsize}")
    bits = int(dtype.type(value).view(unsigned))
    return f"same_bits<{c_type(dtype)}>({c_type(unsigned)}({bits:#x}ull))"
