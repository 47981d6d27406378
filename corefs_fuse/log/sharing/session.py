"""One client's part in writing at once: its session, and what it says on the board."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress

import trio

from backends.board import EVERYTHING, Presence, Reply, Request, State
from corefs_fuse import runtime
from corefs_fuse.log.cutter import Cutter
from corefs_fuse.log.delivery import Delivery
from corefs_fuse.log.history import History
from corefs_fuse.log.sharing import relay
from corefs_fuse.log.sharing.absorb import Absorber
from corefs_fuse.log.sharing.line import Line
from corefs_fuse.log.sharing.locks import LEAST_HOLD_S, Locks
from corefs_fuse.log.sharing.news import Newsreel
from corefs_fuse.log.sharing.pending import Pending
from corefs_fuse.log.sharing.relay import Offer, Relay
from corefs_fuse.log.stretch import SESSIONS
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.segment import tag_of
from corefs_fuse.store.spool import Spool
from corefs_fuse.store.uploader import Uploader

log = logging.getLogger(__name__)

_IDLE_S = 30.0
_RESUBMIT_S = 2.0
_TIDY_S = 1.0


class Session:
    """A client joins when it has something to change, and leaves when it has been idle.

    Changes that outlive their session are *in doubt*: their locks are gone, and their blocks may
    be. They get new segments, and go out under `EVERYTHING` in the next session.
    """

    def __init__(
        self,
        meta: Metadata,
        hosts: Hosts,
        keys: Keys,
        history: History,
        spool: Spool,
        uploader: Uploader,
        cutter: Cutter,
        delivery: Delivery,
        absorber: Absorber,
        line: Line,
    ) -> None:
        self.state = State.IDLE
        self.in_doubt = False
        self.closing = False
        self.keepers = 0  # work that needs the session, with or without locks
        self.informed = False  # whether the hosts' log was read since the connection began
        self.connections = 0
        self.leader: int | None = None  # the session that the board last showed as that
        self.waiting_since = math.inf  # for the leader, with changes that are ready
        self.locks = Locks()
        self.pending = Pending(meta, cutter)
        self.relay = Relay(meta, keys, history)
        self.news = Newsreel(keys, history, delivery, absorber)
        self.leads: Callable[[], bool] = lambda: False
        self.on_lost: Callable[[], None] = lambda: None
        self._meta = meta
        self._hosts = hosts
        self._keys = keys
        self._history = history
        self._spool = spool
        self._uploader = uploader
        self._cutter = cutter
        self._delivery = delivery
        self._line = line
        self._told: Presence | None = None
        self._respool_due = self._cut_early = False
        self._used_at = self._tidied_at = self._reached_hosts_at = -math.inf
        # The last submission: after which cut, to which leader, and when.
        self._submitted: tuple[int, int | None, float] | None = None
        self._clearing = 0  # the leader's own cuts that the exchange under way vouches for
        self._renew()

    def _renew(self) -> None:
        taken = set(map(tag_of, self._meta.values.get(SESSIONS)))
        while tag_of(number := runtime.random_int(62)) in taken:
            pass
        self.id = self._spool.session = number
        self.state, self._submitted, self._clearing = State.IDLE, None, 0
        self._delivery.cleared_number = 0

    @property
    def _has_changes(self) -> bool:
        return bool(self._cutter.unrecorded_bytes)

    @property
    def is_live(self) -> bool:
        return self.state is State.MEMBER and self.informed and self._line.good

    @property
    def may_change(self) -> bool:
        return self.is_live and not self.in_doubt

    def check_membership(self) -> None:
        """Call this whenever the log has grown."""
        listed = relay.is_member(self._meta, self.id)
        if self.state is State.JOINING and listed:
            self.state, self._used_at = State.MEMBER, trio.current_time()
        elif self.state is State.LEAVING and not listed:
            self._renew()
        elif self.state is State.MEMBER and not listed:
            log.warning("this client was out of touch for so long that the others went on")
            self._lose()

    def reload(self) -> None:
        """Call this when the cuts in the journal are an earlier process's, or come from a merge."""
        self.pending.reload()
        if self._has_changes and not self.in_doubt:
            self._lose()
        self.check_membership()

    def _lose(self) -> None:
        self._renew()
        self.locks.clear()
        self.in_doubt = self._respool_due = self._has_changes
        self._line.hang_up()
        self.on_lost()

    def _respool(self) -> None:
        """Invariant 9."""
        uploads, cutter = self._uploader.uploads, self._cutter
        cutter.cut()  # which seals the open segment
        old = {each for each in uploads if tag_of(each) != tag_of(self.id)} - cutter.staged
        if old:
            cutter.respool(self._hosts.membership.code, lambda upload: upload.spooled.id in old)
            cutter.cut()
            cutter.backlog.make_indivisible()
            for segment in sorted(old):
                if not self._meta.extents.uses(segment):
                    self._uploader.give_up(segment)
        self._respool_due = False

    def note_granted(self) -> None:
        """A change that others queue behind gets its own cut, so they wait for no later data."""
        if self.locks.in_last_moments:
            self._cut_early = True
            self._line.wake()

    def settle(self) -> None:
        """End the doubt, if `EVERYTHING` is held."""
        if self.locks.covering(EVERYTHING) is not None and not self._respool_due:
            self._cutter.cut()
            self.pending.reload()
            self.in_doubt = False

    def _move_on(self) -> None:
        """Upkeep that looks in and changes nothing does not make a session last longer."""
        now = trio.current_time()
        needed = self.locks.awaited or self._has_changes or self._history.owed_bytes
        if needed or not (self.locks.idle and self._uploader.idle):
            self._used_at = now
        idle = self.state is State.MEMBER and not self.keepers and now - self._used_at >= _IDLE_S
        if reaches_hosts := len(self._hosts.up()) >= self._hosts.membership.quorum:
            self._reached_hosts_at = now
        if self.locks.is_recalled and now - self._reached_hosts_at >= relay.GRACE_S:
            log.warning("this client cannot reach the hosts, so it gives up its locks")
            self._lose()
        elif self.state is State.IDLE:
            if (needed or self.keepers) and reaches_hosts and not self.closing:
                self.state = State.JOINING
        elif self.closing or idle:
            self.state = State.LEAVING

    # What the line asks

    @property
    def next_look_s(self) -> float:
        return LEAST_HOLD_S / 2 if self.locks.in_last_moments else math.inf

    def begin(self) -> None:
        self.connections += 1
        self.locks.tell_anew()
        self.news.begin()
        self._told = None

    def end(self) -> None:
        self.informed, self.leader, self._submitted, self._clearing = False, None, None, 0
        self.relay.lose_touch()

    def request(self, due: bool) -> Request | None:
        if self._respool_due:
            with suppress(OSError):  # the disk is full, and the changes wait
                self._respool()
        self._move_on()
        request = Request(Presence(self.id, self.state, self.leads()), self.news.after)
        request.publish = self.news.to_publish()
        if self.state is State.MEMBER:
            self._deal_with_locks(request)
        if self.may_change:
            self._hand_in(request)
        request.notify = bool(
            request.drop or request.want or request.submit or request.publish
        ) or (request.presence != self._told)
        if not (due or request.notify or self._clearing):
            return None
        self._told = request.presence
        self.locks.tell(request)  # so a new inode has its lock before anyone can know of it
        return request

    def _deal_with_locks(self, request: Request) -> None:
        """A commit that frees a lock has been published, or is in this very request."""
        pending, committed = self.pending, self._delivery.committed_number
        pending.drop_through(committed)
        leaving, early, self._cut_early = self.locks.leaving(), self._cut_early, False
        if early or (leaving and not leaving.isdisjoint(pending.uncut())):
            self._cutter.cut()
        if tidy := trio.current_time() >= self._tidied_at + _TIDY_S:
            self._tidied_at = trio.current_time()
        self.locks.fill_in(request, lambda: pending.after(committed), tidy)
        if EVERYTHING in request.drop and not self._meta.change_count:
            pending.used_everything = False

    def _hand_in(self, request: Request) -> None:
        delivery, now = self._delivery, trio.current_time()
        if not (stop := delivery.last_ready()):
            self.waiting_since = math.inf
            return
        if self._history.leading:
            self.waiting_since = math.inf
            if request.presence.leader and stop.number > delivery.cleared_number:
                self._clearing = stop.number
            return
        if not any(each.cut for each in self._cutter.backlog.through(stop.number)):
            return
        after, leader, at = self._submitted or (-1, None, now)
        if after != delivery.recorded_number:
            self.waiting_since = now if self._submitted else min(now, self.waiting_since)
        elif leader == self.leader and now - at < max(_RESUBMIT_S, at - self.waiting_since):
            return
        self._submitted = delivery.recorded_number, self.leader, now
        head = self._history.head
        assert head
        footprint = sorted(self.pending.between(delivery.recorded_number, stop.number), key=str)
        body = delivery.body_through(stop)
        offer = Offer(head.seq, head.id, footprint, self._spool.first_live_id, body)
        request.submit = offer.seal(self._keys, self.id)

    def take(self, reply: Reply) -> None:
        if self._clearing:
            self._delivery.cleared_number, self._clearing = self._clearing, 0
        self.news.take(reply.news)
        self.leader = next((each.session for each in reply.present if each.leader), None)
        self.relay.take(reply)
        # Whoever is absent may hold locks that the board has lost.
        certain = self.is_live and not self.news.behind and not self.relay.misses_someone
        self.locks.take(reply, may_grant=certain)
