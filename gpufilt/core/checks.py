"""Checks of scalar arguments. Each error names the parameter, the value and what is allowed."""

import math
import operator
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

_Choice = TypeVar("_Choice")

# Built once: writing a union of types takes longer than testing against it.
NUMBER = int | float | np.integer | np.floating
_NAME_OR_INTEGER = str | int | np.integer


def integer(name: str, value: Any, low: int | None = None, high: int | None = None) -> int:
    """``value`` as an int from ``low`` to ``high``, both included."""
    if type(value) is not int:
        if not isinstance(value, np.integer):
            raise TypeError(f"{name} must be an integer{_range(low, high)}, not {value!r}")
        value = operator.index(value)
    if (low is not None and value < low) or (high is not None and value > high):
        raise ValueError(f"{name} must be an integer{_range(low, high)}, not {value}")
    return value


def number(name: str, value: Any, low: float | None = None, high: float | None = None) -> float:
    """``value`` as a finite float from ``low`` to ``high``, both included."""
    if isinstance(value, bool) or not isinstance(value, NUMBER):
        raise TypeError(f"{name} must be a number{_range(low, high)}, not {value!r}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    outside = (low is not None and result < low) or (high is not None and result > high)
    if outside or not math.isfinite(result):
        raise ValueError(f"{name} must be a finite number{_range(low, high)}, not {value}")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be greater than 0, not {value}")
    return result


def flag(name: str, value: Any) -> bool:
    if type(value) is not bool and not isinstance(value, np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: _Choice, allowed: Collection[Any]) -> _Choice:
    """``value`` if it is one of ``allowed``, which are names or numbers."""
    if isinstance(value, _NAME_OR_INTEGER) and value in allowed and value is not True:
        return value
    listed = ", ".join(map(repr, allowed))
    raise ValueError(f"{name} must be one of {listed}, not {value!r}{suggestion(value, allowed)}")


def pair(name: str, value: Any, meaning: str = "(rows, columns)") -> tuple[Any, Any]:
    """The two items of a sequence."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair {meaning}, not {value!r}")
    return value[0], value[1]


def suggestion(value: object, allowed: Collection[Any]) -> str:
    """A clause to append to an error, if ``value`` looks like a slip for one of ``allowed``."""
    names = [name for name in allowed if isinstance(name, str)]
    import difflib  # only a mistake pays for this import

    close = difflib.get_close_matches(str(value).lower(), names, n=1)
    return f"; did you mean {close[0]!r}?" if close and isinstance(value, str) else ""


def _range(low: float | None, high: float | None) -> str:
    if low is None:
        return "" if high is None else f" of at most {high}"
    return f" of at least {low}" if high is None else f" from {low} to {high}"
