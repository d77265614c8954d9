"""GDAL's no-data value, which marks samples that hold no measurement.

Float samples reach the filters as NaN, so ``nan_policy`` decides about their neighbours. Integers
have no such value. Either way, what was no-data before is no-data afterwards.
"""

import math
from typing import Any

import numpy as np

from gpufilt.core import dtypes
from gpufilt.core.dtypes import DType
from gpufilt.io.samples import Pixels


def parse(text: bytes) -> float | None:
    for number in (int, float):  # A float would round 64-bit integers.
        try:
            return number(text.replace(b",", b"."))
        except ValueError:
            continue
    return None


def as_sample(value: float | None, dtype: DType) -> Any:
    """``value`` in ``dtype``; None if that has no such value."""
    if value is None:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            sample = dtype.type(value)
        return sample if math.isinf(sample) == math.isinf(value) else None
    low, high = dtypes.limits(dtype)
    return dtype.type(value) if low <= value <= high and value == int(value) else None


def _places(samples: Pixels, value: float) -> Pixels | None:
    sample = as_sample(value, samples.dtype)
    if sample is None:
        return None
    places = np.isnan(samples) if math.isnan(value) else samples == sample
    return places if places.any() else None


def as_nan(samples: Pixels, value: float | None) -> Pixels:
    """What filters see."""
    if value is None or math.isnan(value) or samples.dtype.kind != "f":
        return samples
    places = _places(samples, value)
    return samples if places is None else np.where(places, np.nan, samples)


def restored(result: Pixels, source: Pixels, value: float) -> tuple[Pixels, list[str]]:
    """``result`` with the no-data of ``source``, and what to warn of. Both have a channel axis."""
    sample, places = as_sample(value, result.dtype), _places(source, value)
    if sample is None:
        return result, [f"the no-data value {value} was left out: {result.dtype} cannot hold it"]
    before = _merged(np.zeros(source.shape, bool) if places is None else places, result)
    warnings = []
    if source.dtype.kind == "f" and result.dtype.kind != "f" and places is not None:
        warnings.append(f"{result.dtype} has no NaN, so pixels near no-data may be wrong")
    elif source.dtype.kind == "f":
        spread = np.isnan(result) & ~before & ~_merged(np.isnan(source), result)
        if spread.any():
            warnings.append("pixels near no-data became no-data; nan_policy=omit avoids that")
            before = before | spread
    elif places is not None and not np.array_equal(result, source):
        warnings.append(
            f"the no-data pixels were kept, but the filters saw their value, {value}, "
            "as an ordinary one"
        )
    return np.where(before, sample, result), warnings


def _merged(places: Pixels, result: Pixels) -> Pixels:
    return places if places.shape == result.shape else np.asarray(places.any(-1, keepdims=True))
