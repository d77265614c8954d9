"""The text of a transfer function, such as ``motion(length:15;angle:30)*defocus(2)``.

It has no commas, equals signs or spaces, so that it fits in a step. Nothing in it is evaluated.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from gpufilt.filters.frequency.function import number_text

_CALL = re.compile(r"([a-z_][\w-]*)(?:\((.*)\))?")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?")
_DEEPEST = 3


class Factor(NamedTuple):
    name: str
    arguments: list[Any]
    keywords: dict[str, Any]


def spelled(name: str, arguments: Mapping[str, Any]) -> str:
    return f"{name}({';'.join(f'{key}:{_text(value)}' for key, value in arguments.items())})"


def read_factors(text: str) -> list[Factor | float]:
    """The factors of a product. Commas and equals signs, as Python has them, are read too."""
    text = "".join(text.lower().split()).replace(",", ";").replace("=", ":")
    return [_factor(part) for part in _split(text, "*")]


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{';'.join(map(_text, value))}]"
    return value if isinstance(value, str) else number_text(value)


def _factor(text: str) -> Factor | float:
    if _NUMBER.fullmatch(text):
        return float(text)
    call = _CALL.fullmatch(text)
    if call is None:
        raise ValueError("it is not of the form motion(length:15;angle:30)")
    factor = Factor(call[1].replace("-", "_"), [], {})
    for item in _split(call[2], ";") if call[2] else []:
        key, _, value = item.rpartition(":")
        if key in factor.keywords:
            raise ValueError(f"{key} is given twice")
        if key:
            factor.keywords[key] = _value(value)
        elif factor.keywords:
            raise ValueError(f"{value!r} needs its parameter's name, as it follows a named one")
        else:
            factor.arguments.append(_value(value))
    return factor


def _value(text: str) -> Any:
    if text[:1] + text[-1:] in ("[]", "()"):
        return tuple(map(_value, _split(text[1:-1], ";"))) if text[1:-1] else ()
    return float(text) if _NUMBER.fullmatch(text) else text.strip("'\"")


def _split(text: str, separator: str) -> list[str]:
    """``text`` cut at the separators outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if not 0 <= depth <= _DEEPEST:
            break
        if character == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    if depth:
        raise ValueError("its brackets do not match, or are nested too deep")
    return parts
