"""Medians along the four lines through a pixel, which keep the thin lines that a median erases."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.backends.primitives.rank import line_ranks
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, on_gpu
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import working
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments, one_window
from gpufilt.core.windows import Reach, Window, parse_odd_size
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.lang.networks import merge, select, sort
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.selection import sorted_ranks
from gpufilt.lang.values import Value, clamp, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

Direction: TypeAlias = Literal["horizontal", "vertical", "diagonal", "antidiagonal"]

_TOPIC = "Directional medians"
_STEPS = {"horizontal": (0, 1), "vertical": (1, 0), "diagonal": (1, 1), "antidiagonal": (1, -1)}
_ALL_STEPS, _DOWN = tuple(_STEPS.values()), _STEPS["vertical"]
_LONGEST_NETWORK_CPU = 31
_LONGEST_NETWORK_GPU = 15


class _Rule(NamedTuple):
    """Every filter of the family clamps the pixel between two order statistics of its lines.

    Each line, without the pixel, offers its r-th smallest and r-th largest value; ``lower`` and
    ``upper`` pick the bounds among the offers. With r = size // 2, the clamped pixel is a median.
    """

    steps: tuple[tuple[int, int], ...]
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
        down, across = self.steps[-1]  # the only line, or a diagonal
        return Reach.around(self.size if down else 1, self.size if across else 1)


def _by_network(taps: Taps, rule: _Rule) -> list[Value]:
    half, rows = rule.size // 2, 4 if rule.size <= 11 else 2 if rule.size <= 17 else 1
    # Neighbours in a column share most of their line, and its median serves as both bounds.
    shares = rule.r == half > 1 and rows > 1 and _DOWN in rule.steps
    medians = sorted_ranks(taps, Window((rule.size, 1)), half, half, rows) if shares else []
    outputs = []
    for row in range(rows):
        offers = [
            medians[row] * 2 if shares and step == _DOWN else _offers(taps, row, step, rule)
            for step in rule.steps
        ]
        lows, highs = zip(*offers, strict=True)
        outputs.append(clamp(taps[row, 0], rule.lower(*lows), rule.upper(*highs)))
    return outputs


def _offers(taps: Taps, row: int, step: tuple[int, int], rule: _Rule) -> list[Value]:
    half, (down, across) = rule.size // 2, step
    if half == 0:
        return [taps[row, 0]] * 2
    before, after = (
        sort([taps[row + index * down, index * across] for index in side])
        for side in (range(-half, 0), range(1, half + 1))
    )
    if rule.r == half:
        return merge(before, after)[half - 1 : half + 1]
    return [select(before, after, rank) for rank in (rule.r - 1, 2 * half - rule.r)]


def _from_line_ranks(inputs: Sequence[Value], rule: _Rule) -> Value:
    centre, *ranks = (value.key() for value in inputs)
    lows, highs = ranks[: len(rule.steps)], ranks[-len(rule.steps) :]
    result = clamp(centre, rule.lower(*lows), rule.upper(*highs))
    return where(maximum(*highs).is_nan(), result.nan_key(), result) if result.is_key else result


def _by_sliding(rule: _Rule, border: Border, source: Array, result: Array, region: Region) -> None:
    # Index r of a whole line bounds the pixel just as the r-th value of the others does.
    ranks = [empty(source, result.shape, source.dtype) for _ in range(rule.planes)]
    for step, low, high in zip(rule.steps, ranks, ranks[-len(rule.steps) :], strict=False):
        line_ranks(source, low, high, step, rule.size, rule.r, border, region)
    run_pixels(
        [region.crop(source, result), *ranks], result, PixelProgram(_from_line_ranks, (rule,))
    )


def _apply(call: Call, rule: _Rule, mode: Mode, cval: float, nan_policy: NanPolicy) -> Array:
    border = parse_border(mode, cval, nan_policy, exact=call.dtype)
    longest = _LONGEST_NETWORK_GPU if on_gpu(call.images) else _LONGEST_NETWORK_CPU
    if chosen("lines", "network" if rule.size <= longest else "sliding") != "network":
        scratch = rule.planes * working(call.dtype).itemsize
        return call.run_windowed(
            partial(_by_sliding, rule, border), border, rule.reach, scratch=scratch
        )

    def compute(source: Array, result: Array, region: Region) -> None:
        run_window([source], [result], WindowProgram(_by_network, (rule,)), border, (), region)

    return call.run_windowed(compute, border, rule.reach)


def _medians(size: int, lower: Callable[..., Value], upper: Callable[..., Value]) -> _Rule:
    size = parse_odd_size(size)
    return _Rule(_ALL_STEPS, size, size // 2, lower, upper)


def _generalized(size: int, r: int, pick: Callable[..., Value]) -> _Rule:
    size = parse_odd_size(checks.integer("size", size, 3))
    return _Rule(_ALL_STEPS, size, checks.integer("r", r, 1, size // 2), pick, pick)


def _one_line(size: int, direction: Direction) -> _Rule:
    step = _STEPS[checks.choice("direction", direction, _STEPS)]
    return _medians(size, minimum, maximum)._replace(steps=(step,))


def _line_reach(arguments: Arguments) -> Reach:
    return _one_line(arguments["size"], arguments["direction"]).reach


@operation(_TOPIC, "exact", _line_reach)
def directional_median(
    images: Array,
    size: int = 5,
    direction: Direction = "horizontal",
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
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
    return _apply(
        Call(images, channel_axis, out), _one_line(size, direction), mode, cval, nan_policy
    )


@operation(_TOPIC, "exact", one_window)
def max_median(
    images: Array,
    size: int = 5,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The largest of the four line medians: removes impulses and keeps thin bright lines.

    From Arce and McLoughlin (1987).

    Parameters
    ----------
    size : int
        The length of the lines; odd.

    Examples
    --------
    >>> gf.max_median(np.array([[0, 0, 7], [0, 0, 0], [0, 0, 0], [5, 5, 5], [0, 0, 0]]), 3)[3]
    array([5, 5, 5])
    """
    rule = _medians(size, maximum, maximum)
    return _apply(Call(images, channel_axis, out), rule, mode, cval, nan_policy)


