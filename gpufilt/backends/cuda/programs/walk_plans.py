"""Choosing the strips for kernels/walk.cu that are cheap and fit in registers, and their code."""

import functools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from gpufilt.backends.cuda.programs import emitter
from gpufilt.backends.cuda.programs.strips import Strip, pairable, widened
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.dtypes import DType
from gpufilt.core.windows import Reach
from gpufilt.lang.carrying import Carrying, with_carrying
from gpufilt.lang.graph import Graph, Node
from gpufilt.lang.window import TracedWindow, WindowProgram, trace_window

SHORTEST_RUN = 16
_MOST_NODES = 3200  # beyond this, compiling takes long and the loop leaves the code cache
# Blocks on an SM; the values that their registers hold besides addresses and counters; and a
# penalty, as twice the warps are worth a few instructions.
_OCCUPANCIES = (8, 90, 1), (1, 215, 1.06)
_MOST_TRIES = 3


class Plan(NamedTuple):
    strip: Strip
    rows: int
    carrying: Carrying
    lines: list[tuple[int, int]]
    """The slice and the row of each line that a step loads."""
    lead: int
    """How many samples of a line precede the strip."""
    words: int
    halo: int
    """How many rows the window has besides the output's."""


class Choice(NamedTuple):
    plan: Plan
    source: Callable[[], str]
    blocks: int
    """How many must fit on an SM, which bounds the registers."""


def shortest_run(plan: Plan) -> int:
    """A run starts by going through the rows above it."""
    return max(SHORTEST_RUN, 3 * plan.halo)


@functools.lru_cache(maxsize=256)
def choices_for(
    program: WindowProgram,
    source: DType,
    result: DType,
    stored: DType,
    channels: int,
    has_epilogue: bool,
    capability: int,
) -> list[Choice]:
    """The cheapest first. Only the compiler can tell which of them fit in registers."""
    if max(source.itemsize, result.itemsize, stored.itemsize) > 4:
        return []
    pair = emitter.pair_type(source, capability)
    model = Strip(source, channels, 0, program.joint, bool(pair), not has_epilogue)
    rated = [(*_rating(plan), plan) for plan in _plans(program, model, result, stored)]
    choices = []
    for values, cost, plan in rated:
        text = functools.cache(partial(_source, plan, pair if plan.strip.has_pairs else None))
        for blocks, room, penalty in _OCCUPANCIES:
            choices += [(cost * penalty, Choice(plan, text, blocks))] * (values <= room)
    return [choice for _, choice in sorted(choices, key=lambda rating: rating[0])[:_MOST_TRIES]]


def _plans(program: WindowProgram, model: Strip, result: DType, stored: DType) -> Iterator[Plan]:
    each, sizes = model.channels**model.joint, (model.source.itemsize, stored.itemsize)
    tried = set()
    for rows in (4, 2, 1):
        traced = trace_window(program, [model.source], [result] * each, rows, _MOST_NODES)
        if None in traced.reaches or traced.graph.count("loop"):
            return
        if traced.rows in tried:  # the program has a number of its own
            return
        tried.add(traced.rows)
        paired = _with_pairs(traced, model)
        for columns in (16, 8, 4, 2, 1):
            strip = paired._replace(columns=columns)
            fits = strip.samples * min(sizes) % 4 == 0 and strip.samples * max(sizes) <= 48
            if fits and columns % 4**strip.has_pairs == 0 and strip.samples * sizes[0] <= 32:
                yield from _plan(traced, strip)


def _with_pairs(traced: TracedWindow, model: Strip) -> Strip:
    """Pairs pay where there are several extremes for each output."""
    marks = pairable(traced.graph)
    pays = sum(marks) - traced.graph.count("tap") >= 3 * traced.rows and not model.joint
    has_pairs = model.has_pairs and pays and traced.staged[0] == model.source
    puts_pairs = has_pairs and model.puts_pairs and all(marks[at] for at in traced.graph.outputs)
    return model._replace(has_pairs=has_pairs, puts_pairs=puts_pairs)


