"""Checks that are too large for the test suite, or that depend on the clock.

Each runs real mounts over sshd on loopback, and prints its figures beside their limits.
"""

import os
import signal
import sys
import tempfile
from collections.abc import Callable

import click

from tools.acceptance_checks import hosts, recode, repair, sharing, spine, wear
from tools.acceptance_checks.figures import Figures
from tools.rig.site import Site

Check = Callable[[Site], Figures]

_ALL: list[Check] = [
    *(spine.spine, spine.interrupted, spine.degraded_reads),
    *(repair.lazy_repair, repair.dropouts, repair.traffic_ia, repair.traffic_pm),
    *(repair.traffic_clay, repair.scrub, recode.recode),
    *(hosts.frozen_host, hosts.late_host, hosts.outage, hosts.cold_mount),
    *(hosts.sftp_only, hosts.long_link),
    *(wear.overwrites, wear.rekeys, wear.quick_commands),
    *(sharing.git_in_turns, sharing.git_at_once),
]
CHECKS = {check.__name__.replace("_", "-"): check for check in _ALL}


def _run(name: str) -> bool:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no mount is left behind
    click.echo(f"{name} (load {os.getloadavg()[0]:.1f}): {CHECKS[name].__doc__}")
    held = True
    try:
        with tempfile.TemporaryDirectory(prefix="corefs-") as top, Site(top) as site:
            for figure in CHECKS[name](site):
                held &= figure.holds
                value = f"{figure.value:.4g} {figure.unit}".strip()
                verdict = "ok  " if figure.holds else "MISS"
                click.echo(f"  {verdict} {figure.what}: {value} ({figure.limit})")
    except (AssertionError, OSError) as error:
        click.echo(f"  MISS it did not finish: {error!r}")
        return False
    return held


@click.command(
    epilog="\b\n" + "\n".join(f"{name:15} {check.__doc__}" for name, check in CHECKS.items())
)
@click.argument("names", nargs=-1, type=click.Choice(list(CHECKS)), metavar="[CHECK]...")
def main(names: tuple[str, ...]) -> None:
    """Run the named checks, or all. They need 25 GiB under TMPDIR and an idle machine."""
    missed = [name for name in names or CHECKS if not _run(name)]
    click.echo(f"Missed: {', '.join(missed)}" if missed else "All figures hold.")
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main(prog_name="tools/acceptance")
