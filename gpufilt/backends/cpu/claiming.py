"""The loop by which the threads of ``pool.run_tasks`` divide the tasks among themselves."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from gpufilt.backends.cpu.crew import SHARE
from gpufilt.backends.cpu.memory import element_pointer
from gpufilt.backends.cpu.vector_ir import INDEX, WORD

# The words of ``tasks``.
_NEXT, COUNT, THREADS, SCRATCH_STRIDE, CREW, WORDS = range(6)


class _Claims(types.SimpleIteratorType):
    """A pointer to the words of ``tasks``."""

    def __init__(self) -> None:
        super().__init__("claims", types.int64)


@register_model(_Claims)
class _ClaimsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, claims: _Claims) -> None:
        super().__init__(manager, claims, INDEX.as_pointer())


@intrinsic
def claimed(typing: Any, tasks: Any) -> Any:
    """Iterate over the numbers of the tasks that no other thread has taken yet.

    It must stand in the kernel itself. If there are to be several threads, the call from Python
    has each of them, its own too, enter the kernel again from here, and then finds no task left.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = element_pointer(context, builder, tasks, arguments[0], INDEX(0))
        threads = _word(builder, words, THREADS)
        with builder.if_then(builder.icmp_signed(">", threads, INDEX(1))):
            builder.store(INDEX(1), builder.gep(words, [INDEX(THREADS)]))
            job = _job(context, builder, tasks, _word(builder, words, SCRATCH_STRIDE))
            crew = _word(builder, words, CREW)
            share = _word(builder, builder.inttoptr(crew, INDEX.as_pointer()), SHARE)
            share = builder.inttoptr(share, ir.FunctionType(INDEX, [INDEX] * 3).as_pointer())
            builder.call(share, [crew, builder.ptrtoint(job, INDEX), threads])
        return words

    return _Claims()(tasks), generate


def _word(builder: Any, words: Any, index: int) -> Any:
    return builder.load(builder.gep(words, [INDEX(index)]))


def _job(context: Any, builder: Any, tasks: Any, stride: Any) -> Any:
    """On the stack: the routine that enters the kernel, ``stride``, and the kernel's arguments."""
    kernel = builder.function
    fields = [stride, *context.call_conv.get_arguments(kernel)]
    kind = ir.LiteralStructType([INDEX, *(field.type for field in fields)])
    # An array comes as its members. ``scratch`` follows ``tasks``, and both have one axis.
    members = len(context.get_arg_packer([tasks]).argument_types)
    data = members + context.data_model_manager[tasks].get_field_position("data")
    entry = _entry(kernel, kind, data)
    job = cgutils.alloca_once(builder, kind)
    for index, field in enumerate([builder.ptrtoint(entry, INDEX), *fields]):
        builder.store(field, builder.gep(job, [WORD(0), WORD(index)]))
    return job


def _entry(kernel: Any, job_type: Any, scratch: int) -> Any:
    """``(job, thread)``: calls the kernel, with argument ``scratch`` moved to the thread's own."""
    kernel.attributes.add("noinline")
    entry = ir.Function(kernel.module, ir.FunctionType(INDEX, [INDEX] * 2), f"enter.{kernel.name}")
    entry.linkage = "internal"
    builder = ir.IRBuilder(entry.append_basic_block())
    job = builder.inttoptr(entry.args[0], job_type.as_pointer())
    stride, *arguments = (
        builder.load(builder.gep(job, [WORD(0), WORD(index)])) for index in range(1, len(job_type))
    )
    arguments[scratch] = builder.gep(arguments[scratch], [builder.mul(stride, entry.args[1])])
    results = [builder.alloca(result.type.pointee) for result in kernel.args[: -len(arguments)]]
    builder.call(kernel, [*results, *arguments])
    builder.ret(INDEX(0))
    return entry


@lower_builtin("iternext", _Claims)
@iternext_impl(RefType.UNTRACKED)
def _claim_next(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    counter = builder.gep(arguments[0], [INDEX(_NEXT)])
    task = builder.atomic_rmw("add", counter, INDEX(1), "monotonic")
    result.set_valid(builder.icmp_signed("<", task, _word(builder, arguments[0], COUNT)))
    result.yield_(task)
