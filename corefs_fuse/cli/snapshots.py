"""`corefs snapshot ...`."""

from pathlib import Path

import click

from corefs_fuse.cli.output import local_time, print_json, remark, say
from corefs_fuse.cli.params import json_option, volume_argument
from corefs_fuse.cli.terminal import call
from corefs_fuse.mount import commands


@click.group()
def snapshot() -> None:
    """Create, list and delete snapshots.

    A snapshot copies no file data. Browse it, read-only, in MOUNTPOINT/.snapshots/NAME.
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
    say(f"Created .snapshots/{call(volume, commands.CreateSnapshot(name))}")


@snapshot.command("list")
@volume_argument
@json_option
def list_all(volume: Path, as_json: bool) -> None:
    """List the snapshots, oldest first.

    \b
    Example:
      corefs snapshot list ~/vol
    """
    snapshots = sorted(call(volume, commands.ListSnapshots()), key=lambda each: each.created)
    if as_json:
        print_json({"snapshots": snapshots})
    elif snapshots:
        say(*(f"{local_time(each.created)}  {each.name}" for each in snapshots))
    else:
        remark("There are no snapshots.")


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
