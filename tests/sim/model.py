"""What the tree should be, and the operations that change both it and the real one.

A state maps each path to a `Node`. A file's change time tells apart states that differ only in
content, so a recovered tree is recognised even when its data cannot be read.
"""

import errno
import itertools
import stat
from random import Random
from typing import NamedTuple

import trio

from corefs_fuse.errors import NoSpace, Unavailable
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.cloning import RangeCopy
from corefs_fuse.vfs.contents import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from corefs_fuse.vfs.filesystem import RENAME_EXCHANGE
from tests.sim.world import Violation

SNAPSHOTS = (b".snapshots",)
KINDS = ["write"] * 9 + ["create"] * 2 + ["truncate", "remove", "rename", "link", "tag"]
KINDS += ["fallocate", "fallocate", "tmpfile"]
REPEATS = ["repeat"] * 8 + ["clone"] * 4
NAMES = [b"a", b"b", b"c", b"d", b"\xff e"]
_PIECES = [*(Random(number).randbytes(1024) for number in range(3)), bytes(1024)]
_PUNCH = PUNCH_HOLE | KEEP_SIZE


class Node(NamedTuple):
    ino: int  # shared by hard links
    content: bytes | None  # None for a directory
    mtime_ns: int = 0
    tag: bytes = b""  # an extended attribute


def inode_at(fs, path):
    inode = fs.getattr(ROOT_INO)
    for name in path:
        inode = fs.lookup(inode.ino, name)
    return inode


def outline_of(state):
    return {
        path: (None if node.content is None else len(node.content), node.mtime_ns, node.tag)
        for path, node in state.items()
    }


def observe(fs):
    """The outline of the real tree."""
    found = {}

    def walk(path, ino):
        for name, inode, _ in list(fs.listing(ino, 2)):
            tag = fs.getxattr(inode.ino, b"user.tag") if fs.listxattr(inode.ino) else b""
            if stat.S_ISDIR(inode.mode):
                found[*path, name] = (None, 0, tag)
                walk((*path, name), inode.ino)
            else:
                found[*path, name] = (inode.size, inode.mtime_ns, tag)

    walk((), ROOT_INO)
    walk(SNAPSHOTS, inode_at(fs, SNAPSHOTS).ino)
    return found


async def read_tree(fs):
    """The state of the real tree, for when no model can foretell it."""
    state = {}
    for path, (size, mtime_ns, tag) in observe(fs).items():
        ino, content = inode_at(fs, path).ino, None
        if size is not None:
            file = fs.open(ino, for_writing=False)
            content = bytes(await fs.read(file, 0, size))
            fs.release(file)
        state[path] = Node(ino, content, mtime_ns, tag)
    return state


def recognise(fs, states):
    outline = observe(fs)
    alike = (state for state in reversed(states) if outline_of(state) == outline)
    if latest := list(itertools.islice(alike, 1)):
        # A restore can bring back the looks of an earlier state, but on other inodes.
        for state in itertools.chain(latest, alike):
            live = (path for path in state if path[:1] != SNAPSHOTS)
            if all(inode_at(fs, path).ino == state[path].ino for path in live):
                return state
        return latest[0]
    raise Violation(
        f"the tree is none of the {len(states)} it may be:\n"
        f"found  {sorted(outline.items())}\noldest {sorted(outline_of(states[0]).items())}"
    )


def files_in(state):
    return [path for path, node in state.items() if node.content is not None]


async def check_read(fs, path, node, start, length):
    file = fs.open(inode_at(fs, path).ino, for_writing=False)
    try:
        data = bytes(await fs.read(file, start, length))
        hole = await _next_hole(fs, file, start)
    finally:
        fs.release(file)
    if data != node.content[start : start + length]:
        raise Violation(f"wrong bytes from {path} at {start}")
    if any(node.content[hole]):
        raise Violation(f"{path} has data in the hole at {hole}")


async def _next_hole(fs, file, offset):
    try:
        offset = await fs.seek(file, offset, to_hole=True)
        return slice(offset, await fs.seek(file, offset, to_hole=False))
    except Refusal as refusal:
        if refusal.errno != errno.ENXIO:
            raise
        return slice(offset, None)


def _within(path, directory):
    return path[: len(directory)] == directory


