"""`corefs systemd ...`: units with this installation's paths filled in."""

import os
import pwd
import sys
from pathlib import Path

import click

from corefs_fuse.cli.mounting import mountpoint_argument, options_option
from corefs_fuse.cli.output import say, warn_all
from corefs_fuse.cli.params import volume_argument
from corefs_fuse.cli.terminal import PASSPHRASE_VARIABLE
from corefs_fuse.daemon import mount_table
from corefs_fuse.errors import CorefsError
from corefs_fuse.mount import mountpoints

_user_option = click.option("--user", is_flag=True, help="For `systemctl --user`.")
_USER_NOTES = (
    "# Until you run `loginctl enable-linger`, this starts at login and stops at logout.",
    "# At shutdown it gets the time of user@.service to store its changes, usually two minutes.",
)


def _quoted(text: object) -> str:
    if not str(text).isprintable():
        raise CorefsError(f"{text} holds characters that a unit file cannot. Rename it.")
    escaped = str(text).replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{escaped}"'


def _print_unit(what: str, volume: Path, arguments: list[object], user: bool) -> None:
    from corefs_fuse.volume.directory import VolumeDirectory

    directory = VolumeDirectory(volume)
    directory.require()
    words = [sys.executable, "-P", "-m", "corefs_fuse", *arguments]
    command = " ".join(_quoted(word).replace("$", "$$") for word in words)
    unit = [f"Description=corefs {what} of {str(volume).replace('%', '%%')}"]
    service = [
        "Type=notify",
        f"ExecStart={command}",
        "# Only corefs gets SIGTERM: it needs its ssh processes to store the last changes.",
        "KillMode=mixed",
        "TimeoutStartSec=5min",
        "TimeoutStopSec=15min",
        "Restart=on-failure",
        "RestartSec=15",
    ]
    if not user:
        unit += ["Wants=network-online.target", "After=network-online.target"]
        unit.append(f"RequiresMountsFor={_quoted(volume)}")
        service.append(f"User={pwd.getpwuid(volume.stat().st_uid).pw_name}")
    if directory.wrapped_key():
        if not (path := os.environ.get(PASSPHRASE_VARIABLE)):
            raise CorefsError(
                f"A service cannot ask for the passphrase. Set {PASSPHRASE_VARIABLE} to the file "
                "that will hold it, and run this again."
            )
        service.append(f"Environment={_quoted(f'{PASSPHRASE_VARIABLE}={os.path.abspath(path)}')}")
    target = "default.target" if user else "multi-user.target"
    say(
        *(_USER_NOTES if user else ()),
        "[Unit]",
        *unit,
        "",
        "[Service]",
        *service,
        "",
        "[Install]",
        f"WantedBy={target}",
    )


@click.group()
def systemd() -> None:
    """Print a systemd unit for a mount or the repair daemon."""


@systemd.command()
@volume_argument
@mountpoint_argument
@options_option
@_user_option
def mount(volume: Path, mountpoint: Path, options: mountpoints.MountOptions, user: bool) -> None:
    """Print a unit that keeps the volume mounted.

    \b
    Example:
      corefs systemd mount ~/vol ~/files | sudo tee /etc/systemd/system/corefs.service
    """
    if options.takeover:
        raise click.UsageError("A unit would take over at every start. Do that once, by hand.")
    words = sorted(options.kernel | options.own)
    flags = ["-o", ",".join(words)] if words else []
    arguments = ["mount", "-f", *flags, volume, mount_table.resolve(mountpoint)]
    _print_unit("mount", volume, arguments, user)
    warn_all(
        [f"{word!r} means nothing in a unit, and is left out." for word in options.passed_over]
    )
    warn_all(options.warnings_for(volume.stat().st_uid))


@systemd.command()
@volume_argument
@_user_option
def repair(volume: Path, user: bool) -> None:
    """Print a unit that runs the repair daemon.

    \b
    Example:
      corefs systemd repair ~/vol --user > ~/.config/systemd/user/corefs-repair.service
    """
    _print_unit("repair daemon", volume, ["repair", "--daemon", volume], user)
