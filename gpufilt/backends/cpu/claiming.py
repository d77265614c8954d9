"""The loop by which the threads of ``pool.run_tasks`` divide the tasks among themselves."""

from typing import Any

from numba import types
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from gpufilt.backends.cpu.memory import element_pointer
from gpufilt.backends.cpu.vector_ir import INDEX


class _Claims(types.SimpleIteratorType):
    """A pointer to the next task's number, which the number of tasks follows."""

    def __init__(self) -> None:
        super().__init__("claims", types.int64)


@register_model(_Claims)
class _ClaimsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, claims: _Claims) -> None:
        super().__init__(manager, claims, INDEX.as_pointer())


@intrinsic
def claimed(typing: Any, tasks: Any) -> Any:
    """Iterate over the numbers of the tasks that no other thread has taken yet."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return element_pointer(context, builder, tasks, arguments[0], INDEX(0))

    return _Claims()(tasks), generate


@lower_builtin("iternext", _Claims)
@iternext_impl(RefType.UNTRACKED)
def _claim_next(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    task = builder.atomic_rmw("add", arguments[0], INDEX(1), "monotonic")
    count = builder.load(builder.gep(arguments[0], [INDEX(1)]))
    result.set_valid(builder.icmp_signed("<", task, count))
    result.yield_(task)
