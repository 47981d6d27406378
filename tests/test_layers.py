"""The rules that import-linter cannot express, and proof that its contracts catch a breach."""

import ast
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# All that coding may import. Where log records go is up to the caller.
PURE = frozenset(
    {"collections", "contextlib", "dataclasses", "functools", "itertools", "math", "operator"}
    | {"typing", "types", "enum", "fractions", "numpy", "numba", "llvmlite", "logging"}
    | {"statistics", "importlib", "corefs_fuse"}
)
IO_CALLS = frozenset({"open", "print", "input"})
SQL = re.compile(
    r"\s*(SELECT\s|INSERT\s+(OR|INTO)\s|REPLACE\s+INTO\s|UPDATE\s.*\bSET\s|DELETE\s+FROM\s"
    r"|(CREATE|DROP|ALTER)\s+(\w+\s+)?(TABLE|INDEX|TRIGGER)\s|PRAGMA\s)",
    re.DOTALL,
)


def is_impure(node):
    match node:
        case ast.Import(names=names):
            return any(alias.name.partition(".")[0] not in PURE for alias in names)
        case ast.ImportFrom(module=module, level=0):
            return module.partition(".")[0] not in PURE
        case ast.Call(func=ast.Name(id=name)):
            return name in IO_CALLS
    return False


def is_sql(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str) and SQL.match(node.value)


def faults_in(module, source):
    for node in ast.walk(ast.parse(source)):
        if is_sql(node) and not module.startswith(("corefs_fuse.meta.", "backends.postgres")):
            yield f"{module}, line {node.lineno}: SQL belongs in meta"
        if is_impure(node) and module.startswith("corefs_fuse.coding."):
            yield f"{module}, line {node.lineno}: coding does no I/O, and this may"


def test_sql_is_in_meta_and_coding_does_no_io():
    paths = [*ROOT.glob("backends/**/*.py"), *ROOT.glob("corefs_fuse/**/*.py")]
    sources = {".".join(p.relative_to(ROOT).with_suffix("").parts): p.read_text() for p in paths}
    assert "corefs_fuse.coding.field" in sources
    assert [fault for item in sources.items() for fault in faults_in(*item)] == []


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("corefs_fuse.vfs.x", "db.run(f'SELECT a FROM {table}')"),
        ("corefs_fuse.coding.x", "import os.path"),
        ("corefs_fuse.coding.x", "open('f')"),
        ("corefs_fuse.coding.x", "from backends import local"),
    ],
)
def test_a_breach_is_found(module, source):
    assert len(list(faults_in(module, source))) == 1


BAD_IMPORTS = {
    "backends.a": "from corefs_fuse import units",
    "corefs_fuse.store.b": "from corefs_fuse.meta.tree import Tree",
    "corefs_fuse.meta.c": "from corefs_fuse import store",
    "corefs_fuse.vfs.d": "def f():\n    from ..upkeep import repair",
    "corefs_fuse.vfs.e": "import pyfuse3",
    "corefs_fuse.vfs.f": "import sqlite3",
    "corefs_fuse.mount.g": "import rich.console",
    "corefs_fuse.units": "from corefs_fuse.coding import codes",
    "corefs_fuse.cli.h": "from tools import rig",
    "tools.benchmarks.i": "import tests.sim",
    "corefs_fuse.extra": "",
}


def test_import_linter_names_each_bad_import(tmp_path):
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    skipped = shutil.ignore_patterns("__pycache__", "*.xz")
    for package in ("backends", "corefs_fuse", "tests", "tools"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=skipped)
    for module, source in BAD_IMPORTS.items():
        (tmp_path / f"{module.replace('.', '/')}.py").write_text(source)
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert set(BAD_IMPORTS) - set(re.findall(r"[\w.]+", done.stdout)) == set(), done.stdout


def test_no_two_classes_have_one_name():
    paths = [path for top in ("backends", "corefs_fuse") for path in (ROOT / top).rglob("*.py")]
    names = [name for path in paths for name in re.findall(r"(?m)^class (\w+)", path.read_text())]
    assert len(names) > 100
    assert [name for name, uses in Counter(names).items() if uses > 1] == []
