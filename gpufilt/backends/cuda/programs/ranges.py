"""Bounds on the values of a program's nodes, wherever they are known to be whole numbers."""

from typing import NamedTuple

import numpy as np

from gpufilt.core.dtypes import DType, limits
from gpufilt.lang.graph import Graph, Node

_EXACT_FLOATS = 2**24


class Range(NamedTuple):
    low: int
    high: int
    is_exact: bool = True
    """False where an integer may have wrapped around."""


def ranges_of(graph: Graph, source: DType) -> list[Range | None]:
    """For a program whose taps are samples of ``source``."""
    found: list[Range | None] = []
    for node in graph.nodes:
        kind, known = np.dtype(node.type).kind, [found[at] for at in node.operands]
        given = [own for own in known if own]
        own = _range(node, given, source) if len(given) == len(known) else None
        low, high = (-_EXACT_FLOATS, _EXACT_FLOATS) if kind == "f" else limits(np.dtype(node.type))
        if own is None or own.low < low or own.high > high:
            own = None if kind == "f" else Range(low, high, False)
        found.append(own)
    return found


def _range(node: Node, given: list[Range], source: DType) -> Range | None:
    if node.op == "tap":
        return None if source.kind == "f" else Range(*limits(source))
    if node.op == "constant":
        return Range(int(node.detail), int(node.detail)) if node.detail % 1 == 0 else None
    if node.op in ("cast", "saturate"):
        return Range(*given[0][:2])
    if node.op in ("min", "max"):
        pick = min if node.op == "min" else max
        return Range(pick(x.low for x in given), pick(x.high for x in given))
    if node.op == "add":
        return Range(given[0].low + given[1].low, given[0].high + given[1].high)
    if node.op == "sub":
        return Range(given[0].low - given[1].high, given[0].high - given[1].low)
    if node.op == "div" and node.type[0] != "f" and given[0].low >= 0:
        (low, high, _), (least, most, _) = given
        return Range(low // most, high // most) if 1 < least == most else None
    if node.op not in ("mul", "fma"):
        return None
    products = [a * b for a in given[0][:2] for b in given[1][:2]]
    low = max(min(products), 0) if node.operands[0] == node.operands[1] else min(products)
    added = given[2] if node.op == "fma" else Range(0, 0)
    return Range(low + added.low, max(products) + added.high)
