"""`corefs key`, `rekey` and `passphrase`."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import click

from corefs_fuse.cli.output import remark, say, warn, warn_all
from corefs_fuse.cli.params import typed, volume_argument
from corefs_fuse.cli.terminal import (
    NEW_PASSPHRASE_VARIABLE,
    ask_new_passphrase,
    ask_passphrase,
    at_terminal,
    call,
    read_key,
    read_key_file,
)
from corefs_fuse.daemon import commands, control
from corefs_fuse.errors import CorefsError


def _print_key(volume: Path) -> None:
    from corefs_fuse.volume.directory import VolumeDirectory
    from corefs_fuse.volume.key_store import KeyStore
    from corefs_fuse.volume.keyfile import format_key

    store = KeyStore(VolumeDirectory(volume))
    keys = store.load(read_key(volume))
    shown = [keys, keys.successor] if keys.successor else [keys]
    if keys.successor:
        try:
            shown = [shown[call(volume, commands.SettleKey()) - keys.generation]]
        except CorefsError as error:
            warn(
                "A change of key was cut short, and either of these two may be the one that "
                f"holds. Keep both, and run this again later. {error}"
            )
        else:
            if shown == [keys.successor]:
                warn("A change of key that was cut short is now complete. This is the new key.")
            else:
                warn("That change is now dropped. The key and the passphrase are as they were.")
    with suppress(OSError):  # The shell made the file, most likely readable by all.
        if stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode):
            os.fchmod(sys.stdout.fileno(), 0o600)
    say(*(format_key(each.master) for each in shown))
    store.note_saved()


def _restart_notes(volume: Path, but_main: bool) -> list[str]:
    """What to do about the processes here that still have the old key."""
    return [
        f"The mount at {process.mountpoint} has the old key. Unmount it, and mount it again."
        if process.mountpoint
        else f"`corefs {process.role}` (process {process.pid}) has the old key. Start it again."
        for process in control.running_processes(volume)
        if not (but_main and process.workspace == str(volume))
    ]


def _import_key(volume: Path, file: BinaryIO) -> None:
    import trio

    from corefs_fuse.daemon.session import connector
    from corefs_fuse.volume import config, keyfile
    from corefs_fuse.volume.directory import VolumeDirectory
    from corefs_fuse.volume.importing import import_key

    directory = VolumeDirectory(volume)
    directory.require()
    master, text = read_key_file(file)

    def key_text() -> str:
        if keyfile.is_wrapped(text):
            return text.strip()
        if not (directory.key_file.exists() and directory.wrapped_key()):
            return keyfile.format_key(master)
        if os.environ.get(NEW_PASSPHRASE_VARIABLE):
            return keyfile.wrap_key(master, ask_new_passphrase(first=False))
        read_key(volume)  # or a slip of the finger would become the passphrase
        return keyfile.wrap_key(master, ask_passphrase())

    trio.run(import_key, directory, master, key_text, connector(config.load(directory.config)))
    say(f"{volume} has the key. What it has not sent goes out with its next mount.")
    say("File data among that is still under the old key, until `corefs recode --reencrypt`.")
    warn_all(_restart_notes(volume, but_main=False))


@click.command()
@volume_argument
@click.option(
    "--import",
    "file",
    type=click.File("rb"),
    metavar="FILE",
    help="Take the key that `corefs rekey` made elsewhere; - is stdin.",
)
def key(volume: Path, file: BinaryIO | None) -> None:
    """Print the recovery key, or import a new one.

    With this key and any one member's address, `corefs attach` opens the volume on any machine.
    An import keeps this client's unsent changes, cache and pins. It keeps its passphrase too,
    unless COREFS_NEW_PASSPHRASE_FILE names another.

    \b
    Examples:
      corefs key ~/vol > /media/usb/corefs.key
      corefs key ~/vol --import /media/usb/corefs.key
    """
    _import_key(volume, file) if file else _print_key(volume)


def _have_saved_first(volume: Path, new_key: str) -> None:
    """With no passphrase the hosts get no copy, so this machine must not have the only one."""
    if not at_terminal():
        warn(
            "Until you save the new key, only this machine will have it, and to lose its disk is "
            "to lose the volume. At a terminal, this command lets you save the key first."
        )
        return
    remark(f"This is to be the new key of {volume}:")
    remark(f"  {new_key}")
    remark("Save it somewhere other than this machine. Keep the old one until the change is done.")
    if not click.confirm("Have you saved it?", err=True):
        raise CorefsError("The key stays as it is, and the one shown opens nothing.")


@click.command()
@volume_argument
def rekey(volume: Path) -> None:
    """Replace the key, to shut out whoever has the old one.

    The volume may be mounted, and no data moves. Save the new key at once: the old one stops
    working. If there is a passphrase, this asks for a new one. Without a terminal it takes that
    from COREFS_NEW_PASSPHRASE_FILE, or else keeps the present one. If there is none, at a terminal
    it shows the new key first, and waits until you have saved it.

    \b
    Example:
      corefs rekey ~/vol && corefs key ~/vol > /media/usb/corefs.key
    """
    from corefs_fuse import runtime
    from corefs_fuse.store.keys import KEY_BYTES
    from corefs_fuse.volume.directory import VolumeDirectory
    from corefs_fuse.volume.keyfile import format_key, wrap_key

    read_key(volume)
    master, wrapped, same_passphrase = runtime.random_bytes(KEY_BYTES), "", False
    if VolumeDirectory(volume).wrapped_key():
        can_ask = at_terminal() or os.environ.get(NEW_PASSPHRASE_VARIABLE)
        passphrase = ask_new_passphrase(first=False) if can_ask else ask_passphrase()
        wrapped, same_passphrase = wrap_key(master, passphrase), passphrase == ask_passphrase()
    else:
        _have_saved_first(volume, format_key(master))
    warn_all(call(volume, commands.Rekey(format_key(master), wrapped)))
    say(
        "The volume has a new key. The old one reads nothing that is written from now on.",
        "",
        "REPLACE THE SAVED KEY NOW, as it opens the volume no more:",
        f"  {typed('key', volume)}",
        "Other clients stop until they get the new one:",
        f"  {typed('key', 'VOLUME', '--import', 'FILE')}",
        "What is stored already stays readable with the old key, until you rewrite it:",
        f"  {typed('recode', volume, '--reencrypt')}",
        "",
        "This cannot take back what was copied, or stop a login to the hosts from deleting.",
        "Remove the lost machine's SSH key from every host.",
    )
    if same_passphrase:
        warn(
            "The passphrase is the same as before, and it opens the new key on the hosts. If "
            "anybody else may know it, run `corefs rekey` again with a new passphrase."
        )
    warn_all(_restart_notes(volume, but_main=True))


@click.command("passphrase")
@volume_argument
@click.option("--remove", is_flag=True, help="Keep the key with no passphrase.")
def set_passphrase(volume: Path, remove: bool) -> None:
    """Set, change or remove the passphrase.

    This does not change the key itself: the recovery key stays valid, and so does any copy of
    the key that was made under the old passphrase. `corefs rekey` ends that. Without a terminal,
    COREFS_PASSPHRASE_FILE names a file with the present passphrase, and
    COREFS_NEW_PASSPHRASE_FILE one with the new.

    \b
    Example:
      corefs passphrase ~/vol
    """
    from corefs_fuse.volume.directory import VolumeDirectory
    from corefs_fuse.volume.key_store import KeyStore
    from corefs_fuse.volume.keyfile import wrap_key

    directory = VolumeDirectory(volume)
    keys = KeyStore(directory).load(read_key(volume))
    first = not directory.wrapped_key()
    wrapped = "" if remove else wrap_key(keys.master, ask_new_passphrase(first))
    warn_all(call(volume, commands.SetPassphrase(wrapped, keys.generation)))
    for follower in control.workspaces(volume)[1:]:
        try:
            warn_all(control.ask(follower, commands.ProtectFiles()))
        except control.Busy as process:
            warn(f"Start {process} again, so that it converts its files in {follower}.")
        except control.NobodyThere:
            pass
    say(
        f"The passphrase is {'removed' if remove else 'set' if first else 'changed'}.",
        "This does not change the key itself. Whoever has the recovery key, or an old passphrase",
        "and a copy of the key that it locked, can still read the volume. Other clients keep",
        f"their own copies of the key as they are. To shut those out: {typed('rekey', volume)}",
    )
