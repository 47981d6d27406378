"""One client's part in writing at once: its session, and what it tells the lock service."""

import logging
import math
from contextlib import suppress

import trio

from backends.lock_service import EVERYTHING, Reply, Request, SessionState, State
from corefs_fuse import runtime
from corefs_fuse.log import timing
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.sharing import sequencer
from corefs_fuse.log.sharing.connection import Connection
from corefs_fuse.log.sharing.locks import LEAST_HOLD_S, Locks
from corefs_fuse.log.sharing.news import NewsFeed
from corefs_fuse.log.sharing.sequencer import Proposal, Sequencer
from corefs_fuse.log.suffix import SESSIONS
from corefs_fuse.log.tenure import Tenure
from corefs_fuse.log.write_set import needs_lease
from corefs_fuse.store.segment import tag_of
from corefs_fuse.store.uploader import Upload

log = logging.getLogger(__name__)

_IDLE_S = 30.0
_RESUBMIT_S = 2.0
_TIDY_S = 1.0


class Session:
    """A client joins when it has something to change, and leaves when it has been idle.

    Changes that outlive their session are *in doubt*: their locks are gone, and their blocks may
    be. They get new segments, and go out under `EVERYTHING` in the next session.
    """

    def __init__(self, parts: LogParts, tenure: Tenure, connection: Connection) -> None:
        self.state = State.IDLE
        self.in_doubt = False
        self.closing = False
        self.keepers = 0  # work that needs the session, with or without locks
        self.informed = False  # whether the hosts' log was read since the connection began
        self.connections = 0
        self.leader: int | None = None  # the session that the lock service last showed as that
        self.waiting_since = math.inf  # for other clients, with changes that are ready
        self.locks = Locks()
        self.sequencer = Sequencer(parts.meta, parts.keys, parts.history)
        self.news = NewsFeed(parts)
        self._parts, self._tenure, self._connection = parts, tenure, connection
        self._meta, self._transactions = parts.meta, parts.transactions
        self._delivery = parts.delivery
        self._stated: SessionState | None = None
        self._end_early = False
        self._used_at = self._tidied_at = self._reached_hosts_at = -math.inf
        # The last proposal: after which transaction, to which leader, and when it had arrived.
        self._proposed: tuple[int, int | None] | None = None
        self._proposed_at = -math.inf
        self._clearing = 0  # the leader's own transactions that the exchange under way vouches for
        self._renew()

    def _renew(self) -> None:
        taken = set(map(tag_of, self._meta.values.get(SESSIONS)))
        while tag_of(number := runtime.random_int(62)) in taken:
            pass
        self.id = self._parts.spool.session = number
        self.state, self._proposed, self._clearing = State.IDLE, None, 0
        self._delivery.cleared_number = 0

    @property
    def _is_live(self) -> bool:
        return self.state is State.MEMBER and self.informed and self._connection.good

    @property
    def may_change(self) -> bool:
        return self._is_live and not self.in_doubt

    @property
    def has_upkeep_to_commit(self) -> bool:
        """Whether changes wait that touch rows which only the lease covers."""
        rows = self._transactions.write_set_after(self._parts.applier.recorded_number)
        return any(map(needs_lease, rows - {self._transactions.origin.hex()}))

    @property
    def leads(self) -> bool:
        """Whether it tells the others that it takes proposals. Having the lease is not enough."""
        return self._tenure.proven and (not self._tenure.leaving or self.has_upkeep_to_commit)

    def note_records(self, merged: bool) -> None:
        """Join or leave as the log now says. Transactions that were `merged` have no locks."""
        if merged and self._transactions.unrecorded_bytes and not self.in_doubt:
            self._lose()
        listed = sequencer.is_member(self._meta, self.id)
        if self.state is State.JOINING and listed:
            self.state = State.MEMBER
        elif self.state is State.LEAVING and not listed:
            self._renew()
        elif self.state is State.MEMBER and not listed:
            log.warning("this client was out of touch for so long that the others went on")
            self._lose()

    def _lose(self) -> None:
        self._renew()
        self.locks.clear()
        self.in_doubt = bool(self._transactions.unrecorded_bytes)
        self._connection.hang_up()
        self._tenure.cancel_jobs()

    def settle(self) -> None:
        """End the doubt, if `EVERYTHING` is held."""
        if self.locks.covering(EVERYTHING) is not None:
            with suppress(OSError):  # the disk is full, and the changes wait
                self._respool()
                self._transactions.backlog.make_exclusive()
                self.in_doubt, self.waiting_since = False, math.inf

    def _respool(self) -> None:
        """Invariant 9. No other client can change the code or the hosts from here to the commit."""
        uploader, transactions = self._parts.uploader, self._transactions
        code = self._parts.hosts.membership.code

        def is_old(upload: Upload) -> bool:
            return tag_of(upload.spooled.id) != tag_of(self.id) or upload.spooled.code != code

        transactions.end_transaction()  # which seals the open segment
        old = {id for id, each in uploader.uploads.items() if is_old(each)} - transactions.staged
        if old:
            transactions.respool(code, lambda upload: upload.spooled.id in old)
            transactions.end_transaction()
            transactions.backlog.make_indivisible()
            for segment in sorted(old):
                if not self._meta.extents.uses(segment):
                    uploader.give_up(segment)

    def note_granted(self) -> None:
        """End the transaction after a change that others queue behind, ahead of later data."""
        if self.locks.in_last_moments:
            self._end_early = True
            self._connection.wake()

    def _move_on(self) -> None:
        """Join or leave. A session in which upkeep only looked in ends with that work.

        If it lingered, idle mounts would always have a leader, and keep a sole writer out.
        """
        parts, now = self._parts, trio.current_time()
        needed = self.locks.awaited or parts.pending_bytes
        if needed or not (self.locks.idle and parts.uploader.idle):
            self._used_at = now
        idle = self.state is State.MEMBER and not self.keepers and now - self._used_at >= _IDLE_S
        if parts.has_quorum:
            self._reached_hosts_at = now
        if self.in_doubt:
            self.waiting_since = min(self.waiting_since, now) if parts.has_quorum else math.inf
        if self.locks.is_recalled and now - self._reached_hosts_at >= timing.SESSION_GRACE_S:
            log.warning("this client cannot reach the hosts, so it gives up its locks")
            self._lose()
        elif self.state is State.IDLE:
            if (needed or self.keepers) and parts.has_quorum and not self.closing:
                self.state = State.JOINING
        elif self.closing or idle:
            self.state = State.LEAVING

    # What the connection asks

    @property
    def next_look_s(self) -> float:
        return LEAST_HOLD_S / 2 if self.locks.in_last_moments else math.inf

    def begin(self) -> None:
        self.connections += 1
        self.locks.restate()
        self.news.begin()
        self._stated = None

    def end(self) -> None:
        self.informed, self.leader, self._proposed, self._clearing = False, None, None, 0
        self.waiting_since = math.inf
        self.sequencer.lose_touch()

    def request(self, due: bool) -> Request | None:
        self._move_on()
        request = Request(SessionState(self.id, self.state, self.leads), self.news.after)
        request.publish = self.news.to_publish()
        if self.state is State.MEMBER:
            self._deal_with_locks(request)
        if self.may_change:
            self._propose(request)
        request.notify = bool(
            request.drop or request.want or request.submit or request.publish
        ) or (request.presence != self._stated)
        if not (due or request.notify or self._clearing):
            return None
        self._stated = request.presence
        self.locks.tell(request)  # so a new inode has its lock before anyone can know of it
        return request

    def _deal_with_locks(self, request: Request) -> None:
        """Drop and queue for locks. A commit that frees one is published, here at the latest."""
        transactions, committed = self._transactions, self._parts.applier.committed_number
        leaving, early, self._end_early = self.locks.leaving(), self._end_early, False
        if early or (leaving and not leaving.isdisjoint(transactions.open_write_set())):
            transactions.end_transaction()
        if tidy := trio.current_time() >= self._tidied_at + _TIDY_S:
            self._tidied_at = trio.current_time()
        self.locks.fill_in(request, lambda: transactions.write_set_after(committed), tidy)
        if EVERYTHING in request.drop and not self._meta.change_count:
            transactions.exclusive = False

    def _propose(self, request: Request) -> None:
        """Send the leader the transactions that are ready, and again if they seem to be lost."""
        parts, delivery, now = self._parts, self._delivery, trio.current_time()
        stop, recorded = delivery.last_ready(), parts.applier.recorded_number
        if not stop or parts.history.leading:
            self.waiting_since = math.inf
            if stop and request.presence.leader and stop.number > delivery.cleared_number:
                self._clearing = stop.number
            return
        if not self._proposed or self._proposed[0] != recorded:
            self.waiting_since = now
        elif self._proposed[1] == self.leader:
            at = self._proposed_at
            if now - at < max(_RESUBMIT_S, at - self.waiting_since):
                return
        self._proposed, self._proposed_at = (recorded, self.leader), math.inf
        head = parts.history.head
        assert head
        write_set = sorted(self._transactions.backlog.write_set(recorded, stop.number), key=str)
        body = delivery.body_through(stop)
        proposal = Proposal(head.seq, head.id, write_set, parts.spool.first_live_id, body)
        request.submit = proposal.seal(parts.keys, self.id)

    def take(self, reply: Reply) -> None:
        self._proposed_at = min(self._proposed_at, trio.current_time())
        if self._clearing:
            self._delivery.cleared_number, self._clearing = self._clearing, 0
        self.news.take(reply.news)
        self.leader = next((each.session for each in reply.present if each.leader), None)
        self.sequencer.take(reply)
        if reply.submissions:  # the log grows, so a leader's upkeep would join again and again
            self._used_at = trio.current_time()
        # Whoever is absent may hold locks that the lock service has lost.
        certain = self._is_live and not self.news.behind and not self.sequencer.misses_someone
        self.locks.take(reply, may_grant=certain)
