"""Equalization that adapts to the neighbourhood: in a sliding window, or in tiles."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.histograms import (
    RANKS,
    Bins,
    TileGrid,
    blend_tiles,
    equalize_planes,
    equalize_windows,
    look_up,
    table_length,
    tile_tables,
)
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.borders import Border, Mode, parse_border
from gpufilt.core.dtypes import DType, same_result
from gpufilt.core.greyscale import GreyScale, ValueRange
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import one_window, whole_image
from gpufilt.core.space import spatial_dims_of
from gpufilt.core.windows import MOST_VISITED, Size, Window, check_area, parse_window
from gpufilt.engine.chains import run_stages
from gpufilt.engine.extension import as_images
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Compute, Stage
from gpufilt.engine.statistics import (
    Known,
    Statistics,
    images_per_batch,
    pixels_of,
    reduce_planes,
    run_statistics,
    table_bytes,
)
from gpufilt.filters.tone.adaptive_volumes import equalize_blocks, equalize_by_counting
from gpufilt.filters.tone.binning import (
    TOPIC,
    Binning,
    find_binning,
    on_histograms,
    sorted_planes,
)
from gpufilt.filters.tone.luminance import Toning, toning_call

_MOST_LEVELS = 1 << 16
_MOST_ENTRIES = 2**30  # of all tiles' tables: 128 x 128 tiles at 16 bits
_LARGEST_TILE = 2**31 - 1


def _binning(dtype: DType, levels: int | None, value_range: ValueRange | None) -> Binning:
    bins = find_binning(dtype, levels, value_range, _MOST_LEVELS)
    # Levels travel as uint16, in which NaN needs a value of its own.
    return bins._replace(levels=min(bins.levels, _MOST_LEVELS - bins.floating))


def _checked(bins: Binning, luminance: bool, compute: Compute) -> Compute:
    toned = Toning(luminance, bins.scale).around(compute)

    def check_and_compute(source: Array, result: Array, region: Region) -> None:
        if bins.scale is not None:
            bins.scale.check(source)
        toned(source, result, region)

    return check_and_compute


def _in_windows(
    bins: Binning,
    window: Window,
    border: Border,
    known: Known,
    source: Array,
    result: Array,
    region: Region,
) -> None:
    xp, known = library(source), {name: item[region.images] for name, item in known.items()}
    fills, (count, *_, channels) = None, source.shape
    if "constant" in border.modes:
        constant = xp.full((count, 1, 1, channels), border.cval, source.dtype)
        fills = bins.to_levels(
            xp.minimum(constant, bins.levels - 1) if bins.is_plain else constant, known
        )
    levels = bins.to_levels(as_images(source), known).reshape(source.shape)
    equalized = result if bins.is_plain else empty(source, result.shape, levels.dtype)
    equalize = (
        equalize_by_counting if source.ndim == 5 or border.shrinks_partly else equalize_windows
    )
    equalize(levels, equalized, window, bins.levels, border, fills, region)
    if not bins.is_plain:
        bins.from_levels(as_images(equalized), as_images(result))


@operation(TOPIC, "same", one_window, {"size": 9})
@on_histograms
def local_equalize(
    images: Array,
    size: Size,
    *,
    luminance: bool = False,
    mode: Mode = "nearest",
    cval: float = 0,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Equalize each pixel within its own window: round((L - 1) (pixels <= x) / n).

    Floats are compared by their bins and come out from 0 to 1. NaN is left out of the window and
    stays NaN. There may be 65,536 levels.

    Parameters
    ----------
    mode : {'nearest', 'reflect', 'mirror', 'wrap', 'constant', 'shrink', 'keep'}
        What lies outside the image. 'shrink' leaves it out of the window, as scikit-image does,
        and 'keep' copies the pixels whose window leaves the image.

    Examples
    --------
    >>> gf.local_equalize(np.array([[50, 52, 51, 200, 202, 201]], np.uint8), (1, 3))
    array([[170, 255,  85, 170, 255, 170]], dtype=uint8)
    """
    call = toning_call(images, channel_axis, out, luminance, spatial_dims, flat=False)
    bins, window = _binning(call.dtype, levels, value_range), parse_window(size, axes=call.axes)
    border = parse_border(mode, cval, exact=call.dtype, partial=True, axes=call.axes)
    if call.axes == 3 or border.shrinks_partly:  # These are counted pixel by pixel.
        check_area("size", window.area, MOST_VISITED)
    result_type, reach = same_result(call.dtype, dtype), window.reach
    if bins.scale is not None:
        compute = _checked(bins, luminance, partial(_in_windows, bins, window, border, {}))
        is_direct = bins.is_plain and not luminance and result_type == call.dtype
        return call.run(
            Stage(compute, result_type, reach, border, 0 if is_direct else 4 + call.dtype.itemsize)
        )

    def apply(source: Array, result: Array, mask: Array, known: Known) -> None:
        compute = partial(_in_windows, bins, window, border, known)
        run_stages([Stage(compute, source.dtype, reach, border.unkept(), 4)], source, result)

    lens = Toning(luminance, None)
    statistics = Statistics(
        bins.reductions(), 0, result_type, apply=apply, lens=lens, reach=reach, border=border
    )
    return run_statistics(statistics, call)


