"""Joining the gate's modules into the one file that a host runs."""

import ast
from importlib import resources

_MODULES = ("helper.py", "gate/times.py", "gate/history.py", "gate/server.py", "gate/main.py")


def gate_source() -> str:
    """Return the modules in a row, under the last one's docstring and all their imports."""
    imports: set[str] = set()
    parts = []
    for module in _MODULES:
        text = resources.files("backends").joinpath(module).read_text(encoding="utf-8")
        tree, lines = ast.parse(text), text.splitlines()
        heading = [each for each in tree.body if isinstance(each, ast.Import | ast.ImportFrom)]
        imports.update(map(ast.unparse, heading))
        docstring = ast.get_docstring(tree) or ""
        code = "\n".join(lines[heading[-1].end_lineno :]).strip()
        if module != _MODULES[-1]:
            comment = "\n".join(f"# {line}".rstrip() for line in docstring.splitlines())
            code = f"# {'-' * 98}\n{comment}\n\n" + code.partition("\nif __name__ ==")[0].strip()
        parts.append(code)
    outside = [line for line in imports if not line.startswith("from backends")]
    outside.sort(key=lambda line: (line.startswith("from"), line))
    top = ["#!/usr/bin/env python3", f'"""{docstring}\n"""', "", *outside]
    return "\n\n\n".join(["\n".join(top), *parts]) + "\n"
