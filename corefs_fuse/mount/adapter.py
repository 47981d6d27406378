"""Translates between the kernel's requests and `Filesystem`, and does nothing else."""

import errno
import functools
import itertools
import os
import secrets
import stat
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, ParamSpec, TypeVar, cast

import pyfuse3
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, FUSEError, RequestContext

from corefs_fuse.meta.schema import SNAPSHOTS_INO
from corefs_fuse.meta.tree import Inode
from corefs_fuse.mount.callers import caller_of, has_mapped
from corefs_fuse.mount.failures import guarded, log_once
from corefs_fuse.mount.moves import Moves, Visit
from corefs_fuse.mount.nodes import Nodes
from corefs_fuse.mount.page_cache import SET_IDS, PageCache
from corefs_fuse.mount.shim import hooks
from corefs_fuse.mount.walks import Walks
from corefs_fuse.vfs.calls import STRANGER, Caller, Refusal, Renumbered
from corefs_fuse.vfs.cloning import RangeCopy
from corefs_fuse.vfs.filesystem import NAME_MAX, Filesystem, OpenDirectory
from corefs_fuse.vfs.inodes import OpenFile

P = ParamSpec("P")
R = TypeVar("R")

_BLOCK_BYTES = 4096
_READ_WRITE = stat.S_IRUSR | stat.S_IWUSR
_PREFERRED_IO_BYTES = 2**20
_UNKNOWN_FREE_BYTES = 2**50
# Only a sole writer sees every change come through its own kernel.
_WRITER_CACHE_S = 300.0
_FOLLOWER_CACHE_S = 1.0

_MISSING = EntryAttributes()  # an entry without a node has the kernel remember that there is none
_MISSING.entry_timeout = 1.0  # enough for the searches of a compiler or an interpreter


def _on_nodes(
    *places: int,
) -> Callable[[Callable[P, Awaitable[R]]], Callable[P, Coroutine[Any, Any, R]]]:
    """Guard a handler, and give it inode numbers for the node ids at these places of its arguments.

    If a merge changes numbers while it waits, it starts over.
    """

    def decorate(handler: Callable[P, Awaitable[R]]) -> Callable[P, Coroutine[Any, Any, R]]:
        async def translating(nodes: Nodes, args: tuple[Any, ...]) -> R:
            while True:
                with suppress(Renumbered):
                    given = [nodes.ino_of(a) if at in places else a for at, a in enumerate(args)]
                    return await cast(Callable[..., Awaitable[R]], handler)(*given)

        @functools.wraps(handler)
        def on_nodes(*args: P.args, **kwargs: P.kwargs) -> Awaitable[R]:
            given: tuple[Any, ...] = args
            nodes: Nodes = given[0].nodes
            return handler(*args, **kwargs) if nodes.are_numbers else translating(nodes, args)

        return guarded(on_nodes)

    return decorate


def _by_path(
    inode: int | None = None, names: Sequence[int] = (), or_descriptor: bool = False
) -> Callable[[Callable[P, Awaitable[R]]], Callable[P, Coroutine[Any, Any, R]]]:
    """Guard a handler that changes what a path has led to, and have `Walks` check that path.

    The numbers are places among its arguments: of an inode, and of each directory with its name.
    """

    def decorate(handler: Callable[P, Awaitable[R]]) -> Callable[P, Coroutine[Any, Any, R]]:
        @functools.wraps(handler)
        def changing(*args: P.args, **kwargs: P.kwargs) -> Awaitable[R]:
            given: tuple[Any, ...] = args
            adapter: Adapter = given[0]
            if not adapter.shared:
                return handler(*args, **kwargs)
            return adapter.walks.change(
                given[-1].pid,
                functools.partial(handler, *args, **kwargs),
                inodes=[given[inode]] if inode else [],
                names=[given[place : place + 2] for place in names],
                maybe_by_descriptor=or_descriptor,
            )

        return _on_nodes(*filter(None, [inode, *names]))(changing)

    return decorate