def _bands(tiling: TileGrid, held: int, rows: int) -> Iterator[tuple[int, int, int, int]]:
    """(first tile row, tile rows, start, stop) that cover the rows, with ``held`` at a time."""
    start = 0
    for first in range(0, max(tiling.rows - 1, 1), max(held - 1, 1)):
        count = min(held, tiling.rows - first)
        centre = (first + count - 1) * tiling.height + (tiling.height + 1) // 2
        stop = rows if first + count == tiling.rows else min(centre, rows)
        if start < stop:
            yield first, count, start, stop
        start = stop


def _ranked(levels: Array, count: int) -> tuple[Array, Array]:
    """Each pixel's number of pixels up to its level, and the level of each such number."""
    xp, pixels = library(levels), pixels_of(levels)
    ranks = xp.empty_like(levels)
    equalize_planes(levels, ranks, Bins(count), RANKS)
    meanings = xp.zeros((len(levels), levels.shape[3], table_length(pixels + 1)), np.uint16)
    meanings[..., 1 : pixels + 1] = sorted_planes(levels).astype(np.uint16)
    return ranks, meanings


def _in_tiles(tiling: TileGrid, limit: float, bins: Binning, source: Array, result: Array) -> None:
    _, rows, _, channels = source.shape
    # Tables only need entries for the levels that occur, if the pixels are fewer than the levels.
    ranked = bins.outnumbers(pixels_of(source))
    entries = table_length(pixels_of(source) + 1 if ranked else bins.levels)
    row_bytes = 2 * entries * tiling.columns
    held = min(max(table_bytes(source) // (channels * row_bytes), 2), tiling.rows)
    step = images_per_batch(source, held * row_bytes + 4 * pixels_of(source) * (not bins.is_plain))
    for first_image in range(0, len(source), step):
        part, into = (
            source[first_image : first_image + step],
            result[first_image : first_image + step],
        )
        levels = bins.to_levels(part, reduce_planes(bins.reductions(), part, None, {}))
        blended, meanings = into if bins.is_plain else library(part).empty_like(levels), None
        if ranked:
            levels, meanings = _ranked(levels, bins.levels)
        for first, count, start, stop in _bands(tiling, held, rows):
            tables = empty(part, (len(part), count, tiling.columns, channels, entries), np.uint16)
            tile_tables(levels, tables, tiling, first, bins.levels, limit, meanings)
            blend_tiles(levels, blended, tables, tiling, first, start, stop)
        if not bins.is_plain:
            bins.from_levels(blended, into)


def _in_blocks(
    slices: int,
    layers: int,
    tiling: TileGrid,
    limit: float,
    bins: Binning,
    source: Array,
    result: Array,
) -> None:
    """``_in_tiles`` for volumes, whose slices come one below the other."""
    shape = slices, -1, *source.shape[2:]
    row_bytes = 4 * table_length(bins.levels) * tiling.columns * source.shape[-1]
    held = min(max(table_bytes(source) // row_bytes, 2), tiling.rows)
    for index in range(len(source)):
        part, into = source[index : index + 1], result[index : index + 1]
        levels = bins.to_levels(part, reduce_planes(bins.reductions(), part, None, {}))
        blended = into if bins.is_plain else library(part).empty_like(levels)
        volumes = levels.reshape(shape), blended.reshape(shape)
        for band in _bands(tiling, held, source.shape[1] // slices):
            equalize_blocks(*volumes, layers, tiling, bins.levels, limit, band)
        if not bins.is_plain:
            bins.from_levels(blended, into)


def _in_bins(
    equalize: Callable[[Binning, Array, Array], None],
    count: int,
    levels: Binning,
    source: Array,
    result: Array,
) -> None:
    """``equalize`` on a coarser scale, whose ends are those of ``levels``."""
    xp, fine = library(source), levels.levels
    dtype = np.min_scalar_type(count - 1)
    binned, equalized = (empty(source, source.shape, dtype) for _ in range(2))
    table = (xp.arange(fine) * count // fine).astype(dtype)
    look_up(source, binned, levels.of(source, {}), table.reshape(1, 1, -1))
    coarse = Binning(dtype, count, GreyScale(0, count - 1, checked=True))
    equalize(coarse, binned, equalized)
    table = levels.integers((2 * xp.arange(count) * (fine - 1) + count - 1) // (2 * count - 2))
    look_up(equalized, result, Bins(count), table.reshape(1, 1, -1))


def _tile_counts(tiles: Size, axes: int) -> tuple[int, ...]:
    """For slices, rows and columns. Unless there are three, a tile goes through all slices."""
    if axes == 1 and tiles == (8, 8):  # the default
        tiles = 8
    own = spatial_dims_of({"tiles": tiles}) if axes == 3 else axes
    return (1, *parse_window(tiles, name="tiles", axes=own).shape)[-3:]


@operation(TOPIC, "same", whole_image, {"tiles": (3, 4)})
@on_histograms
def clahe(
    images: Array,
    tiles: Size = (8, 8),
    clip_limit: float = 2.0,
    *,
    bins: int | None = None,
    luminance: bool = False,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Contrast-limited adaptive histogram equalization (Zuiderveld, 1994).

    Each tile is equalized with a limit on the gain, and pixels blend the four nearest tiles. Floats
    come out from 0 to 1. There may be 65,536 levels; give `levels` or `value_range` for 16-bit data
    that fills little of its range.

    Parameters
    ----------
    tiles : int, (rows, columns) or (slices, rows, columns)
        How many tiles there are. An image that they do not divide is mirrored below and to the
        right.
        In a volume they go through all slices, unless a third entry comes first.
    clip_limit : float
        The most that a level may count, as a multiple of the mean count, as in OpenCV. 0 sets no
        limit.
    bins : int, optional
        How many bins the histograms have, and so how many levels the result has; by default one for
        each level, as in OpenCV. With 256, a 16-bit image comes out as it would at 8 bits.

    Examples
    --------
    >>> gf.clahe(np.array([[50, 52, 51, 53]], np.uint8), tiles=1, clip_limit=0)
    array([[ 64, 191, 128, 255]], dtype=uint8)
    """
    call = toning_call(images, channel_axis, out, luminance, spatial_dims)
    bins = None if bins is None else checks.integer("bins", bins, 2, _MOST_LEVELS)
    if call.dtype.kind == "f" and bins is not None:
        if levels not in (None, bins):
            raise ValueError(f"for floats, levels={levels} and bins={bins} are one thing; give one")
        levels = bins
    binning = _binning(call.dtype, levels, value_range)
    limit = checks.number("clip_limit", clip_limit, 0)
    layers, down, across = _tile_counts(tiles, call.axes)
    slices, rows, columns = (1, 1, *(call.layout.shape[at] for at in call.layout.image_axes))[-3:]
    tiling = TileGrid(down, across, -(-rows // down), -(-columns // across))
    if -(-slices // layers) * tiling.height * tiling.width > _LARGEST_TILE:
        raise ValueError(f"tiles={tiles!r} is too few: a tile may have {_LARGEST_TILE} pixels")
    if (
        layers * down * across * (entries := min(bins or _MOST_LEVELS, binning.levels))
        > _MOST_ENTRIES
    ):
        raise ValueError(
            f"tiles={tiles!r} is too many for {entries} levels: the tiles times the levels may be "
            f"{_MOST_ENTRIES:,} at most; take fewer tiles, or give bins=256"
        )
    equalize = partial(_in_tiles, tiling, limit)
    if call.axes == 3:
        equalize = partial(_in_blocks, slices, layers, tiling, limit)
    if bins is not None and bins < binning.levels:
        equalize = partial(_in_bins, equalize, bins)
    compute = _checked(binning, luminance, lambda x, result, _: equalize(binning, x, result))
    return call.run(Stage(compute, same_result(call.dtype, dtype), is_whole=True))
