"""The descriptions of the parameters that mean the same in every operation."""

import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

SHARED = {
    "images": (
        "array, shape (..., rows, columns[, channels])",
        "One image or a batch, on the CPU or a GPU.",
    ),
    "size": ("int, or one for each spatial axis", "The window, at most 4095 a side."),
    "footprint": ("bool array, optional", "A window of any shape, in place of `size`."),
    "mode": (
        "{'nearest', 'reflect', 'mirror', 'wrap', 'constant', 'keep'}",
        "What lies outside, or one for each axis. 'keep' copies pixels whose window leaves.",
    ),
    "cval": ("number", "The value outside the image under mode='constant'."),
    "nan_policy": ("{'propagate'}", "A window that holds a NaN gives NaN."),
    "absolute": (
        "bool, optional",
        "Whether parameters are pixel values, or count from the bottom of the grey scale.",
    ),
    "levels": ("int, optional", "The number of grey levels, such as 4096 for 12-bit data."),
    "value_range": ("(low, high), optional", "The ends of the grey scale."),
    "dtype": ("dtype, optional", "Another type for the result."),
    "spatial_dims": (
        "{1, 2, 3}, optional",
        "3 for volumes, 1 for signals. By default 2, or 3 if another argument has three axes.",
    ),
    "spacing": (
        "float, or one for each spatial axis, optional",
        "The distance between pixels, in the unit that lengths and derivatives then have.",
    ),
    "channel_axis": (
        "int, 'auto' or None",
        "The axis of channels; 'auto' takes the last of three or more, if it has 4 or fewer.",
    ),
    "out": ("array, optional", "Receives the result and is returned. It may be the input."),
}

_PARTIAL_WINDOWS = (
    "mode : {'nearest', 'reflect', 'mirror', 'wrap', 'constant', 'shrink', 'keep'}",
    "    What lies outside the image. 'shrink' leaves it out of the window, and 'keep' copies the",
    "    pixels whose window leaves the image. A tuple has one for each spatial axis.",
    "nan_policy : {'propagate', 'omit'}",
    "    A window that holds a NaN gives NaN, or uses its other values.",
    "mask : array, optional",
    "    Only its true pixels count in a window, and the others come back unchanged. It has the",
    "    shape of one image, or the images', with or without channels.",
)

_SECTION = re.compile(r"^( *)Parameters\n *-+\n((?:.+\n)*)", re.MULTILINE)


def with_shared_parameters(doc: str, names: Iterable[str]) -> str:
    """``doc`` with its Parameters section completed from ``SHARED``, in the order of ``names``."""
    section = _SECTION.search(doc)
    if section is None:
        return doc
    indent = section[1]
    own: dict[str, str] = {}
    name = ""
    for line in section[2].splitlines(keepends=True):
        if not line[len(indent)].isspace():
            name = line.replace(",", " ").split()[0]
        own[name] = own.get(name, "") + line
    shared = {
        name: f"{indent}{name} : {kind}\n{indent}    {text}\n"
        for name, (kind, text) in SHARED.items()
    }
    entries = "".join(own.get(name) or shared.get(name, "") for name in names)
    return doc[: section.start(2)] + entries + doc[section.end(2) :]


def on_partial_windows(function: _Function) -> _Function:
    """Under ``@operation``: describe ``mask``, and ``mode`` and ``nan_policy`` in full."""
    function.__doc__ = _SECTION.sub(
        lambda section: section[0] + "".join(f"{section[1]}{line}\n" for line in _PARTIAL_WINDOWS),
        function.__doc__ or "",
    )
    return function
