"""One seed in which a laptop works offline, while a desktop changes, recodes and collects."""

import stat
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import trio

from corefs_fuse.daemon import commands
from corefs_fuse.log.write_set import EVERYTHING
from corefs_fuse.meta import audit
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.tree import Inode
from corefs_fuse.mount.nodes import Nodes
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.filesystem import RENAME_EXCHANGE
from corefs_fuse.volume.volume import Sharing
from tests.sim.lock_service import Server
from tests.sim.stage import Stage
from tests.sim.world import Violation

NAMES = [b"a", b"b", b"c", b"d"]
READERS = {"group": 3, "others": 0}  # by the place of their bits in a mode
KINDS = ["create", "create", "mkdir", "append", "append", "write", "save", "rename", "rename"]
KINDS += ["exchange", "link", "remove", "remove", "chmod", "chmod", "tag"]


class Seen(NamedTuple):
    inode: Inode
    paths: list[tuple[bytes, ...]]
    content: bytes | None
    readers: set[str]


async def content_of(fs, file):
    return bytes(await fs.read(file, 0, 2**20))


def entries_of(fs, ino=ROOT_INO, path=(), passers=frozenset(READERS)):
    """(path, directory, inode, who may read it) for all names."""
    for name, inode, _ in list(fs.listing(ino, 2)):
        readers = {each for each in passers if inode.mode >> READERS[each] & stat.S_IROTH}
        yield (*path, name), ino, inode, readers
        if stat.S_ISDIR(inode.mode):
            yield from entries_of(fs, inode.ino, (*path, name), readers)


async def survey(fs):
    found = {}
    for path, _, inode, readers in entries_of(fs):
        if inode.file_id not in found:
            content = None
            if stat.S_ISREG(inode.mode):
                content = await content_of(fs, file := fs.open(inode.ino, False))
                fs.release(file)
            found[inode.file_id] = Seen(copy(inode), [], content, set())
        found[inode.file_id].paths.append(path)
        found[inode.file_id].readers.update(readers)
    return found


def changed_since(base, state):
    before = {(key, each.inode.ctime_ns) for key, each in base.items()}
    return {key: each for key, each in state.items() if (key, each.inode.ctime_ns) not in before}


class Offline(Stage):
    """Every file has contents of its own, so each can be traced through the merge."""

    def __init__(self, world):
        super().__init__(world)
        self.random = world.random("offline")
        draw = world.random("dedup")
        self._repeated = draw.randbytes(1024) if draw.random() < 0.5 else b""  # begins some writes

    async def write(self, fs, ino, appends=True):
        file = fs.open(ino, True, appends)
        data = self.random.randbytes(self.random.choice([20, 900, 2500]))
        await fs.write(
            file, 0, self._repeated * self.random.randint(0, 2) + data if self._repeated else data
        )
        fs.release(file)

    async def make_file(self, fs, parent, name):
        mode = stat.S_IFREG | self.random.choice([0o644, 0o644, 0o600])
        await self.write(fs, (await fs.create(parent, name, mode, 1, 1)).ino)

    async def change(self, fs, kind):
        random, entries = self.random, list(entries_of(fs))
        directories = [each[2].ino for each in entries if stat.S_ISDIR(each[2].mode)]
        place = random.choice([ROOT_INO, *directories]), random.choice(NAMES)
        if kind == "mkdir":
            return await fs.create(*place, stat.S_IFDIR | random.choice([0o755, 0o700]), 1, 1)
        if kind == "create" or not entries:
            return await self.make_file(fs, *place)
        path, parent, inode, _ = random.choice(entries)
        self.world.trace(f"{kind} {path} {place}")
        is_directory = stat.S_ISDIR(inode.mode)
        if kind in ("rename", "exchange"):
            await fs.rename(parent, path[-1], *place, RENAME_EXCHANGE * (kind == "exchange"))
        elif kind == "link":
            await fs.link(inode.ino, *place)
        elif kind == "remove":
            fs.remove(parent, path[-1], is_directory)
        elif kind == "chmod":
            fs.setattr(inode.ino, mode=random.choice([0o700, 0o750, 0o755]))
        elif kind == "tag" or is_directory:
            await fs.setxattr(inode.ino, b"user.tag", random.randbytes(4))
        elif kind == "save":
            await self.make_file(fs, parent, b"draft")
            await fs.rename(parent, b"draft", parent, path[-1])
        else:
            await self.write(fs, inode.ino, appends=kind == "append")
        return None

    async def work(self, process, count, kinds=KINDS):
        self.world.trace(f"{process.hostname} works")
        for kind in self.random.choices(kinds, k=count):
            with suppress(Refusal):
                await self.change(process.fs, kind)
            if self.random.random() < 0.3:
                process.volume.committer.end_transaction()
        return await survey(process.fs)

    async def move_data(self, desktop):
        carry_out, kind = desktop.service.carry_out, self.random.random()
        if kind < 0.2:
            await carry_out(commands.CreateSnapshot("later"))
        if kind < 0.6:
            await carry_out(commands.ChangeCode("ia", 4, 2))
            await carry_out(commands.Recode())
        await carry_out(commands.Gc(at_once=True))

    def reach(self, count):
        for number, host in enumerate(self.hosts):
            (host.cut_off.discard if number < count else host.cut_off.add)("first")
            host.disconnect("first")

    async def go_offline(self, directory):
        """Mount with too few hosts to write, or lose them all as a shared mount with every lock."""
        lock_service = Server(self.world.random("board"))
        together = Sharing(lambda _: lock_service.connect("first"))
        if not (sharing := self.random.choice([None, None, Sharing(), together])):
            self.reach(self.random.choice([0, 2]))
            return await self.mount(directory)
        laptop = await self.mount(directory, sharing=sharing)
        await laptop.call(lambda: laptop.volume.committer.hold({EVERYTHING}))
        self.reach(0)
        return laptop

    async def run(self):
        random = self.random
        laptop = await self.init(
            ("rs", 4, 2),
            4,
            dedup=bool(self._repeated),
            gc_delay_s=0,
            spool_limit_bytes=2**20,
            cache_size_bytes=2**20,
        )
        base = await self.work(laptop, 25, ["create", "create", "mkdir", "link"])
        await self.unmount(laptop)
        laptop = await self.go_offline(laptop.directory)
        fs, nodes = laptop.fs, Nodes(laptop.fs)
        ours = await self.work(laptop, random.choice([2, 8, 20]))
        held = {}
        for key, each in ours.items():
            nodes.count_lookup(each.inode)
            held[key] = nodes.id_of(each.inode), fs.open(each.inode.ino, False)
        desktop = await self.attach(self.hosts[0], takeover=True)
        theirs = await self.work(desktop, random.choice([2, 8, 20]))
        await self.move_data(desktop)
        await self.unmount(desktop)
        self.reach(4)
        await trio.sleep(11)
        await laptop.volume.committer.sync()
        with laptop.volume.meta.frozen() as state:
            if faults := audit.faults(state):
                raise Violation(f"the merged tree is unsound: {faults}")
        await laptop.volume.cache.clear()  # the hosts must have it all
        merged = await survey(fs)
        check_theirs(changed_since(base, theirs), ours, merged)
        check_ours(base, ours, theirs, merged)
        await check_held(fs, nodes, held, base, ours, theirs, merged)


