"""Running an export. It is always the command's own process that writes the files."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from backends.address import parse_address
from corefs_fuse.daemon import commands, control
from corefs_fuse.daemon.client import User
from corefs_fuse.daemon.server import with_progress
from corefs_fuse.daemon.service import Service
from corefs_fuse.daemon.session import open_service
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.reports import Activity
from corefs_fuse.vfs.export import Export, Exported
from corefs_fuse.vfs.paths import require_path, snapshot_root, split_path
from corefs_fuse.volume.directory import VolumeDirectory
from corefs_fuse.volume.volume import UNCERTAIN, Volume


def _own_directories(volume: Volume) -> list[Path]:
    addresses = [parse_address(link.url) for link in volume.hosts.links.values()]
    return [volume.directory.path, *(Path(each.path) for each in addresses if each.is_local)]


async def _export(
    service: Service, to: Path, names: list[bytes], snapshot: str | None, user: User
) -> Exported:
    volume = service.volume
    tree = volume.meta.tree
    root = ROOT_INO if snapshot is None else snapshot_root(tree, snapshot)
    source = require_path(tree, root, names, snapshot)
    path = b"".join(b"/" + name for name in names)
    with service.upkeep.activities.track("export", 0) as progress:

        def advance(size_bytes: int) -> None:
            progress.done_bytes += size_bytes

        export = Export(tree, volume.meta.extents, volume.reading, advance, user.on_warning)
        progress.total_bytes = await export.measure(source)
        result, lacks = await export.run(source, path, to, _own_directories(volume))
    for what, files in lacks.items():
        user.on_warning(
            f"The {what} of {files:,} of the files could not be kept. That needs root, or another "
            "filesystem as the target."
        )
    return result


def run_export(
    volume: Path,
    key: bytes,
    to: Path,
    path: str,
    snapshot: str | None,
    user: User,
    no_cache: bool = False,
) -> Exported:
    """The main workspace has the changes that the hosts lack, so it serves if it is free.

    With `no_cache`, names and data alike come from the hosts, as they would on a new client.
    """
    names, directory = split_path(path), VolumeDirectory(volume)
    workspace = directory.main
    if no_cache or not workspace.try_lock():
        with suppress(control.NobodyThere, control.Busy):
            try:
                control.ask(volume, commands.Sync())
            except CorefsError as error:
                user.on_warning(f"Changes that wait in the mount are left out. {error}")
        workspace = directory.lock_follower()

    async def report(activities: list[Activity]) -> None:
        user.on_progress(activities)

    async def run() -> Exported:
        async with open_service(directory, workspace, key, "export") as service:
            opened = service.volume
            for warning in opened.warnings + ([] if opened.certain else [UNCERTAIN]):
                user.on_warning(warning)
            opened.cache.bypassed = no_cache
            try:
                work = partial(_export, service, to, names, snapshot, user)
                return await with_progress(service, work, report)
            finally:
                opened.cache.bypassed = False
                if left := await service.close(user.on_warning):
                    user.on_warning(left)

    try:
        if no_cache:
            workspace.set_aside()
        return trio.run(run)
    finally:
        workspace.unlock()
