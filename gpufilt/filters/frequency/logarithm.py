"""The detour through log(1 + x) that makes a filter homomorphic."""

from collections.abc import Sequence

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.filters.frequency.recipe import Detour
from gpufilt.lang.elementary import expm1, log1p
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value


def through_logarithm(source: DType, result: DType, cval: float) -> Detour:
    _check("cval", checks.number("cval", cval))

    def before(planes: Array) -> None:
        if source.kind in "if":
            _check("images", float(planes.min()))
        run_pixels([planes], planes, PixelProgram(_log1p))

    def after(planes: Array) -> None:
        run_pixels([planes], planes, PixelProgram(_expm1))

    # An error of the logarithm is a relative one of the result: in float32, levels of 16 bits.
    return Detour(before, after, wide=result.kind != "f" and result.itemsize > 1)


def _check(name: str, least: float) -> None:
    if least <= -1:
        raise ValueError(f"{name} must be above -1, where log(1 + x) is defined, not {least:g}")


def _log1p(inputs: Sequence[Value]) -> Value:
    return log1p(inputs[0])


def _expm1(inputs: Sequence[Value]) -> Value:
    return expm1(inputs[0])
