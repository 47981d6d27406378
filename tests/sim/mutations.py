"""Faults put into the engine on purpose. A simulator that misses one of them proves little."""

import stat
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

from corefs_fuse import runtime
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.log import history, records
from corefs_fuse.log.delivery import Delivery
from corefs_fuse.log.forks import Vote
from corefs_fuse.log.host_logs import HostLogs
from corefs_fuse.log.lease import Lease
from corefs_fuse.log.replica import Replica
from corefs_fuse.log.rollback import RollbackCheck
from corefs_fuse.log.sharing import sequencer
from corefs_fuse.log.sharing.turns import Refresher
from corefs_fuse.meta.audience import Barrier
from corefs_fuse.meta.changes import MovedBytes
from corefs_fuse.meta.extents import Extents
from corefs_fuse.meta.merge import Merge
from corefs_fuse.meta.schema import TREE_SPAN
from corefs_fuse.mount.nodes import Nodes
from corefs_fuse.runtime import Moment
from corefs_fuse.store.addresses import Addresses
from corefs_fuse.store.chunks import encrypt_chunks
from corefs_fuse.store.keys import SALT_BYTES, Keys
from corefs_fuse.store.members import Membership
from corefs_fuse.store.segment import parse_block_name
from corefs_fuse.store.spool import Spool
from corefs_fuse.upkeep.hosts.passphrase import Passphrase
from corefs_fuse.upkeep.space.collect import Collector
from corefs_fuse.upkeep.space.trim import Trimmer
from corefs_fuse.vfs.inodes import Inodes
from corefs_fuse.volume.directory import Condition, Workspace
from corefs_fuse.volume.key_store import KeyStore
from tests.sim.memory import Machine, MemoryHost


@contextmanager
def no_sync_on_the_host():
    with (
        mock.patch.object(Machine, "sync_file", lambda *_: None),
        mock.patch.object(Machine, "sync_directory", lambda *_: None),
    ):
        yield


@contextmanager
def record_before_its_data():
    def stored(self, segments):
        uploads = self._uploader.uploads
        return all(uploads[each].layout for each in segments if each in uploads)

    with mock.patch.object(Delivery, "_stored", stored):
        yield


def _one_less(owner, name):
    real = getattr(owner, name).fget
    return mock.patch.object(owner, name, property(lambda self: real(self) - 1))


def log_quorum_too_small():
    return _one_less(Membership, "quorum")


def data_quorum_too_small():
    return _one_less(CodeSpec, "write_quorum")


@contextmanager
def no_fencing_check():
    """Claims are made as usual, but a writer that has begun never looks at its own again."""
    append = MemoryHost.append

    async def unchecked_append(self, *args):
        await append(self, *args)
        return True

    async def no_check(self, host):
        pass

    with (
        mock.patch.object(MemoryHost, "append", unchecked_append),
        mock.patch.object(Lease, "confirm", no_check),
        mock.patch.object(Lease, "doubt", lambda *_: None),
    ):
        yield


def collection_during_upload():
    def is_garbage(self, name):
        block = parse_block_name(name.partition(".")[0])
        return block is not None and not self._meta.catalog.get(block[0])

    return mock.patch.object(Collector, "_is_garbage", is_garbage)


@contextmanager
def append_to_a_log_of_any_length():
    async def only_the_claim(self, host, file):
        await self._feed.lease.confirm(host)

    with (
        mock.patch.object(MemoryHost, "_require_length", lambda *_: None),
        mock.patch.object(Replica, "_require_unbroken", only_the_claim),
    ):
        yield


def no_check_for_another_life():
    return mock.patch.object(RollbackCheck, "inspect", mock.AsyncMock())


def a_restored_database_is_trusted():
    return mock.patch.object(Workspace, "unseal", lambda _: Condition.CRASHED)


def a_lost_checkpoint_stays_lost():
    return mock.patch.object(Trimmer, "checkpoint_lost", lambda _: False)


def overtaken_changes_are_dropped():
    return mock.patch.object(history, "rebase", lambda *_, **__: None)


def every_log_counts_as_whole():
    return mock.patch.object(HostLogs, "whole", lambda self: self._hosts.up())


def snapshots_hold_no_segments():
    def live_only(self, segment):
        return [each for each in real(self, segment) if each.ino < TREE_SPAN]

    real = Extents.in_segment
    return mock.patch.multiple(
        Extents, in_segment=live_only, uses=lambda self, segment: bool(live_only(self, segment))
    )


