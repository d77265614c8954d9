"""Reductions on the CPU. Pieces have a fixed size, so no sum depends on the number of threads."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.memory import carve, pointer, pointer_at
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import cast, is_float, load, maximum, minimum, store, where
from gpufilt.backends.cpu.slots import LANES, PERIOD, mask_address, mask_bytes
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import limits

_PIECE = 1024 * PERIOD


def _partials(images: Array) -> Array:
    """Room for two numbers from each piece: (images, pieces, channels, 2)."""
    pieces = -(-images.size // (len(images) * _PIECE))
    return np.empty((len(images), pieces, images.shape[3], 2))


def finite_range(images: Array, mask: Array = None) -> Array:
    partials, kind = _partials(images), images.dtype.type
    least, most = (-np.inf, np.inf) if images.dtype.kind == "f" else limits(images.dtype)
    arguments = read_only(images), mask_bytes(mask), partials, kind(least), kind(most)
    tasks = len(images) * partials.shape[1]
    run_tasks(_extremes, tasks, images.nbytes / 6, 16 * PERIOD, *arguments)
    ranges = partials[:, 0].copy()
    if partials.shape[1] > 1:
        ranges[..., 0], ranges[..., 1] = partials[..., 0].min(1), partials[..., 1].max(1)
    return ranges


@kernel
def _extremes(
    tasks: Any, scratch: Any, images: Any, mask: Any, partials: Any, least: Any, most: Any
) -> None:
    no_unrolling()
    count, pieces, channels, _ = partials.shape
    samples = images.size // count
    lows = carve(scratch, 0, images)
    highs = pointer(lows, PERIOD)
    for task in claimed(tasks):
        image, piece = task // pieces, task % pieces
        start, length = image * samples + piece * _PIECE, min(_PIECE, samples - piece * _PIECE)
        source, marks = pointer(images, start), pointer_at(mask_address(mask, start), np.uint8)
        whole = length - length % PERIOD
        for phase in range(PERIOD):
            lows[phase], highs[phase] = most, least
        # Short stretches stay in cache while each of a period's vectors takes its turn.
        for first in range(0, whole, 16 * PERIOD):
            for phase in range(0, PERIOD, LANES):
                low, high = load(lows, phase, LANES), load(highs, phase, LANES)
                for at in range(first + phase, min(first + 16 * PERIOD, whole), PERIOD):
                    small = large = load(source, at, LANES)
                    if is_float(images):
                        small = large = small + (small - small)  # NaN, which never wins, for inf
                    if mask.size:
                        counted = load(marks, at, LANES) != 0
                        small, large = where(counted, small, most), where(counted, large, least)
                    low, high = minimum(small, low), maximum(large, high)
                store(lows, phase, low)
                store(highs, phase, high)
        for at in range(whole, length):
            if source[at] - source[at] == 0 and (not mask.size or marks[at]):
                lows[at - whole] = minimum(source[at], lows[at - whole])
                highs[at - whole] = maximum(source[at], highs[at - whole])
        for phase in range(PERIOD - 1, channels - 1, -1):
            lows[phase - channels] = minimum(lows[phase], lows[phase - channels])
            highs[phase - channels] = maximum(highs[phase], highs[phase - channels])
        for channel in range(channels):
            partials[image, piece, channel, 0] = lows[channel]
            partials[image, piece, channel, 1] = highs[channel]


def power_sums(images: Array, order: int, centres: Array = None) -> Array:
    partials = _partials(images)
    centres = np.zeros((len(images), images.shape[3])) if centres is None else centres
    arguments = read_only(images), centres, partials, order
    tasks = len(images) * partials.shape[1]
    run_tasks(_power_sums, tasks, images.size * (1 + order / 4), 24 * PERIOD, *arguments)
    with np.errstate(invalid="ignore", over="ignore"):
        return partials.sum(1)


@kernel
def _power_sums(
    tasks: Any, scratch: Any, images: Any, centres: Any, partials: Any, order: int
) -> None:
    no_unrolling()
    count, pieces, channels, _ = partials.shape
    samples = images.size // count
    sums = carve(scratch, 0, np.float64)
    gaps, origins = pointer(sums, PERIOD), pointer(sums, 2 * PERIOD)
    for task in claimed(tasks):
        image, piece = task // pieces, task % pieces
        source = pointer(images, image * samples + piece * _PIECE)
        length = min(_PIECE, samples - piece * _PIECE)
        whole, phase = length & -LANES, 0
        for at in range(PERIOD):
            sums[at], gaps[at], origins[at] = 0, 0, centres[image, at % channels]
        for at in range(0, whole, LANES):
            values = cast(load(source, at, LANES), np.float64)
            powers = distances = values - load(origins, phase, LANES)
            for _ in range(order - 1):
                powers *= distances
            if is_float(images):
                missing = values != values
                powers = where(missing, 0.0, powers)
                store(gaps, phase, load(gaps, phase, LANES) + where(missing, 1.0, 0.0))
            store(sums, phase, load(sums, phase, LANES) + powers)
            phase = phase + LANES if phase < PERIOD - LANES else 0
        for at in range(whole, length):
            if source[at] == source[at]:
                sums[at % PERIOD] += (source[at] - origins[at % PERIOD]) ** order
            else:
                gaps[at % PERIOD] += 1
        for at in range(PERIOD - 1, channels - 1, -1):
            sums[at - channels] += sums[at]
            gaps[at - channels] += gaps[at]
        for channel in range(channels):
            partials[image, piece, channel, 0] = sums[channel]
            partials[image, piece, channel, 1] = length // channels - gaps[channel]
