"""The commands on an open volume, the same whether it is mounted or not."""

import os
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any, TypeVar

from msgspec import structs

from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import (
    DrainReport,
    ProcessReport,
    RepairTotals,
    RestoreReport,
    StatusReport,
)
from corefs_fuse.upkeep.pins import Pins
from corefs_fuse.upkeep.redundancy.repair import REPAIR_TOTALS
from corefs_fuse.upkeep.redundancy.scrub import LAST_SCRUB
from corefs_fuse.upkeep.upkeep import Upkeep
from corefs_fuse.vfs.filesystem import Filesystem
from corefs_fuse.vfs.restore import OnStale
from corefs_fuse.volume import config
from corefs_fuse.volume.opening import protect_files
from corefs_fuse.volume.volume import Volume

R = TypeVar("R")


class Service:
    """Has a handler for each of `commands`, which takes its fields and returns its result."""

    def __init__(self, volume: Volume, role: str, mountpoint: str | None = None) -> None:
        """`role` is the command that this process runs, such as "mount" or "repair --daemon"."""
        self.volume = volume
        self.upkeep = upkeep = Upkeep(volume)
        self.pins = pins = Pins(upkeep.context)
        self.role = role
        self.mountpoint = mountpoint
        self.device: str | None = None  # of the mount
        self.serves_all = False  # a process that may end at any moment only reports
        self.on_stale: OnStale | None = None  # for changes that the kernel must hear of
        self.handlers: dict[str, Callable[..., Awaitable[Any]]] = {
            commands.About.NAME: self.about,
            commands.Status.NAME: self.status,
            commands.Reload.NAME: self.reload,
            commands.ProtectFiles.NAME: self.protect_files,
            commands.Sync.NAME: self.sync,
            commands.PinPaths.NAME: pins.pin,
            commands.UnpinPaths.NAME: pins.unpin,
            commands.ListCache.NAME: pins.listing,
            commands.ClearCache.NAME: pins.clear,
            commands.Repair.NAME: upkeep.repair,
            commands.Scrub.NAME: upkeep.scrub,
            commands.Gc.NAME: upkeep.gc,
            commands.Fsck.NAME: upkeep.fsck,
            commands.PlanRecode.NAME: upkeep.recoder.preview,
            commands.Recode.NAME: upkeep.recoder.run,
            commands.DrainHost.NAME: self.drain_host,
            commands.ListSnapshots.NAME: volume.snapshots.listing,
            commands.DiffSnapshot.NAME: volume.snapshots.diff,
        }
        # These are short, and concern every client.
        changes: dict[str, Callable[..., Awaitable[Any]]] = {
            commands.ChangeCode.NAME: upkeep.recoder.change,
            commands.AddHost.NAME: upkeep.members.add,
            commands.ReplaceHost.NAME: upkeep.members.replace,
            commands.SetZone.NAME: upkeep.members.set_zone,
            commands.SetHost.NAME: upkeep.members.set_terms,
            commands.SetPassphrase.NAME: upkeep.passphrase.change,
            commands.Rekey.NAME: upkeep.rekeyer.rekey,
            commands.SettleKey.NAME: upkeep.rekeyer.settle,
            commands.CreateSnapshot.NAME: volume.snapshots.create,
            commands.RestoreSnapshot.NAME: self.restore_snapshot,
            commands.DeleteSnapshot.NAME: volume.snapshots.delete,
        }
        self.handlers |= {name: partial(self._alone, change) for name, change in changes.items()}

    async def _alone(self, change: Callable[..., Awaitable[R]], **fields: Any) -> R:
        return await self.volume.committer.alone(partial(change, **fields))

    @cached_property
    def filesystem(self) -> Filesystem:
        """A mount and a restore must share it, as it knows which files are in use."""
        return self.volume.filesystem()

    async def close(self, on_warning: Callable[[str], None]) -> str | None:
        """As `Volume.close`. It also leaves the pinned files local, wherever the log has led."""
        undelivered = await self.volume.close()
        if await self.upkeep.leaves_deferred_blocks():
            on_warning(
                "Some data is stored on fewer hosts than its code asks for, as `upload.defer` is "
                "on. A repair daemon, the next mount or `corefs repair` adds the other blocks."
            )
        try:
            await self.pins.catch_up()
        except (CorefsError, OSError) as error:
            on_warning(f"Pinned files are not all local. See `corefs cache list`. {error}")
        return undelivered

    async def carry_out(self, command: commands.Command[commands.R]) -> commands.R:
        result: commands.R = await self.handlers[command.NAME](**structs.asdict(command))
        return result

    async def about(self) -> ProcessReport:
        meta = self.volume.meta
        return ProcessReport(
            role=self.role,
            pid=os.getpid(),
            mountpoint=self.mountpoint,
            device=self.device,
            activities=self.upkeep.activities.report(),
            repair=RepairTotals() if meta.damage else meta.values.get(REPAIR_TOTALS),
            last_scrub=None if meta.damage else meta.values.get(LAST_SCRUB),
        )

    async def status(
        self, without: Sequence[str] = (), only_reading: bool = False, look: bool = True
    ) -> StatusReport:
        members = [self.upkeep.members.find(text).id for text in without]
        only_reading |= self.volume.workspace.follower and self.mountpoint is not None
        report = await self.upkeep.status(members, look, self.mountpoint, only_reading)
        report.cache = await self.pins.status(look)
        if not self.volume.meta.damage:
            report.last_snapshot = self.volume.snapshots.last_taken_s()
            report.churn = self.volume.meta.churn.status(self.volume.settings.alert_churn)
        return report

    async def reload(self) -> None:
        """Take up the settings in the file. If it is faulty, the old ones stay."""
        database = self.volume.settings.shared_database
        for name, value in asdict(config.load(self.volume.directory.config)).items():
            setattr(self.volume.settings, name, value)
        if self.volume.settings.shared_database != database:
            self.volume.committer.use_new_database()
        self.upkeep.reconfigured.fire()

    async def protect_files(self) -> list[str]:
        return await protect_files(self.volume)

    async def sync(self) -> None:
        committer = self.volume.committer
        if committer.pending_bytes:
            await committer.start()
            await committer.sync()

    async def drain_host(self, host: str) -> DrainReport:
        """Return once the host has left. If stopped, repair carries on with it."""
        member, hosts = self.upkeep.members.find(host), self.volume.hosts
        change = await self._alone(self.upkeep.members.drain, host=host)
        report = await self.upkeep.repair()
        if member.id in hosts.links:
            causes = " ".join(filter(None, [*change.warnings, *report.problems, report.waiting]))
            if self.upkeep.recoder.left_bytes():
                causes += " Data with an older code may need it, until `corefs recode` is done."
            raise CorefsError(
                f"{member.name} is draining, but cannot leave yet. "
                f"{causes.strip() or 'See `corefs status`.'} Repair will finish the work."
            )
        return DrainReport(change.name, change.url, change.warnings, report)

    async def restore_snapshot(self, name: str, path: str, to: str | None) -> RestoreReport:
        return await self.volume.snapshots.restore(self.filesystem, name, path, to, self.on_stale)
