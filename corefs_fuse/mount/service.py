"""The commands on an open volume, the same whether it is mounted or not. Results are plain data."""

import os
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import Any

from corefs_fuse.errors import CorefsError
from corefs_fuse.store.members import Member
from corefs_fuse.upkeep import membership
from corefs_fuse.upkeep.keeper import Keeper
from corefs_fuse.upkeep.repair import REPAIR_TOTALS
from corefs_fuse.upkeep.scrub import LAST_SCRUB
from corefs_fuse.volume import config
from corefs_fuse.volume.volume import Volume

Plain = dict[str, Any]


def _change(member: Member, warnings: list[str]) -> Plain:
    return {"name": member.name, "url": member.url, "warnings": warnings}


class Service:
    def __init__(self, volume: Volume, role: str, mountpoint: str | None = None) -> None:
        """`role` is the command that this process runs, such as "mount" or "repair --daemon"."""
        self.volume = volume
        self.keeper = Keeper(volume)
        self.role = role
        self.mountpoint = mountpoint
        self.device: str | None = None  # of the mount
        self.serves_all = False  # a process that may end at any moment only reports
        self.commands: dict[str, Callable[..., Awaitable[Any]]] = {
            "about": self.about,
            "status": self.status,
            "reload": self.reload,
            "sync": self.sync,
            "repair": self.keeper.repair,
            "scrub": self.keeper.scrub,
            "gc": self.keeper.gc,
            "fsck": self.keeper.fsck,
            "members": self.members,
            "host add": self.add_host,
            "host drain": self.drain_host,
            "host replace": self.replace_host,
            "host zone": self.set_zone,
            "snapshot create": self.create_snapshot,
            "snapshot list": self.list_snapshots,
            "snapshot delete": self.delete_snapshot,
        }

    async def about(self) -> Plain:
        values = self.volume.meta.values
        return {
            "role": self.role,
            "pid": os.getpid(),
            "mountpoint": self.mountpoint,
            "device": self.device,
            "activities": self.keeper.activities.to_plain(),
            "repair": {} if self.volume.meta.damage else values.get(REPAIR_TOTALS),
            "last_scrub": None if self.volume.meta.damage else values.get(LAST_SCRUB),
        }

    async def status(self, without: list[str] | None = None, look: bool = True) -> Plain:
        members = [membership.find_member(self.volume, text).id for text in without or ()]
        return await self.keeper.status(members, look) | {"mountpoint": self.mountpoint}

    async def reload(self) -> None:
        """Take up the settings in the file. If it is faulty, the old ones stay."""
        for name, value in asdict(config.load(self.volume.directory.config)).items():
            setattr(self.volume.settings, name, value)
        self.keeper.reconfigured.fire()

    async def sync(self) -> None:
        if self.volume.committer.pending_bytes:
            await self.volume.committer.start()
            await self.volume.committer.sync()

    async def members(self) -> list[Plain]:
        return [
            {"name": link.member.name, "url": link.url, "id": member}
            for member, link in self.volume.hosts.links.items()
        ]

    async def add_host(self, host: str, zone: str = "") -> Plain:
        async with self.keeper.changing_hosts:
            return _change(*await membership.add_host(self.volume, host, zone))

    async def replace_host(self, old: str, new: str, force: bool = False) -> Plain:
        async with self.keeper.changing_hosts:
            return _change(*await membership.replace_host(self.volume, old, new, force))

    async def set_zone(self, host: str, zone: str) -> Plain:
        async with self.keeper.changing_hosts:
            return _change(*await membership.set_zone(self.volume, host, zone))

    async def drain_host(self, host: str) -> Plain:
        """Return once the host has left. If stopped, repair carries on with it."""
        async with self.keeper.changing_hosts:
            member, warnings = await membership.drain_host(self.volume, host)
        report = await self.keeper.repair()
        if member.id in self.volume.hosts.links:
            causes = " ".join(filter(None, [*warnings, *report["problems"], report["waiting"]]))
            raise CorefsError(
                f"{member.name} is draining, but cannot leave yet. "
                f"{causes or 'See `corefs status`.'} Repair will finish the work."
            )
        return _change(member, warnings) | {"repair": report}

    async def create_snapshot(self, name: str | None = None) -> str:
        return await self.volume.snapshots.create(name)

    async def list_snapshots(self) -> list[Plain]:
        return self.volume.snapshots.listing()

    async def delete_snapshot(self, name: str) -> None:
        await self.volume.snapshots.delete(name)
