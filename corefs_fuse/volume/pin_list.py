"""Which paths this client keeps local, and which chunks that comes to."""

import json
import math
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import msgspec

from corefs_fuse.durable import write_atomically
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.extents import END_OF_FILE, Extent, Extents
from corefs_fuse.meta.schema import INLINE, ROOT_INO, SNAPSHOTS_INO
from corefs_fuse.meta.tree import SNAPSHOTS_NAME, Inode, Tree
from corefs_fuse.reports import to_json
from corefs_fuse.slices import Sliced
from corefs_fuse.small_files import read_small
from corefs_fuse.store.chunks import CHUNK_BYTES, Piece, Run
from corefs_fuse.vfs.files import run_of
from corefs_fuse.vfs.loader import REQUEST_BYTES, chunk_range
from corefs_fuse.vfs.paths import follow, split_path
from corefs_fuse.volume.at_rest import AtRest
from corefs_fuse.volume.directory import Workspace

_PAGE = 256  # extents in one query
_HELD_FILE = "pinned.json"
_MAX_PINS_BYTES = 8 * 2**20  # some 50,000 paths
_MAX_FILE_BYTES = 2 * _MAX_PINS_BYTES + 1024  # when it is sealed
_MAX_HELD_BYTES = 64 * 2**20  # two million segments

_Id = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]  # as SQLite can hold them

Wanted = dict[int, list[Piece]]  # by segment, in order of position


class Pin(msgspec.Struct, frozen=True):
    """A pinned path. While nothing has that path, the pin follows the inode that last had it."""

    path: str  # from the volume's root
    ino: _Id
    moved_to: str | None = None  # where that was last seen. An editor may replace it there

    def __post_init__(self) -> None:
        os.fsencode(self.path + (self.moved_to or ""))  # JSON can hold text that no path does

    def seen_as(self, found: "Pin") -> "Pin":
        """The pin at its new place. It keeps the last too, as editors move a file aside to save."""
        if found.path == self.path:
            return found
        before = self.moved_to if self.moved_to and self.moved_to != found.path else self.path
        return Pin(before, found.ino, found.path)


