"""A span of pixels measures its distances, and bids for each output whose window holds it.

The two ways to bid take the same arguments:

- ``pixels`` and ``count``: the span, in the first plane, in whole vectors;
- ``reach``: the first and last row that it has in the windows of the tile's outputs;
- ``zero``: a line of zeros, which ``table_lines`` lines of scratch follow;
- ``auction``: the bars and holders of the outputs whose windows start at the span, and the slack;
- ``places``: as from ``places_of``;
- ``shape``: the window's rows and columns; the cells in a row of the planes, in a line and in a
  plane; and the addresses of the routine that measures and of its table.
"""

from typing import Any

from gpufilt.backends.cpu.compiling import helper, no_unrolling
from gpufilt.backends.cpu.memory import address, call_routine, pointer, pointer_at
from gpufilt.backends.cpu.simd import lanes_of, load, store, where


def table_lines(rows: int, columns: int, is_rectangle: bool) -> int:
    return (rows + 3) * columns if is_rectangle else (2 * rows - 1) * (2 * columns - 1) + 1


@helper
def _measure(one: Any, other: Any, before: Any, after: Any, count: int, shape: Any) -> None:
    """Add the distances between two spans to the line ``before``."""
    lines = pointer_at(shape[6], count)
    lines[0], lines[1] = address(one, 0), address(other, 0)
    lines[2], lines[3] = address(before, 0), address(after, 0)
    call_routine(shape[5], (shape[6], count, 0, shape[4]))


@helper
def _measure_row(pixels: Any, down: int, count: int, zero: Any, sides: Any, shape: Any) -> None:
    """Line ``d`` of ``sides`` gets the sum from column 0 to ``d``; line ``-d``, from -1."""
    no_unrolling()
    _, columns, pitch, span, _, _, _ = shape
    before = zero
    for turn in range(2 * columns - 1):
        across = turn if turn < columns else columns - 1 - turn
        other, after = pointer(pixels, down * pitch + across), pointer(sides, across * span)
        _measure(pixels, other, zero if across == -1 else before, after, count, shape)
        before = after


@helper
def bid_in_rectangles(
    pixels: Any, count: int, reach: Any, zero: Any, auction: Any, places: Any, shape: Any
) -> None:
    no_unrolling()
    rows, columns, _, span, _, _, _ = shape
    sides = pointer(zero, columns * span)
    uppers = pointer(sides, columns * span)
    lowers = pointer(uppers, columns * span)
    downwards = rows - reach[0]
    for turn in range(downwards + reach[1] + 1):
        goes_down = turn < downwards
        down = turn if goes_down else downwards - turn
        if turn != downwards:
            _measure_row(pixels, down, count, zero, sides, shape)
        # The span's row in the windows that end, or else begin, with the measured row.
        row = rows - 1 - down if goes_down else -down
        for column in range(columns):
            left = pointer(sides, -column * span) if column else zero
            right = pointer(sides, (columns - 1 - column) * span)
            lower = pointer(lowers, (row * columns + column) * span)
            upper = pointer(uppers, column * span) if down else zero
            if goes_down:
                before = pointer(lower, columns * span) if down else zero
                _add_row(before, left, right, lower, count)
                continue
            if down:
                _add_row(upper if row > 1 else zero, left, right, upper, count)
            if row >= reach[0]:
                _bid(lower, upper, count, row, column, auction, shape)


@helper
def bid_in_footprints(
    pixels: Any, count: int, reach: Any, zero: Any, auction: Any, places: Any, shape: Any
) -> None:
    no_unrolling()
    rows, columns, pitch, span, _, _, _ = shape
    lanes, side = lanes_of(zero), 2 * columns - 1
    sums = pointer(zero, span)
    centre = pointer(sums, ((rows - 1) * side + columns) * span)
    for down in range(-reach[1], rows - reach[0]):
        for across in range(1 - columns, columns):
            line = pointer(centre, (down * side + across) * span)
            _measure(pixels, pointer(pixels, down * pitch + across), zero, line, count, shape)
    for own in range(len(places)):
        row, column = places[own, 0], places[own, 1]
        if not reach[0] <= row <= reach[1]:
            continue
        corner = pointer(centre, -(row * side + column) * span)
        for other in range(len(places)):
            line = pointer(corner, (places[other, 0] * side + places[other, 1]) * span)
            before = sums if other else zero
            for index in range(0, count, lanes):
                store(sums, index, load(before, index, lanes) + load(line, index, lanes))
        _bid(sums, zero, count, row, column, auction, shape)


@helper
def _add_row(before: Any, left: Any, right: Any, after: Any, count: int) -> None:
    no_unrolling()
    lanes = lanes_of(after)
    index = 0
    while index < count:
        row = load(left, index, lanes) + load(right, index, lanes)
        store(after, index, load(before, index, lanes) + row)
        index += lanes


@helper
def _bid(
    lower: Any, upper: Any, count: int, row: int, column: int, auction: Any, shape: Any
) -> None:
    """Take the outputs in whose windows the span has that place, where its sum passes the bar."""
    no_unrolling()
    rows, columns, pitch, _, _, _, _ = shape
    at = -row * (pitch + columns) - column
    bars, holders, slack = pointer(auction[0], at), pointer(auction[1], at), auction[2]
    lanes, place = lanes_of(bars), row * pitch + column
    is_centre = row == rows // 2 and column == columns // 2
    index = 0
    while index < count:
        sums = load(lower, index, lanes) + load(upper, index, lanes)
        bar, lowered = load(bars, index, lanes), sums * slack
        wins = lowered * slack <= bar if is_centre else sums < bar
        store(bars, index, where(wins, lowered, bar))
        store(holders, index, where(wins, place, load(holders, index, lanes)))
        index += lanes