def _updated(state, ino, **changes):
    return {
        path: node._replace(**changes) if node.ino == ino and path[:1] != SNAPSHOTS else node
        for path, node in state.items()
    }


def with_snapshot(state, name):
    live = {
        (*SNAPSHOTS, name, *path): node for path, node in state.items() if path[:1] != SNAPSHOTS
    }
    return state | {(*SNAPSHOTS, name): Node(0, None)} | live


def without(state, top):
    return {path: node for path, node in state.items() if not _within(path, top)}


def without_snapshot(state, name):
    return without(state, (*SNAPSHOTS, name))


def snapshots_in(state):
    return [path[1] for path in state if len(path) == 2 and path[:1] == SNAPSHOTS]


def restored(state, name, source, target):
    """The state after a restore, or None if it must be refused. Its inodes are yet to be learnt."""
    origin, above = (*SNAPSHOTS, name, *source), [target[:end] for end in range(1, len(target))]
    old = state.get(target) if target else Node(ROOT_INO, None)
    if any(path in files_in(state) for path in above):
        return None
    if old and old.content is None and state[origin].content is not None and source != target:
        return None
    if old:
        names = (b"before-restore" + (b"-%d" % n if n > 1 else b"") for n in itertools.count(1))
        state = with_snapshot(state, next(n for n in names if n not in snapshots_in(state)))
    after = {
        path: node
        for path, node in state.items()
        if path[:1] == SNAPSHOTS or not _within(path, target)
    }
    for path in above:
        model = (*origin[:2], *(path if source == target else source[:-1]))
        after.setdefault(path, state[model])
    for path, node in state.items():
        if _within(path, origin) and (new_path := target + path[len(origin) :]):
            after[new_path] = node
    return after


def with_real_inodes(fs, after, target):
    """Restored names are linked to each other as they were, and to no file but their own."""
    live = [path for path in after if path[:1] != SNAPSHOTS]
    real = {path: inode_at(fs, path).ino for path in live}
    for one, other in itertools.combinations(files_in({path: after[path] for path in live}), 2):
        same = after[one].ino == after[other].ino
        if _within(one, target) != _within(other, target):
            same = after[one] == after[other] and real[one] == real[other]
        if same != (real[one] == real[other]):
            raise Violation(f"after a restore, {one} and {other} are linked wrongly")
    return after | {path: after[path]._replace(ino=ino) for path, ino in real.items()}


async def _clone(fs, state, random, path):
    """One step of a copy from any other file, which may be in a snapshot."""
    node, origin = state[path], random.choice(files_in(state))
    inodes = inode_at(fs, origin).ino, inode_at(fs, path).ino
    if inodes[0] == inodes[1]:
        return state
    start, to = (random.choice([0, random.randint(0, 2000)]) for _ in range(2))
    source, target = fs.open(inodes[0], for_writing=False), fs.open(inodes[1], for_writing=True)
    try:
        count = await fs.copy_step(RangeCopy(source, start, target, to, 2**20))
    except Unavailable:  # it had to read, which a write's tolerance does not cover
        return state
    finally:
        fs.release(source)
        fs.release(target)
    if not count:
        return state
    data = state[origin].content[start : start + count]
    content = node.content[:to].ljust(to, b"\0") + data + node.content[to + count :]
    return _updated(state, node.ino, content=content, mtime_ns=fs.getattr(inodes[1]).mtime_ns)


