"""`corefs cache ...`."""

from pathlib import Path

import click

from corefs_fuse.cli.output import describe_cache, print_json, say
from corefs_fuse.cli.params import json_option, volume_argument
from corefs_fuse.cli.terminal import attending
from corefs_fuse.daemon import client, commands
from corefs_fuse.reports import PinnedPath
from corefs_fuse.units import format_size

paths_argument = click.argument(
    "paths", nargs=-1, required=True, metavar="PATH...", type=click.Path(readable=False)
)


@click.group()
def cache() -> None:
    """Keep files on this client, and see or empty its cache.

    What was read or written stays in the cache until cache.size is reached. What is pinned stays
    for good, and can be read with `corefs mount -o offline`.
    """


@cache.command()
@paths_argument
def pin(paths: tuple[str, ...]) -> None:
    """Keep files or trees in a mount local, later changes too. Returns once they are.

    \b
    Example:
      corefs cache pin ~/files/thesis
    """
    with attending() as user:
        client.call_mounts(paths, commands.PinPaths, user)


@cache.command()
@paths_argument
def unpin(paths: tuple[str, ...]) -> None:
    """Remove the pins on these paths and below them.

    \b
    Example:
      corefs cache unpin ~/files/thesis
    """
    with attending() as user:
        client.call_mounts(paths, commands.UnpinPaths, user)


def _describe(pinned: PinnedPath) -> str:
    note = f" ({format_size(pinned.missing_bytes)} not local yet)" if pinned.missing_bytes else ""
    return (
        f"{format_size(pinned.size_bytes):>10}  {pinned.path}{note if pinned.exists else ' (gone)'}"
    )


@cache.command("list")
@volume_argument
@json_option
def list_all(volume: Path, as_json: bool) -> None:
    """Show the size of the cache, and what is pinned.

    \b
    Example:
      corefs cache list ~/vol
    """
    with attending() as user:
        listing = client.call_any_mount(volume, commands.ListCache(), user)
    if as_json:
        print_json(listing)
    else:
        say(f"Cache: {describe_cache(listing.cache)}", *map(_describe, listing.pins))


@cache.command()
@volume_argument
def clear(volume: Path) -> None:
    """Delete all from the cache that is not pinned.

    \b
    Example:
      corefs cache clear ~/vol
    """
    with attending() as user:
        client.call_any_mount(volume, commands.ClearCache(), user)
