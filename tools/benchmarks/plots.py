"""The plots of docs/performance.md."""

from pathlib import Path

from matplotlib.figure import Figure

from tools.benchmarks.lab import Row


def _targets(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(9, 1 + 0.24 * len(rows)), layout="constrained")
    axes = figure.subplots()
    shares = [row["ratio"] / row["target"] for row in rows]
    colours = ["tab:blue" if share >= 1 else "tab:orange" for share in shares]
    labels = [f"{row['work']} / {row['beside']}"[:72] for row in rows]
    axes.barh(labels, [share - 1 for share in shares], left=1, color=colours)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlabel("measured ratio divided by its target")
    axes.tick_params(axis="y", labelsize=8)
    axes.set_ylim(len(rows), -1)
    return figure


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
    judged = [row for row in rows if row.get("target")]
    swept = [row for row in rows if "symbol_bytes" in row]
    directory.mkdir(parents=True, exist_ok=True)
    if judged:
        _targets(judged).savefig(directory / "targets.png", dpi=90)
    if swept:
        _symbols(swept).savefig(directory / "symbol-size.png", dpi=90)
