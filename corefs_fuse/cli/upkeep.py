"""`corefs repair`, `scrub`, `fsck` and `gc`."""

import logging
import sys
from pathlib import Path

import click

from corefs_fuse.cli.mounting import announce_ready
from corefs_fuse.cli.output import print_json, say, warn, warn_all
from corefs_fuse.cli.params import json_option, typed, volume_argument
from corefs_fuse.cli.terminal import attending, call, read_key
from corefs_fuse.daemon import client, commands
from corefs_fuse.daemon.logs import log_to_stderr
from corefs_fuse.reports import GcReport, RepairReport, ScrubReport
from corefs_fuse.units import count, format_size


def print_repair(report: RepairReport, found_damage: bool = False) -> None:
    from corefs_fuse.cli.status_view import describe_saving

    if report.rebuilt_bytes:
        rebuilt = f"{format_size(report.rebuilt_bytes)} in {count(report.segments, 'segment')}"
        say(f"Rebuilt {rebuilt}; {describe_saving(report)}.")
    if report.moved_bytes:
        say(f"Moved {format_size(report.moved_bytes)} between hosts.")
    if report.mended_logs:
        say(f"Mended the log on {', '.join(report.mended_logs)}.")
    for note in report.notes:
        say(note)
    if not (report.rebuilt_bytes or report.moved_bytes or report.mended_logs or report.notes):
        if report.waiting or report.failed or report.problems:
            say("Nothing was rebuilt.")
        else:
            say("Nothing more needs repair." if found_damage else "Nothing needs repair.")
    if report.waiting:
        say(f"Some repair waits. {report.waiting}")
    warn_all(report.problems)
    if report.broken_logs:
        say(f"The log is still not whole on {', '.join(report.broken_logs)}. See `corefs status`.")
    if lost := report.unrecoverable:
        say(
            f"{count(len(lost), 'segment')} cannot be rebuilt from the hosts that answer. Affected:"
        )
        say(*sorted({f"  {path}" for segment in lost for path in segment.paths}))
        say("Bring hosts back if you can. `corefs fsck` names every file that cannot be read.")


@click.command()
@volume_argument
@click.option("--now", is_flag=True, help="Wait for neither the grace period nor the threshold.")
@click.option("--daemon", is_flag=True, help="Keep repairing and scrubbing, in the foreground.")
@json_option
def repair(volume: Path, now: bool, daemon: bool, as_json: bool) -> None:
    """Rebuild missing blocks.

    A mount does this by itself. Exits with 1 if some data or a host's log cannot be rebuilt.

    \b
    Examples:
      corefs repair ~/vol --now
      corefs repair ~/vol --daemon
    """
    if daemon:
        if now or as_json:
            raise click.UsageError(
                "--daemon follows the repair.* settings and logs; it takes no --now or --json."
            )
        from corefs_fuse.daemon.repair_daemon import run_repair_daemon

        key = read_key(volume)
        log_to_stderr(logging.INFO)
        return run_repair_daemon(volume, key, announce_ready)
    report = call(volume, commands.Repair(now))
    (print_json if as_json else print_repair)(report)
    sys.exit(1 if report.failed else 0)


def _print_scrub(report: ScrubReport) -> None:
    say(
        f"Checked {format_size(report.checked_bytes)} in "
        f"{count(report.checked_blocks, 'block')}: {report.damaged_blocks or 'none'} damaged."
    )
    if report.damaged_logs:
        say(f"The log was damaged on {count(report.damaged_logs, 'host')}.")
    if report.skipped_hosts:
        warn(f"These hosts did not answer: {', '.join(report.skipped_hosts)}.")
    print_repair(report.repair, bool(report.damaged_blocks or report.damaged_logs))


@click.command()
@volume_argument
@json_option
def scrub(volume: Path, as_json: bool) -> None:
    """Verify every block, and repair what is damaged.

    A scrub that was stopped goes on where it was.
    Exits with 1 if some data or a host's log cannot be rebuilt.

    \b
    Example:
      corefs scrub ~/vol
    """
    report = call(volume, commands.Scrub())
    (print_json if as_json else _print_scrub)(report)
    sys.exit(1 if report.repair.failed else 0)


@click.command()
@volume_argument
@click.option("--quick", is_flag=True, help="Check that blocks exist, but not their contents.")
@json_option
def fsck(volume: Path, quick: bool, as_json: bool) -> None:
    """Check the volume, and name damaged files.

    Exits with 1 unless the volume is clean.

    \b
    Example:
      corefs fsck ~/vol --quick
    """
    with attending() as user:
        report = client.fsck(volume, quick, user)
    if as_json:
        print_json(report)
    else:
        warn_all(report.notes)
        say(*report.problems, *(f"damaged: {path}" for path in report.damaged_files))
        if degraded := report.degraded_segments:
            say(f"Blocks are missing in {count(degraded, 'segment')}: {typed('repair', volume)}")
        say("The volume is clean." if report.clean else "The volume is NOT clean.")
    sys.exit(0 if report.clean else 1)


def _print_gc(report: GcReport) -> None:
    freed = f"{format_size(report.freed_bytes)} in {count(report.deleted_blocks, 'block')}"
    say(f"Freed {freed}, and compacted {format_size(report.compacted_bytes)}.")
    if report.defragmented_bytes:
        say(f"Defragmented {format_size(report.defragmented_bytes)}.")
    if report.waiting_bytes:
        say(f"{format_size(report.waiting_bytes)} waits for gc.delay; --now frees it at once.")


@click.command()
@volume_argument
@click.option("--now", is_flag=True, help="Do not wait for gc.delay.")
@json_option
def gc(volume: Path, now: bool, as_json: bool) -> None:
    """Free the space of deleted and overwritten data, and defragment files.

    A mount does this by itself. Exits with 1 if a host was skipped, or compaction failed.

    \b
    Example:
      corefs gc ~/vol --now
    """
    report = call(volume, commands.Gc(now))
    (print_json if as_json else _print_gc)(report)
    warn_all(report.problems)
    if report.skipped_hosts:
        warn("Garbage on a skipped host stays until it is well again. See `corefs status`.")
    sys.exit(1 if report.problems else 0)
