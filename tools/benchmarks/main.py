"""Measure corefs beside its peers, and print a table in Markdown. Start it with tools/bench."""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tools.benchmarks import aging, clay, coding, files, home, recovery, scale, snapshots
from tools.benchmarks.lab import Row, run
from tools.benchmarks.plots import draw
from tools.rig.site import Site

ON_HOSTS = {
    files: ("sequential", "small"),
    aging: ("aging",),
    recovery: ("recovery", "gigabit", "steps", "wordcount"),
    clay: ("clay",),
    home: ("home",),
    scale: ("many", "large"),
    snapshots: ("snapshots", "restore"),
}
PARTS = ("coding", "symbols", *(part for parts in ON_HOSTS.values() for part in parts))


def _measure(parts: set[str], directory: Path) -> Iterator[Row]:
    if "coding" in parts:
        yield from coding.measure()
    if "symbols" in parts:
        yield from coding.symbol_size_sweep()
    for module, offered in ON_HOSTS.items():
        if parts.intersection(offered):
            with tempfile.TemporaryDirectory(dir=directory) as scratch, Site(scratch) as site:
                site.start_hosts(6, relay=module is home)
                yield from module.measure(site, parts)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def format_row(row: Row) -> str:
    judged = row.get("ratio", row["ours"])
    verdict = ""
    if row.get("target"):
        verdict = f"{row['target']}x: " + ("met" if judged >= row["target"] else "**short**")
    elif row.get("limit"):
        verdict = f"at most {row['limit']}: " + ("met" if judged <= row["limit"] else "**over**")
    compared = ["", "", ""]
    if "ratio" in row:
        compared = [row["beside"], _number(row["theirs"]), f"{row['ratio']:.2f}x"]
    work = row["work"] + (f", symbols of {row['symbol_bytes']} B" if "symbol_bytes" in row else "")
    cells = [work, f"{_number(row['ours'])} {row['unit']}", *compared, verdict]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--directory", type=Path, default="/var/tmp", help="on a disk with 30 GB")
    parser.add_argument("--json", type=Path, help="add the rows to this file, one on each line")
    parser.add_argument("--plots", type=Path, help="draw that file's rows into this directory")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if args.plots and not args.json:
        parser.error("--plots needs --json")
    run("ip", "link", "set", "lo", "up")
    # Unlike Debian's default, CUBIC, this one is always allowed in a namespace. BBR would go by
    # the round trip of loopback, and starve behind the queue of a shaped link.
    Path("/proc/sys/net/ipv4/tcp_congestion_control").write_text("reno")
    print("| work | corefs | beside | theirs | ratio | target |\n|---|---|---|---|---|---|")
    for row in _measure(set(args.parts or PARTS), args.directory):
        print(format_row(row), flush=True)
        if args.json:
            with args.json.open("a") as file:
                print(json.dumps(row), file=file)
    if args.plots:
        draw(list(map(json.loads, args.json.read_text().splitlines())), args.plots)


if __name__ == "__main__":
    main()
