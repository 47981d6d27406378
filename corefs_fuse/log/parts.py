"""The parts that a committer and its policy work with."""

from dataclasses import dataclass

from corefs_fuse.log.applier import Applier
from corefs_fuse.log.claims import Claims
from corefs_fuse.log.delivery import Delivery
from corefs_fuse.log.election import Election
from corefs_fuse.log.history import History
from corefs_fuse.log.presence import Presence
from corefs_fuse.log.transactions import TransactionManager
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.runtime import Signal
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.spool import Spool
from corefs_fuse.store.uploader import Uploader


@dataclass(frozen=True)
class LogParts:
    meta: Metadata
    hosts: Hosts
    keys: Keys
    spool: Spool
    uploader: Uploader
    transactions: TransactionManager
    applier: Applier
    history: History
    delivery: Delivery
    claims: Claims
    election: Election
    presence: Presence
    progress: Signal  # fired at each step forward, and at each failure

    @property
    def pending_bytes(self) -> int:
        """What the hosts do not yet hold on a quorum. Zero only when all is committed."""
        return self.transactions.unrecorded_bytes + self.applier.unconfirmed_bytes

    @property
    def has_quorum(self) -> bool:
        return len(self.hosts.up()) >= self.hosts.membership.quorum
