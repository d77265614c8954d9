"""A span of pixels sums its distances, and tries for each output whose window holds it.

``reach`` is the first and last row that the span has in the windows of the tile's outputs. ``zero``
is a line of zeros, which ``table_lines`` lines of scratch follow.
"""

from typing import Any, NamedTuple

from gpufilt.backends.cpu.jit import inline, lanes_of, load, outlined, store, where
from gpufilt.backends.cpu.programs.emitter import outputs_of
from gpufilt.lang.graph import Graph


class Span(NamedTuple):
    measure: Graph
    pixels: Any
    """In the first plane."""
    length: Any
    """In whole vectors."""
    plane_size: Any
    pitch: Any
    line: Any
    """The cells in a line of the table."""
    window: Any


class Best(NamedTuple):
    """Of the outputs whose windows start at the span: the sum to beat, and where it is."""

    bars: Any
    holders: Any
    slack: Any


def table_lines(rows: int, columns: int, is_box: bool) -> int:
    return (rows + 3) * columns if is_box else (2 * rows - 1) * (2 * columns - 1) + 1


@inline
def _measure(span: Span, offset: Any, before: Any, after: Any) -> None:
    """Add the distances to the pixels ``offset`` cells on to the line ``before``."""
    lines, lanes = (span.pixels, span.pixels + offset, before), lanes_of(after)
    for at in range(0, span.length, lanes):

        def read(node: Any) -> Any:
            return load(lines[node.detail[0]] + node.detail[1] * span.plane_size, at, lanes)

        store(after, at, outputs_of(span.measure, [], read, lanes)[0])


@inline
def _measure_row(span: Span, down: Any, zero: Any, sides: Any) -> None:
    """Line ``d`` of ``sides`` gets the sum from column 0 to ``d``; line ``-d``, from -1."""
    columns, before = span.window[1], zero
    for turn in range(2 * columns - 1):
        across = turn if turn < columns else columns - 1 - turn
        after = sides + across * span.line
        _measure(span, down * span.pitch + across, zero if across == -1 else before, after)
        before = after


@outlined
def try_in_boxes(span: Span, reach: Any, zero: Any, best: Best) -> None:
    (rows, columns), line = span.window, span.line
    sides, uppers, lowers = (zero + count * columns * line for count in (1, 2, 3))
    downwards = rows - reach[0]
    for turn in range(downwards + reach[1] + 1):
        goes_down = turn < downwards
        down = turn if goes_down else downwards - turn
        if turn != downwards:
            _measure_row(span, down, zero, sides)
        # The span's row in the windows that end, or else begin, with the measured row.
        row = rows - 1 - down if goes_down else -down
        for column in range(columns):
            left = sides - column * line if column else zero
            right = sides + (columns - 1 - column) * line
            lower = lowers + (row * columns + column) * line
            upper = uppers + column * line if down else zero
            if goes_down:
                _add_row(lower + columns * line if down else zero, left, right, lower, span.length)
                continue
            if down:
                _add_row(upper if row > 1 else zero, left, right, upper, span.length)
            if row >= reach[0]:
                _try(span, lower, upper, row, column, best)


@outlined
def try_in_footprints(
    span: Span, reach: Any, zero: Any, best: Best, places: Any, area: Any
) -> None:
    """``places`` is as from ``places_of``."""
    (rows, columns), line, lanes = span.window, span.line, lanes_of(zero)
    sums, side = zero + line, 2 * columns - 1
    centre = sums + ((rows - 1) * side + columns) * line
    for down in range(-reach[1], rows - reach[0]):
        for across in range(1 - columns, columns):
            _measure(span, down * span.pitch + across, zero, centre + (down * side + across) * line)
    for own in range(area):
        row, column = int(places[2 * own]), int(places[2 * own + 1])
        if not reach[0] <= row <= reach[1]:
            continue
        corner = centre - (row * side + column) * line
        for other in range(area):
            distances = corner + (places[2 * other] * side + places[2 * other + 1]) * line
            before = sums if other else zero
            for at in range(0, span.length, lanes):
                store(sums, at, load(before, at, lanes) + load(distances, at, lanes))
        _try(span, sums, zero, row, column, best)


@inline
def _add_row(before: Any, left: Any, right: Any, after: Any, count: Any) -> None:
    lanes = lanes_of(after)
    for at in range(0, count, lanes):
        store(after, at, load(before, at, lanes) + (load(left, at, lanes) + load(right, at, lanes)))


@inline
def _try(span: Span, lower: Any, upper: Any, row: Any, column: Any, best: Best) -> None:
    """Take the outputs in whose windows the span has that place, where its sum passes the bar."""
    (rows, columns), slack, lanes = span.window, best.slack, lanes_of(lower)
    bars, holders = (x - (row * (span.pitch + columns) + column) for x in best[:2])
    is_centre = row == rows // 2 and column == columns // 2
    for at in range(0, span.length, lanes):
        sums = load(lower, at, lanes) + load(upper, at, lanes)
        bar, lowered = load(bars, at, lanes), sums * slack
        wins = lowered * slack <= bar if is_centre else sums < bar
        store(bars, at, where(wins, lowered, bar))
        store(holders, at, where(wins, row * span.pitch + column, load(holders, at, lanes)))
