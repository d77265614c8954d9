"""Extend, transform, multiply, transform back and crop: the path of every frequency filter."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from gpufilt.backends.primitives.frequency import (
    Samples,
    gather,
    multiply_cosines,
    multiply_spectrum,
)
from gpufilt.backends.primitives.programs import sum_pixels
from gpufilt.backends.primitives.volumes import cosine_filtered
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, empty, library
from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType, float_result, limits
from gpufilt.core.forcing import chosen
from gpufilt.core.space import per_axis, with_rows
from gpufilt.core.tiling import bands
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert, convert_into
from gpufilt.engine.extension import as_slices
from gpufilt.filters.frequency.function import Transfer
from gpufilt.filters.frequency.plans import Modes, Plan, grid_shape, plan_for
from gpufilt.filters.frequency.transforms import backward, forward
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value

_OneMode: TypeAlias = Literal["reflect", "mirror", "nearest", "wrap", "constant"]
GridMode: TypeAlias = _OneMode | tuple[_OneMode, ...]

_MODES = get_args(_OneMode)
_MOST_FLOAT32_LEVELS = 1e6  # amplified beyond this, float32's rounding could reach a grey level
_ALONE_SAMPLES = 1 << 20  # from this size on, an image's channels are transformed one by one


class Detour(NamedTuple):
    """Steps around the filter. They change float planes (images, channels, *spatial axes)."""

    before: Callable[[Array], None]
    after: Callable[[Array], None] | None = None
    on_grid: bool = False
    """Whether they need the extended image itself, and not its samples in any order."""
    wide: bool = False
    """Whether they need float64."""


def apply_transfer(
    call: Call,
    transfer: Transfer,
    mode: GridMode,
    cval: float,
    result: DType,
    *,
    name: str = "transfer",
    detour: Detour | None = None,
    spacing: tuple[float, ...] = (),
) -> Array:
    """The images filtered by ``transfer``, which the caller knows as ``name``.

    ``spacing`` is that of a ``Grid``.
    """
    modes = grid_modes(mode, call.axes)
    cval = checks.number("cval", cval)
    cval = cval if "constant" in modes else 0
    check_fit(call, transfer, mode, name)
    padded = chosen("reflect", "cosines") == "padded"
    before, after, on_grid, wide = detour or (None, None, padded, False)

    def compute(source: Array, out: Array) -> None:
        dtype = precision(source, FLOAT64 if wide else result, transfer._traits.largest_gain, cval)
        plan = plan_for(source, source.shape[1:-1], transfer, modes, dtype, on_grid, spacing)

        def prepared(images: Array, channels: range) -> Array:
            planes = to_planes(images, channels, plan.inward, dtype, cval)
            if before is not None:
                before(planes)
            return planes

        for batch, channels in plane_groups(source, math.prod(plan.shape), dtype):
            if modes == ("wrap", "wrap") and source.shape[3] == 1 and detour is None:
                # Nothing is reordered, so floats need no copy.
                planes = filtered(convert(source[batch], dtype)[..., 0], plan)
                convert_into(planes.reshape(*planes.shape, 1), out[batch])
            else:
                planes = filtered(prepared(source[batch], channels), plan)
                if after is not None:
                    after(planes)
                from_planes(planes, out[batch], channels, plan.outward)
            del planes

    return call.run_whole(compute, result)


def grid_modes(mode: GridMode, axes: int) -> Modes:
    """One for each axis that is transformed. A signal's one row needs no extension."""
    modes = tuple(checks.choice("mode", x, _MODES) for x in per_axis("mode", mode, axes))
    return with_rows(modes, "wrap")


def filtered(planes: Array, plan: Plan) -> Array:
    if plan.by_cosines and not plan.turns:
        return cosine_filtered(planes, plan.gains)
    spectrum = forward(planes, len(plan.shape))
    del planes  # if the caller kept none, the inverse transform can have their memory
    if plan.turns:
        multiply_cosines(spectrum.reshape(-1, *spectrum.shape[-2:]), plan.gains, *plan.turns)
    else:
        multiply_spectrum(spectrum, plan.gains)
    return backward(spectrum, plan.shape)


