"""Optional dependencies."""

import importlib
from types import ModuleType


def install_hint(extra: str) -> str:
    return f'run  pip install ".[{extra}]"  in the gpufilt checkout'


def import_extra(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is not installed: {install_hint(extra)}", name=error.name
        ) from None
