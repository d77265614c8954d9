"""The list of operations, from which steps, help, halos, docs and conformance tests derive."""

import importlib
import inspect
import weakref
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any, Literal, NamedTuple, TypeAlias

from gpufilt.core.space import spatial_dims_of
from gpufilt.core.windows import Reach, parse_window

Arguments: TypeAlias = Mapping[str, Any]
ReachOf: TypeAlias = Callable[[Arguments], Reach | None]
"""Given every argument, what an output pixel depends on; None for the whole image."""

Result: TypeAlias = Literal["exact", "same", "float", "bool", "int32", "other"]
"""The result type of an image-to-image operation; "other" for all that returns something else."""


class Operation(NamedTuple):
    function: Callable[..., Any]
    topic: str
    result: Result
    reach_of: ReachOf
    example: Arguments
    """Typical arguments, the required ones included, that suit a small uint8 RGB image."""
    subject: str
    """The parameter that takes the images."""
    companions: tuple[str, ...] = ()
    """Parameters that take further arrays, which go pixel by pixel with the images."""
    own: tuple[str, ...] = ()
    """Of a stencil: the parameters that its author named, which mean nothing to us."""

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]

    @property
    def is_step(self) -> bool:
        """Whether it turns images into images, and so can be a step of a pipeline."""
        return self.result != "other"

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """Every parameter but the images."""
        signature = inspect.signature(self.function)
        return {name: item for name, item in signature.parameters.items() if name != self.subject}

    def with_defaults(self, arguments: Arguments) -> dict[str, Any]:
        defaults = {
            name: item.default
            for name, item in self.parameters.items()
            if item.default is not item.empty
        }
        named = defaults | dict(arguments)
        if "spatial_dims" in defaults and not self.own:
            named["spatial_dims"] = spatial_dims_of(named)
        return named

    def spatial_dims(self, arguments: Arguments) -> int:
        if self.own:
            return len((self.reach(arguments) or Reach()).before)
        return int(self.with_defaults(arguments).get("spatial_dims", 2))

    def reach(self, arguments: Arguments) -> Reach | None:
        return self.reach_of(self.with_defaults(arguments))

    @property
    def projects(self) -> bool:
        """Whether it reduces an axis. That makes it a step too, though it changes the shape."""
        return self.reach_of is along_an_axis

    @property
    def merges(self) -> bool:
        """Whether it makes one channel of all. That is a step too."""
        return self.reach_of is across_channels

    @property
    def can_be_step(self) -> bool:
        return self.is_step or self.projects or self.merges

    @property
    def takes_mask(self) -> bool:
        return "mask" in self.parameters and "mask" not in self.own

    def takes_masked(self, arguments: Arguments) -> bool:
        """Whether it can leave out the holes of a masked array."""
        if self.takes_mask or not self.is_step or self.companions:
            return self.takes_mask
        reach = self.reach(arguments)
        return reach is not None and not reach.farthest

    @property
    def is_staged(self) -> bool:
        """Whether it leaves all reading of pixels to the engine, and so accepts an ``Outline``."""
        return self.reach_of not in (whole_image, along_an_axis)


REGISTERED: dict[str, Operation] = {}
"""The built-in operations whose modules have been imported."""

STENCILS: MutableMapping[str, Any] = weakref.WeakValueDictionary()
"""The latest stencil of each name, in lower case."""


def operations() -> dict[str, Operation]:
    """All built-in ones, by name."""
    package = importlib.import_module("gpufilt")
    for name in package.__all__:
        getattr(package, name)
    return REGISTERED


def find_built_in(name: str) -> Operation | None:
    """One of ``operations``, without importing the others."""
    package = importlib.import_module("gpufilt")
    if name in package.__all__:
        getattr(package, name)
    return REGISTERED.get(name)


def one_pixel(arguments: Arguments) -> Reach:
    return Reach()


def whole_pixel(arguments: Arguments) -> Reach:
    """The reach of an operation whose every channel depends on all of the pixel's."""
    return Reach()


def across_channels(arguments: Arguments) -> Reach:
    """The reach of an operation that makes one value of each pixel's channels."""
    return Reach()


def one_window(arguments: Arguments) -> Reach:
    """The reach of an operation that reads the window of its ``size`` or ``footprint`` once."""
    axes = arguments.get("spatial_dims", 2)
    return parse_window(arguments["size"], arguments.get("footprint"), axes=axes).reach


def whole_image(arguments: Arguments) -> None:
    return None


def after_statistics(arguments: Arguments) -> None:
    """The reach of an operation that needs the whole image only for reductions."""
    return None


def along_an_axis(arguments: Arguments) -> None:
    """The reach of an operation that reduces the axis that its argument ``axis`` names."""
    return None
