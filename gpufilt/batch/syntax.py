"""How steps and their values are written: ``median:size=3x7,mode=reflect``.

Nothing here knows an operation, and nothing is evaluated.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from gpufilt.core.dtypes import SUPPORTED

_NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf|nan)"
_WORDS = {"true": True, "false": False, "none": None}
_BRACKETS = {"[": "]", "(": ")"}
_QUOTES = "\"'"
_DTYPE_NAMES = "|".join(dtype.name for dtype in SUPPORTED)
_DEEPEST = 16


def identifier(text: str) -> str:
    """The name of an operation or parameter, however its case and hyphens were typed."""
    return text.strip().lower().replace("-", "_")


def is_number(text: str) -> bool:
    return re.fullmatch(_NUMBER, text.strip().lower()) is not None


def split(text: str, separators: str) -> list[str]:
    """``text`` cut at the separators that stand outside brackets and quotes."""
    cuts = [index for index in _outermost(text) if text[index] in separators]
    ends = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    return [text[before + 1 : after].strip() for before, after in ends]


def split_steps(text: str, is_name: Callable[[str], bool]) -> list[str]:
    """``text`` cut at each space that the name of a step follows."""
    cuts = []
    for index in _outermost(text):
        following = text[index].isspace() and re.match(r"\s([\w-]+)(?::|\s|$)", text[index:])
        if following and is_name(following[1]) and text[:index].rstrip()[-1:] not in ":,=":
            cuts.append(index)
    ends = zip([0, *cuts], [*cuts, len(text)], strict=True)
    return [text[start:end].strip() for start, end in ends]


def parse_value(text: str, depth: int = 0) -> Any:
    """A number, truth value, None, tuple or typed array if ``text`` spells one; else a string."""
    text = text.strip()
    lower = text.lower()
    if depth > _DEEPEST:
        raise ValueError(f"lists may be nested {_DEEPEST} deep at most")
    if len(text) > 1 and text[0] in _QUOTES and text[-1] == text[0]:
        return text[1:-1].replace(text[0] * 2, text[0])
    if lower in _WORDS:
        return _WORDS[lower]
    if is_number(text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    sides = re.split("[x\N{MULTIPLICATION SIGN}]", lower)
    if all(map(is_number, sides)):
        return tuple(map(parse_value, sides))
    if text and _BRACKETS.get(text[0]) == text[-1]:
        items = split(text[1:-1], ",;")
        return tuple(parse_value(item, depth + 1) for item in (items if items[-1] else items[:-1]))
    if typed := re.fullmatch(rf"({_DTYPE_NAMES})(\[.*\])", lower, re.DOTALL):
        return typed_array(typed[1], parse_value(typed[2]))
    return text


def typed_array(dtype: Any, values: Any) -> np.ndarray[Any, Any]:
    """An array that holds ``values`` as they are written, floats to the type's precision."""
    if not (isinstance(dtype, str) and re.fullmatch(_DTYPE_NAMES, dtype.lower())):
        raise ValueError(f"dtype must be one of {_DTYPE_NAMES.replace('|', ', ')}, not {dtype!r}")
    try:
        with np.errstate(over="raise"):
            array = np.array(values, dtype.lower())
        if array.dtype.kind == "f" or np.array_equal(array, np.array(values, object)):
            return array
    except (ArithmeticError, TypeError, ValueError):
        pass
    raise ValueError(f"an array of {dtype} needs rows of one length and values that it can hold")


def format_value(value: Any) -> str:
    """What ``parse_value`` reads back as ``value``."""
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, np.ndarray):
        return value.dtype.name + format_value(value.tolist())
    if isinstance(value, tuple | list):
        return f"[{','.join(map(format_value, value))}]"
    if not isinstance(value, str):
        return repr(value)
    if re.fullmatch(r"[\w./\\:;~*+()\[\]-]+", value):
        with suppress(ValueError):
            if split(value, ";") == [value] and isinstance(parse_value(value), str):
                return value
    return '"' + value.replace('"', '""') + '"'


def _outermost(text: str) -> Iterator[int]:
    """The places in ``text`` that are outside brackets and quotes."""
    awaited: list[str] = []
    previous = ""
    for index, character in enumerate(text):
        if awaited and character == awaited[-1]:
            awaited.pop()
        elif awaited and awaited[-1] in _QUOTES:
            pass
        elif character in _QUOTES and previous in ("", character, *"=:,;[("):
            awaited.append(character)  # elsewhere it is an apostrophe
        elif character in _BRACKETS:
            awaited.append(_BRACKETS[character])
        elif not awaited:
            yield index
        previous = previous if character.isspace() else character
    if awaited:
        raise ValueError(f"a closing {awaited[-1]} is missing in {text!r}")
