"""Non-local means (Buades, Coll and Morel, 2005), patch by patch (the same, 2011)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.patches import Likeness, average_similar, cost_limit, patch_pixels
from gpufilt.backends.primitives.programs import run_plane_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library, upload
from gpufilt.core.borders import Border, source_indices
from gpufilt.core.dtypes import FLOAT32, float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.progress import in_parts
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments
from gpufilt.core.space import per_axis, with_rows
from gpufilt.core.tiling import bands_of, budget_of
from gpufilt.core.windows import MOST_SEARCHED, Reach, Size, check_area
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage
from gpufilt.filters.denoising import holes
from gpufilt.filters.denoising.arguments import as_stacks, plane_levels
from gpufilt.filters.denoising.shared import TOPIC, pedestal
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, clamp, where

_MOST_PATCH_PIXELS = 4095  # so that the integer costs keep four digits
_LONGEST_SEARCH = 255
_FARTHEST = 1e15  # in standard deviations; its square fits float32

# As in the definition.
_FREE, _WIDTH, _FALLOFF, _OWN = 1.45, 7.4, 0.15, 0.14


class _Search(NamedTuple):
    patch: tuple[int, ...]
    window: tuple[int, ...]
    """Both are radii."""

    @property
    def reach(self) -> Reach:
        return Reach(*[tuple(2 * a + b for a, b in zip(*self, strict=True))] * 2)


def _parse_search(patch: Size, search: Size, axes: int) -> _Search:
    def radii(name: str, value: Size, most: int) -> tuple[int, ...]:
        sides = [checks.integer(name, side, 1, most) for side in per_axis(name, value, axes)]
        if any(side % 2 == 0 for side in sides):
            raise ValueError(f"{name} must be odd, not {value!r}")
        return with_rows(tuple(side // 2 for side in sides), 0)

    found = _Search(
        radii("patch", patch, _MOST_PATCH_PIXELS), radii("search", search, _LONGEST_SEARCH)
    )
    if patch_pixels(found.patch) > _MOST_PATCH_PIXELS:
        raise ValueError(f"patch may cover {_MOST_PATCH_PIXELS} pixels at most, not {patch!r}")
    check_area("search", patch_pixels(found.window), MOST_SEARCHED)
    return found


def _in_deviations(inputs: Sequence[Value]) -> Value:
    value, offset, sigma = inputs
    scaled = clamp((value - offset) / sigma, -_FARTHEST, _FARTHEST)
    # A gap is far from every number, and so lends nothing.
    return where(holes.is_finite(value), where(sigma > 0, scaled, 0), 2 * _FARTHEST)


def _changed(inputs: Sequence[Value]) -> Value:
    value, change, sigma = inputs
    return value + change.astype(value.dtype) * sigma


def _likeness(planes: Array, patch: tuple[int, ...], window: tuple[int, ...]) -> Likeness:
    samples = patch_pixels(patch) * len(planes)
    width = _WIDTH * (49 / samples) ** 0.3
    shifts = np.indices([2 * radius + 1 for radius in window]).reshape(3, -1).T - window
    distances = np.maximum(np.linalg.norm(shifts, axis=1), 1)
    tops = 1 + _FREE / width - _FALLOFF * np.log(distances)
    # One pixel's cost is cut off where it alone makes the weight 0.
    limit, last = cost_limit(patch), _FREE + width
    scale, slope = limit / (last * samples), last / (width * limit)
    return Likeness(patch, window, scale, slope, upload(planes, tops.astype(FLOAT32)), _OWN)


def _averaged(source: Array, result: Array, top: int, sigmas: Array, search: _Search) -> None:
    """``result`` lies ``top`` into the source's first spatial axis."""
    count, channels = len(source), source.shape[-1]
    floats = max(float_result(source.dtype), float_result(result.dtype))
    margins, starts = search.reach.before, [top, *[0] * (source.ndim - 3)]
    for axis, (start, margin) in enumerate(zip(starts, margins, strict=True), 1):
        stop = start + result.shape[axis] + margin
        indices = source_indices(start - margin, stop, source.shape[axis], "mirror")
        # Only the margins are picked one by one, which is slow.
        before, after = (
            source.take(upload(source, x), axis=axis)
            for x in np.split(indices, [margin, len(indices) - margin])[::2]
        )
        inside = source[(slice(None),) * axis + (slice(start, stop - margin),)]
        source = library(source).concatenate([before, inside, after], axis=axis)
    source, result = as_stacks(source), as_stacks(result)
    patch, window, margins = ((0,) * (3 - len(x)) + x for x in (*search, margins))
    planes = source.transpose(4, 0, 1, 2, 3).astype(floats, order="C")
    lines = planes.reshape(channels * count, -1, planes.shape[-1])
    sigmas = sigmas.T.astype(floats, order="C").reshape(-1, 1, 1)
    offsets = pedestal(lines[:, ::5, ::5], (1, 2)) if floats != FLOAT32 else sigmas * 0
    padded = empty(planes, planes.shape, FLOAT32)
    run_plane_pixels(
        padded.reshape(lines.shape), PixelProgram(_in_deviations), [lines, offsets, sigmas]
    )

    change = empty(planes, (channels, *result.shape[:4]), FLOAT32)
    average_similar(padded, _likeness(padded, patch, window), change)

    inner = [slice(x, x + side) for x, side in zip(margins, result.shape[1:4], strict=True)]
    own = (
        library(planes)
        .ascontiguousarray(planes[:, :, *inner])
        .reshape(len(lines), -1, change.shape[-1])
    )
    run_plane_pixels(own, PixelProgram(_changed), [own, change.reshape(own.shape), sigmas])
    for channel, plane in enumerate(convert(own[..., None], result.dtype).reshape(change.shape)):
        result[..., channel] = plane


