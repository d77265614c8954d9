"""What is measured: each module's ``rows()`` yields ``Race``s and ``Limit``s."""

import importlib
import pkgutil
from collections.abc import Iterator

from benchmarks.cases import Limit, Race


def all_rows() -> Iterator[Race | Limit]:
    for module in pkgutil.iter_modules(__path__):
        yield from importlib.import_module(f"{__name__}.{module.name}").rows()
