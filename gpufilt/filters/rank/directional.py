"""Medians along the lines through a pixel, which keep the thin lines that a median erases.

There are four such lines in an image, and 13 in a volume.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, Literal, NamedTuple, TypeAlias

from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.backends.primitives.rank import line_ranks
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library, on_gpu
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import working
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments, one_window
from gpufilt.core.space import per_axis, refuse_volumes
from gpufilt.core.windows import Reach, Size, Window, parse_odd_size
from gpufilt.engine.call import Call
from gpufilt.engine.extension import in_extended_bands
from gpufilt.engine.operation import operation
from gpufilt.lang.networks import merge, select, sort
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.selection import sorted_ranks
from gpufilt.lang.values import Value, clamp, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

Direction: TypeAlias = Literal["horizontal", "vertical", "diagonal", "antidiagonal"]

_TOPIC = "Directional medians"
_STEPS = {"horizontal": (0, 1), "vertical": (1, 0), "diagonal": (1, 1), "antidiagonal": (1, -1)}
_DOWN = _STEPS["vertical"]
_ALL_STEPS: dict[int, tuple[tuple[int, ...], ...]] = {
    1: (_STEPS["horizontal"],),
    2: tuple(_STEPS.values()),
    3: tuple(step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)),
}
_LONGEST_IN_VOLUMES = 101  # The volume is extended by as much along each axis.
_LONGEST_NETWORK_OF_VOLUMES = 11
_LONGEST_NETWORK_CPU = 31
_LONGEST_NETWORK_GPU = 15


class _Rule(NamedTuple):
    """Every filter of the family clamps the pixel between two order statistics of its lines.

    Each line, without the pixel, offers its r-th smallest and r-th largest value; ``lower`` and
    ``upper`` pick the bounds among the offers. With r = size // 2, the clamped pixel is a median.
    """

    steps: tuple[tuple[int, ...], ...]
    size: int
    r: int
    lower: Callable[..., Value]
    upper: Callable[..., Value]

    @property
    def planes(self) -> int:
        """How many ranks the lines offer in all."""
        return len(self.steps) * (1 if self.r == self.size // 2 else 2)

    @property
    def reach(self) -> Reach:
        # The last is the only line, or a diagonal.
        return Reach.around(*(self.size if moves else 1 for moves in self.steps[-1]))


def _by_network(taps: Taps, rule: _Rule, gpu: bool) -> list[Value]:
    half, rows = rule.size // 2, 4 if rule.size <= 11 else 2 if rule.size <= 17 else 1
    front = (0,) * (len(rule.steps[0]) - 2)
    rows = 1 if front else rows
    # Neighbours in a column share most of their line, and its median serves as both bounds.
    shares = rule.r == half > 1 and rows > 1 and _DOWN in rule.steps
    medians = sorted_ranks(taps, Window((rule.size, 1)), half, half, rows) if shares else []
    outputs = []
    for row in range(rows):
        offers: list[list[Value]] = []
        for step in rule.steps:
            if shares and step == _DOWN:
                offers.insert(0, medians[row] * 2)
            elif shares and gpu and step[0]:
                offers.insert(0, [_diagonal_median(taps, row, step[1], half)] * 2)
            else:
                offers.append(_offers(taps, row, step, rule))
        lows, highs = zip(*offers, strict=True)
        outputs.append(clamp(taps[*front, row, 0], rule.lower(*lows), rule.upper(*highs)))
    return outputs


def _diagonal_median(taps: Taps, row: int, across: int, half: int) -> Value:
    """Two neighbours on a diagonal share all but a pixel, where a thread has both their columns."""
    line = [taps[row + index, index * across] for index in range(-half, half + 1)]
    own = line.pop(-(row % 2))
    return clamp(own, *merge(sort(line[:half]), sort(line[half:]))[half - 1 : half + 1])


def _offers(taps: Taps, row: int, step: tuple[int, ...], rule: _Rule) -> list[Value]:
    half, (*deep, down, across) = rule.size // 2, step

    def at(index: int) -> Value:
        return taps[*[index * moves for moves in deep], row + index * down, index * across]

    if half == 0:
        return [at(0)] * 2
    before, after = (sort([*map(at, side)]) for side in (range(-half, 0), range(1, half + 1)))
    if rule.r == half:
        return merge(before, after)[half - 1 : half + 1]
    return [select(before, after, rank) for rank in (rule.r - 1, 2 * half - rule.r)]


def _from_line_ranks(inputs: Sequence[Value], rule: _Rule) -> Value:
    centre, *ranks = (value.key() for value in inputs)
    lows, highs = ranks[: len(rule.steps)], ranks[-len(rule.steps) :]
    result = clamp(centre, rule.lower(*lows), rule.upper(*highs))
    return where(maximum(*highs).is_nan(), result.nan_key(), result) if result.is_key else result


def _by_sliding(rule: _Rule, border: Border, source: Array, result: Array, region: Region) -> None:
    if source.ndim == 5:
        scratch, method = rule.planes * source.itemsize, partial(_by_folding, rule)
        in_extended_bands(
            method, source, result, rule.reach, border, region, range(3), None, scratch
        )
        return
    # Index r of a whole line bounds the pixel just as the r-th value of the others does.
    ranks = [empty(source, result.shape, source.dtype) for _ in range(rule.planes)]
    for step, low, high in zip(rule.steps, ranks, ranks[-len(rule.steps) :], strict=False):
        line_ranks(source, low, high, (step[0], step[1]), rule.size, rule.r, border, region)
    run_pixels(
        [region.crop(source, result), *ranks], result, PixelProgram(_from_line_ranks, (rule,))
    )


def _by_folding(rule: _Rule, block: Array, result: Array, border: Border, region: Region) -> None:
    """In a block that has its halo, a line's pixels lie a fixed distance apart in memory. Folded
    into rows of that length, the block has every such line in a column.
    """
    (*_, rows, columns, channels), lows, highs = block.shape, list[Array](), list[Array]()
    for step in rule.steps:
        pitch = ((step[0] * rows + step[1]) * columns + step[2]) * channels
        sheet = library(block).zeros((1, -(-block.size // pitch), pitch, 1), block.dtype)
        sheet.reshape(-1)[: block.size] = block.reshape(-1)
        low = empty(sheet, sheet.shape, sheet.dtype)
        high = low if rule.r == rule.size // 2 else empty(sheet, sheet.shape, sheet.dtype)
        line_ranks(sheet, low, high, _DOWN, rule.size, rule.r, Border())
        for found, ranks in ((low, lows), (high, highs))[: 1 + (high is not low)]:
            whole = found.reshape(-1)[: block.size].reshape(block.shape)
            ranks.append(region.crop(whole, result).copy())
    inputs = [region.crop(block, result), *lows, *highs]
    run_pixels(inputs, result, PixelProgram(_from_line_ranks, (rule,)))


def _apply(call: Call, rule: _Rule, mode: Mode, cval: float, nan_policy: NanPolicy) -> Array:
    border = parse_border(mode, cval, nan_policy, exact=call.dtype, axes=call.axes)
    longest = _LONGEST_NETWORK_GPU if on_gpu(call.images) else _LONGEST_NETWORK_CPU
    longest = _LONGEST_NETWORK_OF_VOLUMES if len(rule.steps) > 4 else longest
    if chosen("lines", "network" if rule.size <= longest else "sliding") != "network":
        scratch = rule.planes * working(call.dtype).itemsize * (call.axes < 3)
        return call.run_windowed(
            partial(_by_sliding, rule, border), border, rule.reach, scratch=scratch
        )

    def compute(source: Array, result: Array, region: Region) -> None:
        run_window(
            [source],
            [result],
            WindowProgram(_by_network, (rule, on_gpu(source))),
            border,
            (),
            region,
        )

    return call.run_windowed(compute, border, rule.reach)


def _length(size: Any, axes: int) -> int:
    """Three equal entries are a way to ask for a volume."""
    first, *others = per_axis("size", size, axes) if axes == 3 else [size]
    if any(other != first for other in others):
        raise ValueError(f"size must be the same on every axis, as all lines are, not {size}")
    if axes == 3:
        checks.integer("size, in a volume,", first, 1, _LONGEST_IN_VOLUMES)
    return parse_odd_size(first)


def _medians(
    size: Size, axes: int, lower: Callable[..., Value], upper: Callable[..., Value]
) -> _Rule:
    size = _length(size, axes)
    return _Rule(_ALL_STEPS[axes], size, size // 2, lower, upper)


def _generalized(size: Size, axes: int, r: int, pick: Callable[..., Value]) -> _Rule:
    size = checks.integer("size", _length(size, axes), 3)
    return _Rule(_ALL_STEPS[axes], size, checks.integer("r", r, 1, size // 2), pick, pick)


def _one_line(size: Size, direction: Direction, axes: int) -> _Rule:
    step: tuple[int, ...] = _STEPS[checks.choice("direction", direction, _STEPS)]
    if step[0] and (step[1] or axes == 1):
        why = "it lies in an image; a footprint of median can be any line"
        refuse_volumes(f"directional_median with direction={direction!r}", axes, why)
    return _medians(size, axes, minimum, maximum)._replace(steps=((0,) * (axes == 3) + step,))


def _line_reach(arguments: Arguments) -> Reach:
    return _one_line(arguments["size"], arguments["direction"], arguments["spatial_dims"]).reach


@operation(_TOPIC, "exact", _line_reach)
def directional_median(
    images: Array,
    size: Size = 5,
    direction: Direction = "horizontal",
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The median along one line through each pixel.

    Parameters
    ----------
    size : int
        The length of the line; odd.
    direction : {'horizontal', 'vertical', 'diagonal', 'antidiagonal'}
        The diagonal runs down and to the right.

    Examples
    --------
    >>> gf.directional_median(np.array([[1, 9, 2, 3, 0, 4]]), size=3)
    array([[1, 2, 3, 2, 3, 4]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    return _apply(call, _one_line(size, direction, call.axes), mode, cval, nan_policy)


@operation(_TOPIC, "exact", one_window)
def max_median(
    images: Array,
    size: Size = 5,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The largest of the four line medians: removes impulses and keeps thin bright lines.

    From Arce and McLoughlin (1987).

    Parameters
    ----------
    size : int
        The length of the lines; odd. A volume has 13 lines in place of the four.

    Examples
    --------
    >>> gf.max_median(np.array([[0, 0, 7], [0, 0, 0], [0, 0, 0], [5, 5, 5], [0, 0, 0]]), 3)[3]
    array([5, 5, 5])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    return _apply(call, _medians(size, call.axes, maximum, maximum), mode, cval, nan_policy)


@operation(_TOPIC, "exact", one_window)
def min_median(
    images: Array,
    size: Size = 5,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The smallest of the four line medians: removes impulses and keeps thin dark lines.

    Parameters
    ----------
    size : int
        The length of the lines; odd. A volume has 13 lines in place of the four.

    Examples
    --------
    >>> gf.min_median(np.array([[9, 9, 9], [2, 2, 2], [9, 9, 9]]), 3)[1]
    array([2, 2, 2])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    return _apply(call, _medians(size, call.axes, minimum, minimum), mode, cval, nan_policy)


@operation(_TOPIC, "exact", one_window)
def multistage_median(
    images: Array,
    size: Size = 5,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The pixel clamped between its four line medians: keeps thin bright and dark lines.

    Parameters
    ----------
    size : int
        The length of the lines; odd. A volume has 13 lines in place of the four.

    Examples
    --------
    >>> gf.multistage_median(np.array([[5, 5, 5], [9, 9, 9], [1, 1, 1], [5, 5, 5]]), 3)[:, 1]
    array([5, 9, 1, 5])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    return _apply(call, _medians(size, call.axes, minimum, maximum), mode, cval, nan_policy)


@operation(_TOPIC, "exact", one_window)
def generalized_max_median(
    images: Array,
    size: Size = 5,
    r: int = 1,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A max/median whose strength can be tuned.

    Each line is sorted without the pixel. The pixel is clamped between the largest of the four
    r-th smallest values and the largest of the four r-th largest (Zou and Dunsmuir, 1997).
    With r = size // 2 this is `max_median`.

    Parameters
    ----------
    size : int
        The length of the lines; odd. A volume has 13 lines in place of the four.
    r : int
        From 1, which changes least, to size // 2, which removes most.

    Examples
    --------
    >>> gf.generalized_max_median(np.pad([[9]], 2, constant_values=1), size=5, r=2)[2]
    array([1, 1, 1, 1, 1])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    return _apply(call, _generalized(size, call.axes, r, maximum), mode, cval, nan_policy)


@operation(_TOPIC, "exact", one_window)
def generalized_min_median(
    images: Array,
    size: Size = 5,
    r: int = 1,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A min/median whose strength can be tuned.

    As `generalized_max_median`, with the smallest of each four values.

    Parameters
    ----------
    size : int
        The length of the lines; odd. A volume has 13 lines in place of the four.
    r : int
        From 1, which changes least, to size // 2, which removes most.

    Examples
    --------
    >>> gf.generalized_min_median(np.pad([[0]], 2, constant_values=8), size=5, r=2)[2]
    array([8, 8, 8, 8, 8])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    return _apply(call, _generalized(size, call.axes, r, minimum), mode, cval, nan_policy)
