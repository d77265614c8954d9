"""A traced program: typed nodes in the order in which they are computed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.core.dtypes import DType


class Node(NamedTuple):
    """One step. Its operands are indices of earlier nodes, and have one type unless noted.

    ``input`` (detail: its number), ``tap`` (detail: row and column), ``constant`` (detail: the
    value), ``parameter`` (detail: its number);
    ``min max add sub mul div fma neg abs sqrt floor rint exp log pow sin cos``;
    ``and or xor not shl shr``; ``lt le eq ne``, which give bool; ``select`` (bool, yes, no);
    ``cast`` (the value must fit; floats truncate), ``saturate`` (round to even and clamp; NaN
    becomes 0), ``bits`` (reinterpret), ``encode`` and ``decode`` (float to order key, and back).
    """

    op: str
    type: str
    operands: tuple[int, ...] = ()
    detail: Any = None


class Graph(NamedTuple):
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    parameters: tuple[str, ...] = ()
    """The type of each run-time parameter."""

    def count(self, *ops: str) -> int:
        return sum(node.op in ops for node in self.nodes)

    def taps(self) -> list[tuple[int, int]]:
        return [node.detail for node in self.nodes if node.op == "tap"]

    def parameter_layout(self) -> DType:
        """The C struct that holds the parameters. It is never empty, as C has no such struct."""
        types = self.parameters or ("int32",)
        return np.dtype([(f"p{index}", name) for index, name in enumerate(types)], align=True)


def pack_parameters(layout: DType, values: Sequence[float]) -> np.ndarray[Any, Any]:
    """``values`` as a one-element array of the struct ``layout``; too large a float is infinite."""
    if not values:
        return np.zeros(1, layout)
    with np.errstate(over="ignore"):
        return np.array([tuple(values)], layout)


def pruned(nodes: Sequence[Node], outputs: Sequence[int], parameters: Sequence[str]) -> Graph:
    """The graph of the nodes that ``outputs`` need.

    Loads move down to their first use, which keeps fewer values alive in registers.
    """
    needed = set(outputs)
    for index in range(len(nodes) - 1, -1, -1):
        if index in needed:
            needed.update(nodes[index].operands)
    places: dict[int, int] = {}
    kept: list[Node] = []

    def place(index: int) -> int:
        if index not in places:
            op, kind, operands, detail = nodes[index]
            kept.append(Node(op, kind, tuple(map(place, operands)), detail))
            places[index] = len(kept) - 1
        return places[index]

    for index in sorted(needed):
        if nodes[index].operands:
            place(index)
    results = tuple(map(place, outputs))
    return Graph(tuple(kept), results, tuple(parameters))
