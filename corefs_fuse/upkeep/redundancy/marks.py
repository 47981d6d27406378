"""Sharing a pass of repair with other machines, by marks on the hosts that take the blocks.

A mark is an empty file, and only advice. Whatever goes wrong with one costs a second download or a
bounded wait. Marks expire by the clock of whoever sees them, so no clocks are compared. A pass ends
only when the segments that it left to others are whole too. It then removes every mark that it has
seen, which clears away those of a repairer that crashed.
"""

import math
import random
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, suppress
from itertools import islice
from typing import NamedTuple, TypeVar

import trio

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.batches import batches
from corefs_fuse.runtime import Signal
from corefs_fuse.store import claim_files
from corefs_fuse.store.link import Link

T = TypeVar("T")

_POLL_S = 0.5
_ANNOUNCE_S = 10.0  # between new marks of presence. One that is alone puts no others
_COMPANY_S = 3 * _ANNOUNCE_S  # another repairer counts as present for this long after a new mark
_GREETING_S = 2.0  # in which a repairer that was alone notices us, and marks its segments
# For another's mark, which may be that of a slow repairer or of one that has crashed.
_MIN_PATIENCE_S, _MAX_PATIENCE_S = 15.0, 300.0
_MAX_HOLDERS = 3  # that a segment is waited for, so that no host can hold it up with made-up marks
_LEAVING_S = 1.0
_MAX_MARKS = 256  # that are heeded on one host
_SHUFFLED_AT_ONCE = 512
_PRESENT = 0  # in place of a segment: someone is at work here


class _Mark(NamedTuple):
    """Another repairer's mark."""

    segment: int
    seen_at: float  # first, and by our own clock


