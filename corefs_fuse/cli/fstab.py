"""`mount.corefs`, which mount(8) runs for the filesystem type `corefs`."""

import os
import pwd
import sys
from pathlib import Path

import click

from corefs_fuse.cli import main as corefs
from corefs_fuse.cli.output import complain, warn
from corefs_fuse.cli.terminal import PASSPHRASE_VARIABLE
from corefs_fuse.errors import CorefsError
from corefs_fuse.mount import symlinks
from corefs_fuse.mount.mountpoints import MountOptions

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


def _is_known(word: str) -> bool:
    try:
        MountOptions.parse([word])
    except CorefsError:
        return False
    return True


def _wait_and_forbid_symlinks(child: int, mountpoint: str) -> int:
    if os.waitpid(child, 0)[1]:
        return _MOUNT_FAILURE
    try:
        symlinks.forbid_following(Path(mountpoint))
    except (CorefsError, OSError) as error:
        complain(str(error))
        return _MOUNT_FAILURE
    return 0


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("volume")
@click.argument("mountpoint")
@click.option("-o", "options", multiple=True, help="As for `corefs mount`, and passphrase_file=.")
@click.option("-f", "fake", is_flag=True, help="Mount nothing.")
@click.option("-s", "sloppy", is_flag=True, help="Leave out unknown options.")
@click.option("-n", "-v", is_flag=True, expose_value=False, help="Ignored.")
@click.option("-t", expose_value=False, help="Ignored.")
def main(volume: str, mountpoint: str, options: tuple[str, ...], fake: bool, sloppy: bool) -> None:
    """Mount a corefs volume as the user who owns its directory.

    \b
    Link this program into /sbin, and write in /etc/fstab:
      /home/me/vol  /home/me/files  corefs  _netdev,nofail  0  0
    """
    words = []
    for word in ",".join(options).split(","):
        if word.startswith(_PASSPHRASE_OPTION):
            os.environ[PASSPHRASE_VARIABLE] = word.removeprefix(_PASSPHRASE_OPTION)
        elif sloppy and not _is_known(word):
            warn(f"Ignoring the mount option {word!r}.")
        else:
            words.append(word)
    os.environ.setdefault("PATH", _PATH)
    follows_symlinks = MountOptions.parse(filter(_is_known, words)).follows_symlinks
    if not follows_symlinks and os.geteuid() == 0 and not fake:
        # The volume's owner may not be able to set it, so this process stays behind as root.
        if child := os.fork():
            sys.exit(_wait_and_forbid_symlinks(child, mountpoint))
        words.append("symfollow")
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
