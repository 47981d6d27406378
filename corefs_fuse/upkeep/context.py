"""What the parts of upkeep share."""

import trio

from corefs_fuse.runtime import Signal
from corefs_fuse.store.bandwidth import Throttle
from corefs_fuse.upkeep.hosts.observations import Observations
from corefs_fuse.upkeep.jobs import Activities
from corefs_fuse.upkeep.priority import LowPriority
from corefs_fuse.upkeep.redundancy.policy import RepairPolicy
from corefs_fuse.volume.volume import Volume


class Context:
    """An open volume, and the state of its upkeep that no single part owns."""

    def __init__(self, volume: Volume) -> None:
        self.volume = volume
        self.observed = Observations(volume.meta.values)
        self.policy = RepairPolicy(volume, self.observed)
        self.activities = Activities()
        self.reconfigured = Signal()  # fired when the settings were read again
        self.repair_throttle = Throttle(lambda: volume.settings.repair_bandwidth)
        self.changing_members = trio.Lock()
        self.trimming = trio.Lock()  # held while a checkpoint may be written
        self.collecting = trio.Lock()  # held by garbage collection, or to keep it out


class Part:
    """The base of each part of upkeep. It gives short names to what most of them use."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._volume = volume = context.volume
        self._meta = volume.meta
        self._hosts = volume.hosts
        self._inventory = volume.inventory
        self._committer = volume.committer
        self._settings = volume.settings
        self._observed = context.observed
        self._policy = context.policy
        self._activities = context.activities
        self._priority = LowPriority(volume)

    @property
    def _has_lease(self) -> bool:
        return self._committer.leads

    async def _wait_for_hosts(self) -> None:
        """Give each host the time to log in and answer, so that a command takes none for lost."""
        hosts = self._hosts
        await hosts.wait_for_logins(len(hosts.links))
        await hosts.probe(2.0)
        await hosts.retry(len(hosts.links))
