"""The peers' libraries, imported on first use: ``cv2.medianBlur`` here is OpenCV's."""

import contextlib
import importlib
import sys
from collections.abc import Iterator
from typing import Any

# How each library's number of threads is read and set.
_THREADS = {
    "gpufilt": ("get_num_threads", "set_num_threads"),
    "cv2": ("getNumThreads", "setNumThreads"),
    "diplib": ("GetNumberOfThreads", "SetNumberOfThreads"),
    "numba": ("get_num_threads", "set_num_threads"),
    "pyvips": ("concurrency_get", "concurrency_set"),
}


class Library:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value


cv2 = Library("cv2")
dip = Library("diplib")
skimage = Library("skimage")
ndimage = Library("scipy.ndimage")
signal = Library("scipy.signal")
cupy = Library("cupy")
cupy_ndimage = Library("cupyx.scipy.ndimage")
cucim = Library("cucim.skimage")
cvcuda = Library("cvcuda")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold gpufilt, and each peer that has been imported, to one thread."""
    with contextlib.ExitStack() as restoring:
        for name, accessors in _THREADS.items():
            if name in sys.modules:
                read, write = (getattr(sys.modules[name], accessor) for accessor in accessors)
                restoring.callback(write, read())
                write(1)
        yield
