"""The way of the benchmark's figures into the manual."""

import re
from pathlib import Path

from tools.benchmarks.lab import figure, row
from tools.benchmarks.parts import PARTS
from tools.benchmarks.publish import fill_tables, format_row

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def test_every_part_has_its_table_in_the_manual():
    filled = fill_tables(PAGE.read_text(), {part: [figure(f"<{part}>", 1, "s")] for part in PARTS})
    assert {*re.findall(r"\| <(\w+)> \|", filled), "symbols"} == set(PARTS)  # that one is a plot


def test_only_the_tables_of_measured_parts_change():
    other = "\nText.\n\n<!-- tools/bench two -->\n\n| old |\n"
    rows = [row("write", "peer", 120, 100, "MB/s", 1.4), figure("pause", 9.87, "ms", 50)]
    assert fill_tables(f"<!-- tools/bench one -->\n\n| old |\n|---|\n{other}", {"one": rows}) == (
        "<!-- tools/bench one -->\n\n"
        "| work | corefs | beside | theirs | ratio |\n"
        "|---|---|---|---|---|\n"
        "| write | 120 MB/s | peer | 100 | 1.20 |\n"
        "| pause | 9.87 ms |  |  |  |\n" + other
    )


def test_the_terminal_shows_each_figure_beside_its_target():
    assert format_row(row("write", "peer", 120, 100, "MB/s", 1.4), first=True) == (
        "| work | corefs | beside | theirs | ratio | target |\n"
        "|---|---|---|---|---|---|\n"
        "| write | 120 MB/s | peer | 100 | 1.20 | 1.4, **short** |"
    )
    assert format_row(figure("pause", 9.87, "ms", 50), first=False).endswith("| at most 50 |")
