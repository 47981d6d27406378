"""A directory in which several clients race, and the one history that they must all be part of.

A call makes its change in the step in which it returns. So if changes are linearizable, a model
that takes them in the order of their returns foretells the outcome of every one.
"""

import math
import stat
from collections import defaultdict

import trio

from corefs_fuse.vfs.calls import Refusal, Renumbered
from corefs_fuse.vfs.contents import KEEP_SIZE, PUNCH_HOLE
from tests.sim.world import Violation

NAMES = [b"a", b"b", b"c"]
KINDS = ["create"] * 4 + ["mkdir", "remove", "remove", "link", "rename", "rename"] + ["append"] * 3
KINDS += ["punch", "tmpfile"]
PATIENCES_S = [math.inf] * 12 + [0, 0.002, 0.02]  # after which the caller is interrupted


def walk(fs, top):
    """(directory, name, inode) for all below a directory, as one client sees it."""
    for name, inode, _ in list(fs.listing(top, 2)):
        yield top, name, inode
        if stat.S_ISDIR(inode.mode):
            yield from walk(fs, inode.ino)


async def read_file(fs, ino):
    file = fs.open(ino, for_writing=False)
    try:
        return bytes(await fs.read(file, 0, 2**30))
    finally:
        fs.release(file)


async def read_tree(fs, top):
    paths, tree = {top: ()}, {}
    for parent, name, inode in list(walk(fs, top)):
        paths[inode.ino] = path = (*paths[parent], name)
        tree[path] = None if stat.S_ISDIR(inode.mode) else await read_file(fs, inode.ino)
    return tree


class Arena:
    def __init__(self, name, top):
        self.name, self.top = name, top
        self.spoilt = False  # a change in it may have been lost or merged, so nothing is foretold
        self.entries = {}  # (directory, name): inode
        self.contents = {}  # of files
        # What each name has stood for and each file has held, and how much of that was fsynced.
        self.past = defaultdict(lambda: [None])
        self.synced = defaultdict(int)

    def tree(self, directory=None, path=()):
        tree = {}
        for (parent, name), ino in self.entries.items():
            if parent == (directory or self.top):
                tree[*path, name] = self.contents.get(ino)
                tree |= self.tree(ino, (*path, name))
        return tree

    def _exists(self, ino):
        return ino == self.top or ino in self.entries.values()

    def _is_free(self, directory, name):
        return self._exists(directory) and (directory, name) not in self.entries

    def _may_go(self, ino, as_directory):
        empty = not any(parent == ino for parent, _ in self.entries)
        return bool(ino) and (ino not in self.contents) == as_directory and empty

    def _is_within(self, directory, other):
        above = next((key[0] for key, ino in self.entries.items() if ino == directory), None)
        return directory == other or (above is not None and self._is_within(above, other))

    def _set(self, key, value, made):
        if isinstance(key, int):
            self.contents[key] = value
        elif value:
            self.entries[key] = value
        else:
            del self.entries[key]
        self.past[key].append(value)
        made.append((self, key, len(self.past[key]) - 1))

    async def change(self, fs, random, data, made):
        """Make one call on what this client sees. Add what it changes to `made`."""
        seen = [inode for _, _, inode in walk(fs, self.top)]
        directories = [self.top, *(each.ino for each in seen if stat.S_ISDIR(each.mode))]
        files = [each.ino for each in seen if stat.S_ISREG(each.mode)]
        here, there = [(random.choice(directories), random.choice(NAMES)) for _ in range(2)]
        kind = random.choice([k for k in KINDS if files or k not in ("link", "append", "punch")])
        ino, as_directory = random.choice(files or [self.top]), random.random() < 0.3

        async def call():
            match kind:
                case "create" | "mkdir":
                    mode = stat.S_IFDIR if kind == "mkdir" else stat.S_IFREG
                    return (await fs.create(*here, mode | 0o700, 0, 0)).ino
                case "remove":
                    fs.remove(*here, as_directory)
                case "link":
                    await fs.link(ino, *here)
                case "rename":
                    await fs.rename(*here, *there)
                case "append":
                    await fs.write(file, 0, data)
                case "punch":
                    await fs.fallocate(file, PUNCH_HOLE | KEEP_SIZE, 2, len(data))
                case "tmpfile":
                    if not unnamed:
                        new = await fs.create_unnamed(here[0], stat.S_IFREG | 0o700, 0, 0)
                        unnamed.append(fs.open(new.ino, for_writing=True))
                        await trio.sleep(random.choice([0, 4]))
                    return (await fs.link(unnamed[0].ino, *here)).ino
            return ino

        held, file = [here[0], there[0], ino], fs.open(ino, for_writing=False, appends=True)
        for each in held:
            fs.hold(each)
        unnamed = []
        try:
            with trio.move_on_after(random.choice(PATIENCES_S)) as patience:
                result = await fs.with_locks(call)
            if patience.cancelled_caught:
                return f"{kind} was interrupted"
        except Renumbered:  # on which a mount starts the call over
            return f"{kind} met a merge"
        except Refusal:
            result = None
        finally:
            for each in (file, *unnamed):
                fs.release(each)
            for each in held:
                fs.let_go(each)
        text = f"{kind} {here} {there} {ino}: {result}"
        if not self.spoilt:
            changes = self._foretell(kind, here, there, ino, result, as_directory, data)
            if (changes is not None) != bool(result):
                raise Violation(f"{text}, in {self.entries}")
            for key, value in (changes or {}).items():
                self._set(key, value, made)
        return text

    def _foretell(self, kind, here, there, ino, result, as_directory, data):
        """What the call changes, or None if it must be refused."""
        found, other = self.entries.get(here), self.entries.get(there)
        match kind:
            case "create" | "tmpfile" if self._is_free(*here):
                return {here: result, result: b""}
            case "mkdir" if self._is_free(*here):
                return {here: result}
            case "remove" if self._may_go(found, as_directory):
                return {here: None}
            case "link" if self._is_free(*here) and self._exists(ino):
                return {here: ino}
            case "rename" if found and found == other:
                return {}
            case "rename" if found and self._exists(there[0]):
                fits = not other or self._may_go(other, found not in self.contents)
                if fits and not self._is_within(there[0], found):
                    return {here: None, there: found}
            case "append" if result or self._exists(ino):  # one with no name may be gone
                return {ino: self.contents[ino] + data}
            case "punch" if result or self._exists(ino):
                old = self.contents[ino]
                return {ino: old[:2] + bytes(len(old[2:][: len(data)])) + old[2 + len(data) :]}
        return None

    async def look(self, fs, random):
        """Open a name, which must show all that was fsynced before. Return what is wrong."""
        key = random.choice(list(self.past) or [(self.top, b"a")])
        since, is_file = self.synced[key], isinstance(key, int)
        await fs.refresh(key if is_file else key[0])
        try:
            found = await read_file(fs, key) if is_file else fs.lookup(*key).ino
        except Refusal:
            found = None
        if self.spoilt or found in self.past[key][since:]:
            return None
        if found is None and not self._exists(key if is_file else key[0]):
            return None
        return f"{key} shows {str(found)[:40]}, older than what was fsynced"
