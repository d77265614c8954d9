"""NumPy's masked arrays: masked pixels count nowhere, and come back as they were."""

from typing import Any

import numpy as np

from gpufilt.core.arrays import clean
from gpufilt.core.dtypes import supported, working
from gpufilt.core.interchange import adopt, is_masked
from gpufilt.core.layout import find_layout
from gpufilt.core.registry import Operation
from gpufilt.engine.conversion import convert, narrowed
from gpufilt.engine.statistics import align_mask


def call_on_masked(entry: Operation, original: Any, named: dict[str, Any]) -> Any:
    if not entry.takes_masked(named):
        raise TypeError(
            f"{entry.subject} is a masked array, but {entry.name} cannot leave pixels out. Fill "
            f"the holes first, or pass {entry.subject}.data to let them count"
        )
    pixels, holes = np.asarray(original.data), np.ma.getmaskarray(original)
    out, source = named.pop("out", None), pixels
    if out is not None and not is_masked(out):
        raise TypeError("out must be a masked array, as the images are, or it would lose the mask")
    if entry.takes_mask:
        named["mask"] = _narrowed_mask(entry, named, ~holes)
    if not (entry.takes_mask and "nan_policy" in entry.parameters):  # it would change them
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


def _narrowed_mask(entry: Operation, named: dict[str, Any], valid: Any) -> Any:
    if named.get("mask") is None:
        return valid
    axis, axes = named.get("channel_axis", "auto"), entry.spatial_dims(named)
    layout = find_layout(valid.shape, axis, axes=axes)
    return valid & (align_mask(adopt(named["mask"], "mask"), layout) != 0)


def _with_harmless_holes(pixels: Any, holes: Any) -> Any:
    """What marks no data often lies outside ``levels``, which would be an error."""
    if not holes.any():
        return pixels
    first = int(holes.argmin())
    return np.where(
        holes, pixels.dtype.type(0) if holes.flat[first] else pixels.flat[first], pixels
    )
