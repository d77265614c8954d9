"""Assembling the text of a CUDA module from the files in ``gpufilt.kernels``."""

import functools
import re
from importlib import resources

import numpy as np
from numpy.typing import DTypeLike

_INCLUDE = re.compile(r'^#include "([\w.]+)"$', re.MULTILINE)


def c_type(dtype: DTypeLike) -> str:
    """The name that types.cuh gives a dtype."""
    dtype = np.dtype(dtype)
    return "bool" if dtype.kind == "b" else f"{dtype.kind}{8 * dtype.itemsize}"


def assemble(file: str, generated: str = "") -> str:
    """``file`` followed by ``generated``, with our headers pasted in.

    CuPy's disk cache does not look inside included files, so it would miss a change to one.
    """
    seen: set[str] = set()

    def paste(include: re.Match[str]) -> str:
        if include[1] in seen:
            return ""
        seen.add(include[1])
        return _INCLUDE.sub(paste, read_kernel_file(include[1]).replace("#pragma once\n", ""))

    return _INCLUDE.sub(paste, f'#include "{file}"\n{generated}')


@functools.cache
def read_kernel_file(file: str) -> str:
    return resources.files("gpufilt.kernels").joinpath(file).read_text(encoding="utf-8")