def check_theirs(changed, ours, merged):
    """A file that they changed stays whole, gains no reader, and keeps its paths.

    Only with its directory may it move, and then nothing else may come to have its path.
    """
    taken = {path for each in merged.values() for path in each.paths}
    for key, (_, paths, content, readers) in changed.items():
        if content is None:
            continue
        if key not in merged or merged[key].content != content:
            raise Violation(f"their {paths} is lost")
        now = merged[key]
        if now.readers - readers:
            raise Violation(f"their {paths} is exposed at {now.paths}")
        for path in set(paths) - set(now.paths):
            renamed = path[-1] not in [each[-1] for each in now.paths]
            displaced = path in taken and any(path in each.paths for each in ours.values())
            if renamed or displaced or len(path) == 1:
                raise Violation(f"their {path} has lost its place to {now.paths}")


def may_be_incomplete(key, base, theirs):
    """Whether they have really replaced or deleted bytes that our version builds on."""
    return key in base and (key not in theirs or theirs[key].content != base[key].content)


def check_ours(base, ours, theirs, merged):
    """What we wrote is somewhere, and has gained no reader."""
    for key, (_, paths, content, readers) in ours.items():
        if content is None or (key in base and base[key].content == content):
            continue
        found = [each for each in merged.values() if each.content == content]
        appended = key in theirs and theirs[key].content.startswith(base[key].content)
        if not found and (appended or not may_be_incomplete(key, base, theirs)):
            raise Violation(f"our {paths} is lost")
        if any(each.readers - readers for each in found):
            raise Violation(f"our {paths} is exposed at {[each.paths for each in found]}")


async def check_held(fs, nodes, held, base, ours, theirs, merged):
    """A node id or a descriptor leads to our version, or to theirs of a file that we left alone."""
    owners = {nodes.id_of(each.inode): key for key, each in merged.items()}
    if len(owners) < len(merged):
        raise Violation("two files have one node id")
    for key, (node_id, file) in held.items():
        mine = ours[key]
        try:
            inode = fs.getattr(nodes.ino_of(node_id))
        except Refusal:
            if key in base and (key not in theirs or may_be_incomplete(key, base, theirs)):
                continue
            raise Violation(f"the node of {mine.paths} has gone stale") from None
        if inode.ino != file.ino or owners.get(node_id, inode.file_id) != inode.file_id:
            raise Violation(f"the node of {mine.paths} is not its descriptor's file")
        if mine.content is None:
            joined = key not in base or key not in theirs
            if inode.born_ns != mine.inode.born_ns and not joined:
                raise Violation(f"the node of {mine.paths} is another directory")
            continue
        allowed = [mine.content]
        if key in theirs and mine.content == base[key].content:
            allowed.append(theirs[key].content)
        if await content_of(fs, file) not in allowed:
            raise Violation(f"the descriptor of {mine.paths} reads another file")