@operation(_TOPIC, "exact", one_window)
def min_median(
    images: Array,
    size: int = 5,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The smallest of the four line medians: removes impulses and keeps thin dark lines.

    Parameters
    ----------
    size : int
        The length of the lines; odd.

    Examples
    --------
    >>> gf.min_median(np.array([[9, 9, 9], [2, 2, 2], [9, 9, 9]]), 3)[1]
    array([2, 2, 2])
    """
    rule = _medians(size, minimum, minimum)
    return _apply(Call(images, channel_axis, out), rule, mode, cval, nan_policy)


@operation(_TOPIC, "exact", one_window)
def multistage_median(
    images: Array,
    size: int = 5,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The pixel clamped between its four line medians: keeps thin bright and dark lines.

    Parameters
    ----------
    size : int
        The length of the lines; odd.

    Examples
    --------
    >>> gf.multistage_median(np.array([[5, 5, 5], [9, 9, 9], [1, 1, 1], [5, 5, 5]]), 3)[:, 1]
    array([5, 9, 1, 5])
    """
    rule = _medians(size, minimum, maximum)
    return _apply(Call(images, channel_axis, out), rule, mode, cval, nan_policy)


@operation(_TOPIC, "exact", one_window)
def generalized_max_median(
    images: Array,
    size: int = 5,
    r: int = 1,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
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
        The length of the lines; odd.
    r : int
        From 1, which changes least, to size // 2, which removes most.

    Examples
    --------
    >>> gf.generalized_max_median(np.pad([[9]], 2, constant_values=1), size=5, r=2)[2]
    array([1, 1, 1, 1, 1])
    """
    rule = _generalized(size, r, maximum)
    return _apply(Call(images, channel_axis, out), rule, mode, cval, nan_policy)


@operation(_TOPIC, "exact", one_window)
def generalized_min_median(
    images: Array,
    size: int = 5,
    r: int = 1,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A min/median whose strength can be tuned.

    As `generalized_max_median`, with the smallest of each four values.

    Parameters
    ----------
    size : int
        The length of the lines; odd.
    r : int
        From 1, which changes least, to size // 2, which removes most.

    Examples
    --------
    >>> gf.generalized_min_median(np.pad([[0]], 2, constant_values=8), size=5, r=2)[2]
    array([8, 8, 8, 8, 8])
    """
    rule = _generalized(size, r, minimum)
    return _apply(Call(images, channel_axis, out), rule, mode, cval, nan_policy)
