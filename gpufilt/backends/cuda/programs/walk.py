"""The host's side of kernels/walk.cu: choosing a strip that fits in registers, and launching it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from gpufilt.backends.cuda.launching import Kernel, compute_capability, integers, volumes
from gpufilt.backends.cuda.programs import emitter
from gpufilt.backends.cuda.programs.epilogues import epilogue_of
from gpufilt.backends.cuda.programs.strips import Strip, pairable, widened
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, misalignment
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, limits, staged_value
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import Region
from gpufilt.lang.carrying import Carrying, with_carrying
from gpufilt.lang.graph import Graph, Node
from gpufilt.lang.window import TracedWindow, WindowProgram, trace_window

_THREADS = 64  # as in walk.cu

_LEAST_SAMPLES = 1 << 18  # fewer would occupy too few threads
_LEAST_WIDTH = 64
_THREADS_WANTED = 16384
_SHORTEST_RUN, _LONGEST_RUN = 16, 128
_MOST_NODES = 3200  # beyond this, compiling takes long and the loop leaves the code cache
_MOST_VALUES = 200  # addresses and counters take the rest of a thread's 255 registers
# With no more than these, twice as many warps fit on an SM, which is worth a few instructions.
_FEW_VALUES, _WORTH = 100, 1.06
_MOST_TRIES = 3


class _Plan(NamedTuple):
    strip: Strip
    rows: int
    carrying: Carrying
    lines: list[tuple[int, int]]
    """The slice and the row of each line that a step loads."""
    lead: int
    """How many samples of a line precede the strip."""
    words: int


class _Choice(NamedTuple):
    plan: _Plan
    source: Callable[[], str]
    blocks: int
    """How many must fit on an SM, which bounds the registers."""


def holds_fill(dtype: DType, border: Border) -> bool:
    """Whether what lies outside is a value of the images' own type."""
    if dtype.kind == "f":
        return not abs(float(staged_value(border.cval, dtype, dtype)) - border.cval) > 0
    return limits(dtype)[0] <= border.cval <= limits(dtype)[1] and border.cval % 1 == 0


