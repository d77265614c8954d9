"""A step's arguments: from text, files or Python to plain values, guided by the signature."""

import functools
import gc
import hashlib
import inspect
import os
import re
import types
import typing
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from gpufilt import io
from gpufilt.backends.devices import to_device
from gpufilt.batch import syntax
from gpufilt.core import checks
from gpufilt.core.arrays import clean
from gpufilt.core.dtypes import same_result, supported
from gpufilt.core.registry import Operation
from gpufilt.filters.frequency import transfer
from gpufilt.filters.frequency.function import Transfer
from gpufilt.filters.morphology import footprints
from gpufilt.filters.stencils import Stencil


class Parameter(NamedTuple):
    name: str
    default: Any
    required: bool
    choices: tuple[Any, ...]
    takes_array: bool
    takes_size: bool

    def parse(self, text: str, folder: Path | None = None) -> Any:
        """The value that ``text`` spells. Files are looked for from ``folder``."""
        text = text.strip()
        if not text:
            raise ValueError(f"{self.name} has no value")
        choices = {syntax.identifier(item): item for item in self.choices if isinstance(item, str)}
        if syntax.identifier(text) in choices:
            return choices[syntax.identifier(text)]
        if self.takes_array and not syntax.is_number(text) and _find_file(text, folder):
            return self.accept(text, folder)
        value = self.accept(syntax.parse_value(text), folder)
        is_name = isinstance(value, str) and re.fullmatch(r"[\w-]+(\(.*\))?", value)
        if isinstance(value, tuple) and self.choices:  # a mode for each axis
            return tuple(x.lower() if isinstance(x, str) else x for x in value)
        return value.lower() if is_name else value

    def accept(self, value: Any, folder: Path | None = None) -> Any:
        """``value`` in the form that a step keeps: its own, on the host, and unchangeable."""
        if self.name == "dtype" and value is not None:
            return same_result(np.dtype(bool), value).name
        if self.takes_array and isinstance(value, str | os.PathLike):
            path = _find_file(os.fspath(value), folder)
            if path is None and self.name == "footprint" and isinstance(value, str):
                return NamedFootprint.parse(value) or value
            return os.fspath(value) if path is None else _read(self.name, path)
        if isinstance(value, Transfer):
            with suppress(ValueError):  # one that holds an array has no text
                return str(value) if transfer.parse(str(value)) == value else value
        return _plain(self.name, value, self.takes_array)

    def format(self, value: Any) -> str:
        if isinstance(value, FileArgument):
            return syntax.format_value(value.path)
        if isinstance(value, NamedFootprint):
            return value.text
        if (
            self.takes_size
            and isinstance(value, tuple)
            and len(value) > 1
            and {*map(type, value)} == {int}
        ):
            return "x".join(map(str, value))
        return syntax.format_value(value)


class FileArgument:
    """An image or mask from a file. It is read once, and travels with the step."""

    def __init__(self, path: Path, pixels: np.ndarray[Any, Any], channel_pages: int = 1) -> None:
        self.path, self.absolute, self.pixels = str(path), path.absolute(), pixels
        self.channel_pages = channel_pages
        """The length of the file's axis C."""


class NamedFootprint:
    """One of ``gpufilt.footprints``, which keeps the text that it was made from."""

    def __init__(self, text: str, pixels: np.ndarray[Any, Any]) -> None:
        self.text, self.pixels = text, pixels

    @classmethod
    def parse(cls, text: str) -> "NamedFootprint | None":
        """From ``disk(25)`` or ``line(length:9;angle:45)``; None for what may be a file's name."""
        if not (call := re.fullmatch(r"(\w+)\s*(?:\((.*)\))?", text.strip().lower())):
            return None
        name = checks.choice("footprint, if it is no file,", call[1], footprints.__all__)
        maker, positional, named = getattr(footprints, name), list[Any](), dict[str, Any]()
        for item in filter(None, syntax.split(call[2] or "", ",;")):
            if not (pair := re.fullmatch(r"(\w+)\s*[:=](.*)", item)):
                positional.append(syntax.parse_value(item))
            elif pair[1] in named:
                raise ValueError(f"footprint={text} has {pair[1]} twice")
            else:
                named[pair[1]] = syntax.parse_value(pair[2])
        signature = inspect.signature(maker)
        try:
            given = signature.bind(*positional, **named).args
            return cls(f"{name}({';'.join(map(syntax.format_value, given))})", maker(*given))
        except (TypeError, ValueError) as error:
            usage = f"{name}({';'.join(signature.parameters)})"
            raise ValueError(f"footprint={text} is no {usage}: {error}") from None


