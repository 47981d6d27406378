"""Copying a tree out of the volume, with no mount."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import trio

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, Malformed, Unavailable
from corefs_fuse.meta.extents import Extents
from corefs_fuse.meta.tree import Inode, Tree
from corefs_fuse.vfs.export_target import Target, require_plain
from corefs_fuse.vfs.reading import Reading, Stream

_FILES_AT_ONCE = 32  # small files wait for round trips, not for bytes
_PIECE_BYTES = 2**20
_WORTH_KEEPING_BYTES = 64 * 2**20  # of a file that could not be read to its end
_OPEN_LEVELS = 100  # directories further up are closed, or a deep tree would use up descriptors
_TARGET_FAILED = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)


@dataclass
class Exported:
    files: int = 0  # all but directories
    skipped_files: int = 0  # of those: the ones that an earlier run copied
    size_bytes: int = 0
    failures: int = 0


@dataclass(eq=False)
class _Directory:
    """It gets its times and mode, and is closed, once nothing more will be put in it."""

    descriptor: int
    inode: Inode | None
    path: bytes
    rest: Iterator[tuple[bytes, int]]
    users: int = 1
    closed_as: os.stat_result | None = None

    def put_down(self) -> None:
        """Close it until the walk comes back, unless files are still on their way into it."""
        if self.users == 1 and not self.closed_as:
            self.closed_as = os.fstat(self.descriptor)
            os.close(self.descriptor)

    def take_up(self, child: "_Directory") -> None:
        if self.closed_as:
            self.descriptor = os.open("..", os.O_RDONLY | os.O_DIRECTORY, dir_fd=child.descriptor)
            if not os.path.samestat(os.fstat(self.descriptor), self.closed_as):
                os.close(self.descriptor)
                raise CorefsError("A directory was moved during the export. Run it again.")
            self.closed_as = None


def _write(descriptor: int, data: Buffer, offset: int) -> None:
    view, done = memoryview(data), 0
    while done < len(view):
        done += os.pwrite(descriptor, view[done:], offset + done)


class Export:
    """The tree must not change while this runs. If it is cancelled, a new one resumes the work."""

    def __init__(
        self,
        tree: Tree,
        extents: Extents,
        reading: Reading,
        on_bytes: Callable[[int], None],
        on_failure: Callable[[str], None],
    ) -> None:
        self._tree = tree
        self._extents = extents
        self._reading = reading
        self._on_bytes = on_bytes
        self._on_failure = on_failure
        self._result = Exported()
        self._slots = trio.Semaphore(_FILES_AT_ONCE)
        self._first_links: dict[int, trio.Event] = {}  # set when the first name is dealt with
        self._unfinished: set[bytes] = set()

    async def measure(self, source: Inode) -> int:
        """The bytes of data at or below an inode."""
        total_bytes, waiting = 0, [source.ino]
        linked: set[int] = set()
        while waiting:
            inode = self._tree.get(waiting.pop())
            if inode and stat.S_ISDIR(inode.mode):
                await trio.lowlevel.checkpoint()
                waiting += [ino for _, ino in self._tree.children(inode.ino)]
            elif inode and inode.ino not in linked:
                total_bytes += inode.allocated
                linked.update([inode.ino] if inode.nlink > 1 else ())
        return total_bytes

    async def run(
        self, source: Inode, path: bytes, to: Path, protected: list[Path]
    ) -> tuple[Exported, dict[str, int]]:
        """A directory becomes `to`, and a file is put in it. `path` is the source's.

        Also return how many files could not be given each kind of attribute.
        """
        whole = stat.S_ISDIR(source.mode)
        parent, _, name = path.rpartition(b"/")
        entries = list(self._tree.children(source.ino)) if whole else [(name, source.ino)]
        self._target = target = Target(to, {name for name, _ in entries}, protected)
        try:
            top = _Directory(os.dup(target.top), None, path if whole else parent, iter(entries))
            async with trio.open_nursery() as nursery:
                await self._walk(top, nursery)
            target.clear_staging(self._unfinished)
            if whole and target.exclusive:
                target.dress(target.top, source, self._tree.xattrs(source.ino))
            await runtime.compute(target.sync)
        except BaseExceptionGroup as group:
            raise runtime.sole_error(group) from None
        finally:
            target.close()
        return self._result, +target.lacks

    def _fail(self, path: bytes, error: Exception) -> None:
        cause = error.strerror if isinstance(error, OSError) else str(error)
        if isinstance(error, OSError) and error.errno in _TARGET_FAILED:
            raise CorefsError(
                f"The export stopped at {os.fsdecode(path)}, which could not be written: {cause}. "
                "See to the target's disk, and run the command again."
            )
        self._result.failures += 1
        self._on_failure(f"{os.fsdecode(path)}: {cause}")

    def _leave(self, directory: _Directory) -> None:
        directory.users -= 1
        if not directory.users:
            if inode := directory.inode:
                self._target.dress(directory.descriptor, inode, self._tree.xattrs(inode.ino))
            os.close(directory.descriptor)

    async def _walk(self, top: _Directory, nursery: trio.Nursery) -> None:
        stack = [top]
        while stack:
            directory = stack[-1]
            if not (entry := next(directory.rest, None)):
                if len(stack) > 1:
                    stack[-2].take_up(directory)
                self._leave(stack.pop())
                continue
            name, ino = entry
            path = directory.path + b"/" + name
            try:
                require_plain(name)
                if not (inode := self._tree.get(ino)):
                    raise Malformed("Its inode is missing. See `corefs fsck`.")
                if stat.S_ISDIR(inode.mode):
                    await trio.lowlevel.checkpoint()
                    opened = self._target.enter(directory.descriptor, name)
                    stack.append(_Directory(opened, inode, path, self._tree.children(ino)))
                    if len(stack) > _OPEN_LEVELS:
                        stack[-_OPEN_LEVELS].put_down()
                else:
                    await self._slots.acquire()
                    directory.users += 1
                    nursery.start_soon(self._export_file, directory, name, inode)
            except (OSError, Malformed) as error:
                self._fail(path, error)

    async def _export_file(self, directory: _Directory, name: bytes, inode: Inode) -> None:
        try:
            if inode.nlink > 1:
                await self._link_or_copy(directory.descriptor, name, inode)
            else:
                await self._copy(directory.descriptor, name, inode)
            self._result.files += 1
        except (OSError, Unavailable, Malformed) as error:
            self._fail(directory.path + b"/" + name, error)
        self._slots.release()
        self._leave(directory)

    async def _link_or_copy(self, directory: int, name: bytes, inode: Inode) -> None:
        """A link to the first copy stays in the staging directory, for the other names."""
        target, first = self._target, b"linked-%d" % inode.ino
        while inode.ino in self._first_links and not self._first_links[inode.ino].is_set():
            await self._first_links[inode.ino].wait()
        if inode.ino in self._first_links and target.stage_link(b"link", first):
            return target.publish(b"link", directory, name)
        done = self._first_links[inode.ino] = trio.Event()
        try:
            target.discard(first)
            await self._copy(directory, name, inode)
            target.lacks["hard links"] += not target.stage_link(first, name, directory)
        finally:
            done.set()

    async def _copy(self, directory: int, name: bytes, inode: Inode) -> None:
        target = self._target
        # With the time of its last change, so that only the same contents are ever continued.
        label = b"%d-%d" % (inode.ino, inode.ctime_ns)
        if not stat.S_ISREG(inode.mode):
            target.stage_special(label, inode)
        elif target.has(directory, name, inode):
            self._result.skipped_files += 1
            self._count(inode.allocated)
            return
        else:
            await self._stage_data(label, inode)
        target.dress(label, inode, self._tree.xattrs(inode.ino))
        target.publish(label, directory, name)

    def _count(self, size_bytes: int) -> None:
        self._result.size_bytes += size_bytes
        self._on_bytes(size_bytes)

    def _pieces(self, inode: Inode) -> Iterator[tuple[int, int]]:
        """The stretches that hold data, in order."""
        start = end = 0
        while page := self._extents.overlapping(inode.ino, end, inode.size, 256):
            for extent in page:
                if extent.start > end:
                    if start < end:
                        yield start, end
                    start = extent.start
                end = extent.end
                while end - start > _PIECE_BYTES:
                    yield start, start + _PIECE_BYTES
                    start += _PIECE_BYTES
        if start < end:
            yield start, end

    async def _stage_data(self, label: bytes, inode: Inode) -> None:
        """It is written in order, so the length of the file shows how far an earlier run came."""
        descriptor, stream, held_bytes = self._target.open_staged(label), Stream(), 0
        try:
            copied_to = os.fstat(descriptor).st_size
            for start, end in self._pieces(inode):
                if end > copied_to:
                    data = await self._reading.read(inode.ino, start, end, stream)
                    await runtime.compute(partial(_write, descriptor, data, start), len(data))
                held_bytes += end - start
                self._count(end - start)
            os.ftruncate(descriptor, inode.size)
        except Unavailable:
            self._result.size_bytes -= held_bytes
            if held_bytes >= _WORTH_KEEPING_BYTES:
                self._unfinished.add(label)
            raise
        finally:
            os.close(descriptor)
