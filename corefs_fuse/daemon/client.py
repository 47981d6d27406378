"""Getting a command carried out: by the process that has the volume open, or else by this one."""

import select
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from corefs_fuse import syscalls
from corefs_fuse.batches import batches
from corefs_fuse.daemon import commands, control, mount_table
from corefs_fuse.daemon.commands import Command, R
from corefs_fuse.daemon.control import Busy, NobodyThere, OnProgress
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import FsckReport, StatusReport, to_json

_POLL_S = 0.1
_BATCH_BYTES = 32 * 1024  # of paths, well within the limit for a request to the control socket
_EXIT_PATIENCE_S = 10.0
_SOCKET_PATIENCE_S = 30.0


def _no_passphrase() -> str:
    raise CorefsError("This volume needs its passphrase.")


@dataclass
class User:
    """The ways to reach whoever typed the command."""

    ask_passphrase: Callable[[], str] = _no_passphrase
    on_progress: OnProgress = lambda activities: None
    on_warning: Callable[[str], None] = lambda message: None


def _is_mounted(volume: Path) -> bool:
    with suppress(NobodyThere):
        return control.ask(volume, commands.About()).mountpoint is not None
    return False


def call(volume: Path, command: Command[R], user: User) -> R:
    """If another command has the volume, wait for it."""
    told = was_mounted = False
    started = time.monotonic()
    while True:
        try:
            return control.ask(volume, command, user.on_progress)
        except Busy as busy:
            # A mount that is neither starting nor stopping serves every command that it knows.
            mounted = _is_mounted(volume)
            if mounted and was_mounted:
                raise CorefsError(
                    f"The mount runs an earlier corefs, which has no `{command.NAME}`. "
                    "Unmount the volume and mount it again."
                ) from None
            was_mounted = mounted
            if not told and not mounted:
                user.on_warning(f"Waiting for {busy} to finish.")
                told = True
        except (NobodyThere, NotADirectoryError):
            # Heavy imports are put off, since asking a running mount needs none of them.
            from corefs_fuse.daemon.session import run_here
            from corefs_fuse.volume.directory import VolumeDirectory

            directory = VolumeDirectory(volume)
            directory.require()
            if directory.main.try_lock():
                try:
                    key = directory.read_key(user.ask_passphrase)
                    return run_here(volume, key, command, user.on_progress, user.on_warning)
                finally:
                    directory.main.unlock()
            if not told and time.monotonic() - started > _SOCKET_PATIENCE_S:
                user.on_warning(
                    f"Waiting for a process that has {volume} open and takes no commands. It may "
                    f"be starting. If a mount's {control.SOCKET_NAME} was deleted or overwritten, "
                    "unmount it."
                )
                told = True
        time.sleep(_POLL_S)


def call_any_mount(volume: Path, command: Command[R], user: User) -> R:
    """Where the only mount is read-only, it has the latest tree and the cache's counts."""
    for process in control.running_processes(volume):
        if process.mountpoint:
            with suppress(NobodyThere, Busy):
                return control.ask(Path(process.workspace), command, user.on_progress)
    return call(volume, command, user)


def call_mounts(
    paths: Iterable[str], command: Callable[[list[str]], Command[None]], user: User
) -> None:
    """Give each mount's process those of the paths that lie in it, from its volume's root."""
    by_mount: dict[tuple[Path, str], list[str]] = {}
    for path in paths:
        mounted, inside = mount_table.mount_holding(path)
        by_mount.setdefault((mounted.volume, mounted.device), []).append(str(inside))
    for (volume, device), inside_paths in by_mount.items():
        serving = [each for each in control.running_processes(volume) if each.device == device]
        try:
            if not serving:
                raise NobodyThere
            for batch in batches(inside_paths, _BATCH_BYTES, lambda path: len(to_json(path)) + 2):
                control.ask(Path(serving[0].workspace), command(batch), user.on_progress)
        except (NobodyThere, Busy):
            raise CorefsError(
                f"The mount of {volume} does not take commands. It may have ended, belong to "
                "another user, or run an earlier corefs. Mount it again."
            ) from None


def status(volume: Path, without: list[str], user: User) -> StatusReport:
    """The volume's status, with the work of any repair daemon on this client counted in."""
    processes = control.running_processes(volume)
    others = [each for each in processes if each.workspace != str(volume)]
    only_reading = bool(others) and others == processes and all(each.mountpoint for each in others)
    report = call(volume, commands.Status(without, only_reading), user)
    for process in others:
        report.activities += process.activities
        report.repair.add(process.repair)
        scrubs = filter(None, [report.last_scrub, process.last_scrub])
        report.last_scrub = max(scrubs, key=lambda scrub: scrub.finished, default=None)
    report.repair_daemon = any(each.role == "repair --daemon" for each in others)
    report.read_only_mounts = [each.mountpoint for each in others if each.mountpoint]
    return report


def fsck(volume: Path, quick: bool, user: User) -> FsckReport:
    """If the volume is not mounted, a damaged database is rebuilt on the spot."""
    report = call(volume, commands.Fsck(quick), user)
    holders = [each.workspace for each in control.running_processes(volume)]
    if report.database_damaged and str(volume) not in holders:
        report = call(volume, commands.Fsck(quick), user)
    return report


def reload_settings(volume: Path) -> None:
    for workspace in control.workspaces(volume):
        with suppress(NobodyThere):
            control.ask(workspace, commands.Reload())


def _wait_for_exit(pid: int) -> None:
    """The volume directory may be moved or deleted once its process is gone."""
    with suppress(OSError), open(syscalls.pidfd_open(pid), "rb", buffering=0) as process:
        select.select([process], [], [], _EXIT_PATIENCE_S)


def unmount(mountpoint: Path, user: User) -> None:
    """Return once everything is stored. Raise if the mount stays, or if changes must wait."""
    mountpoint = mount_table.resolve(mountpoint)
    mounted = mount_table.mounted_at(mountpoint)
    if mounted is None:
        raise CorefsError(
            f"No corefs volume is mounted at {mountpoint}. See `findmnt -t fuse.corefs`."
        )
    volume, command = mounted.volume, commands.Unmount(str(mountpoint))
    for process in control.running_processes(volume):
        if process.device == mounted.device:
            with suppress(NobodyThere, Busy):
                try:
                    warnings = control.ask(Path(process.workspace), command, user.on_progress)
                except CorefsError:
                    if mount_table.mounted_at(mountpoint) != mounted:  # but changes wait
                        _wait_for_exit(process.pid)
                    raise
                for warning in warnings or ():
                    user.on_warning(warning)
                return _wait_for_exit(process.pid)
    mount_table.detach(mountpoint, lazily=mount_table.is_dead(mountpoint))
    user.on_warning("The mount's process had ended. Its last few seconds of changes may be lost.")
    if volume.is_dir():
        call(volume, commands.Sync(), user)
