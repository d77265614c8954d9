"""Keeping values from one group of rows for the groups below it.

A program that runs down an image computes some values again: what it finds for rows 4 to 7 now,
it needs as rows 0 to 3 next time. Storing and reloading those is cheaper.
"""

from collections.abc import Hashable
from typing import NamedTuple

from gpufilt.lang.graph import Graph, Node, pruned

_ANY_ORDER = {"min", "max", "add"}


class Carrying(NamedTuple):
    """``graph`` has ``slots`` more outputs, and reads them back through ``carried`` nodes.

    Such a node's detail is its slot and its age: how many groups ago the value was stored.
    """

    graph: Graph
    slots: int = 0
    oldest: int = 0
    warm_up: int = 0
    """How many groups must have run before the outputs are right."""


def with_carrying(graph: Graph, group: int) -> Carrying:
    """The same program, for a backend that runs it on successive groups of ``group`` rows."""
    places = _places(graph)
    newest: dict[tuple[int, int], int] = {}
    for index in sorted(range(len(places)), key=lambda index: places[index][1]):
        newest[places[index][0], places[index][1] % group] = index

    nodes = list(graph.nodes)
    slots: dict[int, int] = {}
    seen, waiting = set(), list(graph.outputs)
    while waiting:
        index = waiting.pop()
        if index in seen:
            continue
        seen.add(index)
        form, row = places[index]
        source = newest[form, row % group]
        age = (places[source][1] - row) // group
        if age and nodes[index].operands and nodes[index].type != "bool":
            slot = slots.setdefault(source, len(slots))
            nodes[index] = Node("carried", nodes[index].type, (), (slot, age))
            waiting.append(source)
        else:
            waiting += nodes[index].operands
    oldest = max((node.detail[1] for node in nodes if node.op == "carried"), default=0)
    rows = [tap.offsets[-2] for tap in graph.taps()]
    warm_up = (max(rows) - min(rows)) // group if slots else 0
    kept = pruned(nodes, [*graph.outputs, *slots], graph.parameters)
    return Carrying(kept, len(slots), oldest, warm_up)


def _places(graph: Graph) -> list[tuple[int, int]]:
    """Each node's form and last row. Nodes of one form differ only by a move up or down."""
    forms: dict[Hashable, int] = {}
    places: list[tuple[int, int]] = []
    moves: list[bool] = []
    for index, node in enumerate(graph.nodes):
        rows = [places[operand][1] for operand in node.operands if moves[operand]]
        form: Hashable
        if node.op == "tap":
            source, (*slices, row, column), channel = node.detail
            form = ("tap", source, *slices, column, channel)
        elif rows:
            row = max(rows)
            operands = [(places[at][0], (row - places[at][1]) * moves[at]) for at in node.operands]
            operands = sorted(operands) if node.op in _ANY_ORDER else operands
            form = (node.op, node.type, node.detail, *operands)
        else:
            row, form = 0, index
        places.append((forms.setdefault(form, len(forms)), row))
        moves.append(node.op == "tap" or bool(rows))
    return places
