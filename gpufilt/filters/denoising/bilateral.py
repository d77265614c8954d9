"""The bilateral filter (Tomasi and Manduchi, 1998)."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, upload
from gpufilt.core.borders import Mode, parse_border
from gpufilt.core.dtypes import FLOAT32, DType, float_result, same_result
from gpufilt.core.layout import MAX_INTERLEAVED, ChannelAxis
from gpufilt.core.progress import in_parts
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments
from gpufilt.core.space import Spacing, parse_spacing, per_axis, with_rows
from gpufilt.core.tiling import bands
from gpufilt.core.windows import MOST_VISITED, Reach
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert_into
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage
from gpufilt.filters.denoising.shared import TOPIC
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.lang.elementary import exp
from gpufilt.lang.loops import loop
from gpufilt.lang.values import Value, fma, maximum, where
from gpufilt.lang.window import Taps, WindowProgram

_LONGEST_RADIUS = 2047
_MOST_UNROLLED = 64  # taps times channels; more go through a loop over a table
_TAPS_AT_ONCE = 1 << 32  # between two looks at whether the caller wants to stop
_LEAST_EXPONENT = -60  # of two; a smaller weight leaves no trace


class _Disk(NamedTuple):
    radii: tuple[float, ...]
    sigmas: tuple[float, ...]
    """Both in pixels."""

    @property
    def reach(self) -> Reach:
        return Reach(*[tuple(int(radius + 1e-9) for radius in self.radii)] * 2)

    def taps(self) -> tuple[Host, Host]:
        return _taps(self)


@functools.lru_cache(maxsize=16)
def _taps(disk: _Disk) -> tuple[Host, Host]:
    """The offsets but the centre's, and the binary logarithm of each one's weight."""
    offsets = np.indices(disk.reach.sides).reshape(len(disk.radii), -1).T - disk.reach.before
    inside = ((offsets / np.maximum(disk.radii, 1e-9)) ** 2).sum(axis=1) <= 1 + 1e-9
    offsets = offsets[inside & offsets.any(axis=1)]
    squares = ((offsets / np.maximum(disk.sigmas, 1e-9)) ** 2).sum(axis=1)
    return offsets.astype(np.int32), -squares / (2 * math.log(2))


def _parse_disk(
    sigma: float | tuple[float, ...],
    radius: float | tuple[float, ...] | None,
    spacing: Spacing,
    axes: int,
) -> _Disk:
    steps = np.array(parse_spacing(spacing, axes))
    given = per_axis("sigma_spatial", sigma, axes)
    sigmas = with_rows(tuple(checks.number("sigma_spatial", x, 0) for x in given), 0.0) / steps
    radii = np.ceil(2 * sigmas.clip(0, 1e9) - 1e-9)
    if radius is not None:
        given = per_axis("radius", radius, axes)
        radii = with_rows(tuple(checks.number("radius", x, 0) for x in given), 0.0) / steps
    if radii.max() > _LONGEST_RADIUS or np.prod(2 * radii + 1) > MOST_VISITED:
        name, value = ("sigma_spatial", sigma) if radius is None else ("radius", radius)
        raise ValueError(
            f"{name}={value!r} is too large: its window would reach {radii.max():g} pixels, "
            f"and it may reach {_LONGEST_RADIUS} and have {MOST_VISITED:,} at most"
        )
    return _Disk(tuple(radii.tolist()), tuple(sigmas.tolist()))


@functools.cache
def _power_coefficients(degree: int) -> list[float]:
    nodes = np.cos(np.pi * (np.arange(64) + 0.5) / 64) / 2
    return np.polyfit(nodes, 2**nodes, degree, w=2**-nodes).tolist()


def _power_of_two(x: Value, degree: int) -> Value:
    """2^x for x up to 0, by a polynomial that is no more precise than the result needs."""
    if x.dtype != FLOAT32:
        return exp(x * math.log(2))
    x = maximum(x, _LEAST_EXPONENT)
    shifted = x + 1.5 * 2**23  # which rounds it, and leaves the integer in the lowest bits
    fraction, (first, *others) = x - (shifted - 1.5 * 2**23), _power_coefficients(degree)
    power = x.tracer.constant(first, FLOAT32)
    for coefficient in others:
        power = fma(power, fraction, coefficient)
    return (power.view("uint32") + (shifted.view("uint32") << 23)).view(FLOAT32)


def _weighted(
    taps: Taps,
    channels: int,
    offsets: tuple[tuple[int, ...], ...] | int,
    degree: int,
    may_overflow: bool,
) -> tuple[Value, ...]:
    """``offsets`` are the taps, or the number of axes of a table of them."""
    tracer, floats = taps.tracer, taps.staged
    planes = [taps.channel(index) for index in range(channels)] if channels > 1 else [taps]
    axes = offsets if isinstance(offsets, int) else len(offsets[0])
    centres, scale = [plane[(0,) * axes] for plane in planes], tracer.parameter(0, floats)

    def add_tap(at: Sequence[int | Value], exponent: Value, state: Sequence[Value]) -> list[Value]:
        changes = [plane[at] - centre for plane, centre in zip(planes, centres, strict=True)]
        for change in changes:
            scaled = change * scale if may_overflow else change
            exponent = (
                fma(-scaled, scaled, exponent)
                if may_overflow
                else fma(change * scale, change, exponent)
            )
        weight = _power_of_two(exponent, degree)
        if may_overflow:  # a huge neighbour must count for nothing, and NaN for NaN
            is_far = exponent < _LEAST_EXPONENT
            changes = [where(is_far, 0, change) for change in changes]
            weight = where(exponent.is_nan(), exponent, weight)
        return [
            state[0] + weight,
            *(fma(weight, *pair) for pair in zip(changes, state[1:], strict=True)),
        ]

    state = [tracer.constant(start, floats) for start in (1, *[0] * channels)]
    if isinstance(offsets, int):
        places, exponents = tracer.table(1, "int32"), tracer.table(2, floats)

        def step(turn: Value, *now: Value) -> list[Value]:
            return add_tap(
                [places(turn * axes + axis) for axis in range(axes)], exponents(turn), now
            )

        state = loop(tracer.parameter(3, "int32"), step, state)
    else:
        # Taps that mirror each other share a parameter.
        kinds = sorted({tuple(map(abs, at)) for at in offsets})
        for at in offsets:
            state = add_tap(
                at, tracer.parameter(1 + kinds.index(tuple(map(abs, at))), floats), state
            )
    means = [centre + total / state[0] for centre, total in zip(centres, state[1:], strict=True)]
    if may_overflow:
        means = [where(abs(x) == math.inf, x, mean) for x, mean in zip(centres, means, strict=True)]
    return tuple(means)


def _reach(arguments: Arguments) -> Reach:
    names = "sigma_spatial", "radius", "spacing", "spatial_dims"
    return _parse_disk(*(arguments[name] for name in names)).reach


@operation(TOPIC, "same", _reach, {"sigma_spatial": 1, "sigma_range": 30})
def bilateral(
    images: Array,
    sigma_spatial: float | tuple[float, ...],
    sigma_range: float,
    radius: float | tuple[float, ...] | None = None,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Smooth, but not across edges: a mean weighted by distance and by difference in value.

    The weights are Gaussians of both. The difference is Euclidean over the channels, of which there
    may be four. A window that holds a NaN gives NaN.

    Parameters
    ----------
    sigma_spatial : number, or one for each axis
        In pixels.
    sigma_range : number
        In grey levels; two or three times the noise's standard deviation suits. 0 changes nothing.
    radius : number, or one for each axis, optional
        That of the disk, or ball, of neighbours. By default ceil(2 sigma_spatial) pixels.

    Examples
    --------
    >>> gf.bilateral(np.array([[10, 14, 10, 200, 204, 200]], np.uint8), 1, 20)
    array([[ 11,  12,  11, 201, 202, 201]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, joint=True, axes=spatial_dims)
    channels = call.layout.planes[-1]
    if channels > MAX_INTERLEAVED:
        raise ValueError(
            f"bilateral compares at most {MAX_INTERLEAVED} channels, but channel_axis has "
            f"{channels}; with channel_axis=None, planes in front are filtered one by one"
        )
    disk = _parse_disk(sigma_spatial, radius, spacing, call.axes)
    sigma = checks.number("sigma_range", sigma_range, 0)
    border, result_type = parse_border(mode, cval, axes=call.axes), same_result(call.dtype, dtype)
    floats: DType = max(float_result(call.dtype), float_result(result_type))
    offsets, exponents = disk.taps()
    may_overflow = call.dtype.kind == "f" or not 1e-6 < sigma < 1e12 or abs(border.cval) > 1e9
    scale = min(math.sqrt(0.5 / math.log(2)) / (sigma or 1), float(np.finfo(floats).max))
    scale = scale if may_overflow else -(scale**2)
    is_unrolled = len(offsets) * channels <= _MOST_UNROLLED
    listed = tuple(map(tuple, offsets.tolist())) if is_unrolled else offsets.shape[1]
    arguments = channels, listed, 3 if result_type.itemsize == 1 else 5, may_overflow
    program = WindowProgram(_weighted, arguments, floats, joint=channels > 1)
    exponents = exponents.clip(-1e30, 0).astype(floats)

    def compute(source: Array, result: Array, region: Region) -> None:
        if not sigma or not len(offsets):
            convert_into(clean(region.crop(source, result)), result)
            return
        if is_unrolled:
            kinds = dict(zip(map(tuple, abs(offsets).tolist()), exponents.tolist(), strict=True))
            parameters = [scale, *(kinds[kind] for kind in sorted(kinds))]
            run_window([source], [result], program, border.unkept(), parameters, region)
            return
        tables = [scale, upload(source, offsets.ravel()), upload(source, exponents), len(offsets)]

        def run(band: tuple[slice, slice]) -> None:
            part = region.part(*band)
            run_window(
                [source[band[0]]],
                [result[band]],
                program,
                border.unkept(),
                tables,
                part,
                disk.reach,
            )

        in_parts(bands(result, len(offsets), budget=_TAPS_AT_ONCE), run)

    return call.run(Stage(compute, result_type, disk.reach, border))
