"""Hosts in memory, with a disk that loses what was not synced and a network that misbehaves."""

import hashlib
import random
import re

import numpy as np
import trio

from backends.contract import (
    TEMPORARY_SUFFIX,
    GateState,
    HostDown,
    HostError,
    HostFull,
    NotFound,
    Space,
)
from corefs_fuse import runtime
from corefs_fuse.runtime import Signal

CAPACITY_BYTES = 2**26


def _products():
    table = np.zeros((256, 256), np.uint8)
    shifted = np.arange(256)
    for bit in range(8):
        table[(np.arange(256) >> bit) & 1 == 1] ^= shifted.astype(np.uint8)
        shifted = (shifted << 1) ^ np.where(shifted & 0x80, 0x11D, 0)
    return table


PRODUCTS = _products()


def _parent(name):
    return name.rpartition("/")[0]


class MemoryGate:
    """What the real gate promises: the past by the host's own clock, and room for what it keeps."""

    def __init__(self, machine, keep_s=14 * 86400, ahead_s=0):
        self._machine = machine
        self._keep_us, self._ahead_us = round(keep_s * 1e6), round(ahead_s * 1e6)
        self._began_us = self.now_us()
        self._before = []  # the time of each change, and the image until then
        self._removed = []  # the time and size of each file that lost its name

    def now_us(self):
        return runtime.now_ns() // 1000 + self._ahead_us

    def note(self, removed_bytes=0):
        self._before.append((self.now_us(), self._machine.image()))
        self._removed.append((self.now_us(), removed_bytes))

    def state(self):
        since_us = max(self._began_us, self.now_us() - self._keep_us)
        held_bytes = sum(size for time_us, size in self._removed if time_us >= since_us)
        return GateState(self.now_us(), self._keep_us, since_us, held_bytes)

    def image_at(self, time_us):
        if time_us < self.state().since_us:
            raise HostError("its history does not go back so far")
        return next((image for at, image in self._before if at > time_us), self._machine.image())

    def rewind(self, time_us):
        image = self.image_at(time_us)
        self.note()
        self._machine.restore(image)


class Machine:
    def __init__(self, name, seed=0, can_compute=True, tells_space=True):
        self.name = name
        self.random = random.Random(seed)
        self.can_compute = can_compute
        self.tells_space = tells_space
        self.gate = None
        self.directories = set()
        self.files = {}
        self.unsynced = {}  # name: what a power cut may bring back (None for no file)
        self.size_bytes = CAPACITY_BYTES
        self.limit_bytes = None  # once others have filled the disk
        self.running = True
        self.cut_off = set()  # the clients that cannot reach it
        self.frozen = False
        self.can_append = True
        self.read_only = False
        self.stalling = False  # logins and reads work, but no block is ever taken
        self.delay_s = 0.0
        self.lost_replies = 0.0  # the chance that the connection breaks before an answer
        self.omissions = 0.0  # the chance that a listing leaves a name out
        self.thawed = Signal()
        self.listing = Signal()
        self.connections = []
        self.late_requests = None  # a nursery for requests that outlive their client

    def durable(self, name):
        return self.unsynced.get(name, self.files.get(name))

    def free_bytes(self):
        used_bytes = sum(map(len, self.files.values()))
        used_bytes += self.gate.state().held_bytes if self.gate else 0
        return max(0, (self.limit_bytes or self.size_bytes) - used_bytes)

    def store(self, name, content):
        self.require_writable()
        if self.gate and not re.search(r"\.[0-9a-f]+\.tmp$", name):
            self.gate.note(len(self.files.get(name, b"")) if content is None else 0)
        self.unsynced.setdefault(name, self.files.get(name))
        if content is None:
            self.files.pop(name, None)
        else:
            self.files[name] = content

    def require_writable(self):
        if self.read_only:
            raise HostError("read-only file system")

    def lose(self, prefix):
        """Like `rm -r PREFIX*`."""
        self.files = {
            name: data for name, data in self.files.items() if not name.startswith(prefix)
        }
        self.directories = {name for name in self.directories if not name.startswith(prefix)}

    def sync_file(self, name):
        if self.unsynced.get(name) is not None and name in self.files:
            del self.unsynced[name]

    def sync_directory(self, directory):
        for name, old in list(self.unsynced.items()):
            new = self.files.get(name)
            appended = old is not None and new is not None and new.startswith(old) and new != old
            if _parent(name) == directory and not appended:
                del self.unsynced[name]

    def disconnect(self, client=None):
        for connection in list(self.connections):
            if client in (None, connection.client):
                connection.close()

    def cut_power(self):
        self.disconnect()
        for name, old in self.unsynced.items():
            new = self.files.get(name)
            fate = self.random.random()
            if fate < 0.2:
                continue
            if fate < 0.6 and old and new and new.startswith(old):
                torn = new[: self.random.randint(len(old), len(new))]
                old = torn.ljust(len(new), b"\0") if fate < 0.4 else torn
            if old is None:
                self.files.pop(name, None)
            elif _parent(name) in self.directories:
                self.files[name] = old
        self.unsynced = {}

    def image(self):
        return set(self.directories), dict(self.files)

    def restore(self, image):
        self.directories, self.files, self.unsynced = set(image[0]), dict(image[1]), {}

    async def connect(self, client=None):
        await trio.sleep(3 * self.delay_s)
        while self.frozen and self.running:
            await self.thawed.wait()
        if not self.running or client in self.cut_off:
            raise HostDown("connection refused")
        return MemoryHost(self, client)


