"""A lock service in memory, which can fail, forget and be restored."""

import copy
import itertools
from dataclasses import dataclass, field

import trio

from backends.lock_service import (
    EVERYTHING,
    IDLE_TIMEOUT_S,
    NEWS_KEPT,
    LockServiceDown,
    News,
    Reply,
    SessionState,
    Submission,
)
from corefs_fuse.runtime import Signal


@dataclass
class Row:
    presence: SessionState
    exchanges: int = 0
    submission: bytes | None = None
    tickets: dict = field(default_factory=dict)  # by lock


class Server:
    def __init__(self, random):
        self.random = random
        self.running = True
        self.cut_off = set()  # clients whose packets are dropped
        self.rows = {}  # by the token of a connection
        self.news = {}
        self.connections = {}
        self.tokens = itertools.count(1)

    async def connect(self, client):
        await trio.sleep(IDLE_TIMEOUT_S / 2 if client in self.cut_off else 0.01)
        if not self.running or client in self.cut_off:
            raise LockServiceDown("connection refused")
        return MemoryLockService(self, client)

    def disconnect(self):
        for connection in list(self.connections.values()):
            connection.end()

    def image(self):
        return copy.deepcopy(self.rows), dict(self.news)

    def restore(self, image=({}, {})):
        self.rows, self.news = copy.deepcopy(image[0]), dict(image[1])

    def exchange(self, lock_service, request):
        for connection in list(self.connections.values()):
            if trio.current_time() > connection.heard_at + IDLE_TIMEOUT_S:
                connection.end()
        if lock_service.token not in self.connections:
            raise LockServiceDown("the connection was lost")
        lock_service.heard_at = trio.current_time()
        self.rows = {token: row for token, row in self.rows.items() if token in self.connections}
        if not lock_service.exchanges:
            session = request.presence.session
            self.rows = {t: row for t, row in self.rows.items() if row.presence.session != session}
            self.rows[lock_service.token] = Row(request.presence)
        row = self.rows.get(lock_service.token)
        if not row or row.exchanges != lock_service.exchanges:
            raise LockServiceDown("its tables were emptied or restored")
        row.exchanges = lock_service.exchanges = lock_service.exchanges + 1
        self._change(row, request)
        for other in self.connections.values() if request.notify else ():
            if other is not lock_service and other.client not in self.cut_off:
                other.noticed = True
                other.stirred.fire()
        return self._reply(row, request)

    def _change(self, row, request):
        row.presence, row.submission = request.presence, request.submit or row.submission
        for lock in request.drop:
            row.tickets.pop(lock, None)
        row.tickets |= dict.fromkeys(request.hold, 0)
        if request.want:
            assert not row.tickets.keys() & set(request.want)
            tickets = [ticket for each in self.rows.values() for ticket in each.tickets.values()]
            row.tickets |= dict.fromkeys(request.want, max(tickets, default=0) + 1)
        if request.publish:
            news = {each.rank: each.frame for each in request.publish} | self.news
            self.news = dict(sorted(news.items())[-NEWS_KEPT:])

    def _reply(self, row, request):
        others = [pair for r in self.rows.values() if r is not row for pair in r.tickets.items()]
        blocked = [
            lock
            for lock, ticket in row.tickets.items()
            if ticket
            and any(t < ticket and (lock == o or EVERYTHING in (lock, o)) for o, t in others)
        ]
        submissions = []
        for each in self.rows.values() if request.presence.leader else ():
            if each.submission:
                submissions.append(Submission(each.presence.session, each.submission))
                each.submission = None
        return Reply(
            present=[each.presence for each in self.rows.values()],
            blocked=blocked,
            wanted=[lock for lock, ticket in others if ticket],
            news=[News(rank, frame) for rank, frame in self.news.items() if rank > request.after],
            submissions=submissions,
        )


class MemoryLockService:
    def __init__(self, server, client):
        self.client = client
        self.token = next(server.tokens)
        self.exchanges = 0
        self.heard_at = trio.current_time()
        self.noticed = False
        self.stirred = Signal()
        self._server = server
        server.connections[self.token] = self

    def end(self):
        self._server.connections.pop(self.token, None)
        self.stirred.fire()

    def close(self):
        if self.client not in self._server.cut_off:
            self.end()

    async def _travel(self):
        luck = self._server.random.random()
        await (trio.sleep(luck / 2) if luck < 0.2 else trio.lowlevel.checkpoint())
        if self.client in self._server.cut_off:
            await trio.sleep(IDLE_TIMEOUT_S)
            raise LockServiceDown("it does not answer")

    async def exchange(self, request):
        self.noticed = False
        await self._travel()
        reply = self._server.exchange(self, request)
        await self._travel()
        return reply

    async def wait_for_notice(self):
        await trio.lowlevel.checkpoint_if_cancelled()
        while not self.noticed:
            if self.token not in self._server.connections:
                raise LockServiceDown("the connection was lost")
            await self.stirred.wait()
