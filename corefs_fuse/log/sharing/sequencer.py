"""The leader's work for the others: it lists their sessions, and orders their proposals."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import msgspec
import trio
import zstandard

from backends.lock_service import Reply, SessionState, State
from corefs_fuse.errors import Malformed
from corefs_fuse.log.history import History
from corefs_fuse.log.suffix import SESSIONS, unpack_body
from corefs_fuse.log.timing import SESSION_GRACE_S
from corefs_fuse.log.write_set import WriteSet, clash, write_set_of_txns
from corefs_fuse.meta.journal import ORIGIN_BYTES, Body, Transaction, txn_id
from corefs_fuse.meta.metadata import VOLUME_FORMAT, Metadata
from corefs_fuse.meta.steps import Step, decode, pack_steps
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.segment import tag_of

log = logging.getLogger(__name__)

_WRITE_SETS_KEPT = 32
_CHANGING = (State.JOINING, State.LEAVING)
_NOBODY = bytes(ORIGIN_BYTES)  # the origin of transactions that list the sessions


class Proposal(NamedTuple):
    """Transactions that a client asks the leader to commit. It travels sealed, as a submission."""

    base_seq: int  # the last record that its transactions took account of
    base_id: bytes
    write_set: list[int | str]
    first_live_id: int  # the session will never name an earlier segment
    body: Body

    def seal(self, keys: Keys, session: int) -> bytes:
        packed = zstandard.compress(msgspec.msgpack.encode(self), 1)
        return keys.seal(b"submission", packed, session.to_bytes(8))

    @classmethod
    def unseal(cls, keys: Keys, session: int, sealed: bytes) -> "Proposal":
        packed = keys.unseal(b"submission", sealed, session.to_bytes(8, signed=True))
        return decode(zstandard.decompress(packed), cls)


def is_member(meta: Metadata, session: int) -> bool:
    """The log says which sessions there are, and the service only which of them are present."""
    return session in meta.values.get(SESSIONS)


class Sequencer:
    """It trusts the lock service with nothing: invariants 10 and 11 are checked against the log."""

    def __init__(self, meta: Metadata, keys: Keys, history: History) -> None:
        self._meta = meta
        self._keys = keys
        self._history = history
        self._present: list[SessionState] = []
        self._absent_since: dict[int, float] = {}
        self._expired: set[int] = set()
        self._proposals: dict[int, Proposal] = {}
        self._first_live_ids: dict[int, int] = {}
        self._write_sets: dict[bytes, WriteSet] = {}  # of recent records

    @property
    def misses_someone(self) -> bool:
        return bool(self._absent_since)

    @property
    def has_sessions(self) -> bool:
        return bool(self._meta.values.get(SESSIONS)) or any(each.state for each in self._present)

    def lose_touch(self) -> None:
        self._present, self._absent_since, self._expired = [], {}, set()

    def take(self, reply: Reply) -> None:
        """Every client watches the sessions, so that a new leader need not begin the grace anew."""
        now, sessions = trio.current_time(), self._meta.values.get(SESSIONS)
        self._present = reply.present
        absent = set(sessions) - {each.session for each in reply.present}
        self._absent_since = {each: self._absent_since.get(each, now) for each in absent}
        self._expired = {
            each for each, at in self._absent_since.items() if now - at >= SESSION_GRACE_S
        }
        self._first_live_ids = {each: self._first_live_ids.get(each, 0) for each in sessions}
        for submission in reply.submissions:
            with suppress(Malformed):
                proposal = Proposal.unseal(self._keys, submission.session, submission.sealed)
                self._proposals[submission.session] = proposal

    def may_be_named(self, segment: int, own_session: int) -> bool:
        return any(
            tag_of(each) == tag_of(segment) and segment >= self._first_live_ids.get(each, 0)
            for each in self._meta.values.get(SESSIONS)
            if each != own_session
        )

    def next_body(self, passes_ours: Callable[[WriteSet], bool]) -> Body | None:
        if body := self._change_of_sessions():
            return body
        while self._proposals:
            proposal = self._proposals.pop(session := next(iter(self._proposals)))
            # Invariant 10: the blocks of a session that has ended may be collected.
            tagged = all(tag_of(row.id) == tag_of(session) for row in proposal.body.segments)
            if not (tagged and is_member(self._meta, session)):
                continue
            if self._is_current(proposal) and passes_ours(set(proposal.write_set)):
                self._first_live_ids[session] = proposal.first_live_id
                self._meta.extents.shrunk_segments.update(row.id for row in proposal.body.segments)
                return proposal.body
        return None

    def _is_current(self, proposal: Proposal) -> bool:
        """Invariant 11. A client that is refused learns why from the log, and merges."""
        head, write_set = self._history.head, set(proposal.write_set)
        if not head or self._meta.journal.record_id(proposal.base_seq) != proposal.base_id:
            return False
        later = range(proposal.base_seq + 1, head.seq + 1)
        return not any(clash(write_set, self._write_set_at(seq)) for seq in later)

    def _write_set_at(self, seq: int) -> WriteSet:
        record = self._history.record(seq)
        if record.id not in self._write_sets:
            if len(self._write_sets) >= _WRITE_SETS_KEPT:
                del self._write_sets[next(iter(self._write_sets))]
            self._write_sets[record.id] = write_set_of_txns(unpack_body(self._keys, record).txns)
        return self._write_sets[record.id]

    def _change_of_sessions(self) -> Body | None:
        if not (self._expired or any(each.state in _CHANGING for each in self._present)):
            return None
        before = self._meta.values.get(SESSIONS)
        leaving = {each.session for each in self._present if each.state is State.LEAVING}
        sessions = [each for each in before if each not in leaving | self._expired]
        for each in self._present:
            if each.state is State.JOINING and tag_of(each.session) not in map(tag_of, sessions):
                sessions.append(each.session)
        if self._expired.intersection(before):
            log.info("a client has been away from the database, so its locks are void")
        if sessions == before:
            return None
        steps: list[Step] = [SESSIONS.put(sessions)]
        if self._meta.format < 2:
            steps.append(VOLUME_FORMAT.put(2))
        assert self._history.head
        return Body([], [Transaction(txn_id(_NOBODY, self._history.head.seq), pack_steps(steps))])