class SharedPass:
    """Takes segments for one pass, but not those of others. Alone, it only shows itself."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self.waiting: dict[int, Link] = {}  # the segments that were left to others, and where
        self._nursery = nursery
        self._id = f"{runtime.random_int(64):016x}"
        self._random = random.Random(self._id)
        self._in_hand: dict[int, tuple[Link, float]] = {}  # and since when
        self._longest_s = 0.0  # that a segment has been in hand
        self._first_left_at: dict[int, float] = {}
        self._own: dict[tuple[Link, int], str] = {}  # names, by host and segment
        self._marks_made = 0
        self._announced_at: dict[Link, float] = {}
        self._others: dict[Link, dict[str, _Mark]] = {}
        self._company_until = -math.inf
        self._begun = False
        self._greeted = trio.Event()  # set once we know whether we are alone
        self._watching: set[Link] = set()
        self._looked = Signal()
        self._ended = trio.Event()

    def shuffled(self, items: Iterable[T]) -> Iterator[T]:
        """The items in an order of our own, so that two repairers seldom reach for the same."""
        for batch in batches(items, _SHUFFLED_AT_ONCE):
            self._random.shuffle(batch)
            yield from batch

    def with_those_freed(self, segments: Iterable[int]) -> Iterator[int | None]:
        """The segments, and each that was left to another once its mark is gone or too old.

        None means that nothing is free now, but something may be after `wait_for_listing`.
        """
        freed: set[int] = set()

        def newly_freed() -> Iterator[int]:
            for segment, link in list(self.waiting.items()):
                if not self._is_taken(segment, link):
                    del self.waiting[segment]
                    freed.add(segment)
                    yield segment

        for segment in segments:
            yield from newly_freed()
            if segment not in self.waiting and segment not in freed:
                yield segment
        while self.waiting:
            yield from newly_freed()
            if self.waiting:
                yield None

    async def wait_for_listing(self) -> None:
        await self._looked.wait(_POLL_S)

    @property
    def _in_company(self) -> bool:
        return trio.current_time() < self._company_until

    def _is_taken(self, segment: int, link: Link) -> bool:
        """Whether another has a segment. It gets twice as long as we have needed for one."""
        now = trio.current_time()
        patience_s = min(max(2 * self._longest_s, _MIN_PATIENCE_S), _MAX_PATIENCE_S)
        if now - self._first_left_at.get(segment, now) > _MAX_HOLDERS * patience_s:
            return False
        marks = self._others.get(link, {}).values()
        return any(mark.segment == segment and now - mark.seen_at < patience_s for mark in marks)

    def take_at_once(self, segment: int, link: Link) -> bool:
        """Take a segment without asking, if there is no sign of others. `link` is to get it."""
        if not self._begun:
            # The first keeps the line busy while we find out whether we are alone.
            self._begun = True
            self._nursery.start_soon(self._greet, link)
        elif not self._greeted.is_set() or self._in_company or self._is_taken(segment, link):
            return False
        self._hold(segment, link)
        return True

    async def take(self, segment: int, link: Link) -> bool:
        """Take a segment unless another has it. One may also have finished it in the meantime."""
        await self._greeted.wait()
        if not self._is_taken(segment, link):
            self._hold(segment, link)
            if self._in_company:
                # Of two that do this at once, at least one sees the other.
                await self._mark(link, segment)
                await self._look(link)
            if not self._is_taken(segment, link):
                return True
            self._in_hand.pop(segment, None)
            await self._unmark(link, segment)
        self.waiting[segment] = link
        self._first_left_at.setdefault(segment, trio.current_time())
        self._watch(link)
        return False

    def _hold(self, segment: int, link: Link) -> None:
        self._in_hand[segment] = link, trio.current_time()
        self._watch(link)

    def release(self, segment: int) -> None:
        """Let go of a segment, after any attempt to take it."""
        if segment not in self.waiting:
            self._first_left_at.pop(segment, None)
        if held := self._in_hand.pop(segment, None):
            self._longest_s = max(self._longest_s, trio.current_time() - held[1])

    async def _greet(self, link: Link) -> None:
        """Find out whether we are alone, and give one who was the time to mark its segments."""
        with trio.move_on_after(_GREETING_S):
            while link not in self._others or (self._in_company and not self._shows_work(link)):
                if self._ended.is_set():
                    break
                await self._looked.wait()
        self._greeted.set()

    def _shows_work(self, link: Link) -> bool:
        return any(mark.segment != _PRESENT for mark in self._others[link].values())

    def _watch(self, link: Link) -> None:
        if link not in self._watching:
            self._watching.add(link)
            self._nursery.start_soon(self._watch_while_used, link)

    def _held_on(self, link: Link) -> list[int]:
        return [segment for segment, (where, _) in self._in_hand.items() if where is link]

    def _marked_on(self, link: Link) -> list[int]:
        return [segment for where, segment in self._own if where is link and segment != _PRESENT]

    def _uses(self, link: Link) -> bool:
        return bool(self._held_on(link) or self._marked_on(link) or link in self.waiting.values())

    async def _watch_while_used(self, link: Link) -> None:
        while self._uses(link) and not self._ended.is_set():
            if trio.current_time() - self._announced_at.get(link, -math.inf) >= _ANNOUNCE_S:
                self._announced_at[link] = trio.current_time()
                await self._unmark(link, _PRESENT)
                await self._mark(link, _PRESENT)
            await self._look(link)
            await self._update_marks(link)
            # Two that gave way to each other must not try again at the same moment.
            with trio.move_on_after(_POLL_S * self._random.uniform(0.5, 1)):
                await self._ended.wait()
        self._watching.remove(link)

    async def _update_marks(self, link: Link) -> None:
        async def update(segment: int) -> None:
            if segment not in self._held_on(link):
                await self._unmark(link, segment)
            elif self._in_company:
                await self._mark(link, segment)

        await runtime.run_all(update, sorted({*self._held_on(link), *self._marked_on(link)}))

    async def _look(self, link: Link) -> None:
        names: Iterable[str] = ()
        with suppress(HostError), link.use() as host:
            names = await claim_files.listing(host)
        now, known, marks = trio.current_time(), self._others.get(link, {}), {}
        for name, segment, repairer in islice(claim_files.marks_in(names), _MAX_MARKS):
            if repairer != self._id:
                marks[name] = known.get(name, _Mark(segment, now))
        if marks.keys() - known.keys():
            self._company_until = now + _COMPANY_S
        self._others[link] = marks
        self._looked.fire()

    async def _mark(self, link: Link, segment: int) -> None:
        if (link, segment) in self._own:
            return
        self._marks_made += 1
        name = claim_files.mark_name(segment, self._id, self._marks_made)
        self._own[link, segment] = name
        with suppress(HostError), link.use() as host:
            await host.put(claim_files.path(name), [])

    async def _unmark(self, link: Link, segment: int) -> None:
        if name := self._own.pop((link, segment), None):
            await _remove(link, name)

    def finish(self) -> None:
        """End the pass, as nothing more is due. Requests under way get a moment to end."""
        self._ended.set()
        self._looked.fire()
        self._nursery.cancel_scope.deadline = trio.current_time() + _LEAVING_S

    async def clear_marks(self) -> None:
        """Remove our marks. After a finished pass remove all, which clears up after crashes."""
        marks = [(link, name) for (link, _), name in self._own.items()]
        if self._ended.is_set():
            marks += [(link, name) for link, names in self._others.items() for name in names]
        with trio.move_on_after(_LEAVING_S, shield=True):
            await runtime.run_all(lambda mark: _remove(*mark), marks)


async def _remove(link: Link, name: str) -> None:
    with suppress(HostError), link.use() as host:
        await host.remove(claim_files.path(name))


@asynccontextmanager
async def shared_pass() -> AsyncIterator[SharedPass]:
    """Begin a pass. Even if it is cancelled, it takes a moment to remove its marks."""
    try:
        async with trio.open_nursery() as nursery:
            shared = SharedPass(nursery)
            yield shared
            shared.finish()
    except BaseExceptionGroup as group:
        raise runtime.sole_error(group) from None
    finally:
        await shared.clear_marks()
