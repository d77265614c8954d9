"""The memory that steps take at their peak, worked out from an image's extent alone.

The figures are measured, and ``tests/batch/test_needs.py`` holds every step to them.
"""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.batch.steps import Step
from gpufilt.core.dtypes import DType, float_result
from gpufilt.io.extents import Extent

_MEGABYTE = 10**6
_NEAR = 7  # pixels: up to this reach, a window filter needs next to nothing of its own
_CONVERTING_FLOATS = 6  # for space=
_WEIGHING_FLOATS = 7  # for a mean that is weighted by alpha


class _Scratch(NamedTuple):
    """Counted in arrays of the float type that the step computes in."""

    banded: float = 3
    """Of the size of a band, which is the whole image if that is small."""
    megabytes: int = 26
    """The most that those take together, in float32."""
    whole: float = 0
    """Of the size of one channel of an image or a volume."""
    together: int = 2**18
    """Smaller planes are taken together up to so many samples; 0 if all are, however many."""


_FAR = _Scratch(5, 64)
_UNKNOWN = _Scratch(whole=16, together=0)
_PATCHES = _Scratch(12, 100)

# These transform a grid that has twice the image's sides, unless a mode spares them that.
_EVEN = "fft_lowpass fft_highpass fft_bandpass fft_bandreject fft_laplacian".split()  # noqa: SIM905
_ON_A_GRID = dict.fromkeys([*_EVEN, "fft_notch"], 10.5) | {"homomorphic": 21}
_BY_A_BLUR = ("degrade", "frequency_filter", "inverse_filter", "wiener")
_EVEN_FORMULA = re.compile(r"(gaussian_blur|turbulence)\([^()]*\)")

_SCRATCH = {
    **dict.fromkeys(
        ("canny", "distance_transform", "subtract_background"), _Scratch(3, 26, 1.5, 0)
    ),
    **dict.fromkeys(("label", "remove_small_objects"), _Scratch(3, 26, 3, 0)),
    "binarize": _Scratch(whole=18, together=2**21),
    "bm3d": _PATCHES,
    "clahe": _Scratch(33, 40, 1.25, 0),
    "dct_denoise": _Scratch(7, 50),
    "deconvolve": _Scratch(8, whole=23, together=0),
    "denoise": _Scratch(16, 100, 3, 0),
    "fill_holes": _Scratch(whole=6, together=0),
    "nl_means": _Scratch(10, 70),
    "project": _Scratch(),
    "remove_grain": _PATCHES,
    "remove_periodic_noise": _Scratch(whole=4.5, together=2**22),
    "richardson_lucy": _Scratch(whole=10, together=2**20),
    "ridges": _Scratch(9, 64),
    "spectrum": _Scratch(whole=2.25, together=2**22),
    "tv_denoise": _Scratch(whole=13.5, together=2**19),
}


@functools.lru_cache(maxsize=64)  # It is asked for every file.
def _scratch_of(step: Step) -> _Scratch:
    assert step.operation is not None
    name, is_volume = step.operation.name, step.spatial_dims == 3
    if step.operation.own:
        return _FAR
    given = step.operation.with_defaults(step.keywords)
    if name in _ON_A_GRID or name in _BY_A_BLUR:
        return _of_a_transform(name, given, is_volume)
    if name not in _SCRATCH:
        if not step.operation.is_staged:
            return _UNKNOWN
        reach = step.window_reach if is_volume else step.reach
        if is_volume:
            return _FAR._replace(banded=9 if reach and reach.farthest > 2 else 5)
        return _Scratch() if reach and reach.farthest <= _NEAR else _FAR
    scratch, more = _SCRATCH[name], 1.0
    if name == "richardson_lucy":
        more = (1.6 if given["accelerate"] or given["tv"] else 1) * (1 + is_volume)
    elif name == "tv_denoise":
        more = (1.35 if is_volume else 1) * (2 if given["tolerance"] < 1e-5 else 1)
    elif name == "deconvolve":
        more = 1 + is_volume
    return scratch._replace(whole=scratch.whole * more)


def _of_a_transform(name: str, given: Mapping[str, Any], is_volume: bool) -> _Scratch:
    modes = {*given["mode"]} if isinstance(given["mode"], tuple) else {given["mode"]}
    if name in _BY_A_BLUR:  # Most blurs get their gains from a float64 transform of the grid.
        blur, is_fitted = given.get("psf", given.get("transfer")), isinstance(given.get("k"), str)
        is_even = isinstance(blur, str) and bool(_EVEN_FORMULA.fullmatch(blur))
        floats = 30.0 if given.get("refine") else 21 if is_even else 26
        is_even = is_even and isinstance(given.get("k", 0), int | float)
        may_be_spared = not (is_fitted or given.get("refine"))
    else:
        floats, is_even, may_be_spared = _ON_A_GRID[name], name != "fft_notch", True
    if may_be_spared and (modes == {"wrap"} or (modes == {"reflect"} and is_even)):
        return _Scratch(whole=0.3 * floats, together=2**21)
    return _Scratch(whole=floats * (1 + is_volume), together=2**19)


def result_type(step: Step, dtype: DType) -> DType:
    if step.takes("dtype") and step.arguments.get("dtype"):
        return np.dtype(step.arguments["dtype"])
    kind = step.operation and step.operation.result
    if kind == "int32":
        return np.promote_types(np.int32, dtype) if step.selection else np.dtype(np.int32)
    return float_result(dtype) if kind == "float" or step.projects else dtype


def result_of(steps: Sequence[Step], extent: Extent) -> Extent:
    for step in steps:
        extent = extent._replace(dtype=result_type(step, extent.dtype))
    return extent


def filtering_bytes(steps: Sequence[Step], extent: Extent, *, capped: bool = True) -> int:
    """With the images and the result. Unless ``capped``, it is in proportion to the samples."""
    peak, source = 0.0, extent
    for step in steps:
        result = result_of([step], source)
        between = source.nbytes * (source is not extent)
        between += result.nbytes * (2 if step.times == "root" else step.times > 1)
        width = max(float_result(x.dtype).itemsize for x in (source, result))
        scratch = _scratch_bytes(step, source, max(width, 4), capped)
        if step.selection.converts:
            scratch += source.samples * _CONVERTING_FLOATS * max(width, 4)
        elif step.selection:  # the chosen channels, their result, and the others in its type
            scratch += source.nbytes + 2 * result.nbytes
        if extent.has_holes:  # masks, and copies with the holes filled
            scratch += source.samples * (3 * source.dtype.itemsize + 4)
        if extent.has_weights:
            scratch += source.samples * _WEIGHING_FLOATS * max(width, 4)
        peak, source = max(peak, between + result.nbytes + scratch), result
    return extent.nbytes + int(peak)


def _scratch_bytes(step: Step, extent: Extent, width: int, capped: bool) -> float:
    if step.operation is None:  # Nothing is known of a user's function.
        return 2 * extent.nbytes
    own, samples = _scratch_of(step), extent.samples
    if not capped:
        return (own.banded + own.whole) * width * samples
    plane, most = extent.rows * extent.columns, own.megabytes * _MEGABYTE * width / 4
    if step.spatial_dims == 3:  # A band has whole slices, and those of its halo.
        slices = 4 * min(step.window_reach.sides[0], extent.pages) + 8
        most = max(most, own.banded * width * slices * plane * extent.channels)
        plane *= extent.pages
    together = min(max(plane, own.together or samples), samples)
    banded = min(own.banded * width * samples, most + extent.nbytes / 4)
    return banded + own.whole * width * together
