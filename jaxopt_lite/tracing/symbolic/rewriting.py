"""A function's code, rewritten so that each turn of a loop joins its own branches.

With an `if` for each of m points there are 2^m ways through the function, but two through a turn.
"""

import ast
import functools
import linecache
import types
from collections.abc import Iterator
from typing import Any

from .ways import RAISED, UNSET, Ways, explore

# The globals that rewritten code needs.
HELPERS = {"__Ways__": Ways, "__explore__": explore, "__unset__": UNSET, "__raised__": RAISED}
_MARK = "__turn__"
_TURN = """
{ways} = __Ways__()
while True:
    [{names}], __again__ = {ways}.next([{names}], locals().values())
    if not __again__:
        break
    try:
        pass
    except __raised__ as __error__:
        {ways}.raised(__error__)
"""
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# What these do in one way could not be undone before the next.
_LASTING = (
    ast.Global,
    ast.Nonlocal,
    ast.Delete,
    ast.Yield,
    ast.YieldFrom,
    ast.Await,
    ast.NamedExpr,
)
_CONSUMING = frozenset({"next", "add", "send", "read", "readline", "popleft"})


def _within(nodes: Any, skipped: tuple[type, ...]) -> Iterator[ast.AST]:
    for node in nodes:
        yield node
        if not isinstance(node, skipped):
            yield from _within(ast.iter_child_nodes(node), skipped)


def _can_be_undone(function: ast.AST) -> bool:
    def lasts(node: ast.AST) -> bool:
        is_store = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        called = node.func if isinstance(node, ast.Call) else None
        name = getattr(called, "id", None) or getattr(called, "attr", None)
        owner = getattr(getattr(called, "value", None), "id", None)
        return isinstance(node, _LASTING) or is_store or (name in _CONSUMING and owner != "np")

    return not any(map(lasts, ast.walk(function)))


def _at(node: Any, place: ast.AST) -> Any:
    for part in ast.walk(node):
        ast.copy_location(part, place)
    return node


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self._assigned: set[str] | None = None  # by the loops of the present function
        self._count = 0

    def _function(self, node: Any) -> Any:
        outer, self._assigned = self._assigned, set() if _can_be_undone(node) else None
        self.generic_visit(node)
        given = {arg.arg for arg in ast.walk(node.args) if isinstance(arg, ast.arg)}
        if unset := sorted((self._assigned or set()) - given):
            node.body.insert(0, _at(ast.parse(" = ".join([*unset, "__unset__"])).body[0], node))
        self._assigned = outer
        return node

    visit_FunctionDef = visit_Lambda = _function

    def _loop(self, node: Any) -> Any:
        leaves = any(isinstance(n, ast.Return) for n in _within(node.body, _SCOPES))
        leaves |= any(
            isinstance(n, ast.Break) for n in _within(node.body, (*_SCOPES, ast.For, ast.While))
        )
        inside = _within(node.body, (*_SCOPES, *_COMPREHENSIONS))
        names = {n.id for n in inside if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self.generic_visit(node)
        if self._assigned is not None and not leaves:
            self._assigned |= names
            self._count += 1
            text = _TURN.format(ways=f"__ways{self._count}__", names=", ".join(sorted(names)))
            turn = _at(ast.parse(text), node).body
            turn[1].body[-1].body, node.body = node.body, turn
        return node

    visit_For = visit_While = _loop

    def _comprehension(self, node: Any) -> Any:
        self.generic_visit(node)
        if self._assigned is not None:
            call = _at(ast.parse(f"__explore__(lambda {_MARK}=0: 0)", mode="eval").body, node.elt)
            call.args[0].body, node.elt = node.elt, call
        return node

    visit_ListComp = visit_GeneratorExp = _comprehension


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """All that were in the source, in its order."""
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            if _MARK not in inner.co_varnames:
                yield inner
            yield from _codes(inner)


def _outline(code: types.CodeType) -> tuple[Any, ...]:
    constants = [c for c in code.co_consts if not isinstance(c, types.CodeType)]
    return code.co_name, code.co_firstlineno, code.co_names, code.co_varnames, repr(constants)


@functools.lru_cache(8)
def _versions(source: str, filename: str) -> list[tuple[types.CodeType, types.CodeType]]:
    tree = ast.parse(source)
    before = compile(tree, filename, "exec", dont_inherit=True)
    after = compile(_Rewriter().visit(tree), filename, "exec", dont_inherit=True)
    return list(zip(_codes(before), _codes(after), strict=True))


def rewritten(function: types.FunctionType) -> types.CodeType:
    """Its own code, if the source is gone or is not what was compiled."""
    code = function.__code__
    linecache.checkcache(code.co_filename)  # its module may have been edited and loaded again
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    try:
        versions = _versions(source, code.co_filename)
    except (SyntaxError, ValueError):
        return code
    found = [(old, new) for old, new in versions if _outline(old) == _outline(code)]
    same = [pair for pair in found if pair[0].co_code == code.co_code]
    # A notebook compiles each statement alone, which changes how methods are looked up.
    found = same or [pair for pair in found if "ipy" in code.co_filename]
    return found[0][1] if len(found) == 1 and found[0][1].co_freevars == code.co_freevars else code
