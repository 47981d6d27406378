"""`corefs config`."""

import os
from contextlib import suppress
from pathlib import Path

import click

from corefs_fuse.cli.output import say, warn
from corefs_fuse.cli.params import volume_argument
from corefs_fuse.daemon import client
from corefs_fuse.errors import CorefsError
from corefs_fuse.formats import DEDUP_NEEDS
from corefs_fuse.setting_kinds import without_password
from corefs_fuse.settings import KEYS


def _complete_key(_context: click.Context, _parameter: click.Parameter, start: str) -> list[str]:
    return [name for name in KEYS if name.startswith(start)]


def _changes(assignments: tuple[str, ...]) -> dict[str, str]:
    changes = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise click.UsageError(
                f"{without_password(assignment)!r} is not KEY=VALUE. Write it like "
                "repair.grace=15m, with quotes around a value that has spaces."
            )
        changes[name.strip()] = value
    if path := changes.get("ssh.config"):
        changes["ssh.config"] = path = os.path.abspath(os.path.expanduser(path))
        if not os.path.exists(path) or os.path.isdir(path):
            raise CorefsError(f"ssh.config: there is no file {path}. Nothing was changed.")
    if path := changes.get("cache.directory", "").strip():
        changes["cache.directory"] = path = os.path.abspath(os.path.expanduser(path))
        if os.path.lexists(path) and not os.path.isdir(path):
            raise CorefsError(f"cache.directory: {path} is not a directory. Nothing was changed.")
    if url := changes.get("shared.database", "").strip():
        with suppress(ImportError):  # a mount says so
            from backends.postgres import is_valid

            if not is_valid(url):
                raise CorefsError(
                    "shared.database: libpq does not understand this URL. Check its parameters, "
                    "and write a % in a password as %25. Nothing was changed."
                )
    return changes


@click.command()
@volume_argument
@click.argument("assignments", nargs=-1, metavar="[KEY=VALUE]...", shell_complete=_complete_key)
def config(volume: Path, assignments: tuple[str, ...]) -> None:
    """Show or change this client's settings.

    Either all the changes are made, or none. A running mount takes them up at once. The file
    VOLUME/corefs.toml explains each setting, and may be edited by hand.

    \b
    Examples:
      corefs config ~/vol
      corefs config ~/vol repair.grace=1h repair.bandwidth=10MB/s
    """
    from corefs_fuse.volume import config as file
    from corefs_fuse.volume.directory import VolumeDirectory

    changes = _changes(assignments)
    directory = VolumeDirectory(volume)
    directory.require()
    if changes:
        settings = file.change(directory.config, changes)
        client.reload_settings(volume)
        if "dedup" in changes and settings.dedup:
            warn(DEDUP_NEEDS)
    else:
        settings = file.load(directory.config)
    shown = {name: KEYS[name].show(settings) for name in changes or KEYS}
    if database := shown.get("shared.database"):
        shown["shared.database"] = without_password(database)
    say(*(f"{name} = {value}".rstrip() for name, value in shown.items()))
