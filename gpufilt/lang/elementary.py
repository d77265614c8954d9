"""log, exp, sin and cos as polynomials over the float32 or float64 values of a program.

A library's own are one call for each lane on a CPU, and round differently on a GPU.
These stay in vectors, are within a few units in the last place, and give the same bits wherever
``fma`` fuses. Only a denormal float32 result differs: a GPU flushes it to zero.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from gpufilt.lang.values import Operand, Value, fma, where

_LN2 = Fraction("0.6931471805599453094172321214581765680755")
_HALF_PI = Fraction("1.5707963267948966192313216916397514420986")

# How many terms of each Taylor series reach the precision of float32 and of float64.
_EXP_TERMS = {"float32": 7, "float64": 13}
_LOG_TERMS = {"float32": 4, "float64": 10}
_SINE_TERMS = {"float32": 4, "float64": 8}


def log(x: Value) -> Value:
    """The natural logarithm: -infinity at 0, and NaN below."""
    info, bits = np.finfo(x.type), _bits(x)
    # A denormal is its bits times a power of two. No float operation sees it, so none flushes it.
    is_denormal = bits < 1 << info.nmant
    whole = x.tracer.constant(2.0**info.nmant, x.type)
    normal = where(is_denormal, (bits | _bits(whole)).view(x.type) - whole, x)
    shift = where(is_denormal, x.tracer.constant(info.minexp - info.nmant, x.type), 0)
    result = where(x < math.inf, _log(normal, shift), x)
    return where((bits << 1) == 0, -math.inf, where(bits < 0, math.nan, result))


def log_of_normal(x: Value) -> Value:
    """``log`` in fewer steps, for numbers known to be positive, finite and not denormal."""
    return _log(x, None)


def log1p(x: Value) -> Value:
    """log(1 + x), accurate for small x too."""
    total = x + 1
    lost = (x - (total - 1)) / total
    return log(total) + where(lost.is_nan(), 0, lost)


def exp(x: Value) -> Value:
    first, second, rest = _exp_parts(x)
    return (rest + 1) * first * second


def expm1(x: Value) -> Value:
    """exp(x) - 1, accurate for small x too."""
    first, second, rest = _exp_parts(x)
    scale = first * second
    return where(x > 40, (rest + 1) * first * second, fma(rest, scale, scale - 1))


def power(base: Value, exponent: Operand) -> Value:
    """``base ** exponent``; NaN for a negative base, but 1 for any base if the exponent is 0.

    The relative error grows with abs(log(result)): in float32 it is 1e-6 at 1e5.
    """
    if not isinstance(exponent, Value):
        exponent = base.tracer.constant(exponent, base.type)
    return where(exponent == 0, 1, exp(log(base) * exponent))


def sin(x: Value) -> Value:
    """Accurate up to 1e4 in float32 and 1e8 in float64, and within -1 to 1 for any finite x."""
    return _sine(*_quadrant_and_angle(x))


def cos(x: Value) -> Value:
    """Accurate up to 1e4 in float32 and 1e8 in float64, and within -1 to 1 for any finite x."""
    quadrant, angle = _quadrant_and_angle(x)
    return _sine(quadrant + 1, angle)


def sin_cos_of_turns(turns: Value) -> tuple[Value, Value]:
    """The sine and cosine of 2 pi ``turns``, for up to a million turns."""
    quarters, quadrant = _nearest_integer(turns * 4)
    angle = (turns * 4 - quarters) * float(_HALF_PI)
    return _sine(quadrant, angle), _sine(quadrant + 1, angle)


def _log(x: Value, shift: Value | None) -> Value:
    """With x = m 2^e and m near 1, log(m) is 2 atanh(s) for s = (m - 1) / (m + 1)."""
    digits = np.finfo(x.type).nmant
    exponent = (_bits(x) - _bits(x.tracer.constant(math.sqrt(0.5), x.type))) >> digits
    excess = (_bits(x) - (exponent << digits)).view(x.type) - 1
    s = excess / (excess + 2)
    series = _polynomial(s * s, [2 / (2 * n + 3) for n in range(_LOG_TERMS[x.type])])
    # 2 s is excess - s excess, which leaves the leading term exact.
    of_mantissa = fma(s, fma(s * s, series, -excess), excess)
    twos = exponent.astype("int32").astype(x.type)
    return fma(twos if shift is None else twos + shift, float(_LN2), of_mantissa)


def _exp_parts(x: Value) -> tuple[Value, Value, Value]:
    """exp(x) as ``first * second * (1 + rest)``: one power of two could not span the range."""
    info = np.finfo(x.type)
    limit = 1.25 * info.maxexp * float(_LN2)
    x = where(x > limit, limit, where(x < -limit, -limit, x))  # unlike a clamp, this keeps NaN
    twos, count = _nearest_integer(x * float(1 / _LN2))
    r = _remainder(x, twos, _LN2, parts=2)
    series = _polynomial(r, [1 / math.factorial(n + 2) for n in range(_EXP_TERMS[x.type] - 1)])
    half = count.astype("int32") >> 1
    first, second = (
        ((part + (info.maxexp - 1)).astype(count.type) << info.nmant).view(x.type)
        for part in (half, count.astype("int32") - half)
    )
    return first, second, fma(r * r, series, r)


def _quadrant_and_angle(x: Value) -> tuple[Value, Value]:
    quarters, quadrant = _nearest_integer(x * float(1 / _HALF_PI))
    angle = _remainder(x, quarters, _HALF_PI, parts=3)
    return quadrant, where(abs(angle) <= 1, angle, x * 0)


def _sine(quadrant: Value, angle: Value) -> Value:
    """sin(quadrant pi / 2 + angle), for an angle of at most pi / 4."""
    square, terms = angle * angle, range(1, _SINE_TERMS[angle.type] + 1)
    odd = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in terms])
    even = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in terms])
    sine, cosine = fma(angle * square, odd, angle), fma(square, even, 1)
    sign = (quadrant >> 1) << (8 * angle.dtype.itemsize - 1)
    return (_bits(where((quadrant & 1) == 0, sine, cosine)) ^ sign).view(angle.type)


def _nearest_integer(x: Value) -> tuple[Value, Value]:
    """x rounded, as a float and as an integer. Adding a huge number drops the fraction."""
    huge = x.tracer.constant(1.5 * 2.0 ** np.finfo(x.type).nmant, x.type)
    return x + huge - huge, _bits(x + huge) - _bits(huge)


def _remainder(x: Value, count: Value, period: Fraction, parts: int) -> Value:
    """x - count period, in parts short enough to multiply exactly (Cody and Waite, 1980)."""
    digits = np.finfo(x.type).nmant // 2
    for part in range(1, parts):
        unit = Fraction(1, 2 ** (digits * part - 1))
        head = round(period / unit) * unit
        x, period = fma(count, -float(head), x), period - head
    return fma(count, -float(period), x)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """The coefficients go from the constant term up."""
    result = x.tracer.constant(coefficients[-1], x.type)
    for coefficient in reversed(coefficients[:-1]):
        result = fma(result, x, coefficient)
    return result


def _bits(x: Value) -> Value:
    return x.view(f"i{x.dtype.itemsize}")
