"""The gate in this process, on a clock that the test moves, and a disk that can lose power."""

import io
import itertools
import os
import struct
from pathlib import Path
from unittest import mock

from backends.gate import server
from backends.gate.history import STORE, HostHistory
from backends.helper import string
from backends.sftp import packets

READING, WRITING, AT_END, CREATING, TRUNCATING, EXCLUSIVE = 1, 2, 4, 8, 16, 32
UNFINISHED = ".0123456789ab.tmp"


class Clock:
    def __init__(self, monkeypatch):
        self.now_us = 1_800_000_000 * 10**6
        for module in ("history", "server"):
            monkeypatch.setattr(f"backends.gate.{module}.now_us", lambda: self.now_us)

    def tick(self):
        """Return a time after all that has happened, and before all that will."""
        self.now_us += 1000
        return self.now_us - 500


def tree_of(root):
    """Contents by name, and None for a directory. The gate's own files are left out."""
    found = {str(path.relative_to(root)): path for path in Path(root).rglob("*")}
    return {
        name: None if path.is_dir() else path.read_bytes()
        for name, path in found.items()
        if not name.startswith(STORE.decode()) and not path.is_symlink()
    }


def finished(tree):
    return {name: content for name, content in tree.items() if UNFINISHED not in name}


class Refused(Exception):
    pass


class Session:
    """Each request goes through the gate's own framing."""

    def __init__(self, root, as_of_us=None):
        self.root = Path(root)
        self._requests, self._replies = io.BytesIO(), io.BytesIO()
        self._gate = server.Gatekeeper(
            HostHistory(bytes(self.root)), 0, self._requests, self._replies
        )
        if as_of_us:
            self.extended(server.AS_OF, struct.pack(">q", as_of_us))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for handle in self._gate._handles.values():
            os.close(handle.descriptor)

    def feed(self, data):
        """Return the (type, body) of the last reply to these bytes, or of the greeting."""
        self._requests.__init__(data)
        self._replies.__init__()
        self._gate.serve()
        rest = self._replies.getvalue()
        while len(rest) > (end := 4 + int.from_bytes(rest[:4])):
            rest = rest[end:]
        return rest[4], rest[9:]

    def ask(self, kind, *parts):
        body = b"".join(parts)
        kind, body = self.feed(packets.HEADER.pack(5 + len(body), kind, 7) + body)
        if kind == packets.STATUS and packets.parse_status(body)[0] > packets.EOF:
            raise Refused(*packets.parse_status(body))
        return None if kind == packets.STATUS else body

    def extended(self, name, *parts):
        return self.ask(packets.EXTENDED, string(name), *parts)

    def path(self, name):
        return string(bytes(self.root) + b"/" + name.encode())

    def open(self, name, flags=READING):
        return self.ask(packets.OPEN, self.path(name), struct.pack(">II", flags, 0))

    def write(self, handle, offset, data):
        self.ask(packets.WRITE, handle, struct.pack(">Q", offset), string(data))

    def rename(self, old, new):
        self.extended(packets.POSIX_RENAME, self.path(old), self.path(new))

    def sync(self, name):
        handle = self.open(name)
        self.extended(packets.FSYNC, handle)
        self.ask(packets.CLOSE, handle)

    def read(self, name):
        handle = self.open(name)
        data = b""
        while reply := self.ask(packets.READ, handle, struct.pack(">QI", len(data), 2**20)):
            data += reply[4:]
        self.ask(packets.CLOSE, handle)
        return data

    def tree(self, directory=""):
        handle, entries, tree = self.ask(packets.OPENDIR, self.path(directory)), [], {}
        while body := self.ask(packets.READDIR, handle):
            entries += [entry for entry in packets.parse_names(body) if entry[0] != b"."]
        self.ask(packets.CLOSE, handle)
        for last, found in entries:
            name = os.path.join(directory, os.fsdecode(last))
            assert name not in tree
            if found.is_directory:
                tree |= {name: None, **self.tree(name)}
            else:
                tree[name] = self.read(name)
                assert len(tree[name]) == found.size
        return tree


