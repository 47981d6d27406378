"""The plot of docs/performance.md."""

from pathlib import Path

from matplotlib.figure import Figure

from tools.benchmarks.lab import Row


def _symbols(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    lines: dict[str, list[tuple[int, float]]] = {}
    for row in rows:
        lines.setdefault(row["work"], []).append((row["symbol_bytes"], row["ours"]))
    for label, points in lines.items():
        axes.plot(*zip(*points, strict=True), marker=".", label=label)
    axes.set_xscale("log", base=2)
    axes.set(xlabel="symbol size, bytes", ylabel="MB/s rebuilt", ylim=(0, None))
    figure.legend(fontsize=8, loc="outside lower center", ncols=2)
    return figure


def draw(rows: list[Row], directory: Path) -> None:
    swept = [row for row in rows if "symbol_bytes" in row]
    directory.mkdir(parents=True, exist_ok=True)
    if swept:
        _symbols(swept).savefig(directory / "symbol-size.png", dpi=90)