async def change(fs, state, random, trace, kinds=KINDS):
    """Make one random change. Return the new state, or raise with nothing changed."""
    live = {path: node for path, node in state.items() if path[:1] != SNAPSHOTS}
    files = files_in(live)
    directories = [(), *(path for path in live if path not in files)]
    fresh = (*random.choice(directories), random.choice(NAMES))
    kind = random.choice(kinds)
    if not files or kind == "create":
        if fresh in state:
            return state
        directory = bool(files) and random.random() < 0.3
        trace(f"create {fresh}")
        mode = (stat.S_IFDIR if directory else stat.S_IFREG) | 0o700
        inode = await fs.create(inode_at(fs, fresh[:-1]).ino, fresh[-1], mode, 0, 0)
        node = Node(inode.ino, None) if directory else Node(inode.ino, b"", inode.mtime_ns)
        return state | {fresh: node}
    if kind == "tmpfile":
        if fresh in state:
            return state
        trace(f"tmpfile {fresh}")
        parent, data = inode_at(fs, fresh[:-1]).ino, random.randbytes(random.randint(1, 4096))
        file = fs.open((await fs.create_unnamed(parent, stat.S_IFREG, 0, 0)).ino, for_writing=True)
        try:
            await fs.write(file, 0, data)
            await trio.sleep(random.choice([0, 0, 3]))  # it may be committed without a name
            inode = await fs.link(file.ino, parent, fresh[-1])
        finally:
            fs.release(file)
        return state | {fresh: Node(inode.ino, data, inode.mtime_ns)}
    path = random.choice(list(live) if kind in ("remove", "rename", "tag") else files)
    node, ino, parent = state[path], inode_at(fs, path).ino, inode_at(fs, path[:-1]).ino
    trace(f"{kind} {path}" + (f" to {fresh}" if kind in ("rename", "link") else ""))
    if kind == "clone":
        return await _clone(fs, state, random, path)
    if kind in ("write", "repeat"):
        size = len(node.content)
        start = random.choice(
            [0, size, size, random.randint(0, size), size + random.randint(0, 2000)]
        )
        length = random.choice([random.randint(1, 300), random.randint(1, 4096), 4096])
        length *= random.choice([1] * 9 + [3])  # more than one run holds
        data = random.randbytes(length) if random.random() < 0.7 else random.randbytes(1) * length
        if kind == "repeat":
            start, data = (
                start - start % 1024,
                b"".join(random.choices(_PIECES, k=length // 1024 + 1)),
            )
            length = len(data)
        file = fs.open(ino, for_writing=True)
        try:
            assert await fs.write(file, start, data) == length
        finally:
            fs.release(file)
        content = node.content[:start].ljust(start, b"\0") + data + node.content[start + length :]
        return _updated(state, node.ino, content=content, mtime_ns=fs.getattr(ino).mtime_ns)
    if kind == "truncate":
        size = random.randint(0, len(node.content) + 500)
        mtime_ns = fs.setattr(ino, size=size).mtime_ns
        return _updated(
            state, node.ino, content=node.content[:size].ljust(size, b"\0"), mtime_ns=mtime_ns
        )
    if kind == "fallocate":
        mode = random.choice([0, KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE, *[_PUNCH] * 3])
        start, length = random.randint(0, len(node.content) + 100), random.randint(1, 3000)
        file = fs.open(ino, for_writing=True)
        try:
            await fs.fallocate(file, mode, start, length)
        except Refusal as refusal:
            if refusal.errno != errno.ENOSPC or mode == _PUNCH:
                raise
            raise NoSpace("fallocate") from None
        finally:
            fs.release(file)
        content = bytearray(node.content.ljust(0 if mode & KEEP_SIZE else start + length, b"\0"))
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            content[start : start + length] = bytes(len(content[start : start + length]))
        return _updated(state, node.ino, content=bytes(content), mtime_ns=fs.getattr(ino).mtime_ns)
    if kind == "tag":
        await fs.setxattr(ino, b"user.tag", tag := random.randbytes(8))
        return _updated(state, node.ino, tag=tag)
    if kind == "remove":
        if any(_within(other, path) for other in state if other != path):
            return state
        fs.remove(parent, path[-1], node.content is None)
        return {other: each for other, each in state.items() if other != path}
    new_parent = inode_at(fs, fresh[:-1]).ino
    if kind == "link":
        if fresh in state:
            return state
        await fs.link(ino, new_parent, fresh[-1])
        return state | {fresh: node}
    if (
        _within(fresh, path)
        or _within(path, fresh)
        or state.get(fresh, node._replace(ino=-1)).ino == node.ino
    ):
        return state
    exchange = fresh in state and not (path in files and fresh in files)
    await fs.rename(parent, path[-1], new_parent, fresh[-1], RENAME_EXCHANGE if exchange else 0)
    moved = {}
    for other, each in state.items():
        if _within(other, path):
            moved[fresh + other[len(path) :]] = each
        elif not _within(other, fresh):
            moved[other] = each
        elif exchange:
            moved[path + other[len(fresh) :]] = each
    return moved
