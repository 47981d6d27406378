"""The `corefs cache` commands, and keeping pinned files local as they change."""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import chain
from pathlib import PurePosixPath

import trio

from corefs_fuse import runtime
from corefs_fuse.batches import batches
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.reports import CacheListing, CacheStatus, PinnedPath
from corefs_fuse.slices import Sliced
from corefs_fuse.store.chunks import Piece
from corefs_fuse.units import format_size
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.jobs import Job
from corefs_fuse.vfs.loader import REQUEST_BYTES
from corefs_fuse.volume.pin_list import Held, Pin, Wanted

log = logging.getLogger(__name__)

_LOOK_INTERVAL_S = 2.0
_REFRESH_INTERVAL_S = 300.0  # for losses that nothing announces
_REST_FACTOR = 20  # times what it takes to go through the pinned trees
_REQUESTS_AT_ONCE = 12
_EXCESS_MEASURED_BYTES = 2**30


def _size_bytes(pieces: Iterable[Piece]) -> int:
    return sum(piece.stop - piece.start for piece in pieces)


async def _sizes(wanted: Wanted) -> dict[int, int]:
    return {segment: _size_bytes(pieces) async for segment, pieces in Sliced(wanted.items())}


async def _total_bytes(wanted: Wanted) -> int:
    return sum((await _sizes(wanted)).values())


def _within(path: str, directory: str) -> bool:
    return PurePosixPath(path).is_relative_to(directory)


