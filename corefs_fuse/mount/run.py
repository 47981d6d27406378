"""The life of a mount."""

import logging
import os
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

import pyfuse3
import trio

from corefs_fuse.coding.codes import warm_up
from corefs_fuse.daemon import commands, control, mount_table, tuning
from corefs_fuse.daemon.monitor import monitor
from corefs_fuse.daemon.offline import start_from_main
from corefs_fuse.daemon.repair_daemon import OnReady, stop_signals
from corefs_fuse.daemon.service import Service
from corefs_fuse.daemon.session import open_service
from corefs_fuse.errors import CorefsError, Unavailable
from corefs_fuse.mount.adapter import Adapter
from corefs_fuse.mount.mountpoints import MountOptions, require_clear_of_hosts
from corefs_fuse.mount.notices import Notices
from corefs_fuse.mount.pages import Pages
from corefs_fuse.mount.shim import hooks, intake, session
from corefs_fuse.store.link import DEAD_S
from corefs_fuse.volume import config
from corefs_fuse.volume.at_rest import AtRest
from corefs_fuse.volume.directory import VolumeDirectory, Workspace
from corefs_fuse.volume.key_store import KeyStore
from corefs_fuse.volume.volume import UNCERTAIN

log = logging.getLogger(__name__)

_LOCK_PATIENCE_S = 60.0
_OFFLINE_PATIENCE_S = 2.0  # hosts that are in reach after all should be in use from the start
_OTHER_NAMESPACES_S = 2.0
_PAGES_PATIENCE_S = 5.0  # of a program that sets the time of a file it has mapped


def _lock_for_writing(directory: VolumeDirectory) -> Workspace:
    """Wait for short commands, and for a mount that is storing its last changes."""
    deadline = time.monotonic() + _LOCK_PATIENCE_S
    while not directory.main.try_lock():
        holder = "another corefs command"
        with suppress(control.NobodyThere):
            about = control.ask(directory.path, commands.About())
            holder = f"`corefs {about.role}` (process {about.pid})"
            if about.mountpoint and mount_table.volume_mounted_at(Path(about.mountpoint)):
                raise CorefsError(
                    f"The volume is already mounted for writing at {about.mountpoint}. "
                    "Unmount it there, or mount with `-o ro`."
                )
        if time.monotonic() > deadline:
            raise CorefsError(f"The volume is in use by {holder}. Wait for it, or stop it.")
        time.sleep(0.1)
    return directory.main


def _joined(*messages: str | None) -> str | None:
    return " ".join(dict.fromkeys(filter(None, messages))) or None


