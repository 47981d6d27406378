"""A directory on this machine as a host."""

import contextlib
import errno
import os
import time
from collections.abc import Callable, Iterator, Sequence

import trio

from backends import helper
from backends.appending import AppendProbe, check_length
from backends.common import (
    MAX_NAMES,
    T,
    check_combine,
    check_range,
    excerpt,
    join_name,
    merge_ranges,
    silence_seconds,
    temporary_path,
)
from backends.contract import BOOT_ID_PATH, Buffer, HostDown, HostError, HostFull, NotFound, Space
from backends.modes import MODEL_DIRECTORY, Modes

_STEP_BYTES = 1 << 20

Tick = Callable[[], None]


class LocalHost:
    """Does all I/O in threads of its own, so a hung disk shows as silence and stalls no other."""

    can_compute = True

    def __init__(self, directory: str) -> None:
        self.can_sync = True
        self._probe = AppendProbe(self, self._append)
        self._directory = directory
        self._tells_space = True
        self._made_parents: list[bytes] = []
        self._quick = trio.CapacityLimiter(8)
        self._bulk = trio.CapacityLimiter(4)
        # One at a time, so that a cancelled append cannot land on top of a later one.
        self._appends = trio.CapacityLimiter(1)
        self._calls: set[trio.CancelScope] = set()
        self._quiet_since: dict[object, float] = {}
        self._heard_at = 0.0
        self._closed = False

    @property
    def notes(self) -> Sequence[str]:
        notes = self._probe.notes
        if not self.can_sync:
            notes.append("Its filesystem cannot sync directories, so a power cut may lose files.")
        if not self._tells_space:
            notes.append("It cannot tell its free space, so a full disk shows when a write fails.")
        return notes

    def silence(self) -> float:
        if self._closed:
            return 0.0
        return silence_seconds(list(self._quiet_since.copy().values()), self._heard_at)

    async def read(self, name: str, ranges: Sequence[tuple[int, int]]) -> Buffer:
        merged = merge_ranges(ranges)
        return await self._run(self._quick, name, lambda path, tick: _read(path, merged, tick))

    async def size(self, name: str) -> int:
        return await self._run(self._quick, name, lambda path, _: os.stat(path).st_size)

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        def work(path: bytes, tick: Tick) -> None:
            _put(path, parts, self._modes().of_file(name), tick)
            self._sync_name(path)

        await self._run(self._bulk, name, work)

    async def can_append(self) -> bool:
        return await self._probe.passes()

    async def append(self, name: str, offset: int, data: Buffer, guard_file: str) -> bool:
        check_range(offset, len(data))
        await self._probe.require()
        # The caller may reuse its buffer after a cancellation.
        return await self._append(name, offset, bytes(data), guard_file)

    async def _append(self, name: str, offset: int, content: bytes, guard_file: str) -> bool:
        guard_path = join_name(self._directory, guard_file)

        def work(path: bytes, tick: Tick) -> bool:
            with _opened(path, os.O_WRONLY | os.O_APPEND) as fd:
                check_length(path, os.fstat(fd).st_size, offset)
                end = _write(fd, offset, content, tick)
                os.fdatasync(fd)
            check_length(path, os.stat(path).st_size, end)
            try:
                os.stat(guard_path)
            except (FileNotFoundError, NotADirectoryError):
                return False
            return True

        return await self._run(self._appends, name, work)

    async def list(self, directory: str) -> dict[str, int]:
        return await self._run(self._quick, directory, _list)

    async def mkdir(self, directory: str) -> None:
        def work(path: bytes, _: Tick) -> None:
            mode = self._modes().of_directory(directory) if directory else 0o700
            self._mkdir(path, mode, with_parents=not directory)

        await self._run(self._quick, directory, work)

    async def remove(self, name: str) -> None:
        with contextlib.suppress(NotFound):
            await self._run(self._quick, name, lambda path, _: os.unlink(path))

    async def rmdir(self, directory: str) -> None:
        def work(path: bytes, _: Tick) -> None:
            os.rmdir(path)
            while self._made_parents and not directory:
                with contextlib.suppress(OSError):
                    os.rmdir(self._made_parents.pop())

        await self._run(self._quick, directory, work)

    async def space(self) -> Space | None:
        def work(path: bytes, _: object) -> Space:
            found = os.statvfs(path)
            filesystem_id = found.f_fsid or os.stat(path).st_dev  # FUSE and NFS give none
            unit = found.f_frsize
            return Space(found.f_blocks * unit, found.f_bavail * unit, filesystem_id)

        space = await self._run(self._quick, "", work)
        self._tells_space = space.total_bytes > 0
        return space if self._tells_space else None

    async def machine(self) -> str:
        await self._run(self._quick, "", lambda path, _: None)
        with contextlib.suppress(OSError), open(BOOT_ID_PATH) as file:
            return file.read().strip()
        return "this machine"

    async def gate(self) -> None:
        return None

    async def go_back(self, time_us: int) -> None:
        raise HostError("a local directory has no gate")

    async def digest(self, name: str) -> bytes:
        return await self._run(self._bulk, name, helper.digest)

    async def combine(
        self, name: str, offset: int, strips: int, symbol_bytes: int, rows: Sequence[bytes]
    ) -> Buffer:
        check_combine(offset, strips, symbol_bytes, rows)
        return await self._run(
            self._quick,
            name,
            lambda path, tick: helper.combine(path, offset, strips, symbol_bytes, rows, tick),
        )

    async def aclose(self) -> None:
        self._closed = True
        for call in self._calls:
            call.cancel()

    def _modes(self) -> Modes:
        modes = []
        with contextlib.suppress(OSError):
            for name in ("", MODEL_DIRECTORY):
                modes.append(os.stat(join_name(self._directory, name)).st_mode)
        return Modes(*modes)

    def _mkdir(self, path: bytes, mode: int, with_parents: bool) -> None:
        if with_parents and not os.path.exists(os.path.dirname(path)):
            self._mkdir(os.path.dirname(path), mode, True)
            self._made_parents.append(os.path.dirname(path))
        try:
            os.mkdir(path, mode)
        except OSError:
            if not os.path.isdir(path):
                raise
        # Also when it existed: whoever made it may have died before the sync. A parent that we may
        # not read is not ours, and neither is the duty to sync it.
        with contextlib.suppress(PermissionError):
            self._sync_name(path)

    def _sync_name(self, path: bytes) -> None:
        with _opened(os.path.dirname(path), os.O_RDONLY | os.O_DIRECTORY) as fd:
            try:
                os.fsync(fd)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                    raise
                self.can_sync = False

    async def _run(
        self, threads: trio.CapacityLimiter, name: str, work: Callable[[bytes, Tick], T]
    ) -> T:
        """Run `work` in a thread. Once the call is given up, its next tick stops it."""
        path = join_name(self._directory, name)
        call = trio.CancelScope()

        def tick() -> None:
            self._heard_at = self._quiet_since[call] = time.monotonic()
            if call not in self._calls:
                raise HostDown("the call was given up")

        def in_worker() -> T:
            self._quiet_since[call] = time.monotonic()
            try:
                return work(path, tick)
            except OSError as error:
                raise _translate(error, path) from None
            finally:
                self._heard_at = time.monotonic()
                del self._quiet_since[call]

        if not self._closed:
            self._calls.add(call)
            try:
                with call:
                    return await trio.to_thread.run_sync(
                        in_worker, abandon_on_cancel=True, limiter=threads
                    )
            finally:
                self._calls.remove(call)
        raise HostDown("the connection was closed")