class PinList:
    """The pins, in a file of their own: the cache may be deleted, and the database rebuilt."""

    def __init__(self, path: Path, at_rest: AtRest, tree: Tree, extents: Extents) -> None:
        self._path = path
        self._at_rest = at_rest
        self._tree = tree
        self._extents = extents

    @property
    def naming_count(self) -> int:
        """A number that grows with each name that this client makes, even with no host in reach."""
        return self._tree.next_number

    def read(self) -> list[Pin]:
        try:
            content = self._at_rest.unseal(read_small(self._path, _MAX_FILE_BYTES))
            return msgspec.convert(json.loads(content), list[Pin])
        except FileNotFoundError:
            return []
        except (OSError, ValueError, RecursionError, msgspec.ValidationError) as error:
            raise CorefsError(
                f"{self._path} cannot be read ({error}). Delete it, and pin the paths again."
            ) from None

    def write(self, pins: Iterable[Pin]) -> None:
        text = to_json(list(pins), indent=1) + "\n"
        if len(text.encode()) > _MAX_PINS_BYTES:
            raise CorefsError("That is more paths than can be pinned. Pin their directories.")
        write_atomically(self._path, self._at_rest.seal(text))

    def protect(self) -> None:
        """Seal the file or unseal it, if the passphrase has come or gone. A damaged one stays."""
        with suppress(OSError, CorefsError):
            if self._at_rest.is_outdated(read_small(self._path, _MAX_FILE_BYTES)):
                self.write(self.read())

    def find(self, path: str) -> Inode | None:
        names = split_path(path)
        if names[:1] == [SNAPSHOTS_NAME]:
            return follow(self._tree, SNAPSHOTS_INO, names[1:])
        return follow(self._tree, ROOT_INO, names)

    def locate(self, pin: Pin) -> Pin | None:
        """What a pin holds for now, if anything."""
        for path in filter(None, (pin.path, pin.moved_to)):
            if inode := self.find(path):
                return Pin(path, inode.ino)
        moved_to = self._tree.path_of(pin.ino)
        return Pin(os.fsdecode(moved_to), pin.ino) if moved_to else None

    def located(self) -> list[Pin]:
        return list(filter(None, map(self.locate, self.read())))

    def wanted_in(self, segment: int) -> list[Piece]:
        """The pinned chunks of one segment, found from its files upwards."""
        verdicts = {pin.ino: True for pin in self.located()}
        chunks: dict[Run, list[range]] = {}
        for extent in self._extents.in_segment(segment) if verdicts else ():
            if any(self._is_pinned(ino, verdicts) for ino in self._extents.sharers(extent)):
                chunks.setdefault(run_of(extent), []).append(chunk_range(extent))
        return [piece for run in sorted(chunks) for piece in _pieces(run, chunks[run])]

    def _is_pinned(self, ino: int, verdicts: dict[int, bool]) -> bool:
        """Whether a path to an inode leads through a pin. What it learns goes in `verdicts`."""
        stack, passed = [ino], set()
        while stack:
            each = stack.pop()
            if verdicts.get(each):
                verdicts[ino] = True
                return True
            if each not in verdicts and each not in passed:
                passed.add(each)
                stack += [parent for parent, _ in self._tree.names_of(each)]
        verdicts.update(dict.fromkeys(passed, False))
        return False

    async def wanted(self, pins: Iterable[Pin], most_bytes: float = math.inf) -> Wanted:
        """The chunks of all files in these trees. The trees may change meanwhile.

        It stops once it has found more than `most_bytes`.
        """
        chunks: dict[int, dict[Run, list[range]]] = {}  # by segment
        found_bytes = 0
        async for extent in Sliced(self._walk(pins)):
            if extent and extent.segment != INLINE:
                run, needed = run_of(extent), chunk_range(extent)
                if not (ranges := chunks.setdefault(run.segment, {}).setdefault(run, [])):
                    found_bytes += run.chunk_position(needed.stop) - run.chunk_position(
                        needed.start
                    )
                ranges.append(needed)
                if found_bytes > most_bytes:
                    break
        wanted: Wanted = {}
        runs = (each for segment in sorted(chunks) for each in sorted(chunks.pop(segment).items()))
        async for run, ranges in Sliced(runs):
            wanted.setdefault(run.segment, []).extend(_pieces(run, ranges))
        return wanted

    def _walk(self, pins: Iterable[Pin]) -> Iterator[Extent | None]:
        """Every extent, and None for each inode so that the caller can rest."""
        stack, seen = [iter([pin.ino for pin in pins])], set[int]()
        while stack:
            if (ino := next(stack[-1], None)) is None:
                stack.pop()
                continue
            yield None
            if ino in seen or not (inode := self._tree.get(ino)):
                continue
            if inode.nlink > 1:
                seen.add(ino)
            if stat.S_ISDIR(inode.mode):
                stack.append(child for _, child in self._tree.children(ino))
            start, more = 0, stat.S_ISREG(inode.mode)
            while more:
                yield from (page := self._extents.overlapping(ino, start, END_OF_FILE, _PAGE))
                start, more = page[-1].end if page else 0, len(page) == _PAGE


class Held(msgspec.Struct, frozen=True):
    """What the pins came to in the tree of one workspace, when it last had them all local."""

    head: str = ""  # the id of the last record in that tree's log
    segments: dict[_Id, _Id] = {}  # with the pinned bytes of each

    @classmethod
    def read(cls, workspace: Workspace) -> "Held":
        """It can be found out anew, so a damaged file counts as none."""
        try:
            content = read_small(workspace.path / _HELD_FILE, _MAX_HELD_BYTES)
            return msgspec.json.decode(content, type=cls)
        except (OSError, ValueError, RecursionError, msgspec.DecodeError):
            return cls()

    def write(self, workspace: Workspace) -> None:
        write_atomically(workspace.path / _HELD_FILE, msgspec.json.encode(self).decode())


def _pieces(run: Run, ranges: list[range]) -> Iterator[Piece]:
    """Each chunk once, in pieces that fit a request."""
    numbers = sorted({number for chunks in ranges for number in chunks})
    first = numbers[0]
    for number, following in zip(numbers, [*numbers[1:], None], strict=True):
        if following != number + 1 or (number + 1 - first) * CHUNK_BYTES >= REQUEST_BYTES:
            yield Piece.of(run, first, number + 1)
            first = following or 0
