"""What applying a transfer function to images of one size needs on their device, cached."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.core.arrays import Array, empty, on_gpu, upload
from gpufilt.core.borders import AxisMode, source_indices
from gpufilt.core.dtypes import DType
from gpufilt.filters.frequency.function import Response, Transfer
from gpufilt.filters.frequency.grid import Grid, Indices, Points, signed

# Gains are worked out in float64, in bands that stay in a CPU's cache or fill a GPU.
_HOST_BAND, _DEVICE_BAND = 1 << 15, 1 << 21


class Plan(NamedTuple):
    gains: Array
    turns: tuple[Array, ...]
    """For the cosine transform, its phases down and across; else none."""
    inward: tuple[Array, ...]
    """The image's row and column for each row and column of what is transformed."""
    outward: tuple[Array, ...]
    """The way back."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.inward[0]), len(self.inward[1])

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.gains, *self.turns, *self.inward, *self.outward))


_plans: DeviceCache[Plan] = DeviceCache(most_items=16, most_bytes=1 << 30)


def grid_shape(image: tuple[int, ...], mode: AxisMode) -> tuple[int, int]:
    return (image[0], image[1]) if mode == "wrap" else (2 * image[0], 2 * image[1])


def plan_for(
    like: Array,
    image: tuple[int, int],
    transfer: Transfer,
    mode: AxisMode,
    dtype: DType,
    on_grid: bool = False,
) -> Plan:
    """The plan for images that are transformed as ``dtype``; ``on_grid`` rules out the shortcut."""
    grid = Grid(grid_shape(image, mode), image, like)
    by_cosines = mode == "reflect" and transfer._traits.even and not on_grid

    def make() -> Plan:
        with np.errstate(all="ignore"):
            if by_cosines:
                return _cosine_plan(grid, transfer, dtype)
            return _fourier_plan(grid, transfer, mode, dtype)

    if transfer._traits.digest is None:
        return make()
    return _plans.get(like, (repr(transfer), image, mode, dtype, by_cosines), make)


def _cosine_plan(grid: Grid, transfer: Transfer, dtype: DType) -> Plan:
    response, spans = transfer._on_grid(grid), [np.arange(side + 1) for side in grid.image]
    gains = empty(grid.like, (len(spans[0]), len(spans[1])), dtype)
    for band, points in _bands(grid, *spans):
        gains[band] = response(points)
    turns = [np.exp(-0.5j * np.pi * span / span[-1]).astype(_complex(dtype)) for span in spans]
    orders = [np.r_[span[:-1:2], span[1:-1:2][::-1]] for span in spans]
    return _uploaded(gains, turns, orders, [np.argsort(order) for order in orders])


def _fourier_plan(grid: Grid, transfer: Transfer, mode: AxisMode, dtype: DType) -> Plan:
    margins = [0 if mode == "wrap" else side // 2 for side in grid.image]
    inward = [
        source_indices(-margin, length - margin, side, mode)
        for margin, length, side in zip(margins, grid.shape, grid.image, strict=True)
    ]
    outward = [np.arange(side) + margin for margin, side in zip(margins, grid.image, strict=True)]
    return _uploaded(_half_gains(grid, transfer, dtype), [], inward, outward)


def _half_gains(grid: Grid, transfer: Transfer, dtype: DType) -> Array:
    """The gains for a real FFT that give the real part of what a complex one would."""
    response, (height, width) = transfer._on_grid(grid), grid.shape
    rows, columns = np.arange(height), np.arange(width // 2 + 1)
    gains: Array = None
    for band, points in _bands(grid, rows, columns):
        values = response(points) if transfer._traits.hermitian else _hermitian(response, points)
        if gains is None:
            kind = _complex(dtype) if values.dtype.kind == "c" else dtype
            gains = empty(grid.like, (len(rows), len(columns)), kind)
        gains[band] = values
    # On the grid, the Nyquist frequency is its own opposite, which no formula allows for.
    rows, columns = signed(rows, height), signed(columns, width)
    if height % 2 == 0:
        middle = slice(height // 2, height // 2 + 1)
        gains[middle] = _hermitian(response, Points(grid, rows[middle], columns))
    if width % 2 == 0:
        gains[:, -1:] = _hermitian(response, Points(grid, rows, columns[-1:]))
    return gains


def _hermitian(response: Response, points: Points) -> Array:
    return (response(points) + response(points.mirrored()).conj()) / 2


def _bands(grid: Grid, rows: Indices, columns: Indices) -> Iterator[tuple[slice, Points]]:
    rows, columns = signed(rows, grid.shape[0]), signed(columns, grid.shape[1])
    step = max((_DEVICE_BAND if on_gpu(grid.like) else _HOST_BAND) // len(columns), 1)
    for top in range(0, len(rows), step):
        yield slice(top, top + step), Points(grid, rows[top : top + step], columns)


def _uploaded(gains: Array, *tables: list[Indices]) -> Plan:
    return Plan(gains, *(tuple(upload(gains, axis) for axis in table) for table in tables))


def _complex(dtype: DType) -> DType:
    return np.result_type(dtype, np.complex64)
