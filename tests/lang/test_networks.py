"""A comparator network that is right on all inputs of zeros and ones is right on every input."""

import numpy as np
import pytest

from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.windows import parse_window
from gpufilt.filters.rank.networks import whole_windows
from gpufilt.lang.carrying import with_carrying
from gpufilt.lang.graph import pruned
from gpufilt.lang.networks import merge, sort
from gpufilt.lang.values import Tracer
from gpufilt.lang.window import trace_window
from tests.reference.ranks import disk

BYTE = np.dtype(np.uint8)


def run(graph, read, least=np.bitwise_and, greatest=np.bitwise_or):
    """By default each bit of a value belongs to another input."""
    last_use = {at: index for index, node in enumerate(graph.nodes) for at in node.operands}
    values = {}
    for index, node in enumerate(graph.nodes):
        operands = [values[at] for at in node.operands]
        values[index] = (
            {"min": least, "max": greatest}[node.op](*operands) if operands else read(node)
        )
        for at in set(node.operands) - set(graph.outputs):
            if last_use[at] == index:
                del values[at]
    return [values[output] for output in graph.outputs]


def check_sorts(build, bits):
    tracer = Tracer()
    inputs = [tracer.record("input", "uint8", (), index) for index in range(len(bits))]
    outputs = run(tracer.graph(build(inputs)), lambda node: bits[node.detail])
    np.testing.assert_array_equal(outputs, np.sort(bits, axis=0))


@pytest.mark.parametrize("count", [*range(1, 12), 15, 17])
def test_sort(count):
    check_sorts(sort, np.arange(2**count) >> np.arange(count)[:, None] & 1)


def test_merge():
    for first, second in [*np.ndindex(12, 12), (30, 30), (46, 30), (60, 61)][1:]:
        zeros = np.indices((first + 1, second + 1)).reshape(2, -1)
        bits = [
            np.arange(length)[:, None] >= at
            for length, at in zip((first, second), zeros, strict=True)
        ]
        check_sorts(lambda inputs, at=first: merge(inputs[:at], inputs[at:]), np.vstack(bits))


def traced(window, index, gpu=False):
    return trace_window(
        whole_windows(window, Rank.at(index, window.area), gpu), [BYTE], [BYTE], 4, 0
    ).graph


def check_selects(window, index, bits, ones):
    """``bits`` holds each pixel of the window, packed, and ``ones`` their sum."""
    graph = traced(window, index)
    expected = np.packbits(ones >= window.area - index)
    for row, output in enumerate(graph.outputs):
        own = {(row + y, x): bit for (y, x), bit in zip(window.offsets(), bits, strict=True)}
        (result,) = run(
            pruned(graph.nodes, [output], ()), lambda node, own=own: own[node.detail.offsets]
        )
        assert np.array_equal(result, expected)


@pytest.mark.parametrize(
    ("window", "indices"),
    [
        (parse_window((3, 3)), range(9)),
        (parse_window((4, 4)), range(16)),
        (parse_window((7, 2)), range(14)),
        (parse_window(3, disk(2)), range(13)),
        (parse_window((5, 5)), [12]),
    ],
)
def test_selection_on_every_input(window, indices):
    cases = np.arange(2**window.area, dtype=np.uint32)
    low_bits = [np.packbits(cases[:512] >> bit & 1) for bit in range(9)]
    bits = [np.tile(bit, len(cases) // 512) for bit in low_bits]
    for bit in range(9, window.area):
        bits.append(np.repeat(255 * (cases[: len(cases) // 512] >> bit - 9 & 1).astype(BYTE), 64))
    for index in indices:
        check_selects(window, index, bits, np.bitwise_count(cases))


def test_median_of_7x7_on_every_input_of_sorted_rows():
    """Rows are sorted first, which ``test_sort`` proves, so only their sums matter."""
    sums = np.indices((8,) * 7, BYTE).reshape(7, -1)
    bits = [np.packbits(row > column) for row in sums for column in range(7)]
    check_selects(parse_window((7, 7)), 24, bits, sums.sum(axis=0, dtype=BYTE))


@pytest.mark.parametrize("gpu", [False, True])
@pytest.mark.parametrize("shape", [(9, 9), (12, 5), (15, 15), (31, 1), (2, 20), None])
def test_larger_networks_with_carried_values(rng, shape, gpu):
    window = parse_window(shape, None if shape else rng.random((9, 8)) < 0.6)
    index = int(rng.integers(window.area))
    graph = traced(window, index, gpu)
    group, carrying = len(graph.outputs), with_carrying(graph, len(graph.outputs))
    assert carrying.graph.count("min", "max") <= graph.count("min", "max")
    image = rng.integers(0, 256, (200, 21, 50), BYTE)
    stored = [rng.integers(0, 256, (carrying.slots, 50), BYTE)] * carrying.oldest
    for top in range(100 - carrying.warm_up * group, 100 + 2 * group, group):

        def read(node, top=top):
            first, second = node.detail if node.op == "carried" else node.detail.offsets
            return (
                stored[-second][first] if node.op == "carried" else image[top + first, 10 + second]
            )

        outputs = run(carrying.graph, read, np.minimum, np.maximum)
        stored.append(outputs[group:])
        for row in range(group if top >= 100 else 0):
            values = [image[top + row + y, 10 + x] for y, x in window.offsets()]
            np.testing.assert_array_equal(outputs[row], np.sort(values, axis=0)[index])
