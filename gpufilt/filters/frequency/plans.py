"""What applying a transfer function to images of one size needs on their device, cached."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.core.arrays import Array, empty, on_gpu, upload
from gpufilt.core.borders import AxisMode, source_indices
from gpufilt.core.dtypes import DType
from gpufilt.core.tiling import cuts
from gpufilt.filters.frequency.function import Response, Transfer
from gpufilt.filters.frequency.grid import Grid, Indices, Points, signed

Modes: TypeAlias = tuple[AxisMode, ...]

# Gains are worked out in float64, in bands that stay in a CPU's cache or fill a GPU.
_HOST_BAND, _DEVICE_BAND = 1 << 15, 1 << 21


class Plan(NamedTuple):
    gains: Array
    turns: tuple[Array, ...]
    """For the cosine transform, its phases down and across; else none."""
    inward: tuple[Array, ...]
    """For each axis, the image's index at each index of what is transformed."""
    outward: tuple[Array, ...]
    """The way back."""
    by_cosines: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.inward))

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.gains, *self.turns, *self.inward, *self.outward))


_plans: DeviceCache[Plan] = DeviceCache(most_items=16, most_bytes=1 << 30)


def grid_shape(image: tuple[int, ...], modes: Modes) -> tuple[int, ...]:
    return tuple(n if mode == "wrap" else 2 * n for n, mode in zip(image, modes, strict=True))


def plan_for(
    like: Array,
    image: tuple[int, ...],
    transfer: Transfer,
    modes: Modes,
    dtype: DType,
    on_grid: bool = False,
    spacing: tuple[float, ...] = (),
) -> Plan:
    """The plan for images that are transformed as ``dtype``; ``on_grid`` rules out the shortcut."""
    grid = Grid(grid_shape(image, modes), image, like, spacing)
    reflects = [mode == "reflect" for mode, n in zip(modes, grid.shape, strict=True) if n > 1]
    by_cosines = any(reflects) and all(reflects) and transfer._traits.even and not on_grid

    def make() -> Plan:
        with np.errstate(all="ignore"):
            if by_cosines:
                return _cosine_plan(grid, transfer, dtype)._replace(by_cosines=True)
            return _fourier_plan(grid, transfer, modes, dtype)

    if transfer._traits.digest is None:
        return make()
    return _plans.get(like, (repr(transfer), image, modes, dtype, by_cosines, spacing), make)


def _cosine_plan(grid: Grid, transfer: Transfer, dtype: DType) -> Plan:
    is_flat = len(grid.image) == 2  # then one FFT holds the transform, with a coefficient more
    response, spans = transfer._on_grid(grid), [np.arange(side + is_flat) for side in grid.image]
    gains = empty(grid.like, tuple(map(len, spans)), dtype)
    for band, points in _bands(grid, spans):
        gains[band] = response(points)
    if not is_flat:
        return _uploaded(gains, [], spans, spans)
    turns = [np.exp(-0.5j * np.pi * span / span[-1]).astype(_complex(dtype)) for span in spans]
    orders = [np.r_[span[:-1:2], span[1:-1:2][::-1]] for span in spans]
    return _uploaded(gains, turns, orders, [np.argsort(order) for order in orders])


def _fourier_plan(grid: Grid, transfer: Transfer, modes: Modes, dtype: DType) -> Plan:
    inward, outward = [], []
    for length, side, mode in zip(grid.shape, grid.image, modes, strict=True):
        margin = (length - side) // 2
        inward.append(source_indices(-margin, length - margin, side, mode))
        outward.append(np.arange(side) + margin)
    return _uploaded(_half_gains(grid, transfer, dtype), [], inward, outward)


def _half_gains(grid: Grid, transfer: Transfer, dtype: DType) -> Array:
    """The gains for a real FFT that give the real part of what a complex one would."""
    response = transfer._on_grid(grid)
    spans = [*map(np.arange, grid.shape[:-1]), np.arange(grid.shape[-1] // 2 + 1)]
    gains: Array = None
    for band, points in _bands(grid, spans):
        values = response(points) if transfer._traits.hermitian else _hermitian(response, points)
        if gains is None:
            kind = _complex(dtype) if values.dtype.kind == "c" else dtype
            gains = empty(grid.like, tuple(map(len, spans)), kind)
        gains[band] = values
    # On the grid, the Nyquist frequency is its own opposite, which no formula allows for.
    spans = list(map(signed, spans, grid.shape))
    for axis, side in enumerate(grid.shape):
        if side % 2 == 0:
            place = [slice(None)] * len(spans)
            place[axis] = slice(side // 2, side // 2 + 1)
            points = Points(grid, tuple(span[at] for span, at in zip(spans, place, strict=True)))
            gains[*place] = _hermitian(response, points)
    return gains


def _hermitian(response: Response, points: Points) -> Array:
    return (response(points) + response(points.mirrored()).conj()) / 2


def _bands(grid: Grid, spans: list[Indices]) -> Iterator[tuple[slice, Points]]:
    first, *others = map(signed, spans, grid.shape)
    step = (_DEVICE_BAND if on_gpu(grid.like) else _HOST_BAND) // math.prod(map(len, others))
    for band in cuts(len(first), max(step, 1)):
        yield band, Points(grid, (first[band], *others))


def _uploaded(gains: Array, *tables: list[Indices]) -> Plan:
    turns, inward, outward = (tuple(upload(gains, axis) for axis in table) for table in tables)
    return Plan(gains, turns, inward, outward)


def _complex(dtype: DType) -> DType:
    return np.result_type(dtype, np.complex64)
