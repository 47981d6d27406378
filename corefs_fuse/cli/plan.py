"""`corefs plan`: compare codes for a number of hosts before making a volume."""

import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from corefs_fuse import units
from corefs_fuse.coding.capacity import roomier_codes
from corefs_fuse.coding.reliability import YEAR_SECONDS, Cluster, small_read_factor
from corefs_fuse.coding.spec import (
    MAX_REGENERATING_PARITY,
    MAX_RS_NODES,
    MIN_HOSTS,
    CodeSpec,
    choose,
    codes_of_width,
)

T = TypeVar("T", int, float)

MAX_HOSTS = 10_000
LOST_HOSTS = (1, 2, 3)


def _positive(parse: Callable[[str], T], text: str) -> T:
    try:
        value = parse(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    if value <= 0:
        raise click.BadParameter(f"{text!r} comes to zero; give a larger value")
    return value


def _option(
    flag: str, metavar: str, read: Callable[[str], object], default: str, help_text: str
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        flag,
        metavar=metavar,
        default=default,
        show_default=True,
        callback=lambda _context, _parameter, text: read(text),
        help=help_text,
    )


def _sizes(text: str) -> list[int]:
    return [_positive(units.parse_size, part.strip()) for part in text.split(",")]


def _disks(hosts: int, sizes: list[int]) -> list[int]:
    """A size for each host."""
    if len(sizes) == 1:
        return sizes * hosts
    given = click.get_current_context().get_parameter_source("hosts") != ParameterSource.DEFAULT
    if given and hosts != len(sizes):
        raise click.UsageError(f"--disk has {len(sizes)} sizes for {hosts} hosts. Drop --hosts.")
    if not MIN_HOSTS <= len(sizes) <= MAX_HOSTS:
        raise click.UsageError(
            f"--disk takes one size for all hosts, or one for each of {MIN_HOSTS} to {MAX_HOSTS}."
        )
    return sizes


@click.command()
@click.option(
    "--hosts",
    type=click.IntRange(MIN_HOSTS, MAX_HOSTS),
    default=6,
    show_default=True,
    help="Number of hosts.",
)
@_option("--disk", "SIZE[,SIZE...]", _sizes, "1TB", "Space on every host, or on each.")
@_option(
    "--link",
    "RATE",
    partial(_positive, units.parse_rate),
    "1Gb/s",
    "Download speed of the repairing machine.",
)
@_option(
    "--lifetime",
    "DURATION",
    partial(_positive, units.parse_duration),
    "4y",
    "Mean time until one host fails.",
)
@click.option("--all", "every_code", is_flag=True, help="List every code that fits the hosts.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def plan(
    hosts: int, disk: list[int], link: int, lifetime: float, every_code: bool, as_json: bool
) -> None:
    """Compare codes by space, safety and the cost of repair.

    \b
    Examples:
      corefs plan --hosts 8 --disk 2TB
      corefs plan --disk 1TB,1TB,2TB,2TB,4TB,8TB
    """
    cluster = Cluster(_disks(hosts, disk), link, lifetime)
    hosts = cluster.hosts
    default = choose(hosts, None, None, None)
    specs = _every_code(hosts) if every_code else _shortlist(cluster, default)
    if as_json:
        report = {
            "hosts": hosts,
            "disk_bytes": sum(cluster.disks_bytes) // hosts,
            "disks_bytes": cluster.disks_bytes,
            "link_bytes_per_second": link,
            "lifetime_seconds": lifetime,
            "codes": [_describe(cluster, spec, default) for spec in specs],
        }
        click.echo(json.dumps(report, indent=2))
    else:
        _print_table(cluster, specs, default)


def _every_code(hosts: int) -> list[CodeSpec]:
    return [spec for n in range(2, min(hosts, MAX_RS_NODES) + 1) for spec in codes_of_width(n)]


def _shortlist(cluster: Cluster, default: CodeSpec) -> list[CodeSpec]:
    """At the default and the greatest width: the roomiest IA and PM, their RS twins, a lean RS.

    Also the Clay that `--code clay` picks, its RS twin, and the codes that suit unequal hosts.
    """
    hosts, specs = cluster.hosts, [default, *roomier_codes(default, cluster.rooms)]
    for n in (default.n, min(hosts, 2 * MAX_REGENERATING_PARITY)):
        roomiest = {spec.name: spec for spec in codes_of_width(n) if spec.k > 1}
        regenerating = [spec for spec in roomiest.values() if spec.name in ("ia", "pm")]
        specs += regenerating + [CodeSpec("rs", n, spec.k) for spec in regenerating]
        specs.append(choose(hosts, "rs", n, None))
    if hosts > MIN_HOSTS:
        clay = choose(hosts, "clay", None, None)
        specs += [clay, CodeSpec("rs", clay.n, clay.k)]
    return sorted(set(specs), key=lambda spec: (spec.n, spec.k, spec.name))


def _describe(cluster: Cluster, spec: CodeSpec, default: CodeSpec) -> dict[str, Any]:
    years = cluster.mttf_seconds(spec) / YEAR_SECONDS
    return {
        "code": spec.name,
        "n": spec.n,
        "k": spec.k,
        "default": spec == default,
        "usable_bytes": cluster.usable_bytes(spec),
        "can_lose": spec.n - spec.k,
        "write_quorum": spec.write_quorum,
        "repairs": [
            {
                "lost_hosts": t,
                "downloaded_bytes": round(cluster.repair_bytes(spec, t)),
                "seconds": cluster.repair_seconds(spec, t),
            }
            for t in LOST_HOSTS
            if t <= spec.n - spec.k
        ],
        "small_read_factor": small_read_factor(spec),
        "mttf_years": years if math.isfinite(years) else None,
    }


def _print_table(cluster: Cluster, specs: list[CodeSpec], default: CodeSpec) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.add_column("Code", no_wrap=True)
    repairs = [f"Repair\n{t} lost" for t in LOST_HOSTS]
    for heading in (
        "Usable",
        "Can\nlose",
        "Write\nquorum",
        *repairs,
        "Small\nread",
        "MTTF\n(years)",
    ):
        table.add_column(heading, justify="right", overflow="fold")
    for spec in specs:
        table.add_row(
            f"{spec}\ndefault" if spec == default else str(spec),
            units.format_size(cluster.usable_bytes(spec)),
            str(spec.n - spec.k),
            str(spec.write_quorum),
            *(_repair_cell(cluster, spec, t) for t in LOST_HOSTS),
            f"{small_read_factor(spec):.0f}x",
            f"{cluster.mttf_seconds(spec) / YEAR_SECONDS:.3g}",
            style="bold" if spec == default else None,
        )
    console = Console(highlight=False)
    extremes = sorted({min(cluster.disks_bytes), max(cluster.disks_bytes)})
    sizes = " to ".join(map(units.format_size, extremes))
    console.print(
        f"{cluster.hosts} hosts of {sizes}, each failing every "
        f"{units.format_duration(cluster.lifetime_seconds)}; repair downloads at "
        f"{units.format_size(cluster.link_bytes_per_second)}/s.\n"
    )
    console.print(table)
    console.print(
        "\nRepair is the download and its time, for full disks and python3 on every host.\n"
        "Clay and RS need no python3.\n"
        "Small read is the download for each byte of a small read whose host is away.\n"
        "MTTF is the mean time to data loss if hosts fail independently and repair\n"
        "starts at once. Use it to compare codes, not as a forecast."
    )


def _repair_cell(cluster: Cluster, spec: CodeSpec, t: int) -> str:
    if t > spec.n - spec.k:
        return "data\nlost"
    size = units.format_size(cluster.repair_bytes(spec, t))
    return f"{size}\n{units.format_duration(cluster.repair_seconds(spec, t))}"
