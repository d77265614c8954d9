"""BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007), for white noise and for that of cameras."""

from itertools import pairwise
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.devices import to_device
from gpufilt.backends.primitives.frequency import BANDS
from gpufilt.backends.primitives.patches import RAMPS
from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.progress import part_of_work, watched
from gpufilt.core.registry import whole_image
from gpufilt.core.space import refuse_volumes
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising.arguments import (
    LARGEST_SIGMA,
    as_stacks,
    parse_sigmas,
    refuse_signals,
)
from gpufilt.filters.denoising.collaborative import Pass
from gpufilt.filters.denoising.level import stack_sigmas
from gpufilt.filters.denoising.model import NoiseModel
from gpufilt.filters.denoising.pyramid import Cleaning, Schedule
from gpufilt.filters.denoising.shared import OPPONENTS, TOPIC, parse_clipped
from gpufilt.filters.denoising.sinusoids import Host

Effort: TypeAlias = Literal["best", "fast"]
Table: TypeAlias = tuple[tuple[float, ...], ...]

CLASSIC = Schedule(
    Pass(2.8**2, 3, 16, 19, limit=8, handicap=0.15, in_wavelets=True), Pass(0.55, 3, 16, 19, 2)
)
FAST = Schedule(Pass(2.7**2, 4), Pass(1, 3))
FAST_IN_STACKS = Schedule(Pass(2.7**2, 4, 8, 2, limit=6, handicap=0.3), Pass(0.7, 4, 8, 2, limit=1))
_CORRELATED = Schedule(
    Pass(3**2, 4, 16, 14, limit=15, handicap=0.1, in_wavelets=True), Pass(1.2, 4, 16, 16, 3)
)
WHITE_LEEWAY = 0.12  # of white noise, little is left that is coarser than a block
_MOST_SCALES = 5
MOST_STRENGTH = 100


def parse_effort(effort: Effort) -> Effort:
    return checks.choice("effort", effort, ("best", "fast"))


def _for_stacks(schedule: Schedule) -> Schedule:
    """A block's likes in other frames are so good that further ones only blur it."""
    first = schedule.first._replace(most=8, handicap=0.6, factor=0.9 * schedule.first.factor)
    return Schedule(
        first,
        schedule.second._replace(most=8, handicap=0.1, factor=max(schedule.second.factor, 0.8)),
    )


def _parse_table(
    name: str, value: Any, widths: range, rows: tuple[int, ...] | None, meaning: str
) -> Host:
    try:
        table = np.atleast_2d(np.array(value, float))
    except (TypeError, ValueError):
        table = np.empty((0, 0))
    if table.ndim != 2 or table.shape[1] not in widths or (rows and len(table) not in rows):
        raise ValueError(f"{name} must have {meaning}, not {value!r}")
    if not (abs(table) <= LARGEST_SIGMA).all():
        raise ValueError(f"{name} must hold finite numbers of at most {LARGEST_SIGMA}")
    return table


def _parse_correlated(spectrum: Any, curve: Any, channels: int | None) -> NoiseModel | None:
    """``channels`` is None for an empty batch, whose channels mean nothing."""
    if spectrum is None:
        if curve is not None:
            raise ValueError("curve scales a spectrum, so give spectrum too")
        return None
    counts = channels and (1, channels)
    meaning = f"{BANDS} numbers, or a row of them for each channel"
    deviations = _parse_table(
        "spectrum", spectrum, range(BANDS, BANDS + 1), counts or None, meaning
    )
    if (deviations < 0).any():
        raise ValueError(f"spectrum must not be negative, but it holds {deviations.min():g}")
    model = NoiseModel.even(deviations**2 * np.ones((channels or 1, 1)))
    if curve is None:
        return model
    meaning = (
        f"a row of up to {RAMPS - 1} brightnesses, and a row of factors or one for each channel"
    )
    rows = (2, channels + 1) if channels else None
    table = _parse_table("curve", curve, range(1, RAMPS), rows, meaning)
    if len(table) < 2 or (np.diff(table[0]) <= 0).any() or (table[1:] < 0).any():
        raise ValueError("curve must have ascending brightnesses, and factors of at least 0")
    return model._replace(brightness=table[0], levels=table[1:] ** 2 * np.ones((channels or 1, 1)))


