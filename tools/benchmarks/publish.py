"""Figures as Markdown, and their way into docs/performance.md."""

import json
import re
from pathlib import Path

from tools.benchmarks.lab import Row

_MARKED_TABLE = re.compile(r"^<!-- tools/bench (\w+) -->\n\n(?:\|.*\n)+", re.MULTILINE)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _verdict(row: Row) -> str:
    judged = row.get("ratio", row["ours"])
    if target := row.get("target"):
        return f"{target}" + ("" if judged >= target else ", **short**")
    if limit := row.get("limit"):
        return f"at most {limit:,}" + ("" if judged <= limit else ", **over**")
    return ""


def _names(row: Row) -> list[str]:
    if isinstance(row["ours"], str):
        return ["what", "in this run"]
    return ["work", "corefs", "beside", "theirs", "ratio"]


def _cells(row: Row) -> list[str]:
    if isinstance(row["ours"], str):
        return [row["work"], row["ours"]]
    compared = ["", "", ""]
    if "ratio" in row:
        compared = [row["beside"], _number(row["theirs"]), f"{row['ratio']:.2f}"]
    work = row["work"] + (f", symbols of {row['symbol_bytes']} B" if "symbol_bytes" in row else "")
    return [work, f"{_number(row['ours'])} {row['unit']}", *compared]


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _heading(names: list[str]) -> str:
    return f"{_line(names)}\n{'|---' * len(names)}|\n"


def format_row(row: Row, first: bool) -> str:
    """For the terminal. Only there does a figure stand beside its target."""
    names, cells = _names(row), _cells(row)
    if not isinstance(row["ours"], str):
        names, cells = [*names, "target"], [*cells, _verdict(row)]
    return (_heading(names) if first else "") + _line(cells)


def _table(rows: list[Row]) -> str:
    """Without the columns that are empty."""
    lines = [_names(rows[0]), *map(_cells, rows)]
    used = [column for column in zip(*lines, strict=True) if any(column[1:])]
    names, *body = map(list, zip(*used, strict=True))
    return _heading(names) + "".join(_line(cells) + "\n" for cells in body)


def fill_tables(page: str, parts: dict[str, list[Row]]) -> str:
    """Replace each table that follows the mark of one of these parts."""

    def fill(table: re.Match[str]) -> str:
        rows = parts.get(table[1])
        return f"<!-- tools/bench {table[1]} -->\n\n{_table(rows)}" if rows else table[0]

    return _MARKED_TABLE.sub(fill, page)


def publish(results: Path, docs: Path) -> None:
    """Of a part that was measured twice, the later figures count."""
    from tools.benchmarks.plots import draw  # matplotlib takes a second, which only this needs

    lines = results.read_text().splitlines()
    parts = {each["part"]: each["rows"] for each in map(json.loads, lines)}
    page = docs / "performance.md"
    page.write_text(fill_tables(page.read_text(), parts))
    draw([row for rows in parts.values() for row in rows], docs / "img")
    if stale := [part for part in _MARKED_TABLE.findall(page.read_text()) if part not in parts]:
        print(f"These tables are from an earlier run: {' '.join(stale)}")
