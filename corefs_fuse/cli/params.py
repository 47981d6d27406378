"""Arguments and options that several commands share."""

import os
import shlex
from collections.abc import Callable
from pathlib import Path

import click

from backends.address import parse_address
from corefs_fuse.coding.spec import NAMES
from corefs_fuse.daemon import mount_table
from corefs_fuse.daemon.control import not_yours
from corefs_fuse.errors import CorefsError


def named_path(_context: click.Context, _parameter: click.Parameter, text: str) -> Path:
    """An empty argument is most likely an unset variable, and must not mean this directory."""
    if not text:
        raise click.BadParameter("it is empty; name a directory")
    return Path(text)


def _refuse_inside_mount(context: click.Context, path: Path) -> None:
    """Or the user would be told to make a volume there."""
    if context.command.name in ("init", "attach"):
        return
    try:
        volume = mount_table.mount_holding(str(path))[0].volume
    except CorefsError:
        return
    raise CorefsError(f"{path} lies in a mount of {volume}. Give that, or the mount point.")


def _volume_path(context: click.Context, parameter: click.Parameter, text: str) -> Path:
    """The volume directory, given itself or a mount point of it."""
    path = mount_table.resolve(named_path(context, parameter, text))
    volume = Path(os.path.realpath(mount_table.volume_mounted_at(path) or path))
    try:
        (volume / "corefs.toml").stat()
    except PermissionError:
        raise not_yours(volume) from None
    except OSError:
        _refuse_inside_mount(context, volume)
        return volume
    # root would leave files that the owner cannot open, and run the commands that settings name.
    if os.geteuid() == 0 and volume.stat().st_uid:
        raise not_yours(volume)
    return volume


volume_argument = click.argument("volume", type=click.Path(readable=False), callback=_volume_path)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def code_options(command: Callable[..., None]) -> Callable[..., None]:
    names = click.Choice(NAMES, case_sensitive=False)
    name = click.option("--code", "name", type=names, help="The code.")
    n = click.option("-n", type=int, metavar="N", help="Hosts that each segment is spread over.")
    k = click.option("-k", type=int, metavar="K", help="Hosts that are enough to read it.")
    return name(n(k(command)))


def member_text(text: str) -> str:
    """A member's name or address, in a form that holds in any working directory."""
    return parse_address(text).url if "/" in text or text in (".", "..", "~") else text


def typed(*words: object) -> str:
    """A corefs command as the user should type it."""
    return shlex.join(["corefs", *map(str, words)])
