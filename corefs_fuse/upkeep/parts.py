"""Building the parts of upkeep."""

import trio

from corefs_fuse.store.bandwidth import Throttle
from corefs_fuse.upkeep.health.findings import Inspector
from corefs_fuse.upkeep.health.fsck import Checker
from corefs_fuse.upkeep.health.survey import Surveyor
from corefs_fuse.upkeep.hosts.listing import Lister
from corefs_fuse.upkeep.hosts.membership import Members
from corefs_fuse.upkeep.hosts.passphrase import Passphrase
from corefs_fuse.upkeep.hosts.rebalance import Rebalancer
from corefs_fuse.upkeep.pacing import Activities, LowPriority
from corefs_fuse.upkeep.redundancy.policy import Policy
from corefs_fuse.upkeep.redundancy.recode import Recoder
from corefs_fuse.upkeep.redundancy.refusals import Refusals
from corefs_fuse.upkeep.redundancy.repair import Repairer
from corefs_fuse.upkeep.redundancy.salvage import Salvager
from corefs_fuse.upkeep.redundancy.scrub import Scrubber
from corefs_fuse.upkeep.redundancy.suspects import Suspects
from corefs_fuse.upkeep.space.collect import Collector
from corefs_fuse.upkeep.space.compact import Compactor
from corefs_fuse.upkeep.space.defragment import Defragmenter
from corefs_fuse.volume.volume import Volume


class Parts:
    """Hands each part what it needs of the volume and of the others. `Upkeep` runs them."""

    def __init__(self, volume: Volume) -> None:
        meta, hosts, inventory = volume.meta, volume.hosts, volume.inventory
        committer, uploader, settings = volume.committer, volume.uploader, volume.settings
        self.activities = activities = Activities()
        self._hosts = hosts
        self._committer = committer
        self._history = volume.history
        self._snapshots = volume.snapshots
        self._orphans = volume.orphans
        self._presence = volume.presence
        self._trimmer = volume.trimmer
        self._settings = settings
        self._follower = volume.workspace.follower

        def low_priority() -> LowPriority:
            return LowPriority(volume.reading, uploader)

        # Rebuilding and moving blocks count as one kind of traffic.
        throttle, priority = Throttle(lambda: settings.repair_bandwidth), low_priority()
        changing_members = trio.Lock()
        compactor = Compactor(meta.extents, volume.reader, volume.admission, volume.stager)
        self._refusals = refusals = Refusals(meta.values)
        self._policy = policy = Policy(meta.catalog, hosts, inventory, refusals, settings)
        lister = Lister(meta, hosts, inventory, committer.losses)
        self._suspects = Suspects(
            volume.directory.path, volume.workspace.path, meta.catalog, hosts, inventory
        )
        self.passphrase = Passphrase(meta.values, hosts, committer, volume.keys, volume.directory)
        self._surveyor = Surveyor(
            meta.catalog,
            hosts,
            volume.election,
            committer,
            lister,
            self._suspects,
            self.passphrase,
            refusals,
            self._follower,
        )
        self._repairer = Repairer(
            meta,
            hosts,
            inventory,
            uploader,
            committer,
            policy,
            refusals.blocks,
            volume.keys.volume_id,
            throttle,
            priority,
            activities,
        )
        self._rebalancer = Rebalancer(
            meta,
            hosts,
            inventory,
            uploader,
            committer,
            policy,
            refusals.blocks,
            changing_members,
            volume.change_membership,
            throttle,
            priority,
            activities,
        )
        self._salvager = Salvager(meta, hosts, inventory, committer, compactor, policy)
        self._scrubber = Scrubber(
            meta,
            hosts,
            inventory,
            self._surveyor,
            settings,
            low_priority(),
            activities,
        )
        self._defragmenter = Defragmenter(
            meta, hosts, volume.files, volume.admission, compactor, low_priority(), activities
        )
        self._collector = Collector(
            meta,
            hosts,
            inventory,
            volume.spool,
            uploader,
            committer,
            volume.admission,
            compactor,
            volume.cache,
            settings,
            low_priority(),
            activities,
        )
        self._checker = Checker(
            meta,
            hosts,
            self._surveyor,
            volume.spool,
            volume.reader,
            volume.keys,
            volume.history,
            committer,
            policy,
            self._scrubber,
            volume.condemn_database,
        )
        self._inspector = Inspector(
            volume.directory.path,
            meta,
            hosts,
            committer,
            volume.admission,
            policy,
            refusals,
            lister,
            self._surveyor,
            self._rebalancer,
            self._salvager,
            self._collector,
            self.passphrase,
            settings,
        )
        self.members = Members(
            meta.values,
            hosts,
            volume.keys,
            volume.history,
            volume.election,
            committer,
            policy,
            volume.directory,
            volume.local_urls,
            volume.change_membership,
            refusals.set_up,
            changing_members,
        )
        self._trimming = trio.Lock()
        self._collecting = trio.Lock()
        self.recoder = Recoder(
            meta,
            hosts,
            committer,
            self.members,
            policy,
            volume.cutter,
            compactor,
            self._collector,
            self._collecting,
            volume.trimmer,
            self._trimming,
            throttle,
            low_priority(),
            activities,
        )