def a_directory_needs_no_lock():
    def only_files(self, lock):
        inode = self._tree.get(lock)
        if not (inode and stat.S_ISDIR(inode.mode)):
            real(self, lock)

    real = Inodes._require_lock
    return mock.patch.object(Inodes, "_require_lock", only_files)


@contextmanager
def no_session_check():
    """A session that the leader has ended passes for a member, with it and with its client."""
    ended, is_member, change = set(), sequencer.is_member, sequencer.Sequencer._change_of_sessions

    def noting(self):
        ended.update(self._expired)
        return change(self)

    with (
        mock.patch.object(sequencer.Sequencer, "_change_of_sessions", noting),
        mock.patch.object(
            sequencer, "is_member", lambda meta, id: id in ended or is_member(meta, id)
        ),
    ):
        yield


def an_open_trusts_what_it_knows():
    async def no_look(self):
        pass

    return mock.patch.object(Refresher, "refresh", no_look)


def a_follower_trusts_its_wrapped_key():
    async def confirm(self):
        return await real(self) if self._committer._tenure.writer else Moment()

    real = Passphrase._confirm
    return mock.patch.object(Passphrase, "_confirm", confirm)


def a_merge_takes_any_name():
    def may_vacate(self, name):
        ino = self._theirs.find(*name)
        known = ino in self._changes.names[name] and ino != self._ours.find(*name)
        return real(self, name) or (known and stat.S_ISREG(self._theirs.get(ino).mode))

    real = Merge._may_vacate
    return mock.patch.object(Merge, "_may_vacate", may_vacate)


def a_merge_exposes_files():
    return mock.patch.object(Barrier, "admits_only", lambda *_: True)


def moved_bytes_are_gone():
    return mock.patch.object(MovedBytes, "in_file", lambda *_: [])


def node_ids_are_numbers():
    return mock.patch.multiple(Nodes, id_of=lambda _, inode: inode.ino, ino_of=lambda _, id: id)


def a_copy_passes_for_the_member():
    return mock.patch.object(Addresses, "unproven", [])


def the_highest_ballot_wins():
    return mock.patch.object(Vote, "_outvotes", mock.AsyncMock(return_value=False))


def unknown_blocks_are_garbage():
    return mock.patch.object(Collector, "_is_known_garbage", lambda *_: True)


def a_change_needs_no_witnesses():
    return mock.patch.object(Membership, "changed_to", lambda self, new: new)


def a_segment_has_its_key_from_the_start():
    def begin(self, code):
        return replace(real(self, code), salt=runtime.random_bytes(SALT_BYTES))

    def encrypt(self, segment, chunks):
        return encrypt_chunks(self._keys.segment_cipher(segment.salt), chunks)

    real = Spool._begin
    return mock.patch.multiple(Spool, _begin=begin, _encrypt=encrypt)


@contextmanager
def a_retired_key_still_writes():
    with (
        mock.patch.object(records, "_require_in_time", lambda *_: None),
        mock.patch.object(history.History, "is_current", lambda *_: True),
    ):
        yield


def segments_keep_the_first_key():
    return mock.patch.object(Keys, "salt_suffix", b"")


def a_proposed_key_is_forgotten():
    return mock.patch.object(KeyStore, "load", KeyStore._with_keyring)


MUTATIONS = {
    mutation.__name__: mutation
    for mutation in (
        no_sync_on_the_host,
        record_before_its_data,
        log_quorum_too_small,
        data_quorum_too_small,
        no_fencing_check,
        collection_during_upload,
        append_to_a_log_of_any_length,
        no_check_for_another_life,
        a_restored_database_is_trusted,
        a_lost_checkpoint_stays_lost,
        overtaken_changes_are_dropped,
        every_log_counts_as_whole,
        snapshots_hold_no_segments,
        a_directory_needs_no_lock,
        no_session_check,
        an_open_trusts_what_it_knows,
        a_follower_trusts_its_wrapped_key,
        a_merge_takes_any_name,
        a_merge_exposes_files,
        moved_bytes_are_gone,
        node_ids_are_numbers,
        a_copy_passes_for_the_member,
        the_highest_ballot_wins,
        unknown_blocks_are_garbage,
        a_change_needs_no_witnesses,
        a_segment_has_its_key_from_the_start,
        a_retired_key_still_writes,
        segments_keep_the_first_key,
        a_proposed_key_is_forgotten,
    )
}
