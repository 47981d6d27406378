"""The contract of a lock service: the database through which the clients of one volume meet.

It is given only numbers and ciphertext, and may forget all of it whenever it drops its connections.
Whatever a connection has put there, but for news, goes when that connection does.

Locks are numbers. Each has a queue, and `EVERYTHING` stands in every queue.
"""

import enum
from collections.abc import Awaitable, Callable
from typing import Protocol

import msgspec

EVERYTHING = -2
IDLE_TIMEOUT_S = 10  # the lock service ends a connection that makes no exchange for this long
NEWS_KEPT = 64


class LockServiceDown(Exception):
    """The connection is of no more use. The text holds no password."""


class State(enum.IntEnum):
    IDLE = 0
    JOINING = 1
    MEMBER = 2
    LEAVING = 3


class SessionState(msgspec.Struct, frozen=True):
    session: int
    state: State
    leader: bool


class News(msgspec.Struct):
    rank: str  # later news sorts higher
    frame: bytes


class Submission(msgspec.Struct):
    session: int
    sealed: bytes


class Request(msgspec.Struct):
    """A connection's first request ends any other connection of the same session."""

    presence: SessionState
    after: str = ""  # the rank of the last news that is known
    drop: list[int] = []  # locks and places in queues. They go first
    hold: list[int] = []  # locks that the client has: they go to the head of their queues
    want: list[int] = []  # these go to the end
    submit: bytes | None = None  # in place of any earlier one that no leader has taken
    publish: list[News] = []
    notify: bool = False  # whether the other connections are to get a notice


class Reply(msgspec.Struct):
    present: list[SessionState]  # of every connection
    blocked: list[int]  # locks that this one wants, and for which another comes first
    wanted: list[int]  # locks that others want
    news: list[News]  # in order
    submissions: list[Submission]  # for a leader. Each is handed out once


class LockService(Protocol):
    """One connection. Make one call at a time. Either may raise `LockServiceDown`."""

    async def exchange(self, request: Request) -> Reply:
        """Exchanges of one volume take effect one after the other. If cancelled, close it."""

    async def wait_for_notice(self) -> None:
        """Return if there has been one since the last exchange began. It may be cancelled."""

    def close(self) -> None: ...


OpenLockService = Callable[
    [int], Awaitable[LockService]
]  # is given a number that stands for the volume
