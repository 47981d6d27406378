"""Check that imports point down the layers, and that each layer keeps to its job."""

import ast
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# A layer may import those of lower rank. "base" is the modules directly in corefs_fuse/.
RANKS = {
    "backends": 0,
    "base": 1,
    "coding": 2,
    "store": 3,
    "meta": 3,
    "log": 4,
    "vfs": 5,
    "volume": 6,
    "upkeep": 7,
    "mount": 8,
    "cli": 9,
}
# It names the codes and imports nothing of ours, so the base may use it without a cycle.
CODE_NAMES = "corefs_fuse.coding.spec"
ONLY_IN = {"pyfuse3": "mount", "sqlite3": "meta", "click": "cli", "rich": "cli"}
# All that coding may import besides itself. Where log records go is up to the caller.
PURE = frozenset(
    {"collections", "contextlib", "dataclasses", "functools", "itertools", "math", "operator"}
    | {"typing", "types", "enum", "fractions", "numpy", "numba", "llvmlite", "logging"}
)
IO_CALLS = frozenset({"open", "print", "input"})
SQL = re.compile(
    r"\s*(SELECT\s|INSERT\s+(OR|INTO)\s|REPLACE\s+INTO\s|UPDATE\s.*\bSET\s|DELETE\s+FROM\s"
    r"|(CREATE|DROP|ALTER)\s+(\w+\s+)?(TABLE|INDEX|TRIGGER)\s|PRAGMA\s)",
    re.DOTALL,
)


def layer_of(module: str) -> str | None:
    """None for a module that is not ours."""
    package, child, *_ = [*module.split("."), ""]
    if package != "corefs_fuse":
        return package if package in ("backends", "tests", "tools") else None
    return "cli" if child == "__main__" else child if child in RANKS else "base"


def _imported(node: ast.AST, module: str) -> list[str]:
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        start = module.split(".")[: -node.level] if node.level else []
        return [".".join(filter(None, [*start, node.module, alias.name])) for alias in node.names]
    return []


def _import_fault(layer: str, name: str) -> str | None:
    package, target = name.partition(".")[0], layer_of(name)
    if target is None:
        if ONLY_IN.get(package, layer) != layer:
            return f"only {ONLY_IN[package]} may import {package}"
        if layer == "coding" and package not in PURE:
            return f"coding does no I/O, and {package} is not known to be pure"
        return None
    if target == layer or (layer == "base" and f"{name}.".startswith(f"{CODE_NAMES}.")):
        return None
    impure = layer == "coding" and target == "backends"
    if impure or target not in RANKS or RANKS[target] >= RANKS[layer]:
        return f"{layer} may not import {name}"
    return None


def faults_in(module: str, source: str) -> Iterator[tuple[int, str]]:
    layer = layer_of(module)
    assert layer in RANKS
    if layer == "base" and module.count(".") > 1:
        yield 1, "this package is no layer; give it a rank in tools/check_layers.py"
    for node in ast.walk(ast.parse(source)):
        faults = [_import_fault(layer, name) for name in _imported(node, module)]
        match node:
            case ast.Constant(value=str(text)) if layer != "meta" and SQL.match(text):
                faults.append("SQL belongs in meta")
            case ast.Call(func=ast.Name(id=name)) if layer == "coding" and name in IO_CALLS:
                faults.append(f"coding does no I/O, so no {name}()")
        yield from ((getattr(node, "lineno", 1), fault) for fault in filter(None, faults))


def main() -> int:
    root = Path(__file__).resolve().parent.parent
    paths = [
        path.relative_to(root)
        for package in ("backends", "corefs_fuse")
        for path in sorted((root / package).rglob("*.py"))
    ]
    faults = [
        f"{path}:{line}: {fault}"
        for path in paths
        for line, fault in faults_in(
            ".".join(path.with_suffix("").parts), (root / path).read_text()
        )
    ]
    print("\n".join(faults) or f"{len(paths)} modules keep to their layers")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
