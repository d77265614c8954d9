"""Compiling CUDA source for real GPUs, as CuPy would, and reading what the kernels use."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

from cuda.bindings import nvrtc
from cupy._core import core

from tests.emulator.building import cached

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)

# Taken now, while the real CuPy is the one that is imported.
_CUPY_OPTIONS = (
    *core.add_cupy_include_dirs(
        core.add_runtime_include_dirs(core.assemble_cupy_compiler_options(()))
    ),
    "-ftz=true",
    "--device-as-default-execution-space",
)


class Build(NamedTuple):
    cubin: Path
    log: str

    def most(self, pattern):
        return max(map(int, re.findall(pattern, self.log)), default=0)

    @property
    def registers(self):
        return self.most(r"Used (\d+) registers")

    @property
    def spilled_bytes(self):
        return self.most(r"(\d+) bytes spill")

    @property
    def shared_bytes(self):
        return self.most(r"(\d+) bytes smem")


def _checked(status, *values):
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, status
    return values[0] if values else None


def _fetch(program, size, get):
    data = b" " * _checked(*size(program))
    _checked(*get(program, data))
    return data


@functools.cache
def compile_for(architecture, source, names, options):
    """The build for a real GPU. An error or a warning fails."""
    flags = [flag for flag in _CUPY_OPTIONS if not flag.startswith("--std")]
    flags += [*options, f"-arch=sm_{architecture}", "--ptxas-options=-v"]

    def make(path):
        program = _checked(*nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], []))
        for name in names:
            _checked(*nvrtc.nvrtcAddNameExpression(program, name.encode()))
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), [f.encode() for f in flags])
        log = _fetch(program, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).decode()
        assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, f"NVRTC failed on {names}:\n{log[:4000]}"
        assert "warning" not in log.lower(), f"NVRTC warns of {names}:\n{log[:4000]}"
        path.with_suffix(".log").write_text(log)
        path.write_bytes(_fetch(program, nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN))
        nvrtc.nvrtcDestroyProgram(program)

    portable_flags = [flag for flag in flags if not flag.startswith("-I")]
    cubin = cached((source, names, portable_flags, nvrtc.nvrtcVersion()[1:]), ".cubin", make)
    return Build(cubin, cubin.with_suffix(".log").read_text())