def _plan(traced: TracedWindow, strip: Strip) -> Iterator[Plan]:
    """That of the strip, unless it is too long."""
    steps = len(traced.graph.nodes) - traced.graph.count("tap", "parameter")
    if steps * strip.columns // 2**strip.has_pairs > 4 * _MOST_NODES or not traced.graph.taps():
        return
    carrying = with_carrying(widened(traced, strip), traced.rows)
    taps, per_word = carrying.graph.taps(), 4 // strip.source.itemsize
    if len(carrying.graph.nodes) <= _MOST_NODES:
        places = [tap.offsets[-1] for tap in taps]
        first = min(*places, 0) // per_word
        last = (
            max(max(places) + strip.has_pairs * strip.samples // 2, strip.samples - 1) // per_word
        )
        lines = sorted({_line(tap.offsets) for tap in taps})
        halo = (traced.reaches[0] or Reach()).sides[-2] - 1
        yield Plan(strip, traced.rows, carrying, lines, -first * per_word, last - first + 1, halo)


def _line(offsets: Sequence[int]) -> tuple[int, int]:
    return sum(offsets[:-2]), offsets[-2]


def _ages(graph: Graph) -> dict[int, int]:
    """For how many groups each slot is kept."""
    return dict(sorted(node.detail for node in graph.nodes if node.op == "carried"))


def _rating(plan: Plan) -> tuple[float, float]:
    """About how many values are alive at once, and how many instructions a sample takes."""
    graph, ages = plan.carrying.graph, _ages(plan.carrying.graph)
    nodes, loaded = graph.nodes, len(plan.lines) * plan.words
    last_use = {at: index for index, node in enumerate(nodes) for at in node.operands}
    last_use |= dict.fromkeys(graph.outputs[len(graph.outputs) - len(ages) :], len(nodes))
    changes = [0.0] * (len(nodes) + 1)
    for index, node in enumerate(nodes):
        size = 2 if node.type in ("int64", "uint64", "float64") else 1
        if node.op == "carried":  # the oldest makes room
            changes[last_use.get(index, index)] -= size * (node.detail[1] == ages[node.detail[0]])
        elif node.operands and node.type != "bool":
            changes[index] += size
            changes[last_use.get(index, index)] -= size
    taps = [index for index, node in enumerate(nodes) if node.op == "tap"]
    for index in taps:
        changes[index] -= loaded / len(taps)
    alive = most = float(loaded + sum(ages.values()))
    for change in changes:
        most = max(most, alive := alive + change)
    copies = sum(ages.values()) - len(ages) / 2
    steps = sum(_instructions(node, nodes) for node in nodes) + copies + loaded / 2
    steps += 16 + 8 * plan.rows  # the loop, and each row's addresses
    warming = plan.halo / shortest_run(plan) / 2
    return most, steps * (1 + warming) / (plan.rows * plan.strip.samples)


def _instructions(node: Node, nodes: Sequence[Node]) -> float:
    if node.type == "int32" and node.op == "cast":
        return nodes[node.operands[0]].op == "tap"
    return 0.5 if (node.type, node.op) == ("int32", "add") else bool(node.operands)


def _source(plan: Plan, pair: str | None) -> str:
    graph, strip, ages = plan.carrying.graph, plan.strip, _ages(plan.carrying.graph)
    count, sample = len(graph.outputs) - len(ages), c_type(strip.source)

    def read(node: Node, _: Sequence[str]) -> str:
        if node.op == "carried":
            return "state.s{}_{}".format(*node.detail)
        line = plan.lines.index(_line(node.detail.offsets))
        at = plan.lead + node.detail.offsets[-1]
        if node.type == emitter.PAIR:
            return f"{{pair_in<{sample}>(words[{line}], {at}, {at + strip.samples // 2})}}"
        if node.type != strip.source.name:
            return f"byte_as_float(words[{line}], {at})"
        return f"sample_in<{sample}>(words[{line}], {at})"

    def put(number: int, value: str) -> str:
        return f"put({number}, {value});" if number < count else ""

    body, fields = emitter.statements(graph, read, put, pair), []
    if graph.count("min", "max") > emitter.FENCED_STEPS:
        body = emitter.in_order(body)
    for slot, oldest in ages.items():
        output = graph.outputs[count + slot]
        names = [f"s{slot}_{age}" for age in range(oldest, 0, -1)]
        values = [*(f"state.{name}" for name in names[1:]), f"v{output}"]
        body += [f"state.{name} = {value};" for name, value in zip(names, values, strict=True)]
        kind = emitter.register_type(graph.nodes[output].type, pair)
        fields.append(f"{kind} {', '.join(names)};")
    slices, rows = zip(*plan.lines, strict=True)
    constants = {"samples": strip.samples, "channels": strip.channels, "rows": plan.rows}
    constants |= {"lines": len(rows), "words": plan.words, "lead": plan.lead}
    constants |= {"front": min(slices), "back": max(slices), "top": min(rows), "bottom": max(rows)}
    constants |= {"warm_up": plan.carrying.warm_up, "puts_pairs": strip.puts_pairs}
    constants["is_flat"] = len(graph.taps()[0].offsets) == 2
    visits = [f"visit({number}, {z}, {y});" for number, (z, y) in enumerate(plan.lines)]
    signature = "run(const Words& words, State& state, const Parameters& p, Put put)"
    return emitter.pair_header(pair) + emitter.program_struct(
        graph.parameters,
        constants,
        f"  struct State {{ {' '.join(fields)} }};",
        emitter.member("class Visit", "each_line(Visit visit)", visits),
        emitter.member("class Words, class Put", signature, body),
    )
