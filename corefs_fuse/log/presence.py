"""Which shared mounts there are. Each keeps a sealed note among the claims."""

from contextlib import suppress

import msgspec
import trio

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.errors import Malformed
from corefs_fuse.log import timing
from corefs_fuse.log.holder import Holder
from corefs_fuse.runtime import Signal
from corefs_fuse.store import claim_files
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link

_STALE_S = 86400.0
_MAX_NOTE_BYTES = 4096
_MAX_NOTES = 256


class Note(msgspec.Struct, array_like=True):
    name: str  # of its file. A later mount of the same volume directory takes its place
    holder: Holder
    with_database: bool
    written_s: float
    # It has marked what it has open, of the files deleted up to this record. 0.2 does not say.
    seen_seq: int | None = None


class Presence:
    """It is for people, and for files that were deleted while open. No lock rests on it."""

    def __init__(self, hosts: Hosts, keys: Keys, me: Holder, place: str) -> None:
        """`place` tells this client from others on its machine."""
        machine = me.machine.partition("|")[0]
        identity = f"{me.hostname} {machine} {place}".encode(errors="replace")
        self.name = claim_files.note_name(keys.of_generation(0).proof(b"client", identity))
        self._hosts = hosts
        self._keys = keys
        self._me = me
        self._seen_seq, self._due = 0, Signal()
        self._noting: trio.CancelScope | None = None

    def acknowledge(self, seq: int, at_once: bool) -> None:
        """Have the note say that this mount has dealt with the deletions up to a record."""
        if seq != self._seen_seq:
            self._seen_seq = seq
            if at_once:
                self._due.fire()

    def renew(self) -> None:
        """Put the note anew now, as after a change of key."""
        self._due.fire()

    async def keep_up(self, with_database: bool) -> None:
        """Renew this mount's note until `withdraw`."""
        hosts = self._hosts

        async def put(link: Link) -> Link:
            note = Note(self.name, self._me, with_database, runtime.now_s(), self._seen_seq)
            sealed = self._keys.seal(b"client", msgspec.msgpack.encode(note), self.name.encode())
            with link.use() as host:
                await host.put(claim_files.path(self.name), [sealed])
            return link

        with trio.CancelScope() as self._noting:
            while True:
                due = self._due.count
                done = await hosts.ask(put, quorum := hosts.membership.quorum)
                if self._due.count == due:
                    await self._due.wait(timing.NOTE_RENEWAL_S / (1 if len(done) >= quorum else 12))

    async def withdraw(self) -> None:
        async def remove(link: Link) -> None:
            with link.use() as host:
                await host.remove(claim_files.path(self.name))

        if self._noting:
            self._noting.cancel()
            await self._hosts.ask(remove, self._hosts.membership.quorum)

    async def read(self) -> list[Note] | None:
        """The notes that are current, or None if too few hosts answer to be sure of them."""
        needed = self._hosts.membership.read_quorum
        answers = await self._hosts.ask(self._read_on, needed)
        notes = sorted((each for found in answers for each in found), key=lambda n: n.written_s)
        current = {n.name: n for n in notes if runtime.now_s() - n.written_s < timing.NOTE_LAPSE_S}
        return [current[name] for name in sorted(current)] if len(answers) >= needed else None

    async def _read_on(self, link: Link) -> list[Note]:
        notes: list[Note] = []

        async def read(name: str) -> None:
            path = claim_files.path(name)
            with suppress(HostError, Malformed, msgspec.DecodeError), link.use() as host:
                sealed = await host.read(path, [(0, min(sizes[name], _MAX_NOTE_BYTES))])
                packed = self._keys.unseal(b"client", sealed, name.encode())
                notes.append(note := msgspec.msgpack.decode(packed, type=Note))
                if runtime.now_s() - note.written_s > _STALE_S:
                    await host.remove(path)

        with link.use() as host:
            sizes = await claim_files.listing(host)
        await runtime.run_all(read, claim_files.notes_in(sizes)[:_MAX_NOTES])
        return notes
