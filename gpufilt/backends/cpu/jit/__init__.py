"""The compiler of CPU kernels: a subset of Python with explicit SIMD, turned into LLVM IR.

``compiler`` states the subset. Its whole vocabulary is imported from here.
"""

from gpufilt.backends.cpu.jit.compiler import *  # noqa: F403
from gpufilt.backends.cpu.jit.kernels import *  # noqa: F403
from gpufilt.backends.cpu.jit.memory import *  # noqa: F403
from gpufilt.backends.cpu.jit.simd import *  # noqa: F403
from gpufilt.backends.cpu.jit.target import *  # noqa: F403
from gpufilt.backends.cpu.jit.trees import *  # noqa: F403
from gpufilt.backends.cpu.jit.values import *  # noqa: F403