def view(root, time_us):
    with Session(root, time_us) as session:
        return session.tree()


def rewind(root, time_us, undoable=True):
    history = HostHistory(bytes(root))
    with history.changing():
        if not undoable:
            history.drop_all_but(time_us)
        history.rewind(time_us)


class Disk:
    """Watches a real directory, and tells every state that a power cut could leave it in.

    Each name in a directory, and each file's contents, may be as it was at its last fsync or as it
    has been since, whatever becomes of the others. Added bytes may also read as zeros.
    """

    _CHANGES = ("mkdir", "rmdir", "unlink", "link", "rename", "pwrite", "truncate", "open")

    def __init__(self, root):
        self._root = root
        self._pinned = {}  # descriptors by inode, so that no number is used twice
        self._now = self._look()
        self._versions = {key: [value] for key, value in self._now.items()}
        self.moments = []  # the versions that each key may have, at each step
        self._watching = True

    def _look(self):
        """Map (directory's inode, name) to (inode, is a directory), and inode to contents."""
        state = {}
        for path in [self._root, *self._root.rglob("*")]:
            ino = path.stat().st_ino
            if ino not in self._pinned:
                self._pinned[ino] = os.open(path, os.O_RDONLY)
            if path != self._root and path.name != "scratch":  # which is made anew for each use
                state[path.parent.stat().st_ino, path.name] = ino, path.is_dir()
            if not path.is_dir():
                state[ino] = os.pread(self._pinned[ino], 10**6, 0)
        return state

    def _step(self, synced=None):
        before, self._now = self._now, self._look()
        changed = False
        for key in {*before, *self._now, *self._versions}:
            is_name = isinstance(key, tuple)
            value = self._now.get(key, None if is_name else self._versions.get(key, [b""])[-1])
            versions = self._versions.setdefault(key, [None if is_name else b""])
            if (key[0] if is_name else key) == synced:
                versions[:] = [value]
            elif value != versions[-1]:
                zeros = [] if is_name else [versions[-1].ljust(len(value), b"\0")]
                versions += [*zeros, value]
                changed = True
        if changed:
            self.moments.append({key: set(each) for key, each in self._versions.items()})

    def watch(self, work):
        def watched(name):
            call = getattr(os, name)

            def step(*arguments, **options):
                result = None if name == "fsync" else call(*arguments, **options)
                if self._watching:
                    self._watching = False
                    self._step(os.fstat(arguments[0]).st_ino if name == "fsync" else None)
                    self._watching = True
                return result

            return step

        with mock.patch.multiple(os, **{name: watched(name) for name in (*self._CHANGES, "fsync")}):
            work()

    def aftermaths(self, directory):
        """Build in turn each distinct state that a cut during the last work could have left."""
        seen, top = set(), self._root.stat().st_ino
        moments, self.moments = self.moments, []
        for moment in moments:
            for choice in itertools.product(*moment.values()):
                state = dict(zip(moment, choice, strict=True))
                entries = tuple(self._entries(state, top, Path()))
                if entries not in seen:
                    seen.add(entries)
                    yield self._build(entries, directory / str(len(os.listdir(directory))))

    def _entries(self, state, directory, path):
        for key in sorted(key for key in state if isinstance(key, tuple) and key[0] == directory):
            if state[key]:
                ino, is_directory = state[key]
                yield path / key[1], ino, None if is_directory else state[ino]
                if is_directory:
                    yield from self._entries(state, ino, path / key[1])

    @staticmethod
    def _build(entries, root):
        root.mkdir()
        first_names = {}
        for name, ino, content in entries:
            if content is None:
                (root / name).mkdir()
            elif first_names.setdefault(ino, name) != name:
                os.link(root / first_names[ino], root / name)
            else:
                (root / name).write_bytes(content)
        return root

    def close(self):
        for descriptor in self._pinned.values():
            os.close(descriptor)
