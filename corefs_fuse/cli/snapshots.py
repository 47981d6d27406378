"""`corefs snapshot ...`."""

from pathlib import Path

import click
from msgspec.structs import asdict

from corefs_fuse.cli.output import local_time, print_json, remark, say, warn, warn_all
from corefs_fuse.cli.params import json_option, typed, volume_argument
from corefs_fuse.cli.terminal import call
from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import Snapshot
from corefs_fuse.units import format_size


@click.group()
def snapshot() -> None:
    """Create, list, compare, restore and delete snapshots.

    A snapshot copies no file data. Browse it, read-only, in MOUNTPOINT/.snapshots/NAME.
    The settings snapshot.every and snapshot.keep have the mount take and prune them.
    """


@snapshot.command()
@volume_argument
@click.argument("name", required=False)
def create(volume: Path, name: str | None) -> None:
    """Keep the tree as it is now. NAME defaults to the time in UTC.

    \b
    Example:
      corefs snapshot create ~/vol before-upgrade
    """
    taken = call(volume, commands.CreateSnapshot(name))
    if not isinstance(taken, str):
        warn_all(taken.warnings)
    say(f"Created .snapshots/{taken if isinstance(taken, str) else taken.name}")


def _line(each: Snapshot) -> str:
    alone, together = (
        "" if size is None else format_size(size)
        for size in (each.unique_bytes, each.cumulative_bytes)
    )
    kind = "scheduled" if each.scheduled else "manual"
    return f"{local_time(each.created)}  {kind:<9}  {alone:>10}  {together:>10}  {each.name}"


@snapshot.command("list")
@volume_argument
@json_option
def list_all(volume: Path, as_json: bool) -> None:
    """List the snapshots, oldest first, with the file data that deleting each would free.

    WITH OLDER is what deleting it and all older ones would free. In the last line, that is all that
    the snapshots hold together.

    \b
    Example:
      corefs snapshot list ~/vol
    """
    snapshots = sorted(call(volume, commands.ListSnapshots()), key=lambda each: each.created)
    if as_json:
        print_json({"snapshots": snapshots})
    elif snapshots:
        remark(f"{'TAKEN':<19}  {'HOW':<9}  {'WOULD FREE':>10}  WITH OLDER  NAME")
        say(*map(_line, snapshots))
    else:
        remark("There are no snapshots.")


@snapshot.command()
@volume_argument
@click.argument("name")
@click.argument("other", required=False)
@json_option
def diff(volume: Path, name: str, other: str | None, as_json: bool) -> None:
    """List what was added, changed and removed from NAME to OTHER, or to the live tree.

    What was renamed counts as removed and added.

    \b
    Examples:
      corefs snapshot diff ~/vol monday
      corefs snapshot diff ~/vol monday tuesday
    """
    found = asdict(call(volume, commands.DiffSnapshot(name, other)))
    if as_json:
        print_json({kind: sorted(paths) for kind, paths in found.items()})
        return
    for path, kind in sorted((path, kind) for kind, paths in found.items() for path in paths):
        say(f"{kind:<7}  {path}")
    remark(", ".join(f"{len(paths)} {kind}" for kind, paths in found.items()))


def _not_empty(
    _context: click.Context, _parameter: click.Parameter, text: str | None
) -> str | None:
    """An empty argument is most likely an unset variable, and must not mean the whole tree."""
    if text == "":
        raise click.BadParameter("it is empty; write / for the whole tree")
    return text


@snapshot.command()
@volume_argument
@click.argument("name")
@click.argument("path", default="/", callback=_not_empty)
@click.option("--to", metavar="PATH", callback=_not_empty, help="Give it this path instead.")
def restore(volume: Path, name: str, path: str, to: str | None) -> None:
    """Bring back a file, a directory or the whole tree. No file data is sent.

    Paths start at the volume's root. A directory becomes just as it was, so files that are newer
    than the snapshot leave it. Whatever is overwritten is first kept in a new snapshot.

    \b
    Examples:
      corefs snapshot restore ~/vol monday thesis/chapter2.tex
      corefs snapshot restore ~/vol monday thesis --to thesis-on-monday
    """
    report = call(volume, commands.RestoreSnapshot(name, path, to))
    if safety := report.safety:
        warn_all(safety.warnings)
        undo = typed("snapshot", "restore", volume, safety.name, "/" + (to or path).lstrip("/"))
        say(f"What was there is in .snapshots/{safety.name}. To have it back:", f"  {undo}")
    for each in report.left_alone:
        warn(f"{each} was changed while the restore ran, and is left as it is.")
    if report.left_alone:
        raise CorefsError(
            "Not all was restored. Stop the programs that write there, and try again."
        )
    say(f"Restored {to or path} from .snapshots/{name}")


@snapshot.command()
@volume_argument
@click.argument("name")
def delete(volume: Path, name: str) -> None:
    """Delete a snapshot. Garbage collection frees what only it held.

    \b
    Example:
      corefs snapshot delete ~/vol before-upgrade
    """
    call(volume, commands.DeleteSnapshot(name))
    say(f"Deleted .snapshots/{name}")