class Pins(Part):
    """Keeps the pinned part of the cache in step with this mount's view of the tree.

    Whichever process follows the log must do so, or the next mount offline would find its tree
    pointing at bytes that another client has moved, and that were never fetched.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        volume = context.volume
        self._list = volume.pin_list
        self._cache = volume.cache
        self._reader = volume.cached_reader
        self._requests = trio.Semaphore(_REQUESTS_AT_ONCE)
        self._commands = 0  # that are fetching; the background leaves the work to them
        self._rest_until = -math.inf
        self._held = Held.read(volume.workspace)

    def _can_download(self) -> bool:
        return len(self._hosts.up()) >= self._hosts.membership.code.k

    async def status(self, look: bool = True) -> CacheStatus:
        """The cache's figures. With `look`, first measure it, as others may change it."""
        cache, reader = self._cache, self._reader
        if look:
            await cache.trim()
        read_bytes = reader.hit_bytes + reader.miss_bytes
        return CacheStatus(
            size_bytes=cache.size_bytes,
            limit_bytes=cache.limit_bytes,
            pinned_bytes=cache.pinned_bytes,
            hit_bytes=reader.hit_bytes,
            miss_bytes=reader.miss_bytes,
            hit_rate=reader.hit_bytes / read_bytes if read_bytes else None,
        )

    async def listing(self) -> CacheListing:
        pinned = []
        for pin in self._list.read():
            found = self._list.locate(pin)
            wanted = await self._list.wanted([found] if found else [])
            missing_bytes = 0
            async for piece in Sliced(chain.from_iterable(wanted.values())):
                missing_bytes += 0 if self._reader.is_local(piece) else piece.stop - piece.start
            path = (found or pin).path
            pinned.append(PinnedPath(path, bool(found), await _total_bytes(wanted), missing_bytes))
        return CacheListing(str(self._cache.directory), await self.status(), pinned)

    async def pin(self, paths: Sequence[str]) -> None:
        """Return once the data is local and authentic. If cancelled, the mount goes on with it."""
        if not self._cache.limit_bytes:
            raise CorefsError("The cache is off, so nothing can be pinned. Set cache.size.")
        new = []
        for path in paths:
            if not (inode := self._list.find(path)):
                raise CorefsError(f"There is no {path} in the volume. Nothing was pinned.")
            new.append(Pin(path, inode.ino))
        # A vast tree is not gone through only to say by how much it is too large.
        limit_bytes, pins = self._cache.limit_bytes, [*self._list.located(), *new]
        most_bytes = limit_bytes + _EXCESS_MEASURED_BYTES
        needed_bytes = await _total_bytes(await self._list.wanted(pins, most_bytes))
        if needed_bytes > limit_bytes:
            raise NoSpace(
                f"The pinned files would take {'over ' * (needed_bytes > most_bytes)}"
                f"{format_size(needed_bytes)}, and cache.size is {format_size(limit_bytes)}. "
                "Raise it, or pin less."
            )
        kept = [
            pin for pin in self._list.read() if (self._list.locate(pin) or pin).path not in paths
        ]
        self._list.write(dict.fromkeys([*kept, *new]))
        self._commands += 1
        try:
            await self._fill(await self._list.wanted(new), verify=True)
        except (Unavailable, NoSpace) as error:
            raise type(error)(f"The pin is set, but not all is local yet. {error}") from None
        finally:
            self._commands -= 1

    async def unpin(self, paths: Sequence[str]) -> None:
        """Remove the pins on these paths and below them. The data stays until it is evicted."""
        places = {pin: (self._list.locate(pin) or pin).path for pin in self._list.read()}
        gone = {pin for pin, at in places.items() if any(_within(at, path) for path in paths)}
        for path in paths:
            for pin, place in places.items():
                if pin not in gone and _within(path, place):
                    raise CorefsError(f"{path} is pinned as part of {place}. Unpin that.")
            if not any(_within(places[pin], path) for pin in gone):
                raise CorefsError(f"{path} is not pinned. See `corefs cache list`.")
        self._list.write(pin for pin in places if pin not in gone)
        too_new = self._later_segments()
        await self._release(await self._list.wanted(self._list.located()), too_new)

    async def clear(self) -> None:
        """Delete all that is not pinned."""
        await self._refresh(download=False)
        await self._cache.clear()

    async def _fill(self, wanted: Wanted, verify: bool = False, download: bool = True) -> None:
        """Pin all that can be had, and then raise the first error."""
        errors: list[CorefsError] = []
        todo = wanted if verify else await self._unpinned(wanted)

        async def request(pieces: list[Piece]) -> None:
            async with self._requests:
                try:
                    # Once the hosts or the disk have failed, each further try would wait in vain.
                    in_vain = any(isinstance(each, NoSpace) for each in errors) or (
                        bool(errors) and not self._can_download()
                    )
                    await self._reader.pin(pieces, download and not in_vain)
                except (Unavailable, NoSpace) as error:
                    errors.append(error)
                progress.done_bytes += _size_bytes(pieces)

        async def fill_segment(segment: int) -> None:
            requests = batches(todo[segment], REQUEST_BYTES, lambda piece: piece.stop - piece.start)
            await runtime.run_all(request, requests, _REQUESTS_AT_ONCE)
            if found := self._inventory.get(segment):
                await self._cache.settle_pinned(found[0])

        with self._activities.track("pinning", await _total_bytes(todo)) as progress:
            await runtime.run_all(fill_segment, todo, _REQUESTS_AT_ONCE)
        if errors:
            raise errors[0]

    async def _unpinned(self, wanted: Wanted) -> Wanted:
        todo = {}
        for segment, pieces in wanted.items():
            found = self._inventory.get(segment)
            if found and (lacking := self._cache.not_pinned(found[0], pieces)):
                todo[segment] = lacking
            await trio.lowlevel.checkpoint()
        return todo

    def _later_segments(self) -> Callable[[int], bool]:
        """A test for segments too new for a walk of the pinned trees that begins now to find.

        They may leave the spool meanwhile, or be the writer's and yet to be seen by this follower.
        """
        last_id, spooled = self._meta.catalog.last_id(), set(self._volume.spool.segments)
        return lambda segment: segment > last_id or segment in spooled

    async def _release(self, wanted: Wanted, too_new: Callable[[int], bool]) -> None:
        refs = {
            found[0]: pieces
            async for segment, pieces in Sliced(wanted.items())
            if (found := self._inventory.get(segment))
        }
        spared = await self._needed_by_main(wanted)
        await self._cache.unpin_all_but(refs, lambda each: each in spared or too_new(each))

    async def _needed_by_main(self, wanted: Wanted) -> Collection[int]:
        """The segments that a follower leaves pinned for the read-write mount's older tree."""
        if not (self._volume.workspace.follower and wanted):
            return ()
        segments = Held.read(self._volume.directory.main).segments
        extra_bytes = sum(size for segment, size in segments.items() if segment not in wanted)
        fits = await _total_bytes(wanted) + extra_bytes <= self._cache.limit_bytes
        return segments if fits else ()

    @property
    def _head(self) -> str:
        return head.id.hex() if (head := self._volume.history.head) else ""

    async def catch_up(self) -> None:
        """Fetch what the pins lack, if the tree has changed since they were last all local."""
        workspace, k = self._volume.workspace, self._hosts.membership.code.k
        if self._meta.damage or not (self._cache.limit_bytes and self._list.read()):
            return
        if self._held.head != self._head:
            await self._refresh(download=False)
        if self._held.head != self._head:
            await self._hosts.wait_for_logins(k)
            if not self._can_download():
                raise self._hosts.shortage(k, "Fetching them")
            await self._refresh(download=True)
        await self._cache.close()
        if self._held != Held.read(workspace):
            self._held.write(workspace)

    async def _refresh(self, download: bool) -> None:
        started, head = trio.current_time(), self._head
        pins = self._list.read()
        found = [self._list.locate(pin) for pin in pins]
        current = [old.seen_as(new) if new else old for old, new in zip(pins, found, strict=True)]
        if current != pins:
            self._list.write(current)
        too_new = self._later_segments()
        wanted = await self._list.wanted(filter(None, found))
        self._rest_until = trio.current_time() + _REST_FACTOR * (trio.current_time() - started)
        # Offline, this tree may be older than the one for which another mount pinned the data.
        if self._list.read() == current and self._can_download():
            await self._release(wanted, too_new)
        await self._fill(wanted, download=download)
        held = Held(head, await _sizes(wanted))
        if download or not await self._unpinned(wanted):
            if held.segments != self._held.segments:
                held.write(self._volume.workspace)
            self._held = held

    async def run(self) -> None:
        """Keep the pinned files local as they change, until cancelled."""
        done_for: object = None
        done_at = -math.inf

        def state() -> object:
            volume = self._volume
            tree = volume.history.head, self._list.naming_count, list(volume.spool.segments)
            return self._list.read(), tree, self._cache.limit_bytes, self._hosts.logins

        def due() -> bool:
            now = trio.current_time()
            in_use = self._cache.limit_bytes and (self._list.read() or self._cache.pinned_bytes)
            if not in_use or self._commands or now < self._rest_until:
                return False
            return state() != done_for or now > done_at + _REFRESH_INTERVAL_S

        async def step() -> None:
            nonlocal done_for, done_at
            done_for, done_at = state(), trio.current_time()
            await self._refresh(download=self._can_download())

        name = "pinned files are not all local"
        await Job(name, step, _LOOK_INTERVAL_S, due, retry_s=_LOOK_INTERVAL_S).run()
