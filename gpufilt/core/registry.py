"""The list of operations, from which steps, help, halos, docs and conformance tests derive."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

from gpufilt.core.windows import Margins, parse_window

Arguments: TypeAlias = Mapping[str, Any]
Reach: TypeAlias = Callable[[Arguments], Margins | None]
"""Given every argument, the margins that an output pixel depends on; None for the whole image."""

Result: TypeAlias = Literal["exact", "same", "float", "other"]
"""The result type of an image-to-image operation; "other" for all that returns something else."""


class Operation(NamedTuple):
    function: Callable[..., Any]
    topic: str
    result: Result
    reach: Reach
    example: Arguments
    """Typical arguments, the required ones included, that suit a small uint8 RGB image."""
    subject: str
    """The parameter that takes the images."""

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
        return defaults | dict(arguments)

    def margins(self, arguments: Arguments) -> Margins | None:
        return self.reach(self.with_defaults(arguments))


OPERATIONS: dict[str, Operation] = {}


def one_pixel(arguments: Arguments) -> Margins:
    return Margins()


def one_window(arguments: Arguments) -> Margins:
    """The reach of an operation that reads the window of its ``size`` or ``footprint`` once."""
    return parse_window(arguments["size"], arguments.get("footprint")).margins


def whole_image(arguments: Arguments) -> None:
    return None
