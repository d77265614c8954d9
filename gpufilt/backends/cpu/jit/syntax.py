"""A function's source as statements for ``compiler``, with every condition made a call."""

import ast
import functools
import inspect
import linecache
import textwrap
from collections.abc import Callable, Iterable, Sequence
from types import CodeType
from typing import Any, NamedTuple

CHOOSE, CONNECT, TRUTH, ITEM = "_jit_choose", "_jit_connect", "_jit_truth", "_jit_item"

_PLAIN = (ast.Assign, ast.AugAssign, ast.AnnAssign, ast.Expr, ast.FunctionDef, ast.Pass)


class Statement(NamedTuple):
    kind: type[ast.stmt]
    line: int
    code: Any
    """The whole of a plain statement; else its condition, items or result."""
    body: Sequence["Statement"] = ()
    otherwise: Sequence["Statement"] = ()
    target: Any = None
    """Of a ``for``: the assignment from ``ITEM``."""
    binds: Sequence[str] = ()
    """The variables of a ``for``, or the name of a ``def``."""
    assigned: Sequence[str] = ()


def bound(function: Callable[..., Any], given: Sequence[Any], named: dict[str, Any]) -> Any:
    """The variables that a call starts with."""
    arguments = _signature(function).bind(*given, **named)
    arguments.apply_defaults()
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return dict(zip(function.__code__.co_freevars, cells, strict=True)) | arguments.arguments


_signature = functools.lru_cache(maxsize=512)(inspect.signature)


def body_of(function: Callable[..., Any]) -> list[Statement]:
    return _body(function.__code__.co_filename, function.__code__.co_firstlineno)


@functools.cache
def _body(file: str, line: int) -> list[Statement]:
    lines = linecache.getlines(file)
    if not lines:
        raise RuntimeError(f"kernels are compiled from their source, but {file} cannot be read")
    (definition,) = ast.parse(textwrap.dedent("".join(inspect.getblock(lines[line - 1 :])))).body
    ast.increment_lineno(definition, line - 1)
    rewritten = ast.fix_missing_locations(_Conditions().visit(definition))
    return [_statement(node, file) for node in rewritten.body]


def _statement(node: Any, file: str) -> Statement:
    def code(tree: Any, mode: str) -> CodeType:
        return compile(ast.fix_missing_locations(tree), file, mode)

    def each(nodes: Iterable[Any]) -> list[Statement]:
        return [_statement(inner, file) for inner in nodes]

    kind, line = type(node), node.lineno
    if kind in _PLAIN:
        return Statement(
            kind, line, code(ast.Module([node], []), "exec"), binds=[getattr(node, "name", "")]
        )
    if kind in (ast.Break, ast.Continue, ast.Return):
        value = getattr(node, "value", None) or ast.Constant(None)
        return Statement(kind, line, code(ast.Expression(value), "eval"))
    if kind not in (ast.If, ast.While, ast.For) or (kind is not ast.If and node.orelse):
        raise SyntaxError(f"{file}, line {line}: a kernel cannot have this statement")
    head = code(ast.Expression(node.iter if kind is ast.For else node.test), "eval")
    statement = Statement(kind, line, head, each(node.body), each(node.orelse))
    if kind is ast.For:
        assignment = ast.Assign([node.target], ast.Name(ITEM, ast.Load()))
        target = code(ast.Module([ast.copy_location(assignment, node.target)], []), "exec")
        statement = statement._replace(target=target, binds=_stored([node.target]))
    return statement if kind is ast.If else statement._replace(assigned=_stored(node.body))


def _stored(nodes: Iterable[Any]) -> list[str]:
    """The variables that the nodes assign; a comprehension's are its own."""
    found: set[str] = set()
    for node in nodes:
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            found.add(node.id)
        elif not isinstance(node, ast.comprehension):
            found.update(_stored(ast.iter_child_nodes(node)))
    return sorted(found)


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _delayed(node: ast.expr) -> ast.expr:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)


class _Conditions(ast.NodeTransformer):
    """Python would call ``bool`` on these expressions' operands, which no run-time value allows."""

    def visit(self, node: Any) -> Any:
        self.generic_visit(node)
        return ast.copy_location(self._rewritten(node), node)

    def _rewritten(self, node: Any) -> Any:
        if isinstance(node, ast.IfExp):
            return _call(CHOOSE, node.test, _delayed(node.body), _delayed(node.orelse))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return ast.BinOp(_call(TRUTH, node.operand), ast.BitXor(), ast.Constant(True))
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            terms = [node.left, *node.comparators]
            pairs = zip(terms, node.ops, terms[1:], strict=False)
            node = ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in pairs])
        if not isinstance(node, ast.BoolOp):
            return node
        result, is_or = node.values[-1], ast.Constant(isinstance(node.op, ast.Or))
        for value in reversed(node.values[:-1]):
            result = _call(CONNECT, value, _delayed(result), is_or)
        return result