def _reach(arguments: Arguments) -> Reach | None:
    search = _parse_search(arguments["patch"], arguments["search"], arguments["spatial_dims"])
    return None if arguments["noise_sigma"] is None else search.reach


@operation(TOPIC, "same", _reach, {"patch": 3, "search": 5})
def nl_means(
    images: Array,
    noise_sigma: float | tuple[float, ...] | Array | None = None,
    patch: Size = 7,
    search: Size = 21,
    strength: float = 1,
    *,
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Average each patch with those around it that look alike. The cost does not grow with `patch`.

    Let d be the mean squared difference of two patches of n samples, over all channels, in units
    of (strength noise_sigma)^2. If they lie r pixels apart, their weight is
    clip(1 - (d - 1.45) / w - 0.15 ln(r), 0, 1)^8, with w = 7.4 (49 / n)^0.3. A patch's weight with
    itself is 0.14. A pixel becomes the weighted mean of the pixels at its place in all the patches
    that are compared with a patch that holds it. The image is extended as by mode='mirror'. NaN
    and infinities stay where they are, and count for nothing.

    Parameters
    ----------
    noise_sigma : number, or one for each image, channel or plane, optional
        The standard deviation of white noise, in grey levels. By default it is estimated.
    patch, search : odd int, or one for each axis
        The side of a patch, and of the window of patches that it is compared with. For a volume,
        3 and 7 are usual.
    strength : number
        More is smoother.

    Examples
    --------
    >>> step = np.repeat([[50.0, 200.0]], 32, axis=1).repeat(64, axis=0)
    >>> noisy = step + np.random.default_rng(0).normal(0, 10, step.shape)
    >>> bool(np.std(gf.nl_means(noisy, 10) - step) < 2)
    True
    """
    call = Call(images, channel_axis, out, joint=True, axes=spatial_dims)
    found = _parse_search(patch, search, call.axes)
    strength = checks.number("strength", strength, 0, 100)
    levels = plane_levels(noise_sigma, call)

    def compute(source: Array, result: Array, region: Region) -> None:
        sigmas, halo = levels(source, region) * strength, found.reach.before[0]

        def average(band: tuple[slice, slice]) -> None:
            batch, rows = band
            _averaged(
                source[batch], result[batch, rows], region.top + rows.start, sigmas[batch], found
            )

        with np.errstate(all="ignore"):
            in_parts(bands_of(result.shape, 20, 2 * halo, 2 * budget_of(source)), average)

    border = Border.everywhere("mirror", axes=len(found.patch))
    return call.run(
        Stage(compute, same_result(call.dtype, dtype), found.reach, border, is_whole=call.axes == 1)
    )
