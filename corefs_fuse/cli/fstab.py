"""`mount.corefs`, which mount(8) runs for the filesystem type `corefs`."""

import os
import pwd
import sys

import click

from corefs_fuse.cli import main as corefs
from corefs_fuse.cli.output import complain
from corefs_fuse.cli.terminal import PASSPHRASE_VARIABLE

_PASSPHRASE_OPTION = "passphrase_file="
_MOUNT_FAILURE = 32  # as mount(8) has it
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def _become_owner(volume: str) -> None:
    """The owner has the SSH keys. And the settings name commands, which must not run as root."""
    owner = os.stat(volume).st_uid
    if os.geteuid() != 0:
        return
    account = pwd.getpwuid(owner)
    os.environ.update(HOME=account.pw_dir, USER=account.pw_name, LOGNAME=account.pw_name)
    if owner != 0:
        os.environ.pop("SSH_AUTH_SOCK", None)
        os.initgroups(account.pw_name, account.pw_gid)
        os.setgid(account.pw_gid)
        os.setuid(owner)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("volume")
@click.argument("mountpoint")
@click.option("-o", "options", multiple=True, help="As for `corefs mount`, and passphrase_file=.")
@click.option("-f", "fake", is_flag=True, help="Mount nothing.")
@click.option("-n", "-s", "-v", is_flag=True, expose_value=False, help="Ignored.")
@click.option("-t", expose_value=False, help="Ignored.")
def main(volume: str, mountpoint: str, options: tuple[str, ...], fake: bool) -> None:
    """Mount a corefs volume as the user who owns its directory.

    \b
    Link this program into /sbin, and write in /etc/fstab:
      /home/me/vol  /home/me/files  corefs  _netdev,nofail  0  0
    """
    words = []
    for word in ",".join(options).split(","):
        if word.startswith(_PASSPHRASE_OPTION):
            os.environ[PASSPHRASE_VARIABLE] = word.removeprefix(_PASSPHRASE_OPTION)
        else:
            words.append(word)
    os.environ.setdefault("PATH", _PATH)
    # Checked once, so that a link cannot lead elsewhere by the time of the mount.
    volume = os.path.realpath(volume)
    try:
        _become_owner(volume)
    except (OSError, KeyError) as error:
        cause = error.strerror if isinstance(error, OSError) else "its owner has no account"
        complain(f"{volume}: {cause}. Give the volume directory as the first field in fstab.")
        sys.exit(_MOUNT_FAILURE)
    if not fake:
        try:
            corefs.main(["mount", "-o", ",".join(words), "--", volume, mountpoint])
        except SystemExit as ending:
            sys.exit(_MOUNT_FAILURE if ending.code else 0)
