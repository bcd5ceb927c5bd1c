"""The runtime's modules, joined into the text of one.

They then share one namespace. So each top-level name must be unique, and each import from the
runtime must read `from surrogates._module import name`, or name a module of a subpackage likewise.
"""

import ast
import builtins
import functools
import graphlib
import re
from collections.abc import Iterator
from importlib import resources

_PACKAGE = "surrogates"
_ROOTS = ("_errors", "_surrogate", "_files.storage")  # what an exported file uses directly
_REMOVED = "\0"  # marks a line until it is dropped, so that the line numbers stay valid


def _is_internal(node: ast.AST) -> bool:
    if isinstance(node, ast.ImportFrom):
        return node.level > 0 or str(node.module).split(".")[0] == _PACKAGE
    return isinstance(node, ast.Import) and any(
        alias.name.split(".")[0] == _PACKAGE for alias in node.names
    )


def _imported_module(node: ast.AST) -> str:
    """The module that `from surrogates._module import names` reads. No other form can be joined."""
    if (
        isinstance(node, ast.ImportFrom)
        and str(node.module).startswith(f"{_PACKAGE}.")
        and not any(alias.asname for alias in node.names)
    ):
        return str(node.module).removeprefix(f"{_PACKAGE}.")
    raise RuntimeError(f"Write `{ast.unparse(node)}` as `from {_PACKAGE}._module import name`.")


def _bindings(module: str, statements: list[ast.stmt]) -> Iterator[tuple[str, str]]:
    """Each top-level name that a module binds, and where its value comes from."""
    for node in statements:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name, module
        elif isinstance(node, ast.Import):
            for alias in node.names:
                first = alias.name.split(".")[0]
                yield alias.asname or first, alias.name if alias.asname else first
        elif isinstance(node, ast.ImportFrom):
            if not _is_internal(node):
                yield from ((a.asname or a.name, f"{node.module}.{a.name}") for a in node.names)
        elif isinstance(node, ast.If):
            yield from _bindings(module, node.body + node.orelse)
        else:
            stores = (part for part in ast.walk(node) if isinstance(part, ast.Name))
            yield from ((part.id, module) for part in stores if isinstance(part.ctx, ast.Store))


def _body(source: str, tree: ast.Module) -> str:
    """A module without its top-level imports and its imports from the package."""
    lines = source.split("\n")
    for parent in ast.walk(tree):
        for _, block in ast.iter_fields(parent):
            for node in block if isinstance(block, list) else ():
                hoisted = parent is tree and isinstance(node, ast.Import | ast.ImportFrom)
                if hoisted or _is_internal(node):
                    first = node.lineno - 1
                    last = node.end_lineno
                    lines[first:last] = [_REMOVED] * (last - first)
                    if parent is not tree and node is block[0] and all(map(_is_internal, block)):
                        lines[first] = " " * node.col_offset + "pass"
    if (title := ast.get_docstring(tree)) is not None:
        heading = ["-" * 98, *title.split("\n"), "-" * 98]
        lines[: tree.body[0].end_lineno] = [f"# {line}".rstrip() for line in heading]
    text = "\n".join(line for line in lines if line != _REMOVED)
    return re.sub(r"\n{4,}", "\n\n\n", text).strip()


def _imports(trees: list[ast.Module]) -> str:
    """Every top-level import from outside the package, once."""
    modules: set[str] = set()
    members: dict[str, set[str]] = {}
    for node in (node for tree in trees for node in tree.body if not _is_internal(node)):
        if isinstance(node, ast.Import):
            modules.update(f"import {ast.unparse(alias)}" for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            members.setdefault(str(node.module), set()).update(map(ast.unparse, node.names))
    froms = [f"from {name} import {', '.join(sorted(members[name]))}" for name in sorted(members)]
    return "\n".join(sorted(modules) + froms)


def join_modules(sources: dict[str, str]) -> str:
    """One module that does the work of these, which are given with their dependencies first."""
    trees = {module: ast.parse(source) for module, source in sources.items()}
    origins = dict.fromkeys(dir(builtins), "builtins")
    for module, tree in trees.items():
        for name, origin in _bindings(module, tree.body):
            if origins.setdefault(name, origin) != origin:
                raise RuntimeError(
                    f"{name} is defined by both {origins[name]} and {origin}, which share one "
                    "namespace in an exported file. Rename one."
                )
    bodies = [_body(sources[module], tree) for module, tree in trees.items()]
    return "\n\n\n".join([_imports(list(trees.values())), *bodies])


@functools.cache
def runtime_sources() -> dict[str, str]:
    """The source of each module that a surrogate needs, after those that it imports on loading."""
    sources: dict[str, str] = {}
    order: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    waiting = list(_ROOTS)
    for module in waiting:
        if module not in sources:
            path = resources.files(_PACKAGE) / f"{module.replace('.', '/')}.py"
            sources[module] = path.read_text("utf-8")
            tree = ast.parse(sources[module])
            order.add(module, *(_imported_module(n) for n in tree.body if _is_internal(n)))
            waiting += [_imported_module(node) for node in ast.walk(tree) if _is_internal(node)]
    return {module: sources[module] for module in order.static_order()}