def walk(
    images: Array,
    out: Array,
    program: WindowProgram,
    border: Border,
    parameters: Sequence[Any],
    region: Region,
) -> bool:
    """Run a program of one input and one output, if this schedule suits it; say whether it did."""
    *_, rows, columns, channels = out.shape
    width, epilogue = columns * channels, epilogue_of(out)
    suits = out.size >= _LEAST_SAMPLES and width >= _LEAST_WIDTH and rows >= _SHORTEST_RUN
    if chosen("windows", "walk" if suits else "tile") != "walk":
        return False
    if images.shape[-2:] != out.shape[-2:] or not holds_fill(images.dtype, border):
        return False
    types = images.dtype, out.dtype, epilogue.out.dtype
    capability, has_epilogue = compute_capability(images), bool(epilogue.source)
    for plan, source, blocks in _choices(program, *types, channels, has_epilogue, capability):
        samples = plan.strip.samples
        is_aligned = width % samples == 0 and not any(
            misalignment(array) % math.gcd(samples * array.itemsize, 16)
            for array in (images, epilogue.out)
        )
        kinds = f"{c_type(images.dtype)}, {c_type(out.dtype)}, {epilogue.name}"
        name = f"walk_strips<Program, {kinds}, {str(is_aligned).lower()}, {blocks}>"
        kernel = Kernel("walk.cu", name, source() + epilogue.source)
        if width < samples or kernel.spills(capability):
            continue
        threads, strips = _strips(plan, out.size // (rows * width), rows, width, is_aligned)
        kernel.launch(
            -(-threads // _THREADS),
            1,
            _THREADS,
            images,
            epilogue.out,
            epilogue.argument,
            volumes(images, border, out, region),
            strips,
            staged_value(border.cval, images.dtype, images.dtype),
            emitter.pack(plan.carrying.graph.parameters, parameters),
        )
        return True
    return False


def _shortest_run(plan: _Plan) -> int:
    """A run starts by going through the rows above it."""
    return max(_SHORTEST_RUN, 2 * plan.carrying.warm_up * plan.rows)


def _strips(plan: _Plan, planes: int, rows: int, width: int, is_aligned: bool) -> tuple[int, Any]:
    """How many threads there are, and the ``Strips`` argument."""
    samples, per_word = plan.strip.samples, 4 // plan.strip.source.itemsize
    spare = 0 if is_aligned or per_word == 1 else per_word
    count, first_inner = -(-width // samples), -(-(plan.lead + spare) // samples)
    last_inner = (width + plan.lead - plan.words * per_word - spare) // samples
    inner = max(last_inner - first_inner + 1, 0)
    run = max(min(planes * rows * count // _THREADS_WANTED, _LONGEST_RUN), _shortest_run(plan))
    run = -(-rows // (-(-rows // run) * plan.rows)) * plan.rows
    bands = planes * -(-rows // run)
    first_edge = -(-bands * inner // 32) * 32
    threads = first_edge + bands * (count - inner)
    shape = run, -(-rows // run), first_inner, inner, count - inner
    return threads, integers(*shape, bands * inner, first_edge, threads)


@functools.lru_cache(maxsize=256)
def _choices(
    program: WindowProgram,
    source: DType,
    result: DType,
    stored: DType,
    channels: int,
    has_epilogue: bool,
    capability: int,
) -> list[_Choice]:
    """The cheapest first. Only the compiler can tell which of them fit in registers."""
    if max(source.itemsize, result.itemsize, stored.itemsize) > 4:
        return []
    pair = emitter.pair_type(source, capability)
    model = Strip(source, channels, 0, program.joint, bool(pair), not has_epilogue)
    rated = [(*_rating(plan), plan) for plan in _plans(program, model, result, stored)]
    choices = []
    for values, cost, plan in rated:
        text = functools.cache(partial(_source, plan, pair if plan.strip.has_pairs else None))
        choices += [(cost, _Choice(plan, text, 8))] * (values <= _FEW_VALUES)
        choices += [(cost * _WORTH, _Choice(plan, text, 1))] * (values <= _MOST_VALUES)
    return [choice for _, choice in sorted(choices, key=lambda rating: rating[0])[:_MOST_TRIES]]


def _plans(program: WindowProgram, model: Strip, result: DType, stored: DType) -> Iterator[_Plan]:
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


def _plan(traced: TracedWindow, strip: Strip) -> Iterator[_Plan]:
    """That of the strip, unless it is too long."""
    steps = len(traced.graph.nodes) - traced.graph.count("tap", "parameter")
    if steps * strip.columns // 2**strip.has_pairs > 4 * _MOST_NODES or not traced.graph.taps():
        return
    carrying = with_carrying(widened(traced, strip), traced.rows)
    taps, per_word = carrying.graph.taps(), 4 // strip.source.itemsize
    if len(carrying.graph.nodes) <= _MOST_NODES:
        places = [tap.offsets[-1] for tap in taps]
        first = min(*places, 0) // per_word
        last = max(max(places) + strip.has_pairs * strip.samples // 2, strip.samples - 1) // per_word
        lines = sorted({_line(tap.offsets) for tap in taps})
        yield _Plan(strip, traced.rows, carrying, lines, -first * per_word, last - first + 1)


def _line(offsets: Sequence[int]) -> tuple[int, int]:
    return sum(offsets[:-2]), offsets[-2]


def _ages(graph: Graph) -> dict[int, int]:
    """For how many groups each slot is kept."""
    return dict(sorted(node.detail for node in graph.nodes if node.op == "carried"))


def _rating(plan: _Plan) -> tuple[float, float]:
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
    copies = sum(ages.values()) - len(ages)
    steps = sum(bool(node.operands) for node in nodes) + copies + loaded / 2 + 12 + 6 * plan.rows
    warming = plan.carrying.warm_up * plan.rows / _shortest_run(plan) / 2
    return most, steps * (1 + warming) / (plan.rows * plan.strip.samples)


def _source(plan: _Plan, pair: str | None) -> str:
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
    for slot, oldest in ages.items():
        output = graph.outputs[count + slot]
        names = [f"s{slot}_{age}" for age in range(oldest, 0, -1)]
        values = [*(f"state.{name}" for name in names[1:]), f"v{output}"]
        body += [f"state.{name} = {value};" for name, value in zip(names, values, strict=True)]
        fields.append(f"{emitter.register_type(graph.nodes[output].type, pair)} {', '.join(names)};")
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
