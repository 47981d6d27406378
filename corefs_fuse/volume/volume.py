"""An open volume: its parts wired together, started and closed in the right order."""

import logging
from contextlib import suppress
from typing import NamedTuple

import trio

from backends.lock_service import OpenLockService
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.formats import format_for, format_raised
from corefs_fuse.log import holder
from corefs_fuse.log.applier import Applier
from corefs_fuse.log.claims import Claims
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.delivery import Delivery
from corefs_fuse.log.election import Election
from corefs_fuse.log.history import History
from corefs_fuse.log.machines import Signer
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.policy import Policy, Sole
from corefs_fuse.log.presence import Presence
from corefs_fuse.log.reader import LogView
from corefs_fuse.log.records import Record
from corefs_fuse.log.rekeying import Rekeying
from corefs_fuse.log.restore import OnProgress
from corefs_fuse.log.sharing.policy import WithLocks
from corefs_fuse.log.sharing.turns import InTurns
from corefs_fuse.log.suffix import MEMBERSHIP
from corefs_fuse.log.transactions import TransactionManager
from corefs_fuse.meta.database import DamagedDatabase
from corefs_fuse.meta.fingerprints import DEDUP_FORMAT, DEDUPLICATED
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.runtime import Signal
from corefs_fuse.settings import Settings
from corefs_fuse.store import network
from corefs_fuse.store.cache import Cache
from corefs_fuse.store.cached_reader import CachedReader
from corefs_fuse.store.deferral import Deferral
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory, forget_layouts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Connect
from corefs_fuse.store.members import Membership
from corefs_fuse.store.reader import Reader
from corefs_fuse.store.spool import Spool
from corefs_fuse.store.uploader import Uploader
from corefs_fuse.units import format_size
from corefs_fuse.vfs.dedup import Deduplicator
from corefs_fuse.vfs.files import Files
from corefs_fuse.vfs.filesystem import Filesystem
from corefs_fuse.vfs.loader import Loader
from corefs_fuse.vfs.orphans import Orphans
from corefs_fuse.vfs.pieces import Pieces
from corefs_fuse.vfs.prefetch import Prefetcher
from corefs_fuse.vfs.reading import Reading
from corefs_fuse.vfs.snapshots import Snapshots
from corefs_fuse.vfs.sources import Sources
from corefs_fuse.vfs.space import Admission
from corefs_fuse.volume.at_rest import AtRest
from corefs_fuse.volume.directory import VolumeDirectory, Workspace
from corefs_fuse.volume.key_store import KeyStore
from corefs_fuse.volume.pin_list import PinList

log = logging.getLogger(__name__)

UNCERTAIN = (
    "Too few hosts answer to be sure that this is the latest state. Changes that were stored "
    "while these hosts were away will show when others are back."
)

_DOWN_SINCE = LocalValue[dict[str, float]]("down_since", dict[str, float], {})  # by member id


class Sharing(NamedTuple):
    """How a volume is opened for `-o shared`. Without a lock service, clients take turns."""

    open_lock_service: OpenLockService | None = None


