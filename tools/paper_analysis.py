"""The CORE paper's analysis, recomputed from the planner: tables and plots for docs/codes.md."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from pathlib import Path
from statistics import fmean
from typing import Any

import click

from corefs_fuse.coding import core
from corefs_fuse.coding.codes import RegeneratingCode, get_code
from corefs_fuse.coding.planner import plan, strip_symbols
from corefs_fuse.coding.reliability import YEAR_SECONDS, mttf_seconds
from corefs_fuse.coding.spec import CodeSpec

WIDTHS = (12, 16, 20)
LOST_COUNTS = (1, 2, 3, 4)
MTTF_CODE, MTTF_BASELINE = CodeSpec("ia", 16, 8), CodeSpec("rs", 16, 8)
DISK_BYTES = 1e12
LINKS_GBPS = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
FAILURES_PER_YEAR = (0.1, 0.25, 0.5, 1.0, 2.0)


@dataclass(frozen=True)
class Census:
    """All patterns of `t` lost strips. Ratios are downloads over that of conventional recovery."""

    spec: CodeSpec
    t: int
    bad_ratios: list[float]
    good_ratio: float

    @property
    def patterns(self) -> int:
        return math.comb(self.spec.n, self.t)

    @property
    def bad_percent(self) -> float:
        return 100 * len(self.bad_ratios) / self.patterns


def bandwidth_ratio(spec: CodeSpec, lost: core.Pattern) -> float:
    live = frozenset(range(spec.n)).difference(lost)
    want = tuple(symbol for node in lost for symbol in strip_symbols(spec, node))
    return len(plan(spec, want, frozenset(), live, live).fetch) / (spec.k * spec.r)


def _is_good(spec: CodeSpec, lost: core.Pattern) -> bool:
    code = get_code(spec)
    if not isinstance(code, RegeneratingCode) or len(lost) >= spec.k:
        return True  # Conventional recovery has no bad patterns.
    return core.is_good(code, lost)


@cache
def good_ratio(spec: CodeSpec, t: int) -> float:
    """All good patterns cost the same, so plan the first."""
    patterns = combinations(range(spec.n), t)
    return bandwidth_ratio(spec, next(lost for lost in patterns if _is_good(spec, lost)))


def census(spec: CodeSpec, t: int) -> Census:
    bad = [lost for lost in combinations(range(spec.n), t) if not _is_good(spec, lost)]
    return Census(spec, t, [bandwidth_ratio(spec, lost) for lost in bad], good_ratio(spec, t))


def mttf_years(spec: CodeSpec, link_gbps: float, failures_per_year: float) -> float:
    conventional_seconds = spec.k * DISK_BYTES * 8 / (link_gbps * 1e9)
    lost_counts = range(1, spec.n - spec.k + 1)
    repairs = [good_ratio(spec, t) * conventional_seconds for t in lost_counts]
    return mttf_seconds(spec.n, YEAR_SECONDS / failures_per_year, repairs) / YEAR_SECONDS


def mttf_gain(link_gbps: float, failures_per_year: float) -> float:
    ours, baseline = (
        mttf_years(spec, link_gbps, failures_per_year) for spec in (MTTF_CODE, MTTF_BASELINE)
    )
    return ours / baseline


def _savings(ratios: list[float]) -> str:
    return f"{100 * (1 - max(ratios)):.0f}-{100 * (1 - min(ratios)):.0f}%"


def summary_table(censuses: list[Census]) -> str:
    rows = [("figure", "paper", "corefs"), ("---", "---", "---")]
    for name, paper in (("ia", "0.9%"), ("pm", "1.6%")):
        worst = max(each.bad_percent for each in censuses if each.spec.name == name)
        rows.append((f"bad patterns, {name.upper()}, at most", paper, f"{worst:.2f}%"))
    for t, paper in zip(LOST_COUNTS, ("70-80%", "44-64%", "25-49%", "11-36%"), strict=True):
        ratios = [each.good_ratio for each in censuses if each.t == t]
        rows.append((f"download saved, good patterns, t = {t}", paper, _savings(ratios)))
    ratios = [ratio for each in censuses if each.spec.n == 20 for ratio in each.bad_ratios]
    rows.append(("download saved, bad patterns of (20,10)", "25-49%", _savings(ratios)))
    gain = f"{mttf_gain(1.0, 0.25):.1f}x"
    rows.append(("MTTF gain: (16,8), 1 TB, 1 Gb/s, a failure in 4 years", "26x", gain))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def bad_pattern_table(censuses: list[Census]) -> str:
    cells: dict[CodeSpec, list[str]] = {}
    for each in censuses:
        if each.t > 1:
            cells.setdefault(each.spec, []).append(f"{len(each.bad_ratios)} of {each.patterns}")
    rows = [["bad patterns", *(f"t = {t}" for t in LOST_COUNTS[1:])], ["---"] * len(LOST_COUNTS)]
    rows += [[str(spec), *counts] for spec, counts in cells.items()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def take_censuses() -> list[Census]:
    specs = [CodeSpec(name, n, n // 2) for name in ("ia", "pm") for n in WIDTHS]
    return [census(spec, t) for spec in specs for t in LOST_COUNTS]


def _draw_bad_patterns(axes: Any, censuses: list[Census]) -> None:
    for panel, name in zip(axes, ("ia", "pm"), strict=True):
        for n in WIDTHS:
            own = [each for each in censuses if (each.spec.name, each.spec.n) == (name, n)]
            shares = [each.bad_percent for each in own]
            panel.plot(LOST_COUNTS, shares, "o-", label=f"({n},{n // 2})")
        panel.set(title=name.upper(), xlabel="lost strips", xticks=LOST_COUNTS)
    axes[0].set_ylabel("bad patterns (%)")


def _draw_bandwidth(axes: Any, censuses: list[Census]) -> None:
    for n in WIDTHS:
        label = f"({n},{n // 2})"
        own = [each for each in censuses if each.spec.n == n]
        good = {each.t: each.good_ratio for each in own}
        bad: dict[int, list[float]] = {}
        for each in sorted(own, key=lambda each: each.t):
            if each.bad_ratios:
                bad.setdefault(each.t, []).extend(each.bad_ratios)
        axes[0].plot(list(good), list(good.values()), "o-", label=label)
        axes[1].plot(list(bad), [fmean(ratios) for ratios in bad.values()], "o-", label=label)
    for panel, title in zip(axes, ("good patterns", "bad patterns (mean)"), strict=True):
        panel.set(title=title, xlabel="lost strips", xticks=LOST_COUNTS, ylim=(0, 1.05))
    axes[0].set_ylabel("download / conventional")


def _draw_mttf(axes: Any, _censuses: list[Census]) -> None:
    for spec, label in ((MTTF_CODE, "CORE"), (MTTF_BASELINE, "conventional")):
        by_link = [mttf_years(spec, link, 0.25) for link in LINKS_GBPS]
        by_rate = [mttf_years(spec, 1.0, rate) for rate in FAILURES_PER_YEAR]
        axes[0].loglog(LINKS_GBPS, by_link, "o-", label=label)
        axes[1].loglog(FAILURES_PER_YEAR, by_rate, "o-", label=label)
    axes[0].set(title="(16,8), a failure in 4 years", xlabel="link (Gb/s)", ylabel="MTTF (years)")
    axes[1].set(title="(16,8), 1 Gb/s", xlabel="failures per host and year")


def write_plots(censuses: list[Census], directory: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    directory.mkdir(parents=True, exist_ok=True)
    plots = {"bad-patterns": _draw_bad_patterns, "bandwidth": _draw_bandwidth, "mttf": _draw_mttf}
    for name, draw in plots.items():
        figure = Figure(figsize=(8, 3), layout="constrained")
        axes = figure.subplots(1, 2, sharey=True)
        draw(axes, censuses)
        for panel in axes:
            panel.grid(alpha=0.3)
        axes[0].legend()
        # Fixed ids and no date, so that the same figures give the same file.
        with rc_context({"svg.hashsalt": name, "svg.fonttype": "none"}):
            figure.savefig(
                directory / f"codes-{name}.svg", metadata={"Date": None, "Creator": None}
            )


@click.command()
@click.option(
    "--plots",
    type=click.Path(file_okay=False, path_type=Path),
    help="Also draw the plots into this directory, such as docs/img.",
)
def main(plots: Path | None) -> None:
    """Print the CORE paper's analysis beside what the planner does."""
    censuses = take_censuses()
    click.echo(f"{summary_table(censuses)}\n\n{bad_pattern_table(censuses)}")
    if plots:
        try:
            write_plots(censuses, plots)
        except OSError as error:
            raise click.ClickException(f"cannot write the plots: {error}") from None


if __name__ == "__main__":
    main(prog_name="tools/paper")
