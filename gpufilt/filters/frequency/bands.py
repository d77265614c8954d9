"""The classic filters: low-, high- and band-pass, notches and the Laplacian."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.space import spatial_dims_of
from gpufilt.filters.frequency.function import Transfer, derived
from gpufilt.filters.frequency.grid import Points
from gpufilt.filters.frequency.spelling import spelled

Shape: TypeAlias = Literal["ideal", "butterworth", "gaussian"]
Frequencies: TypeAlias = tuple[float, ...] | Sequence[tuple[float, ...]]

CORNER = 0.71  # the distance of the spectrum's corners, rounded up
_SLACK = 1 + 1e-12  # keeps a frequency that lies on an ideal filter's edge from rounding off it

_MOST_NOTCHES = 1024


class _Edge(NamedTuple):
    shape: Shape
    order: float
    in_samples: bool

    @property
    def arguments(self) -> dict[str, Any]:
        return {"shape": self.shape} | (
            {"order": self.order} if self.shape == "butterworth" else {}
        )


def lowpass(
    cutoff: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: float | None = None,
) -> Transfer:
    """The filter of `gpufilt.fft_lowpass`, which describes the parameters."""
    name, distance = _distance("cutoff", cutoff, radius)
    edge = _edge(shape, order, radius)
    text = spelled("lowpass", {name: distance} | edge.arguments)
    return derived(text, partial(_lowpass, distance, edge))


def highpass(
    cutoff: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: float | None = None,
) -> Transfer:
    """1 - `lowpass`."""
    low = lowpass(cutoff, shape, order, radius=radius)
    return derived(str(low).replace("lowpass", "highpass"), _complement, [low])


def bandreject(
    low: float | None = None,
    high: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: tuple[float, float] | None = None,
) -> Transfer:
    """The filter of `gpufilt.fft_bandreject`, which describes the parameters."""
    edge = _edge(shape, order, radius)
    if radius is None:
        if low is None or high is None:
            raise TypeError("give low and high, in cycles per pixel, or radius=(low, high)")
        low, high = _frequency("low", low, "(low, high)"), _frequency("high", high, "(low, high)")
        ends: dict[str, Any] = {"low": low, "high": high}
    else:
        low_radius, high_radius = checks.pair("radius", radius, "(low, high)")
        if low is not None or high is not None:
            raise ValueError("give low and high, or radius=(low, high), but not both")
        low, high = checks.number("radius", low_radius, 0), checks.number("radius", high_radius, 0)
        ends = {"radius": (low, high)}
    if low >= high:
        raise ValueError(f"low must be less than high, not {low:g} and {high:g}")
    text = spelled("bandreject", ends | edge.arguments)
    return derived(text, partial(_bandreject, low, high, edge))


def bandpass(
    low: float | None = None,
    high: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: tuple[float, float] | None = None,
) -> Transfer:
    """1 - `bandreject`."""
    reject = bandreject(low, high, shape, order, radius=radius)
    return derived(str(reject).replace("bandreject", "bandpass"), _complement, [reject])


def notch(
    frequencies: Frequencies,
    width: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: float | None = None,
) -> Transfer:
    """The filter of `gpufilt.fft_notch`, which describes the parameters."""
    centres = _centres(frequencies)
    name, distance = _distance("width", width, radius)
    edge = _edge(shape, order, radius)
    text = spelled("notch", {"frequencies": centres, name: distance} | edge.arguments)
    on_axes = all(np.count_nonzero(centre) <= 1 for centre in centres)
    return derived(text, partial(_notches, centres, distance, edge), even=on_axes)


def laplacian() -> Transfer:
    """-4 pi^2 D^2."""
    return derived("laplacian()", _laplacian, largest_gain=2 * math.pi**2)


def emphasis(
    cutoff: float | None = None, low: float = 0.5, high: float = 2, *, radius: float | None = None
) -> Transfer:
    """High-frequency emphasis: low + (high - low) times the Gaussian `highpass`."""
    name, distance = _distance("cutoff", cutoff, radius)
    low, high = checks.number("low", low), checks.number("high", high)
    return derived(
        spelled("emphasis", {name: distance, "low": low, "high": high}),
        partial(_between, low, high),
        [highpass(cutoff, "gaussian", radius=radius)],
        largest_gain=max(abs(low), abs(high)),
    )


def _lowpass(cutoff: float, edge: _Edge, points: Points, centre: Sequence[float] = ()) -> Array:
    ratio = points.squared_distance(edge.in_samples, centre) / cutoff / cutoff
    if edge.shape == "ideal":
        return (ratio <= _SLACK).astype(np.float64)
    return points.xp.exp(-0.5 * ratio) if edge.shape == "gaussian" else 1 / (1 + ratio**edge.order)


def _bandreject(low: float, high: float, edge: _Edge, points: Points) -> Array:
    squared = points.squared_distance(edge.in_samples)
    if edge.shape == "ideal":
        return ((squared * _SLACK < low * low) | (squared > high * high * _SLACK)).astype(
            np.float64
        )
    distance, middle = points.xp.sqrt(squared), low / 2 + high / 2
    t_squared = ((distance - middle) / (high - low) * (1 + middle / distance)) ** 2
    if edge.shape == "gaussian":
        return 1 - points.xp.exp(-t_squared)
    return 1 - 1 / (1 + t_squared**edge.order)


def _notches(
    centres: Sequence[tuple[float, ...]], width: float, edge: _Edge, points: Points
) -> Array:
    gains = points.xp.ones((1, 1))
    for own in centres:
        if len(own) > len(points.indices):
            raise ValueError(f"frequencies such as {own} need spatial_dims={len(own)}")
        for centre in (own, [-f for f in own]):
            gains = gains * (1 - _lowpass(width, edge, points, centre))
    return gains


def _laplacian(points: Points) -> Array:
    return -4 * math.pi**2 * points.squared_distance()


def _complement(points: Points, gains: Array) -> Array:
    return 1 - gains


def _between(low: float, high: float, points: Points, gains: Array) -> Array:
    return low + (high - low) * gains


def _edge(shape: Shape, order: float, radius: object) -> _Edge:
    shape = checks.choice("shape", shape, get_args(Shape))
    return _Edge(shape, checks.positive("order", order), radius is not None)


def _distance(name: str, value: float | None, radius: float | None) -> tuple[str, float]:
    """Which of the two was given, and its value."""
    if radius is not None:
        radius = checks.positive("radius", radius)
        if value is not None:
            raise ValueError(f"give {name} or radius, but not both")
        return "radius", radius
    if value is None:
        raise TypeError(f"give {name}, in cycles per pixel, or radius, in samples of the grid")
    return name, _frequency(name, checks.positive(name, value), f"{value:g}")


def _frequency(name: str, value: float, as_radius: str) -> float:
    value = checks.number(name, value, 0)
    if value > CORNER:
        hint = f"; for a distance in samples of the grid, pass radius={as_radius}"
        raise ValueError(
            f"{name} is in cycles per pixel, where 0.5 is the Nyquist frequency, and must be at "
            f"most {CORNER}, not {value:g}{hint if value >= 1 else ''}"
        )
    return value


def _centres(frequencies: Any) -> tuple[tuple[float, ...], ...]:
    listed = frequencies.tolist() if hasattr(frequencies, "tolist") else frequencies
    if not isinstance(listed, tuple | list):
        raise TypeError(f"frequencies must be a list of pairs (f_row, f_col), not {frequencies!r}")
    if listed and np.isscalar(listed[0]):
        listed = [listed]
    checks.integer("the number of frequencies", len(listed), 0, _MOST_NOTCHES)
    meaning = "(f_row, f_col), or for a volume (f_slice, f_row, f_col)"
    pairs = [
        x if spatial_dims_of({"size": x}) == 3 else checks.pair("each of frequencies", x, meaning)
        for x in listed
    ]
    check = partial(checks.number, "each of frequencies, in cycles per pixel,", low=-0.5, high=0.5)
    return tuple(tuple(map(check, centre)) for centre in pairs)