class Adapter(pyfuse3.Operations):
    """The kernel's writeback cache stays off: it would hold changes back, and reorder them.

    There is no `flush`, since a write that returned has been taken and nothing is left to report.
    """

    supports_dot_lookup = True
    enable_writeback_cache = False
    enable_acl = True

    def __init__(
        self, filesystem: Filesystem, collect_pages: Callable[[], Awaitable[None]], visit: Visit
    ) -> None:
        """`collect_pages` has the kernel send us what was changed through mappings."""
        super().__init__()
        self._collect_pages = collect_pages
        self._fs = filesystem
        self._open: dict[int, OpenFile] = {}
        self._directories: dict[int, tuple[int, OpenDirectory]] = {}  # with the node of each
        self._handles = itertools.count(1)
        self._lent_names: dict[bytes, int] = {}
        self.nodes = Nodes(filesystem)
        self.walks = Walks(filesystem, self.nodes, Moves(filesystem, self.nodes, visit))
        self.shared = filesystem.shared
        self._cache = PageCache(filesystem, self.nodes)
        self.mappable = self._cache.mappable
        self.transfers = 0  # reads and writes being served

    def _attributes(self, inode: Inode) -> EntryAttributes:
        entry = EntryAttributes()
        entry.st_ino = self.nodes.id_of(inode)
        entry.generation = inode.born_ns & 0xFFFFFFFF
        cache_s = _WRITER_CACHE_S if self._fs.sole_writer else _FOLLOWER_CACHE_S
        cacheable = self._fs.cacheable(inode) and not self.shared  # `Walks` must see every step
        entry.entry_timeout = entry.attr_timeout = cache_s if cacheable else 0
        entry.st_mode = inode.mode
        entry.st_nlink = inode.nlink
        entry.st_uid = inode.uid
        entry.st_gid = inode.gid
        entry.st_rdev = inode.rdev
        entry.st_size = inode.size
        entry.st_blksize = _PREFERRED_IO_BYTES if inode.size > _PREFERRED_IO_BYTES else 128 * 1024
        entry.st_blocks = -(-self._fs.allocated_bytes(inode) // 512)
        entry.st_atime_ns = inode.atime_ns
        entry.st_mtime_ns = inode.mtime_ns
        entry.st_ctime_ns = inode.ctime_ns
        return entry

    def _entry(self, inode: Inode) -> EntryAttributes:
        """Attributes that the kernel will count as one lookup."""
        self.nodes.count_lookup(inode)
        return self._attributes(inode)

    def _file_info(self, ino: int, flags: int) -> FileInfo:
        handle = next(self._handles)
        self._open[handle], info = self._cache.open(handle, ino, flags)
        return info

    @contextmanager
    def naming_changed_files(self) -> Iterator[list[bytes]]:
        """Lend a secret name to each open file that changed since it was opened, or last named."""
        changed = {file.ino for file in self._open.values() if self._fs.note_change(file)}
        self._lent_names = {secrets.token_hex().encode(): ino for ino in changed}
        try:
            yield list(self._lent_names)
        finally:
            self._lent_names = {}

    @_on_nodes(1)
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        if ino := self._lent_names.get(name):
            return self._entry(self._fs.getattr(ino))
        if self.shared:
            return self._entry(await self.walks.lookup(ctx.pid, parent_inode, name))
        if found := self._fs.find(parent_inode, name):
            return self._entry(found)
        if self._fs.sole_writer and parent_inode != SNAPSHOTS_INO:
            return _MISSING
        raise Refusal(errno.ENOENT)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        try:
            for node_id, count in inode_list:
                self._cache.forget(node_id)
                self.nodes.forget(node_id, count)
        except Exception as error:  # not even FUSEError may leave this handler
            log_once(str(error))

    @_on_nodes(1)
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        if self.shared:
            await self.walks.stand_at(ctx.pid, inode)
        return self._attributes(self._fs.getattr(inode))

    @_on_nodes(1)
    async def statx(self, inode: int, ctx: RequestContext) -> tuple[EntryAttributes, int]:
        found = self._fs.getattr(inode)
        return self._attributes(found), found.born_ns

    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        # During a truncation the kernel holds pages back.
        if fields.update_mtime and not fields.update_size:
            await self._before_setting_mtime(inode, ctx)
        return await self._setattr(inode, attr, fields, fh, ctx)

    @guarded
    async def _before_setting_mtime(self, inode: int, ctx: RequestContext) -> None:
        """Take the caller's mapped pages first, or they would move the time when they come."""
        if inode in self.mappable.handles.values() and await has_mapped(ctx.pid, inode):
            await self._collect_pages()

    @_by_path(inode=1, or_descriptor=True)
    async def _setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        changed = self._fs.setattr(
            inode,
            caller_of(ctx),
            mode=attr.st_mode if fields.update_mode else None,
            uid=attr.st_uid if fields.update_uid else None,
            gid=attr.st_gid if fields.update_gid else None,
            size=attr.st_size if fields.update_size else None,
            atime_ns=attr.st_atime_ns if fields.update_atime else None,
            mtime_ns=attr.st_mtime_ns if fields.update_mtime else None,
        )
        attributes = self._attributes(changed)
        if self.shared:
            # The kernel drops a file's pages when it sees a new mtime, but not in this answer. As
            # it keeps no attributes, no program sees this one, and the next answer will differ.
            attributes.st_mtime_ns ^= 1
        return attributes

    @_on_nodes(1)
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return self._fs.getattr(inode).target

    async def _create(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext, rdev: int = 0
    ) -> Inode:
        return await self._fs.create(parent, name, mode, ctx.uid, ctx.gid, rdev, umask=ctx.umask)

    @_by_path(names=[1])
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._entry(await self._create(parent_inode, name, mode, ctx, rdev))

    @_by_path(names=[1])
    async def mkdir(
        self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._entry(await self._create(parent_inode, name, mode | stat.S_IFDIR, ctx))

    @_by_path(names=[1])
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        mode = stat.S_IFLNK | 0o777
        link = await self._fs.create(parent_inode, name, mode, ctx.uid, ctx.gid, target=target)
        return self._entry(link)

    @_by_path(names=[1])
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        try:
            inode = await self._create(parent_inode, name, mode, ctx)
        except Refusal as refusal:
            if refusal.errno != errno.EEXIST or flags & os.O_EXCL or not self.shared:
                raise
            # Another client made it during the second walk. The kernel checks no permissions now.
            inode = self._fs.lookup(parent_inode, name)
            owned = inode.uid == ctx.uid and inode.mode & _READ_WRITE == _READ_WRITE
            if not (owned and stat.S_ISREG(inode.mode)):
                raise
            if flags & os.O_TRUNC:
                self._fs.empty(inode.ino, caller_of(ctx))
        return self._file_info(inode.ino, flags), self._entry(inode)

    @_by_path(inode=1)
    async def tmpfile(
        self, parent_inode: int, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        inode = await self._fs.create_unnamed(parent_inode, mode, ctx.uid, ctx.gid, ctx.umask)
        return self._file_info(inode.ino, flags), self._entry(inode)

    @_by_path(inode=1, names=[2])
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return self._entry(await self._fs.link(inode, new_parent_inode, new_name))

    @_by_path(names=[1])
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        self._fs.remove(parent_inode, name, as_directory=False)

    @_by_path(names=[1])
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        self._fs.remove(parent_inode, name, as_directory=True)

    @_by_path(names=[1, 3])
    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        await self._fs.rename(
            parent_inode_old, name_old, parent_inode_new, name_new, flags, caller_of(ctx)
        )
        if self.shared:
            moved = self._fs.lookup(parent_inode_new, name_new)
            self.nodes.note_placed(moved, moved.parent)

    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        changes = flags & (os.O_ACCMODE | os.O_TRUNC) != os.O_RDONLY
        return await (self._open_to_change if changes else self._open_to_read)(inode, flags, ctx)

    @_on_nodes(1)
    async def _open_to_read(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        if self.shared:
            await self.walks.open_to_read(ctx.pid, inode)
        return self._file_info(inode, flags)

    @_by_path(inode=1)
    async def _open_to_change(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        if flags & os.O_TRUNC:  # no setattr follows
            self._fs.empty(inode, caller_of(ctx))
        return self._file_info(inode, flags)

    @_on_nodes()
    async def read(self, fh: int, off: int, size: int) -> bytes:
        self.transfers += 1
        try:
            return cast(bytes, await self._fs.read(self._open[fh], off, size))  # any buffer will do
        finally:
            self.transfers -= 1

    async def write(self, fh: int, off: int, buf: bytes) -> int:
        """An append comes with the end as the kernel knows it, which others may have passed.

        And in a file that it does not cache, the kernel leaves it to us to drop set-id bits, and to
        sync if the program asks for that.
        """
        uncached, are_numbers = fh in self._cache.uncached, self.nodes.are_numbers
        if are_numbers and not uncached:
            return await self._write(fh, off, buf)
        told = hooks.last_write()
        appends = bool(told.appends) if told and not are_numbers else None
        writer = caller_of(cast(RequestContext, told)) if told else STRANGER
        count = await self._write(fh, off, buf, appends, writer if uncached else None)
        if uncached and (self._cache.uncached[fh] & os.O_DSYNC or (told and told.syncs)):
            await self.fsync(fh, True)
        return count

    @_on_nodes()
    async def _write(
        self, fh: int, off: int, buf: bytes, appends: bool | None = None, by: Caller | None = None
    ) -> int:
        self.transfers += 1
        fs, file, mappable = self._fs, self._open[fh], fh in self.mappable.handles
        self.mappable.begun += mappable
        try:
            # The kernel changes no mode while a write is under way.
            privileged = by and fs.getattr(file.ino).mode & SET_IDS
            count = await fs.with_locks(functools.partial(fs.write, file, off, buf, appends, by))
            if privileged:
                self._cache.drop_attributes(self.nodes.id_at(file.ino))
            return count
        except Exception as error:
            if mappable:
                self.mappable.refusal = str(error)
            raise
        finally:
            self.transfers -= 1
            self.mappable.ended += mappable

    @_on_nodes()
    async def fallocate(self, fh: int, mode: int, off: int, length: int) -> None:
        await self._fs.with_locks(lambda: self._fs.fallocate(self._open[fh], mode, off, length))

    @guarded
    async def lseek(self, fh: int, off: int, whence: int) -> int:
        """The kernel may have mapped pages where we have a hole, and does not send them first."""
        file = self._open[fh]
        mappable = self.nodes.id_at(file.ino) in self.mappable.handles.values()
        return await self._fs.seek(file, off, to_hole=whence == os.SEEK_HOLE, dense=mappable)

    async def copy_file_range(
        self, fh_in: int, off_in: int, fh_out: int, off_out: int, length: int
    ) -> int:
        """As with a write, an error or interrupt after the first step gives a short count."""
        copy = RangeCopy(self._open[fh_in], off_in, self._open[fh_out], off_out, length)
        self.transfers += 1
        try:
            await self._copy_range(copy)
        except FUSEError:
            if not copy.done:
                raise
        finally:
            self.transfers -= 1
        return copy.done

    @_on_nodes()
    async def _copy_range(self, copy: RangeCopy) -> None:
        await self._fs.copy_range(copy)

    @guarded
    async def release(self, fh: int) -> None:
        self._cache.release(fh)
        self._fs.release(self._open.pop(fh))

    @guarded
    async def fsync(self, fh: int, datasync: bool) -> None:
        await self._fs.fsync(self._open[fh])

    @guarded
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self._fs.fsync()

    @_on_nodes(1)
    async def opendir(self, inode: int, ctx: RequestContext) -> FileHandleT:
        if self.shared:
            await self.walks.open_to_read(ctx.pid, inode)
        handle = next(self._handles)
        self._directories[handle] = self.nodes.id_at(inode), self._fs.open_directory(inode)
        return FileHandleT(handle)

    @guarded
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        node_id, directory = self._directories[fh]
        directory.ino = self.nodes.ino_of(node_id)
        for name, inode, cookie in self._fs.read_directory(directory, start_id):
            if not pyfuse3.readdir_reply(token, name, self._attributes(inode), cookie):
                return
            if name not in (b".", b".."):
                self.nodes.count_lookup(inode)

    @guarded
    async def releasedir(self, fh: int) -> None:
        del self._directories[fh]

    @guarded
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        used_bytes, free_bytes = self._fs.usage()
        data = pyfuse3.StatvfsData()
        data.f_bsize = data.f_frsize = _BLOCK_BYTES
        data.f_bfree = (_UNKNOWN_FREE_BYTES if free_bytes is None else free_bytes) // _BLOCK_BYTES
        data.f_bavail = data.f_bfree
        data.f_blocks = data.f_bfree + -(-used_bytes // _BLOCK_BYTES)
        data.f_files = data.f_ffree = data.f_favail = 0  # as on other filesystems with no limit
        data.f_namemax = NAME_MAX
        return data

    @_on_nodes(1)
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        return self._fs.getxattr(inode, name)

    @_on_nodes(1)
    async def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        return self._fs.listxattr(inode, ctx.uid)

    @_by_path(inode=1, or_descriptor=True)
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await self._fs.setxattr(inode, name, value, caller_of(ctx))

    @_by_path(inode=1, or_descriptor=True)
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        self._fs.removexattr(inode, name)
