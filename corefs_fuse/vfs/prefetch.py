"""Reading ahead across files, for a program that goes through a tree."""

import math
import stat
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile

import trio
from cachetools import LRUCache

from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.extents import Extent, Extents
from corefs_fuse.meta.schema import ROOT_INO, SNAPSHOTS_INO
from corefs_fuse.meta.tree import SNAPSHOTS_NAME, Inode, Tree
from corefs_fuse.runtime import Signal
from corefs_fuse.vfs.loader import Loader

SMALL_FILE_BYTES = 128 * 1024

_WALK_PAUSE_S = 60.0
# With hosts this near, guessing gains little, so it rests after so many wrong guesses in a row.
_MAX_MISSES, _REST_S = 5, 3.0
_NEAR_S = 0.01
_MAX_LEAD_BYTES = 16 * 2**20
_STEP_BYTES = 4 * 2**20
_MAX_REACH_BYTES = 8 * 2**20
# A walk may fetch twice what it has read, and an advance that grows with the cube of its files.
_ADVANCE_BYTES, _MAX_ADVANCE_BYTES = 1536, 32 * 2**20
_FILE_COST_BYTES = 1024  # at least, so that files with nothing to fetch count too
_MAX_EXTENTS = 1024  # of one file
_MAX_ENTRIES = 200_000  # of one directory
_MAX_FILES_KNOWN = 65_536
_DIRECTORIES = 16  # whose listings are kept
_PAGE = 256  # entries between two turns of the other tasks

Path = list[bytes]


def _shared(one: Path, other: Path) -> Path:
    """The deepest directory that holds both."""
    pairs = takewhile(lambda names: names[0] == names[1], zip(one, other, strict=False))
    return [name for name, _ in pairs]


class _Listing:
    """Its names, in each order in which programs commonly go through them."""

    def __init__(self, inodes: dict[bytes, int]) -> None:
        self.inodes = inodes

    @cached_property
    def orders(self) -> list[dict[bytes, int]]:
        """Each name's place: as listed (tar, grep, cp), by name (rsync, git), and backwards."""
        by_name = sorted(self.inodes)
        orders = (self.inodes, by_name, reversed(by_name))
        return [{name: place for place, name in enumerate(order)} for order in orders]

    def likely_order(self, earlier: bytes, later: bytes, so_far: int) -> int:
        """The order in which one name comes soonest after the other."""
        if earlier not in self.inodes or later not in self.inodes:
            return so_far
        gaps = [(places[later] - places[earlier]) % len(places) for places in self.orders]
        return so_far if gaps[so_far] == min(gaps) else gaps.index(min(gaps))


@dataclass
class _Traversal:
    """A series of files that were read through, with no long pause."""

    last_read_at: float = -math.inf
    files: int = 0
    read_bytes: int = 0
    fetched_bytes: int = 0
    reach_bytes: int = 0  # twice the largest file so far
    # Files that were read or fetched, and those of them that were read through.
    known: LRUCache[int, bool] = field(default_factory=lambda: LRUCache(_MAX_FILES_KNOWN))
    lead: dict[int, int] = field(default_factory=dict)  # the size of each file fetched and unread
    lead_bytes: int = 0
    latest: int = 0  # the file that was begun last
    surprise: tuple[int, int] | None = None  # a file that was not foreseen, and the one before
    misses: int = 0  # such files since one was last foreseen
    top: Path | None = None  # the directory that holds all of them
    order: int = 0
    coming: Iterator[Inode | None] | None = None
    directories: LRUCache[int, _Listing] = field(default_factory=lambda: LRUCache(_DIRECTORIES))

    @property
    def allowance_bytes(self) -> int:
        advance_bytes = min(_ADVANCE_BYTES * self.files**3, _MAX_ADVANCE_BYTES)
        return advance_bytes + 2 * self.read_bytes - self.fetched_bytes if self.files > 1 else 0