def parameters_of(operation: Operation) -> dict[str, Parameter]:
    """What a step may set."""
    return _parameters_of(operation.function)


@functools.lru_cache(maxsize=512)
def _parameters_of(function: Any) -> dict[str, Parameter]:
    operation = function.operation
    found = {}
    for key, item in operation.parameters.items():
        annotation = item.annotation
        if isinstance(annotation, str):
            annotation = typing.get_type_hints(operation.function)[key]
        kinds = _alternatives(annotation)
        literals = [kind for kind in kinds if typing.get_origin(kind) is Literal]
        choices = tuple(choice for kind in literals for choice in typing.get_args(kind))
        required = item.default is item.empty
        found[key] = Parameter(
            key, item.default, required, choices, Any in kinds, tuple[int, ...] in kinds
        )
    found.pop("out", None)
    return found


def passed(value: Any) -> Any:
    """What the operation is given for a value that a step keeps."""
    return value.pixels if isinstance(value, FileArgument | NamedFootprint) else value


def is_data(value: Any) -> bool:
    """Whether ``value`` can be written as text."""
    if isinstance(value, tuple):
        return all(map(is_data, value))
    kinds = int | float | str | np.ndarray | FileArgument | NamedFootprint
    return value is None or isinstance(value, kinds)


def fingerprint(value: Any, above: tuple[int, ...] = ()) -> str:
    """Text that changes with ``value``, and as far as possible not from process to process.

    Resume records hold digests of it, so for data it must stay as it is.
    """
    if isinstance(value, np.ndarray):
        return f"{value.dtype.name}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if id(value) in above:
        return "..."
    parts = _parts(value)
    if parts is None:
        return repr(value)
    return f"({','.join(fingerprint(part, (*above, id(value))) for part in parts)})"


def _parts(value: Any) -> Sequence[Any] | None:
    """What determines ``value``; None if its ``repr`` says all."""
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, Transfer):
        return None
    if isinstance(value, Stencil):
        return (value.fingerprint,)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.FunctionType):
        if hasattr(value, "__wrapped__") and value.__module__.startswith("gpufilt."):
            return (value.__name__,)
        return value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__
    if isinstance(value, types.CellType):
        return gc.get_referents(value)  # its content, unless it is empty
    if hasattr(value, "__wrapped__"):
        return (value.__wrapped__,)
    if getattr(value, "__dict__", None) and not isinstance(value, type | types.ModuleType):
        return type(value), vars(value)
    return None


def _alternatives(annotation: Any) -> list[Any]:
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return [kind for part in typing.get_args(annotation) for kind in _alternatives(part)]
    return [annotation]


def _plain(name: str, value: Any, keep_arrays: bool) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple | list | range) and not hasattr(value, "_fields"):
        return tuple(_plain(name, item, False) for item in value)
    if not (hasattr(value, "__dlpack__") or hasattr(value, "__array_interface__")):
        return value
    array = to_device(value, "cpu")
    if array.dtype.kind == "c":
        return array.copy()
    array = array.astype(supported(array.dtype, name), order="C")
    return array if keep_arrays and array.ndim else _plain(name, array.tolist(), False)


def _find_file(text: str, folder: Path | None) -> Path | None:
    for spelling in (text, text.replace("\\", "/")):
        path = Path(folder or "", os.path.expanduser(spelling))  # noqa: PTH111 (never raises)
        if os.path.isfile(path):  # noqa: PTH113 (never raises, even for a long list of numbers)
            return path
    return None


def channel_pages(image: io.Image) -> int:
    """How many channels a file keeps as pages, as those of microscopes do."""
    return image.pixels.shape[image.axes.index("C")] if "C" in image.axes else 1


def _read(name: str, path: Path) -> FileArgument:
    channels = 1
    try:
        if path.suffix.lower() == ".npy":  # a table or a histogram is no image
            pixels = np.load(path, allow_pickle=False)
        else:
            image = io.read_image(path)
            pixels = image.pixels if image.colour == "mask" else image.parts()[0].array  # no alpha
            channels = channel_pages(image)
    except (OSError, ValueError, EOFError) as error:
        raise ValueError(f"{name} cannot be read from {str(path)!r}: {error}") from None
    return FileArgument(path, clean(np.asarray(pixels)), channels)