def _translate(error: OSError, path: bytes) -> HostError:
    message = f"{excerpt(path)}: {error.strerror}"
    if error.errno in (errno.ENOENT, errno.ENOTDIR):
        return NotFound(message)
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return HostFull(f"{message}; free some space there")
    return HostError(message)


@contextlib.contextmanager
def _opened(path: bytes, flags: int, mode: int = 0) -> Iterator[int]:
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def _read(path: bytes, ranges: Sequence[tuple[int, int]], tick: Tick) -> Buffer:
    result = bytearray(sum(length for _, length in ranges))
    rest = memoryview(result)
    with _opened(path, os.O_RDONLY) as fd:
        for offset, length in ranges:
            end = offset + length
            while offset < end:
                count = os.preadv(fd, [rest[: min(end - offset, _STEP_BYTES)]], offset)
                if not count:
                    raise OSError(errno.ERANGE, "the range runs past the end of the file")
                offset += count
                rest = rest[count:]
                tick()
    return result


def _write(fd: int, offset: int, data: Buffer, tick: Tick) -> int:
    """Write all of `data` and return the offset of its end."""
    view = memoryview(data)
    rest = view.cast("B") if view.nbytes else b""
    while rest:
        count = os.pwrite(fd, rest[:_STEP_BYTES], offset)
        offset += count
        rest = rest[count:]
        tick()
    return offset


def _put(path: bytes, parts: Sequence[Buffer], mode: int, tick: Tick) -> None:
    temporary = temporary_path(path)
    try:
        with _opened(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode) as fd:
            offset = 0
            for part in parts:
                offset = _write(fd, offset, part, tick)
            os.fsync(fd)
        tick()
        os.rename(temporary, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise


def _list(path: bytes, tick: Tick) -> dict[str, int]:
    sizes = {}
    with os.scandir(path) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                name = entry.name.decode(errors="surrogateescape")
                sizes[name] = entry.stat(follow_symlinks=False).st_size
            if len(sizes) > MAX_NAMES:
                raise OSError(errno.EFBIG, f"more than {MAX_NAMES:,} files in it")
            tick()
    return sizes