def clean_stacks(
    source: Array, result: Array, models: list[NoiseModel], cleaning: Cleaning, joint: bool
) -> None:
    """Each model has a row for each channel. ``joint`` filters the first three together."""
    starts = [0, *range(3 if joint else 1, source.shape[-1] + 1)]
    for part in (slice(*ends) for ends in pairwise(starts)):
        own = [x._replace(variances=x.variances[part], levels=x.levels[part]) for x in models]
        with watched(part_of_work(starts.index(part.start), len(starts) - 1)):
            cleaning.run(source[..., part], result[..., part], own)


def white_variances(sigmas: Host, joint: bool) -> Host:
    variances = sigmas**2
    if joint:
        variances[:, :3] = variances[:, :3] @ (OPPONENTS**2).T
    return variances


@operation(TOPIC, "same", whole_image, {"noise_sigma": 10})
def bm3d(
    images: Array,
    noise_sigma: float | tuple[float, ...] | Array | None = None,
    *,
    spectrum: Table | None = None,
    curve: Table | None = None,
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Remove noise by block matching and collaborative filtering, in two stages.

    Blocks of 8x8 that look alike are stacked and shrunk together: first by a threshold, then by
    Wiener gains that the first result guides. Three channels are filtered as brightness and two
    colour differences. NaN and infinities stay where they are.

    Parameters
    ----------
    noise_sigma : number, or one for each image, channel or plane, optional
        The standard deviation of white noise, in grey levels. By default it is estimated.
    spectrum, curve : optional
        In place of `noise_sigma`: correlated noise, as `remove_grain` takes it and
        ``diagnose(image).correlated`` gives it.
    spatial_dims : {2}, optional
        Blocks are flat. For a stack, use `remove_grain` or `denoise`.

    Examples
    --------
    >>> step = np.repeat([[50.0, 200.0]], 32, axis=1).repeat(64, axis=0)
    >>> noisy = step + np.random.default_rng(0).normal(0, 10, step.shape)
    >>> bool(np.std(gf.bm3d(noisy, 10) - step) < 1.5)
    True
    """
    refuse_volumes("bm3d", spatial_dims or 2, "its blocks are flat; remove_grain takes stacks")
    shape = Call(images, channel_axis, joint=True).layout.planes
    return remove_grain(
        images,
        noise_sigma,
        spectrum=spectrum,
        curve=curve,
        joint=shape[-1] == 3,
        scales=1 if spectrum is None else 3,
        keep_spots=False,
        dtype=dtype,
        channel_axis=channel_axis,
        out=out,
    )


@operation(TOPIC, "same", whole_image, {"noise_sigma": 8, "effort": "fast", "scales": 2})
def remove_grain(
    images: Array,
    noise_sigma: float | tuple[float, ...] | Array | None = None,
    *,
    shot: float = 0,
    speckle: float = 0,
    black: float = 0,
    spectrum: Table | None = None,
    curve: Table | None = None,
    clipped: tuple[float, float] | None = None,
    joint: bool = False,
    strength: float = 1,
    effort: Effort = "best",
    scales: int = 3,
    keep_spots: bool = True,
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Remove grain of a known kind: the filter behind `denoise`, whose arguments `diagnose` finds.

    It is `bm3d` at several scales, for noise that depends on the level or is correlated, and for
    stacks. White noise has the variance noise_sigma^2 + shot^2 s + speckle^2 s^2, with
    s = x - black. Correlated noise has a `spectrum`. NaN and infinities stay where they are.

    Parameters
    ----------
    noise_sigma : number, or one for each image, channel or plane, optional
        In grey levels. It is estimated if nothing else describes the noise.
    shot, speckle, black : number
        White noise that grows with the signal, as in `dct_denoise`.
    spectrum : 10 numbers, or a row of them for each channel, optional
        The noise's standard deviation in the orthonormal 8x8 DCT coefficients whose u + v is 1,
        2, ... 8, 9 to 10, and 11 or more. White noise has ten equal numbers.
    curve : rows of equal length, optional
        Ascending brightnesses, then the factor on `spectrum` at each: one row, or one for each
        channel.
    clipped : (low, high), optional
        The values at which the noise was cut off, such as (0, 255). Without it, noisy black comes
        out dark grey.
    joint : bool
        Filter three channels as brightness and two colour differences, and a fourth alone. The
        rows of `spectrum` and `curve` then describe those, and brightness is the three's mean.
    strength : number
        A factor on the noise's standard deviation.
    effort : {'best', 'fast'}
        'fast' does without block matching; in a stack it searches just two pixels around.
    scales : int
        At how many sizes, each half the last, to filter; 1 to 5.
    keep_spots : bool
        Give stars, beads and other small bright spots back the light that filtering takes.
    spatial_dims : {2, 3}, optional
        With 3, blocks are also matched in the four frames before and after.

    Examples
    --------
    >>> light = np.repeat([[5.0, 60.0]], 32, axis=1).repeat(64, axis=0)
    >>> counts = np.random.default_rng(0).poisson(light).astype(np.float32)
    >>> bool(np.std(gf.remove_grain(counts, shot=1) - light) < 1)
    True
    """
    refuse_signals("remove_grain", spatial_dims)
    call = Call(images, channel_axis, out, joint=True, axes=spatial_dims)
    channels = call.layout.planes[-1]
    if checks.flag("joint", joint) and channels not in (1, 3, 4):
        raise ValueError(
            f"joint=True needs one, three or four channels, but the images have {channels}"
        )
    joint = joint and channels > 1
    growth = [checks.number(*x, 0, LARGEST_SIGMA) for x in (("shot", shot), ("speckle", speckle))]
    black = checks.number("black", black)
    strength = checks.number("strength", strength, 0, MOST_STRENGTH)
    correlated = _parse_correlated(spectrum, curve, channels if call.images.size else None)
    if correlated and (noise_sigma is not None or any(growth)):
        raise ValueError(
            "spectrum describes all of the noise: leave out noise_sigma, shot and speckle"
        )
    given = None
    if noise_sigma is not None or any(growth):
        given = parse_sigmas(0 if noise_sigma is None else noise_sigma, call, by_image=True)
    schedule = _CORRELATED if correlated else CLASSIC
    if parse_effort(effort) == "fast":
        schedule = FAST if call.axes == 2 else FAST_IN_STACKS
    elif call.axes == 3 and call.layout.planes[1] > 4:
        schedule = _for_stacks(schedule)
    schedule = schedule if correlated else schedule._replace(leeway=WHITE_LEEWAY)
    scales = checks.integer("scales", scales, 1, _MOST_SCALES)
    cleaning = Cleaning(
        schedule._replace(scales=scales),
        parse_clipped(clipped, call.dtype),
        checks.flag("keep_spots", keep_spots),
    )

    def compute(source: Array, result: Array) -> None:
        source, result = as_stacks(source), as_stacks(result)
        if correlated:
            models = [correlated] * len(source)
        else:
            sigmas = to_device(stack_sigmas(source), "cpu") if given is None else given
            variances = white_variances(sigmas, joint)
            if any(growth):
                models = [NoiseModel.growing(own, growth[0], growth[1], black) for own in variances]
            else:
                models = [NoiseModel.even(own[:, None]) for own in variances]
        clean_stacks(source, result, [x.scaled(strength**2) for x in models], cleaning, joint)

    return call.run_whole(compute, same_result(call.dtype, dtype))