class MemoryHost:
    can_sync = True
    notes = ()

    def __init__(self, machine, client=None):
        self.client = client
        self._machine = machine
        self._disk = machine  # or a read-only one with its past
        self._open = True
        self._waiting = 0
        self._heard_at = 0.0
        self._stalled_at = None
        self._abandoned = False  # a cancelled request is still unanswered
        self.can_compute = machine.can_compute
        machine.connections.append(self)

    def silence(self):
        if self._stalled_at is not None and self._machine.stalling:
            return trio.current_time() - self._stalled_at
        waits = self._waiting or (self._abandoned and self._machine.frozen)
        return trio.current_time() - self._heard_at if waits else 0.0

    def close(self):
        if self._open:
            self._open = False
            self._machine.connections.remove(self)
            self._machine.thawed.fire()

    async def aclose(self):
        self.close()

    async def _travel(self, may_be_instant=False):
        machine = self._machine
        luck = machine.random.random()
        if machine.delay_s or luck < 0.05:
            await trio.sleep(machine.delay_s / 2 + luck / 5)
        elif luck < 0.3 or not may_be_instant:
            await trio.lowlevel.checkpoint()
        while machine.frozen and self._open:
            await machine.thawed.wait()
        if not self._open:
            raise HostDown("the connection was closed")

    async def _request(self, *steps):
        """Carry out the steps in order. Anything may happen between two of them."""
        machine = self._machine
        if not self.silence():
            self._heard_at = trio.current_time()
        self._waiting += 1
        done = 0
        try:
            for step in steps:
                await self._travel(may_be_instant=done > 0)
                done += 1
                result = step()
            if machine.lost_replies and machine.random.random() < machine.lost_replies:
                self.close()
            await self._travel(may_be_instant=True)
            return result
        except trio.Cancelled:
            self._abandoned = machine.frozen
            if len(steps) > 1 and machine.late_requests and machine.random.random() < 0.5:
                machine.late_requests.start_soon(self._finish_late, steps[done:])
            raise
        finally:
            self._waiting -= 1
            if not machine.frozen:
                self._heard_at = trio.current_time()

    async def _finish_late(self, steps):
        machine = self._machine
        disk = machine.unsynced
        await trio.sleep(machine.random.random())
        if machine.running and machine.unsynced is disk:
            try:
                for step in steps[: machine.random.randint(0, len(steps))]:
                    step()
            except HostError:
                pass

    def _content(self, name):
        if name not in self._disk.files:
            raise NotFound(f"{name}: no such file")
        return self._disk.files[name]

    def _require_directory(self, directory):
        if directory not in self._disk.directories:
            raise NotFound(f"{directory}: no such directory")

    def _require_room(self, size_bytes):
        bounded = self._machine.limit_bytes or self._machine.size_bytes < CAPACITY_BYTES
        if bounded and size_bytes > self._machine.free_bytes():
            raise HostFull("no space left")

    def _require_length(self, name, size_bytes):
        if len(self._content(name)) != size_bytes:
            raise HostError(f"{name} is not {size_bytes} bytes long")

    def _slice(self, name, offset, length):
        content = self._content(name)
        if not 0 <= offset <= len(content) - length:
            raise HostError(f"{name}: a read past the end")
        return content[offset : offset + length]

    async def read(self, name, ranges):
        return await self._request(
            lambda: b"".join(self._slice(name, *r) for r in ranges or [(0, 0)])
        )

    async def size(self, name):
        return await self._request(lambda: len(self._content(name)))

    async def put(self, name, parts):
        machine, content = self._disk, b"".join(parts)
        temporary = f"{name}.{machine.random.getrandbits(32):x}{TEMPORARY_SUFFIX}"

        def write():
            if name.startswith(("/", "../")) or "\0" in name or name in machine.directories:
                raise HostError(f"{name!r} cannot be a file inside the directory")
            self._require_directory(_parent(name))
            self._require_room(len(content))
            machine.store(temporary, content[: len(content) // 2])

        def rename():
            self._content(temporary)
            machine.store(temporary, None)
            machine.store(name, content)

        while machine.stalling and self._open and name.startswith("blocks/"):
            self._stalled_at = self._stalled_at or trio.current_time()
            await machine.thawed.wait()
        if not machine.stalling:
            self._stalled_at = None
        await self._request(write, rename, lambda: machine.sync_directory(_parent(name)))

    async def can_append(self):
        return self._machine.can_append

    async def append(self, name, offset, data, guard_file):
        machine = self._disk

        def write():
            assert machine.can_append
            old = self._content(name)
            self._require_length(name, offset)
            self._require_room(len(data))
            if data:
                machine.store(
                    name, old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :]
                )

        return await self._request(
            write, lambda: machine.sync_file(name), lambda: guard_file in machine.files
        )

    async def list(self, directory):
        machine = self._machine

        def listing():
            self._require_directory(directory)
            entries = dict.fromkeys(sorted(self._disk.directories - {""}), b"") | self._disk.files
            return {
                name.rpartition("/")[2]: len(content)
                for name, content in entries.items()
                if name.startswith(directory)
                and _parent(name) == directory
                and not (machine.omissions and machine.random.random() < machine.omissions)
            }

        if directory.startswith("blocks/"):  # a long listing leaves time for much else to happen
            machine.listing.fire()
            await trio.sleep(machine.random.choice([0, 0, 0.3]))
        return await self._request(listing)

    async def mkdir(self, directory):
        def make():
            if directory in self._machine.files:
                raise HostError(f"{directory} is a file")
            if directory:
                self._require_directory(_parent(directory))
            if directory not in self._machine.directories:
                self._disk.require_writable()
                if self._disk.gate:
                    self._disk.gate.note()
            self._disk.directories.add(directory)

        await self._request(make)

    async def remove(self, name):
        await self._request(lambda: self._disk.store(name, None))

    async def rmdir(self, directory):
        machine = self._disk

        def remove():
            self._require_directory(directory)
            machine.require_writable()
            if any(_parent(name) == directory for name in [*machine.files, *machine.directories]):
                raise HostError(f"{directory} is not empty")
            if machine.gate:
                machine.gate.note()
            machine.directories.remove(directory)

        await self._request(remove)

    async def space(self):
        machine = self._machine
        if not machine.tells_space:
            return None
        return await self._request(lambda: Space(machine.size_bytes, machine.free_bytes()))

    async def machine(self):
        if not self._open:
            raise HostDown("the connection was closed")
        return self._machine.name

    async def gate(self):
        return self._machine.gate and await self._request(self._machine.gate.state)

    async def go_back(self, time_us):
        if not self._machine.gate:
            raise HostError("it has no gate")
        self._disk, self.can_compute = Machine("the past"), False
        self._disk.read_only = True
        self._disk.restore(await self._request(lambda: self._machine.gate.image_at(time_us)))

    async def digest(self, name):
        return await self._request(lambda: hashlib.sha256(self._content(name)).digest())

    async def combine(self, name, offset, strips, symbol_bytes, rows):
        def compute():
            if not self.can_compute:
                raise HostError("this host cannot compute")
            stored = self._slice(name, offset, strips * len(rows[0]) * symbol_bytes)
            symbols = np.frombuffer(stored, np.uint8).reshape(strips, 1, -1, symbol_bytes)
            factors = np.array([list(row) for row in rows], np.uint8)[None, :, :, None]
            return np.bitwise_xor.reduce(PRODUCTS[factors, symbols], axis=2).tobytes()

        return await self._request(compute)
