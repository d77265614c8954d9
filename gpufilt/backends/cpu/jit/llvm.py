"""What takes LLVM itself: compiling IR, and linking the result."""

import ctypes
import functools
from typing import Any

from llvmlite import binding

from gpufilt.backends.cpu.jit import target

# Python's own allocator and locks are portable, and work without the GIL.
_RUNTIME = ("PyMem_RawCalloc", "PyMem_RawFree", "PyThread_acquire_lock", "PyThread_release_lock")


def _new_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=target.NAME,
        features=target.FEATURE_LIST,
        opt=2,
        reloc="static" if target.IS_X86 else "default",
        codemodel="jitdefault",
        jit=True,
    )


_machine = functools.cache(_new_machine)


@functools.cache
def _engine() -> Any:
    for name in _RUNTIME:
        binding.add_symbol(name, target.python_function(name))
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _new_machine())
    # Worker threads still run its code while the interpreter shuts down, so it is never freed.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    return engine


def compiled(text: str) -> bytes:
    machine = _machine()
    module = binding.parse_assembly(text, binding.create_context())
    module.triple, module.data_layout = binding.get_process_triple(), str(machine.target_data)
    module.verify()
    # Kernels state their own vectors and unrolling; LLVM's would only cost time to compile.
    tuning = binding.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


def load(code: bytes, function: str) -> int:
    engine = _engine()
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(function))
