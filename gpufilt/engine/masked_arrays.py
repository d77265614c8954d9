"""NumPy's masked arrays: masked pixels count nowhere, and come back as they were."""

from typing import Any

import numpy as np

from gpufilt.core.arrays import clean
from gpufilt.core.dtypes import supported, working
from gpufilt.core.interchange import adopt, is_masked
from gpufilt.core.layout import find_layout
from gpufilt.core.registry import Operation, whole_pixel
from gpufilt.engine.conversion import convert, narrowed
from gpufilt.engine.statistics import align_mask


def call_on_masked(entry: Operation, original: Any, named: dict[str, Any]) -> Any:
    if not entry.takes_masked(named):
        raise TypeError(
            f"{entry.subject} is a masked array, but {entry.name} cannot leave pixels out. Fill "
            f"the holes first, or pass {entry.subject}.data to let them count"
        )
    pixels, holes = np.asarray(original.data), np.ma.getmaskarray(original)
    if entry.reach_of is whole_pixel:
        layout = find_layout(
            holes.shape, named.get("channel_axis", "auto"), True, entry.spatial_dims(named)
        )
        if layout.channel_axis is not None:
            holes = holes | holes.any(layout.channel_axis, keepdims=True)
    out, source = named.pop("out", None), pixels
    if out is not None and not is_masked(out):
        raise TypeError("out must be a masked array, as the images are, or it would lose the mask")
    is_window = entry.takes_mask and "nan_policy" in entry.parameters
    if entry.takes_mask:
        named["mask"] = _counted(entry, named, ~holes, entry.is_step and not is_window)
    if not is_window:  # it would change the holes
        source = _with_harmless_holes(pixels, holes)
    result = entry.function(**{entry.subject: source}, **named)
    if not entry.is_step:
        return result
    if source is not pixels:
        kept = clean(pixels[holes].astype(working(supported(pixels.dtype, "images"))))
        if kept.size:
            kept = convert(kept.reshape(1, 1, -1, 1), working(result.dtype)).reshape(-1)
            result[holes] = narrowed(kept, result.dtype)
    if out is None:
        fill = original._fill_value if result.dtype == pixels.dtype else None
        return np.ma.MaskedArray(result, holes.copy(), fill_value=fill)
    if (out.shape, out.dtype) != (result.shape, result.dtype):
        raise ValueError(
            f"out must be {result.dtype} of shape {result.shape}, not {out.dtype} of {out.shape}"
        )
    out.data[...], out.mask = result, holes
    return out


def _counted(entry: Operation, named: dict[str, Any], valid: Any, spares_blanks: bool) -> Any:
    """The pixels that count. An image that is all holes needs no statistic, but may have one."""
    axis, axes = named.get("channel_axis", "auto"), entry.spatial_dims(named)
    layout = find_layout(valid.shape, axis, axes=axes)
    blank = ~valid.any(axis=layout.image_axes, keepdims=True)
    if named.get("mask") is not None:
        valid = valid & (align_mask(adopt(named["mask"], "mask"), layout) != 0)
    return valid | blank if spares_blanks and blank.any() else valid


def _with_harmless_holes(pixels: Any, holes: Any) -> Any:
    """What marks no data often lies outside ``levels``, which would be an error."""
    if not holes.any():
        return pixels
    first = int(holes.argmin())
    return np.where(
        holes, pixels.dtype.type(0) if holes.flat[first] else pixels.flat[first], pixels
    )