class Volume:
    """Builds the parts, and hands each the others that it needs.

    Only code that does the same for a higher layer, or that opens and closes a volume, takes a
    `Volume`. It opens for reading; `committer.start` makes it a writer, and `close` ends that.
    """

    def __init__(
        self,
        directory: VolumeDirectory,
        workspace: Workspace,
        keys: Keys,
        settings: Settings,
        connect: Connect,
        meta: Metadata,
        nursery: trio.Nursery,
        trusted: bool,
        sharing: Sharing | None,
        on_rebuilding: OnProgress,
    ) -> None:
        self.note_rebuilding = on_rebuilding
        self.directory = directory
        self.workspace = workspace
        self.keys = keys
        self.key_store = KeyStore(directory)
        self.at_rest = AtRest(directory, keys)
        self.settings = settings
        self.meta = meta
        self.nursery = nursery
        self.warnings: list[str] = []  # for the user who opened it
        self.adoptions = 0  # how often the tree has taken in records from the hosts
        self._listed, book = directory.read_members(keys.volume_id)
        self.hosts = Hosts(
            self._membership(),
            keys.volume_id,
            connect,
            nursery,
            settings,
            book,
            self._write_members,
        )
        nursery.start_soon(network.watch_for_suspend, self.hosts)
        nursery.start_soon(network.watch_for_dead_connections, self.hosts)
        self.inventory = Inventory(meta.catalog, self.hosts)
        self.spool = Spool(workspace.spool, keys, meta.catalog.last_id)
        self.reader = Reader(self.hosts, self.inventory, keys, self.spool)
        self.pieces = Pieces(meta, keys, settings)
        self.files = Files(meta.tree, meta.extents, self.spool, self.hosts, settings, self.pieces)
        self.cache = Cache(directory.pins, keys.volume_id, settings)
        self.pin_list = PinList(directory.pins, self.at_rest, meta.tree, meta.extents)
        self.cached_reader = CachedReader(
            self.reader, self.cache, self.inventory, keys, self.spool, self.pin_list.wanted_in
        )
        self._loader = loader = Loader(self.cached_reader, self.hosts.limits.download, nursery)
        prefetcher = Prefetcher(meta.tree, meta.extents, loader)
        self.reading = Reading(meta.tree, meta.extents, self.files, self.reader, loader, prefetcher)
        nursery.start_soon(self.cache.run)
        nursery.start_soon(prefetcher.run)
        progress = Signal(self.hosts.changed)
        deferral = Deferral(settings, lambda: self.admission.unsealed_bytes())
        self.uploader = Uploader(
            self.spool, self.hosts, self.inventory, progress, deferral, settings
        )
        me = holder.this_process(workspace.lock_file)
        self.transactions = TransactionManager(
            meta, self.spool, self.uploader, self.files, Signer(meta.values, me), progress
        )
        self._build_log(me, progress, trusted, sharing)
        self.orphans = Orphans(meta.tree, self.files, self.committer, self.presence)
        self.admission = Admission(
            meta,
            self.hosts,
            self.spool,
            self.uploader,
            self.files,
            self.transactions,
            self.committer,
            self.cache,
            settings,
        )
        sources = Sources(
            meta.extents,
            self.hosts,
            self.inventory,
            keys,
            self.spool,
            self.uploader,
            self.committer,
            settings,
        )
        self._dedup = Deduplicator(
            meta,
            self.files,
            self.pieces,
            sources,
            self.spool,
            self.uploader,
            self.transactions,
            self.committer,
            self.orphans,
        )
        nursery.start_soon(self._dedup.run)
        self.snapshots = Snapshots(
            meta, self.files, self.admission, self.committer, settings, self.presence.name
        )
        meta.on_write = self._vouch
        self._vouch()
        self.transactions.resume(records_unconfirmed=bool(self.applier.unconfirmed_bytes))
        self.applier.reload()
        self._policy.note_records(merged=True)
        down_since = meta.values.get(_DOWN_SINCE)
        for link in self.hosts.links.values():
            link.since_s = down_since.get(str(link.member.id), link.since_s)

    def _build_log(
        self, me: holder.Holder, progress: Signal, trusted: bool, sharing: Sharing | None
    ) -> None:
        meta, hosts, keys, spool = self.meta, self.hosts, self.keys, self.spool
        uploader, transactions, open_lock_service = (
            self.uploader,
            self.transactions,
            sharing and sharing.open_lock_service,
        )
        self.applier = Applier(
            meta, keys, transactions, uploader, bool(open_lock_service), self._note_replayed
        )
        self.history = History(meta, hosts, keys, spool, transactions, self.applier, self, trusted)
        self.claims = claims = Claims(hosts, keys, self.history, me.sharing() if sharing else me)
        self.election = Election(hosts, keys, self.history, claims)
        self.presence = Presence(hosts, keys, me, str(self.directory.path))
        self.rekeying = rekeying = Rekeying(keys, self.key_store)
        parts = LogParts(
            meta,
            hosts,
            keys,
            spool,
            uploader,
            transactions,
            self.applier,
            self.history,
            Delivery(meta, hosts, rekeying, transactions.backlog, self.applier, uploader, progress),
            claims,
            self.election,
            self.presence,
            progress,
        )
        if open_lock_service:
            self._policy: Policy = WithLocks(parts, open_lock_service)
        else:
            self._policy = InTurns(parts) if sharing else Sole(parts)
        self.committer = Committer(parts, self._policy, self.nursery, self.workspace.follower)

    @property
    def certain(self) -> bool:
        """Whether enough hosts answered to know that this is the latest state."""
        return self.history.certain

    def _vouch(self) -> None:
        if self.history.trusted:
            self.workspace.vouch()

    def _membership(self) -> Membership:
        stored = self.meta.values.get(MEMBERSHIP)
        return Membership.from_stored(stored) if stored else self._listed

    def reload(self) -> None:
        """The history has replaced the tables."""
        self.adoptions += 1
        if not self.workspace.follower:
            self._loader.clear()  # the log may have other data under the id of an unsent segment
        self._policy.note_records(merged=True)
        self._use_membership()

    def _note_replayed(self, inodes: set[int]) -> None:
        self.adoptions += not inodes.isdisjoint(self.orphans.opens)
        if self.workspace.follower:
            self.meta.extents.shrunk_segments.clear()  # it never collects
        self._policy.note_records(merged=False)
        self._use_membership()

    async def records_before(self, record: Record) -> list[Record]:
        return await self._policy.records_before(record)

    def _use_membership(self, changed_here: bool = False) -> None:
        membership = self._membership()
        if membership != self.hosts.membership:
            self.hosts.set_membership(membership)
            forget_layouts()
        # The file may be newer than a stale database, and then it is the only way to the hosts.
        if membership != self._listed and (self.certain or changed_here):
            self._write_members(membership)

    def _write_members(self, membership: Membership | None = None) -> None:
        membership = membership or self._listed
        with suppress(OSError):  # the log has it, and the next change or start tries again
            self.directory.write_members(self.keys.volume_id, membership, self.hosts.addresses.book)
            self._listed = membership

    def change_membership(self, membership: Membership, force: bool = False) -> None:
        """It holds at once, so that a replacement counts towards the quorum that commits it.

        Unless it is forced, enough of the old members must hold it too.
        """
        membership = membership.settled if force else self.hosts.membership.changed_to(membership)
        self.meta.raise_format(format_for(membership.code))
        self.meta.values.set(MEMBERSHIP, membership.to_stored())
        self.committer.end_transaction()
        # Earlier transactions may now get blocks on a new member, which a log without this one
        # would lose.
        self.transactions.backlog.make_indivisible()
        self._use_membership(changed_here=True)

    def filesystem(self) -> Filesystem:
        """Call this once, and after `Committer.start` if the files are to be changed."""
        return Filesystem(
            self.meta,
            self.files,
            self.reading,
            self.admission,
            self.committer,
            self.orphans,
            self._dedup,
        )

    async def start_writing(self, takeover: bool) -> None:
        """For a mount. A command calls `Committer.start` if and when it must."""
        committer = self.committer
        await committer.start(takeover)
        await self.orphans.start(self.nursery)
        if committer.concurrent and self.meta.format < 2:
            self.warn(f"With the first change made through the database: {format_raised(2)}")
        unannounced = self.settings.dedup and not self.meta.values.get(DEDUPLICATED)
        if unannounced and self.meta.format < DEDUP_FORMAT:
            self.warn(f"With the first data written with `dedup`: {format_raised(DEDUP_FORMAT)}")

    def warn(self, message: str) -> None:
        log.warning("%s", message)
        self.warnings.append(message)

    async def _catch_up(self, patience_s: float) -> LogView:
        membership = self.hosts.membership
        await self.hosts.wait_for_logins(max(membership.code.k, membership.read_quorum), patience_s)
        return await self.history.catch_up()

    async def recover(self, patience_s: float, new: bool) -> None:
        """Call this first. It brings the database up to the hosts' log, and checks it."""
        self.nursery.start_soon(self._record_outages)
        view = await self._catch_up(patience_s)
        if not self.certain and self._listed != self.hosts.membership:
            # Another process here has followed the log further, to hosts that this one never met.
            self.hosts.set_membership(self._listed)
            await self._catch_up(patience_s)
            self._use_membership()
            view = await self._catch_up(patience_s)
        self._use_membership()
        membership = self.hosts.membership
        if not new and not self.meta.tree.get(ROOT_INO):
            if not view.copies:
                raise self.hosts.shortage(membership.code.k, "Fetching the volume's metadata")
            raise Unavailable("The hosts that answer hold no log. Bring the others back.")
        await self.history.verify()
        if self.transactions.lost_segments():
            if not self.certain:
                raise self.hosts.shortage(membership.read_quorum, "Recovering from a power cut")
            await self.history.salvage()

    async def _record_outages(self) -> None:
        """The grace period and `max_delay` must not start over with each process."""
        while True:
            await self.hosts.changed.wait()
            down = [link for link in self.hosts.links.values() if not link.up]
            outages = {str(link.member.id): link.since_s for link in down}
            with suppress(DamagedDatabase):
                if outages != self.meta.values.get(_DOWN_SINCE):
                    self.meta.values.set(_DOWN_SINCE, outages)

    async def require_place_for_changes(self) -> None:
        """Raise if `close` would lose changes that could be saved by freeing the client's disk."""
        committer = self.committer
        if not (
            committer.pending_bytes and self.transactions.disk_full and committer.standing().writing
        ):
            return
        try:
            await committer.sync()
        except CorefsError as error:
            if not (
                self.meta.damage or (committer.end_transaction() and self.meta.save(durable=True))
            ):
                raise NoSpace(
                    f"The volume stays mounted, as its changes would be lost: the disk that holds "
                    f"{self.workspace.path} is full, and the hosts do not take them. Free some "
                    f"space and try again, or give them up with `umount`. {error}"
                ) from None

    async def close(self) -> str | None:
        """Deliver what is pending. If some of it must wait for the next mount, say so."""
        try:
            if not (left := await self.committer.close()):
                self.committer.end_transaction()
                self.meta.save(durable=True)
                await self.cache.close()
                return None
            saved = self.transactions.report_as("kept")
            await self.cache.close()
        except DamagedDatabase as error:
            return str(error)
        except (CorefsError, OSError) as error:
            return f"Changes that the hosts did not get are lost: {error}"
        if not saved:
            return f"Changes that the hosts did not get are lost: {self.workspace.path} is full."
        return (
            f"{format_size(left.size_bytes)} of changes are not on the hosts yet. They wait in "
            f"{self.workspace.path} for the next mount. {left.cause or ''}"
        ).rstrip()

    def condemn_database(self) -> None:
        """Have the database rebuilt from the hosts when the volume is next opened."""
        self.workspace.condemned.touch()