class Prefetcher:
    """Guesses which files come next from the order of the last two, and has them loaded.

    It keeps to the smallest tree that holds the files read so far. A wrong guess costs little:
    what may be fetched depends on what was read, and one file, or parts of files, earn nothing.
    With near hosts a guess takes about as long as a read, so it rests after a series of wrong ones.
    """

    def __init__(self, tree: Tree, extents: Extents, loader: Loader) -> None:
        self._tree = tree
        self._extents = extents
        self._loader = loader
        self._walk = _Traversal()
        self._moved = Signal()
        self._rest_ends_at = -math.inf

    def _begin(self, ino: int) -> _Traversal | None:
        """The walk that a file belongs to, unless guessing rests."""
        now = trio.current_time()
        if now < self._rest_ends_at:
            return None
        if now > self._walk.last_read_at + _WALK_PAUSE_S:
            self._walk = _Traversal()
        walk = self._walk
        walk.last_read_at = now
        if ino in walk.lead:
            walk.lead_bytes -= walk.lead.pop(ino)
            walk.latest, walk.misses = ino, 0
        return walk

    def note_start(self, ino: int, extents: list[Extent], latency_s: float) -> None:
        """A program begins to read a file. Call this before its first `extents` are loaded."""
        if not (walk := self._begin(ino)):
            return
        if walk.latest not in (0, ino) and not all(map(self._loader.is_local, extents)):
            walk.surprise = (ino, walk.latest)
            walk.misses += 1
            if walk.misses > _MAX_MISSES and latency_s < _NEAR_S:
                self._walk, self._rest_ends_at = _Traversal(), trio.current_time() + _REST_S
                return
        walk.latest = ino
        walk.known.setdefault(ino, False)

    def note_end(self, ino: int, size_bytes: int) -> None:
        """A program asks for the end of a file that it has read from the start."""
        walk, now = self._walk, trio.current_time()
        if not walk.known.get(ino) and now >= self._rest_ends_at:
            walk.last_read_at = now
            self._count(walk, ino, size_bytes)

    def note_whole(self, ino: int, size_bytes: int) -> None:
        """A program has got all of a file at once, and with no wait."""
        if walk := self._begin(ino):
            walk.latest = ino
            if not walk.known.get(ino):
                self._count(walk, ino, size_bytes)

    def _count(self, walk: _Traversal, ino: int, size_bytes: int) -> None:
        walk.known[ino] = True
        walk.files += 1
        walk.read_bytes += min(max(size_bytes, _FILE_COST_BYTES), _MAX_REACH_BYTES)
        walk.reach_bytes = min(max(walk.reach_bytes, 2 * size_bytes), _MAX_REACH_BYTES)
        if self._has_work(walk):
            self._moved.fire()

    @staticmethod
    def _has_work(walk: _Traversal) -> bool:
        if not (walk.surprise or walk.coming) or walk.allowance_bytes <= 0:
            return False
        if walk.surprise:
            return True
        # Small steps would make for small requests.
        has_room = walk.lead_bytes <= _MAX_LEAD_BYTES - _STEP_BYTES
        worthwhile = walk.allowance_bytes >= min(walk.lead_bytes, _STEP_BYTES)
        return has_room and worthwhile

    async def run(self) -> None:
        while True:
            walk = self._walk
            if not self._has_work(walk):
                await self._moved.wait()
            elif not self._loader.room_bytes:
                await self._loader.request_ended.wait()
            else:
                await trio.lowlevel.checkpoint()
                try:
                    await self._step(walk)
                except CorefsError:  # a damaged database is for the reader to report
                    walk.coming = None

    async def _step(self, walk: _Traversal) -> None:
        if walk.surprise:
            surprise, walk.surprise = walk.surprise, None
            walk.lead, walk.lead_bytes = {}, 0
            walk.coming = self._files_after(walk, *surprise)
        assert walk.coming
        budget_bytes = min(walk.allowance_bytes, _STEP_BYTES, self._loader.room_bytes)
        wanted: list[Extent] = []
        try:
            for count, inode in enumerate(walk.coming, 1):
                if inode:
                    budget_bytes -= self._take(walk, inode, wanted)
                if budget_bytes <= 0:
                    return
                if not inode or count % _PAGE == 0:
                    await trio.lowlevel.checkpoint()
                    if walk.surprise or walk is not self._walk:
                        return
            walk.coming = None
        finally:
            self._loader.start(wanted)

    def _take(self, walk: _Traversal, inode: Inode, wanted: list[Extent]) -> int:
        """Add a file to the lead, or the start of one that is unlike those so far."""
        end = min(inode.size, max(walk.reach_bytes, SMALL_FILE_BYTES))
        extents = self._extents.overlapping(inode.ino, 0, end, _MAX_EXTENTS)
        wanted += [extent.clip(0, end) for extent in extents]
        cost_bytes = max(end, _FILE_COST_BYTES)
        walk.known[inode.ino] = False
        walk.fetched_bytes += cost_bytes
        if end:
            walk.lead[inode.ino] = cost_bytes
            walk.lead_bytes += cost_bytes
        return cost_bytes

    def _path_of(self, ino: int) -> Path | None:
        path = self._tree.path_of(ino)
        return path.split(b"/")[1:] if path else None

    def _files_after(self, walk: _Traversal, ino: int, earlier_ino: int) -> Iterator[Inode | None]:
        """The files that the walk has not met, likeliest first. None is a chance to pause."""
        path, earlier = self._path_of(ino), self._path_of(earlier_ino)
        if not path or not earlier:
            return
        fork = _shared(path[:-1], earlier[:-1])
        walk.top = fork if walk.top is None else _shared(fork, walk.top)
        directories = [ROOT_INO]
        for name in path[:-1]:
            in_snapshots = directories == [ROOT_INO] and name == SNAPSHOTS_NAME
            found = SNAPSHOTS_INO if in_snapshots else self._tree.find(directories[-1], name)
            if found is None:
                return
            directories.append(found)
        forked = yield from self._list(walk, directories[len(fork)])
        walk.order = forked.likely_order(earlier[len(fork)], path[len(fork)], walk.order)
        # What a walk has passed is known to it, unless the order was guessed wrong. So look last.
        for passed in (False, True):
            for depth in reversed(range(len(walk.top), len(path))):
                directory = yield from self._list(walk, directories[depth])
                places = directory.orders[walk.order]
                names, place = list(places), places.get(path[depth], -1)
                names = names[: max(place, 0)] if passed else names[place + 1 :]
                yield from self._files_in(walk, [directory.inodes[name] for name in names])

    def _files_in(self, walk: _Traversal, inodes: list[int]) -> Iterator[Inode | None]:
        """Depth first."""
        stack = inodes[::-1]
        while stack:
            ino = stack.pop()
            inode = None if ino in walk.known else self._tree.get(ino)
            if inode and stat.S_ISDIR(inode.mode):
                directory = yield from self._list(walk, ino)
                stack += [directory.inodes[name] for name in reversed(directory.orders[walk.order])]
            elif inode and stat.S_ISREG(inode.mode):
                yield inode

    def _list(self, walk: _Traversal, ino: int) -> Generator[None, None, _Listing]:
        """A listing that has gone stale only makes for a wrong guess."""
        if ino not in walk.directories:
            inodes: dict[bytes, int] = {}
            cookie = 0
            while len(inodes) < _MAX_ENTRIES and (page := self._tree.entries(ino, cookie, _PAGE)):
                inodes.update((name, child) for name, child, _ in page)
                cookie = page[-1][2]
                yield None
            walk.directories[ino] = _Listing(inodes)
        return walk.directories[ino]
