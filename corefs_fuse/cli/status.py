"""`corefs status`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import click

from corefs_fuse.cli.output import print_json, warn
from corefs_fuse.cli.params import json_option, member_text, volume_argument
from corefs_fuse.cli.terminal import ask_passphrase
from corefs_fuse.daemon import client
from corefs_fuse.reports import StatusReport

EXIT_CODES = {"healthy": 0, "degraded": 1, "unavailable": 2}
ERROR = 3

_WATCH_INTERVAL_S = 2.0
# With nothing mounted, each look logs in to every host anew.
_IDLE_WATCH_INTERVAL_S = 10.0


def exit_code(report: StatusReport) -> int:
    """With --without, it answers for the volume as it would be."""
    if without := report.without:
        return 2 if not without.readable else 0 if without.writable else 1
    return EXIT_CODES[report.state]


def _print(report: StatusReport) -> None:
    from corefs_fuse.cli.status_view import make_console, render

    console = make_console()
    console.print(render(report, time.time()), soft_wrap=not console.is_terminal)


def _watch(report: StatusReport, look: Callable[[], StatusReport], as_json: bool) -> StatusReport:
    """Show one report after another until Ctrl-C. Return the last."""

    def reports() -> Iterator[StatusReport]:
        nonlocal report
        while True:
            yield report
            time.sleep(_WATCH_INTERVAL_S if report.mountpoint else _IDLE_WATCH_INTERVAL_S)
            report = look()

    with suppress(KeyboardInterrupt):
        if as_json:
            for each in reports():
                print_json(each, indent=None)
        elif not sys.stdout.isatty():
            for each in reports():
                _print(each)
                click.echo()
        else:
            from rich.live import Live

            from corefs_fuse.cli.status_view import make_console, render

            with Live(console=make_console(), auto_refresh=False) as live:
                for each in reports():
                    live.update(render(each, time.time()), refresh=True)
    return report


@click.command()
@volume_argument
@json_option
@click.option("--watch", is_flag=True, help="Keep the report current, until Ctrl-C.")
@click.option(
    "--without",
    multiple=True,
    metavar="HOST",
    help="Ask if it is safe to take this host down. May be repeated.",
)
def status(volume: Path, as_json: bool, watch: bool, without: tuple[str, ...]) -> None:
    """Show whether the data is safe, and what to do next.

    Exits with 0 if the volume is healthy, 1 if degraded, 2 if unavailable and 3 on an error.
    With --without: 0 if reads and writes would go on, 1 if only reads, and 2 if neither.

    \b
    Examples:
      corefs status ~/vol
      corefs status ~/vol --without nas && ssh nas sudo reboot
    """
    members = list(dict.fromkeys(map(member_text, without)))

    def look() -> StatusReport:
        return client.status(volume, members, client.User(ask_passphrase, on_warning=warn))

    report = look()
    if watch:
        report = _watch(report, look, as_json)
    elif as_json:
        print_json(report)
    else:
        _print(report)
    sys.exit(exit_code(report))