class _Mount:
    def __init__(self, service: Service, mountpoint: Path) -> None:
        self._service = service
        self._mountpoint = mountpoint
        self._adapter = Adapter(service.filesystem, self._collect_pages, self._visit)
        self._intake = intake.install()
        self._notices = Notices(self._adapter.nodes)
        service.on_stale = self._notices.send
        self._pages = Pages(self._adapter, self._intake, self._place)
        self._stop = trio.Event()
        self._closed = trio.Event()
        self._undelivered: str | None = None
        self._unmounting = 0

    async def _visit(self, path: bytes) -> bool:
        return await self._pages.visit(path)

    def _is_at(self, path: Path) -> bool:
        """The mount point may have been detached or moved, and hold something else by now."""
        mounted = mount_table.mounted_at(path)
        return mounted is not None and mounted.device == self._service.device

    def _place(self) -> Path | None:
        return self._mountpoint if self._is_at(self._mountpoint) else None

    async def _collect_pages(self) -> None:
        with trio.move_on_after(_PAGES_PATIENCE_S):
            await self._pages.collect()

    async def _unmount(self, mountpoint: str) -> list[str] | None:
        """Return the warnings that closing gave. With none the answer is null, as 0.2 expects."""
        path, warnings = Path(mountpoint), self._service.volume.warnings
        earlier = len(warnings)
        if not self._is_at(path):
            raise CorefsError(
                f"The mount's process does not see it at {path}, as happens in another mount "
                f"namespace. Use `umount`, or send SIGTERM to process {os.getpid()}."
            )
        if self._place() not in (path, None):
            raise CorefsError(
                f"{path} is a second view of the mount at {self._mountpoint}. "
                "Remove it with `umount`, or unmount the original."
            )
        self._unmounting += 1
        try:
            # The pages of a mapping that has just ended may still be queued in the kernel.
            warning = await self._pages.collect(queued_only=True)
            await self._service.volume.require_place_for_changes()
            await trio.to_thread.run_sync(mount_table.detach, path)
            with trio.move_on_after(_OTHER_NAMESPACES_S):
                await self._closed.wait()
            self._stop.set()  # a copy of the mount elsewhere keeps it alive
            await self._closed.wait()
        finally:
            self._unmounting -= 1
        if undelivered := _joined(warning, self._undelivered):
            raise CorefsError(f"Unmounted. {undelivered}")
        return warnings[earlier:] or None

    async def _stop_on_signal(self, signals: AsyncIterator[int]) -> None:
        await anext(signals)
        self._stop.set()

    async def _stop_when_told(self) -> None:
        await self._stop.wait()
        self._undelivered = await self._pages.collect()
        await self._notices.close()
        pyfuse3.terminate()

    async def run(
        self, options: MountOptions, signals: AsyncIterator[int], on_ready: OnReady
    ) -> str | None:
        """Return what could not be delivered."""
        service, volume = self._service, self._service.volume
        try:
            fuse_options = options.for_fuse(volume.directory.path)
            pyfuse3.init(self._adapter, str(self._mountpoint), fuse_options)
        except RuntimeError:
            await volume.close()
            raise CorefsError(
                f"The kernel refused to mount at {self._mountpoint}. "
                f"See {volume.directory.log_file}; in a container, mounting needs SYS_ADMIN."
            ) from None
        if warning := hooks.warning():
            volume.warn(warning)
        mounted = mount_table.mounted_at(self._mountpoint)
        service.device = mounted.device if mounted else None
        service.mountpoint, service.serves_all = str(self._mountpoint), True
        service.handlers[commands.Unmount.NAME] = self._unmount
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._stop_on_signal, signals)
                nursery.start_soon(self._stop_when_told)
                if options.read_only:
                    nursery.start_soon(service.upkeep.follow)
                else:
                    nursery.start_soon(service.upkeep.run)
                nursery.start_soon(self._pages.drop_stale, volume)
                nursery.start_soon(service.pins.run)
                nursery.start_soon(monitor, service)
                nursery.start_soon(tuning.release_memory)
                log.info("mounted at %s", self._mountpoint)
                on_ready(volume.warnings)
                await session.serve(self._adapter, self._intake, "allow_root" in options.kernel)
                nursery.cancel_scope.cancel()
        finally:
            await self._notices.close()
            pyfuse3.close(unmount=self._is_at(self._mountpoint))
            service.mountpoint, service.device, service.serves_all = None, None, False
            self._undelivered = _joined(self._undelivered, await service.close(volume.warn))
        log.log(
            logging.WARNING if self._undelivered else logging.INFO,
            "unmounted. %s",
            self._undelivered or "",
        )
        self._closed.set()
        while self._unmounting:
            await trio.sleep(0.01)
        await trio.sleep(0.01)  # lets the answer out
        return self._undelivered


def run_mount(
    volume: Path, mountpoint: Path, options: MountOptions, key: bytes, on_ready: OnReady
) -> str | None:
    """Serve a mount point that `mountpoints.prepare` has passed. Return what was not delivered."""
    tuning.before_start()
    directory = VolumeDirectory(volume)
    workspace = directory.lock_follower() if options.read_only else _lock_for_writing(directory)
    if options.offline and options.read_only:
        keys = AtRest(directory, KeyStore(directory).load(key)).database_keys()
        start_from_main(directory.main, workspace, keys)
    settings = config.load(directory.config)
    patience_s = _OFFLINE_PATIENCE_S if options.offline else max(DEAD_S, settings.hosts_patience_s)

    async def run() -> str | None:
        shared = options.shared and not options.read_only
        async with open_service(directory, workspace, key, "mount", patience_s, shared) as service:
            opened, hosts = service.volume, service.volume.hosts
            urls = [link.url for link in hosts.links.values()]
            require_clear_of_hosts(mountpoint, urls, "Choose another mount point.")
            hosts.offline = options.offline
            if len(hosts.up()) < hosts.membership.code.k and not options.offline:
                shortage = hosts.shortage(hosts.membership.code.k, "Mounting")
                raise Unavailable(f"{shortage} To work with what is cached, use `-o offline`.")
            if not opened.certain:
                opened.warn(UNCERTAIN)
            with stop_signals() as signals:  # from here on there is a lease to give back
                # Loading the kernels takes about as long as the lease's round trips to far hosts.
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(trio.to_thread.run_sync, warm_up)
                    if not options.read_only:
                        await opened.start_writing(options.takeover)
                if not options.read_only and (obstacle := opened.committer.obstacle()):
                    fate = "cannot be made" if shared else "wait on this client"
                    opened.warn(f"Changes {fate} for now. {obstacle}")
                tuning.after_start()
                return await _Mount(service, mountpoint).run(options, signals, on_ready)

    try:
        return trio.run(run)
    finally:
        workspace.unlock()