def check_fit(call: Call, transfer: Transfer, mode: GridMode, name: str) -> None:
    modes, image = grid_modes(mode, call.axes), call.layout.planes[1:-1]
    for shape in transfer._traits.psf_shapes + transfer._traits.grid_shapes:
        if len(shape) != call.axes:
            raise ValueError(
                f"{name} must be a {call.axes}-D array, as spatial_dims is {call.axes}; "
                f"not shape {shape}"
            )
    if 0 in image:
        return
    grid, image = grid_shape(image, modes)[-call.axes :], image[-call.axes :]
    why = "the image's own" if grid == image else f"twice the image's {image}"
    why += " where it does not wrap" * (grid != image and "wrap" in modes[-call.axes :])
    where = f"the transformed grid's shape, which under mode={mode!r} is {grid}, {why}"
    for shape in transfer._traits.psf_shapes:
        if any(side > limit for side, limit in zip(shape, grid, strict=True)):
            raise ValueError(f"{name} has shape {shape}, which is larger than {where}")
    for shape in transfer._traits.grid_shapes:
        if shape != grid:
            raise ValueError(f"{name} must have {where}, not {shape}")


def precision(
    source: Array, result: DType, gain: float = 1, cval: float = 0, name: str = "images"
) -> DType:
    """The float type to transform in. Float images are checked here, which waits for a GPU."""
    samples = math.prod(source.shape[1:])
    if source.dtype.kind == "f":
        totals = sum_pixels([source], PixelProgram(_magnitude))
        total = float(totals.max())
        # The inverse transform may sum the whole spectrum before it divides.
        if not math.isfinite(total * 16 * samples):
            raise ValueError(_not_finite(source, name))
        level = total / samples
    else:
        level = float(limits(source.dtype)[1])
    level = max(level, abs(cval))
    # Neither transform may overflow, and each sums all samples of the grid, which is larger.
    greatest = 1e36 / (2 ** (source.ndim - 2) * samples) ** 2 / max(gain, 1)
    in_range = gain < 1e30 and (level == 0 or 1e-25 < level < greatest)
    too_coarse = result.kind != "f" and level * gain > _MOST_FLOAT32_LEVELS
    wide = FLOAT64 in (float_result(source.dtype), float_result(result))
    return FLOAT64 if wide or too_coarse or not in_range else FLOAT32


def plane_groups(source: Array, grid_samples: int, dtype: DType) -> Iterator[tuple[slice, range]]:
    """Images and channels, few enough to transform together."""
    _, *sides, channels = source.shape
    step = 1 if grid_samples >= _ALONE_SAMPLES or len(sides) == 3 else channels
    temporaries = 3 * dtype.itemsize * grid_samples // math.prod(sides)
    for images, _ in bands(source, temporaries, least_rows=sides[0]):
        for first in range(0, channels, step):
            yield images, range(first, first + step)


def to_planes(
    images: Array, channels: range, indices: tuple[Array, ...], dtype: DType, cval: float = 0
) -> Array:
    """What ``indices`` list on each axis, as (images, channels, *spatial axes).

    Of volumes, it takes one channel.
    """
    if len(indices) == 3:
        xp, order = library(images), indices[0]
        slices = to_planes(as_slices(images), channels, indices[1:], dtype, cval)
        volumes = slices.reshape(len(images), 1, -1, *slices.shape[2:])
        if len(order) == images.shape[1]:  # nothing extends them, and they keep their order
            return volumes
        volumes = volumes.take(xp.maximum(order, 0), axis=2)
        volumes[:, :, order < 0] = cval
        return clean(volumes)
    planes = empty(images, (len(images), len(channels), *map(len, indices)), dtype)
    taken = Samples.interleaved(images, channels)
    gather(images, taken, planes, Samples.planar(planes), indices, cval)
    return planes


def from_planes(planes: Array, out: Array, channels: range, indices: tuple[Array, ...]) -> None:
    if len(indices) == 3:
        slices = clean(planes.take(indices[0], axis=2)).reshape(-1, 1, *planes.shape[3:])
        planes, out, indices = slices, as_slices(out), indices[1:]
    gather(planes, Samples.planar(planes), out, Samples.interleaved(out, channels), indices)


def _not_finite(source: Array, name: str) -> str:
    if bool(library(source).isfinite(source).all()):
        return f"the values of {name} are too large for a Fourier transform: its sums overflow"
    return (
        f"{name} holds NaN or infinity, which a Fourier transform would spread over the whole "
        "image; replace them first, as gpufilt.median(images, nan_policy='omit') does with NaN"
    )


def _magnitude(inputs: Sequence[Value]) -> list[Total]:
    return [Total("add", abs(inputs[0]).astype(np.float64))]
