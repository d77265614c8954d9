"""The peers' libraries, imported on first use: ``cv2.medianBlur`` here is OpenCV's."""

import importlib
from typing import Any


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
