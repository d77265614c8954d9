"""A traced program: typed nodes in the order in which they are computed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

CONVERSIONS = frozenset({"cast", "saturate", "bits", "encode", "decode"})
LIBRARY_FUNCTIONS = (
    *("pow", "log2", "log10", "atan2"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
"""Each backend's own, one lane at a time. ``elementary`` has faster ones that round alike."""


class Node(NamedTuple):
    """One step. Its operands are indices of earlier nodes, and have one type unless noted.

    - Leaves, by their detail: ``input`` (its number), ``tap`` (a ``Tap``), ``position`` (an axis's
      name), ``constant`` (the value), ``parameter`` (its number).
    - ``entry``: of the table that is parameter number ``detail``, at an int32 index.
    - ``min max add sub mul div rem fma neg abs sqrt floor rint``, and ``LIBRARY_FUNCTIONS``.
    - ``and or xor not shl shr``; ``lt le eq ne``, which give bool; ``select`` (bool, yes, no).
    - ``cast`` (the value must fit; floats truncate), ``saturate`` (round to even and clamp; NaN
      becomes 0), ``bits`` (reinterpret), ``encode`` and ``decode`` (float to order key, and back).
    - ``loop`` (see ``Loop``), its ``turn`` and ``state``, whose details start with the loop's
      number, and ``result``: the loop's last state number ``detail``.
    """

    op: str
    type: str
    operands: tuple[int, ...] = ()
    detail: Any = None


class Tap(NamedTuple):
    """A pixel of an input. If the node has operands, they are the offsets, found at run time."""

    source: int
    offsets: tuple[int, ...]
    channel: int | None = None
    """None for the output's own."""


class Loop(NamedTuple):
    """The operands of a ``loop`` node."""

    turns: int
    turn: int
    proceeds: int
    initial: Sequence[int]
    state: Sequence[int]
    following: Sequence[int]

    @classmethod
    def of(cls, node: Node) -> "Loop":
        turns, turn, proceeds, *rest = node.operands
        size = len(rest) // 3
        return cls(turns, turn, proceeds, rest[:size], rest[size : 2 * size], rest[2 * size :])


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    parameters: tuple[str, ...] = ()
    """The type of each run-time parameter. A table's ends in "*"; an unused one has none."""

    def count(self, *ops: str) -> int:
        return sum(node.op in ops for node in self.nodes)

    def taps(self) -> list[Tap]:
        return [node.detail for node in self.nodes if node.op == "tap"]

    @property
    def output_types(self) -> list[str]:
        return [self.nodes[output].type for output in self.outputs]

    def bodies(self) -> dict[int | None, list[int]]:
        """The nodes of each loop, by its number, and under None those outside all loops.

        A node goes into the innermost loop that it depends on, so invariant work is done once.
        """
        bodies: dict[int | None, list[int]] = {None: []}
        inside: list[frozenset[int]] = []
        for index, node in enumerate(self.nodes):
            loops = frozenset().union(*(inside[operand] for operand in node.operands))
            if node.op in ("turn", "state"):
                loops |= {node.detail[0]}
            inside.append(loops - {node.detail} if node.op == "loop" else loops)
            bodies.setdefault(max(inside[-1], default=None), []).append(index)
        return bodies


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
