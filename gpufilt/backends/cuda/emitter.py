"""Turning a program's graph into straight-line CUDA, for a kernel in ``kernels/`` to call."""

import math
from collections.abc import Mapping

import numpy as np

from gpufilt.backends.cuda.sources import c_type
from gpufilt.lang.graph import Graph, Node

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
    "fma": "fma({}, {}, {})",
    "pow": "pow({}, {})",
    "cast": "{}",
    "saturate": "saturate<{type}>({})",
    "bits": "same_bits<{type}>({source}({}))",
    "encode": "to_key({})",
    "decode": "from_key<{type}>({})",
} | {name: name + "({})" for name in ("sqrt", "floor", "rint", "exp", "log", "sin", "cos")}
_STAYS_IN_RANGE = {"min", "max", "select", "tap", "input"}


def program_struct(graph: Graph, constants: Mapping[str, int], *functions: str) -> str:
    """``struct Program``: compile-time constants, run-time parameters and ``function``s."""
    layout = graph.parameter_layout()
    members = " ".join(f"{c_type(layout[name])} {name};" for name in layout.names or ())
    lines = [
        "struct Program {",
        f"  struct Parameters {{ {members} }};",
        *(f"  static constexpr int {name} = {int(value)};" for name, value in constants.items()),
        *functions,
        "};",
    ]
    return "\n".join(lines) + "\n"


def function(name: str, graph: Graph, inputs: str = "Tap tap", cell: str | None = None) -> str:
    """A member that calls ``put(number, value)`` for each output, as soon as it is there.

    ``cell`` is the type of every value, for a program that runs on pairs.
    """
    template = "class Tap, class Put" if "Tap" in inputs else "class Put"
    lines = [
        f"  template <{template}>",
        "  static __device__ __forceinline__ void",
        f"  {name}({inputs}, const Parameters& p, Put put) {{",
    ]
    for index, node in enumerate(graph.nodes):
        kind, expression = c_type(node.type), _expression(graph, node)
        if node.op not in _STAYS_IN_RANGE:
            expression = f"{kind}({expression})"
        held = cell or (kind if kind == "bool" else f"Register<{kind}>")
        # Assigned, not initialised: NVRTC follows initialisers along every path of the graph,
        # which takes exponential time.
        lines.append(f"    {held} v{index}; v{index} = {expression};")
        lines += [f"    put({n}, v{index});" for n, out in enumerate(graph.outputs) if out == index]
    return "\n".join([*lines, "  }"])


def _expression(graph: Graph, node: Node) -> str:
    operands = [f"v{operand}" for operand in node.operands]
    if node.op == "tap":
        return "tap({}, {})".format(*node.detail)
    if node.op == "input":
        return f"input{node.detail}"
    if node.op == "parameter":
        return f"p.p{node.detail}"
    if node.op == "constant":
        return _literal(node)
    if node.op == "abs":
        magnitude = {"f": "fabs({0})", "i": "{0} < 0 ? -{0} : {0}"}
        return magnitude.get(np.dtype(node.type).kind, "{0}").format(*operands)
    if node.op == "not" and node.type == "bool":
        return f"!{operands[0]}"
    source = c_type(graph.nodes[node.operands[0]].type)
    return _EXPRESSIONS[node.op].format(*operands, type=c_type(node.type), source=source)


def _literal(node: Node) -> str:
    dtype = np.dtype(node.type)
    if dtype.kind == "f" and math.isfinite(node.detail):
        return str(node.detail.hex())
    # By its bits: C has no literal for infinity, NaN or the least 64-bit integer.
    unsigned = np.dtype(f"u{dtype.itemsize}")
    bits = int(dtype.type(node.detail).view(unsigned))
    return f"same_bits<{c_type(dtype)}>({c_type(unsigned)}({bits:#x}ull))"
