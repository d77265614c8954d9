"""Loading the Python files whose stencils become steps."""

import sys
import traceback
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from gpufilt.core import registry


def load_plugins(paths: Iterable[str]) -> list[str]:
    """Run each file, and return the names of the stencils that they hold."""
    from gpufilt.filters.stencils import Stencil

    found: dict[str, tuple[Stencil, str]] = {}
    for path in dict.fromkeys(paths):
        own = [item for item in _run(path).values() if isinstance(item, Stencil)]
        if not own:
            raise ValueError(f"{path} has no stencil; put @gpufilt.stencil above a function of it")
        for stencil in own:
            name = stencil.__name__.lower()
            if registry.find_built_in(name):
                raise ValueError(f"{path}: the stencil {name} has the name of a built-in operation")
            if (other := found.setdefault(name, (stencil, path)))[0] is not stencil:
                raise ValueError(f"{path}: there is a stencil named {name} in {other[1]} too")
            registry.STENCILS[name] = stencil
    return list(found)


def _run(path: str) -> dict[str, Any]:
    source, module = Path(path).read_bytes(), ModuleType(f"gpufilt_plugin_{len(sys.modules)}")
    module.__file__ = path
    # This keeps its stencils alive, as the registry holds them weakly.
    sys.modules[module.__name__] = module
    sys.path.insert(0, folder := str(Path(path).resolve().parent))  # as for a script
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise ValueError(f"{path} cannot be loaded: {describe_fault(error)}") from None
    finally:
        sys.path.remove(folder)
    return vars(module)


def describe_fault(error: BaseException) -> str:
    """An error of the user's code in one line, with the place in that code."""
    installed = [folder for folder in sys.path if "site-packages" in folder]
    foreign = str(Path(__file__).parents[1]), "<frozen", *installed
    stack = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in stack if not frame.filename.startswith(foreign)]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
