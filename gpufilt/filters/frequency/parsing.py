"""From text to a transfer function."""

import functools
import inspect
import operator
from collections.abc import Callable

from gpufilt.core import checks
from gpufilt.filters.frequency import bands, blurs, optics
from gpufilt.filters.frequency.function import Transfer, constant
from gpufilt.filters.frequency.spelling import Factor, read_factors

_MOST_FACTORS = 64
_BUILDERS: tuple[Callable[..., Transfer], ...] = (
    *(blurs.motion, blurs.defocus, blurs.gaussian_blur, blurs.turbulence),
    *(optics.airy, optics.widefield),
    *(bands.lowpass, bands.highpass, bands.bandpass, bands.bandreject),
    *(bands.notch, bands.emphasis, bands.laplacian),
)
_MODELS = {builder.__name__: builder for builder in _BUILDERS}


def parse(text: str) -> Transfer:
    """The transfer function that `text` spells, such as ``"motion(length:15;angle:30)"``.

    It names a function of this module, with its arguments by position or by name. Semicolons part
    them, square brackets hold pairs and lists, and ``*`` multiplies.
    """
    if not isinstance(text, str):
        raise TypeError(f"text must be a string, not {text!r}")
    return parse_argument("text", text)


@functools.lru_cache(maxsize=32)
def parse_argument(name: str, text: str) -> Transfer:
    try:
        factors = read_factors(text)
        if len(factors) > _MOST_FACTORS:
            raise ValueError(f"a product may have {_MOST_FACTORS} factors at most")
        return functools.reduce(operator.mul, map(_build, factors))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}={text!r} is no transfer function: {error}") from None


def _build(factor: Factor | float) -> Transfer:
    if not isinstance(factor, Factor):
        return constant(factor)
    builder = _MODELS[checks.choice("the model", factor.name, _MODELS)]
    signature = inspect.signature(builder)
    try:
        signature.bind(*factor.arguments, **factor.keywords)
    except TypeError as error:
        usage = f"{factor.name}({';'.join(signature.parameters)})"
        raise ValueError(f"{error}; it is written {usage}") from None
    return builder(*factor.arguments, **factor.keywords)
