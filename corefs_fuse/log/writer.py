"""Copying the log to every host, and knowing when a record is committed.

Each host gets the records it lacks, in order, in files named for this writer's ballot. A file
appears whole and is then only appended to, so no writer ever changes what another wrote.
"""

import hashlib
import itertools
import logging
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import trio

from backends.contract import TEMPORARY_SUFFIX, Host, HostError, HostFull, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.lease import Lease, taken_over
from corefs_fuse.log.reader import LogCopy, read_copy
from corefs_fuse.log.records import LogFile, parse_file_name
from corefs_fuse.runtime import Signal
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.identity import LOG_DIRECTORY, RESERVE_FILE
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link

log = logging.getLogger(__name__)

# Readers download a host's last file whole, so it is kept short.
_FILE_BYTES = 256 * 1024
_MAX_FILES = 2048
_IDLE_CHECK_S = 10.0
_RETRY_S = 1.0


class Chain(Protocol):
    """The client's copy of the log, from the first record that the last checkpoint needs."""

    def first_seq(self) -> int: ...
    def record_id(self, seq: int) -> bytes | None: ...
    def frames(self, first_seq: int, last_seq: int) -> list[bytes]: ...


class _ClaimGone(HostError):
    """The host was taken over, or has lost files."""


@dataclass
class _Replica:
    link: Link
    acked_seq: int = 0  # only ever one of this writer's own records
    error: HostError | None = None
    # A rewrite sends the whole chain afresh, then deletes the older files.
    rewrites_wanted: int = 0
    rewrites_done: int = 0

    @property
    def rewrite(self) -> bool:
        return self.rewrites_done < self.rewrites_wanted


class LogWriter:
    """Steps 4 and 5 of the order of writes, with a task for each member.

    A host counts towards a record only after it has synced the whole chain up to that record, and
    this writer's claim was seen on it afterwards.
    """

    def __init__(
        self, hosts: Hosts, keys: Keys, lease: Lease, chain: Chain, progress: Signal
    ) -> None:
        self.committed_seq = 0
        self.committed = Signal()
        self._hosts = hosts
        self._keys = keys
        self._lease = lease
        self._chain = chain
        self._progress = progress
        self._head_seq = 0
        self._joined = (0, 0, b"")
        self._replicas: dict[Link, _Replica] = {}
        self._file_numbers = itertools.count()
        self._work = Signal(hosts.changed)
        self._again = Signal(hosts.changed)

    def send(self, seq: int) -> None:
        """The chain now ends at `seq`, a record with this writer's ballot."""
        self._head_seq = seq
        self._work.fire()

    def rewrite_all(self) -> None:
        for replica in self._replicas.values():
            replica.rewrites_wanted += 1
        self._work.fire()

    def retry_now(self) -> None:
        for replica in self._replicas.values():
            replica.error = None
        self._again.fire()

    def behind(self) -> list[Link]:
        """Hosts that are up and willing, and still lack records."""
        return [
            link
            for link in self._hosts.up()
            if (replica := self._replicas.get(link)) is None
            or (not replica.error and (replica.rewrite or replica.acked_seq < self._head_seq))
        ]

    def lacking(self, seq: int) -> list[Link]:
        """Members that have not confirmed record `seq`."""
        return [link for link in self._hosts.links.values() if self._acked(link) < seq]

    def _acked(self, link: Link) -> int:
        return self._replicas[link].acked_seq if link in self._replicas else 0

    def obstacle(self) -> CorefsError | None:
        """Why a record cannot be committed now, though enough hosts are up."""
        up = self._hosts.up()
        errors = {link: r.error for link, r in self._replicas.items() if r.error and link in up}
        if not errors or len(up) - len(errors) >= self._hosts.membership.quorum:
            return None
        causes = "; ".join(f"{link.member.name}: {error}" for link, error in errors.items())
        kind = NoSpace if any(isinstance(e, HostFull) for e in errors.values()) else Unavailable
        return kind(f"Too few hosts take the log ({causes}). See `corefs host check`.")

    async def run(self) -> None:
        """Feed every member. It ends only by raising why this writer must stop."""
        async with trio.open_nursery() as nursery:
            while True:
                for link in self._hosts.links.values():
                    if link not in self._replicas:
                        self._replicas[link] = _Replica(link)
                        nursery.start_soon(self._replicate, self._replicas[link])
                self._count()  # the quorum may have changed
                await self._hosts.changed.wait()

    async def _replicate(self, replica: _Replica) -> None:
        link = replica.link
        failures = 0
        while link in self._hosts.links.values():
            if not link.up or not self._head_seq:
                await self._work.wait()
                continue
            acked_before = replica.acked_seq
            try:
                with link.use() as host:
                    await self._feed(replica, host)
            except HostError as error:
                self._lease.doubt(link)
                failures = failures + 1 if replica.acked_seq == acked_before else 1
                if isinstance(error, HostFull):
                    with suppress(HostError), link.use() as host:
                        await host.remove(RESERVE_FILE)
                if failures > 1 and link.up:
                    if failures == 2:
                        log.warning("host %s does not take the log: %s", link.member.name, error)
                    replica.error = error
                    self._progress.fire()
                    await self._again.wait(min(_RETRY_S * failures, 30))
                    replica.error = None
        del self._replicas[link]

    async def _feed(self, replica: _Replica, host: Host) -> None:
        """Serve one connection until it is lost, or the copy or the claim is to be rewritten."""
        link, claim = replica.link, self._lease.claim
        await self._lease.place_claim(link)
        copy = await read_copy(self._keys, link)
        if copy.head and copy.head.ballot > self._lease.claim.ballot:
            raise taken_over()
        next_seq = self._first_lacking(copy)
        trim = next_seq is None or replica.rewrite or len(copy.files) > _MAX_FILES
        if next_seq is None or trim:
            next_seq = self._chain.first_seq()
        elif last := copy.last_file:
            # Invariant 2: whoever wrote the end of the copy may have died before syncing it.
            await host.append(last.path, copy.files[last], b"", claim.path)
        # The first file is never empty, so that this writer's ballot ends every copy it counts.
        next_seq = min(next_seq, self._head_seq)
        rewrites = replica.rewrites_wanted
        file, file_bytes = None, 0
        while (
            link.host is host and replica.rewrites_wanted == rewrites and self._lease.claim is claim
        ):
            last_seq = self._head_seq
            if next_seq < self._chain.first_seq():
                return
            if next_seq > last_seq:
                with trio.move_on_after(_IDLE_CHECK_S) as idle:
                    await self._work.wait()
                if idle.cancelled_caught:
                    await self._check_claim(host)
                continue
            data = self._frames(next_seq, last_seq)
            if file is None or file_bytes > _FILE_BYTES:
                # Invariant 3: a writer adds only to files that it began, under its own ballot.
                file = LogFile(self._lease.claim.ballot, next(self._file_numbers), next_seq)
                file_bytes = 0
                await host.put(file.path, [data])
                await self._check_claim(host)
            elif not await host.append(file.path, file_bytes, data, claim.path):
                raise _ClaimGone("the writer's claim is gone")
            file_bytes += len(data)
            next_seq = last_seq + 1
            if trim:
                await self._trim(host, file)
                trim, replica.rewrites_done = False, rewrites
            self._acknowledge(replica, last_seq)

    def _frames(self, first_seq: int, last_seq: int) -> bytes:
        """Most often every host wants the same records, and they share one copy."""
        if self._joined[:2] != (first_seq, last_seq):
            self._joined = (first_seq, last_seq, b"".join(self._chain.frames(first_seq, last_seq)))
        return self._joined[2]

    def _first_lacking(self, copy: LogCopy) -> int | None:
        """Where this writer's chain goes on from a copy, or None if it does not."""
        for record in reversed(copy.tail.chain if copy.sound else []):
            if self._chain.record_id(record.seq) == record.id:
                return record.seq + 1
        return None

    async def _check_claim(self, host: Host) -> None:
        try:
            await host.size(self._lease.claim.path)
        except NotFound:
            raise _ClaimGone("the writer's claim is gone") from None

    async def _trim(self, host: Host, whole: LogFile) -> None:
        """Delete the files that one holding the whole chain has made needless."""
        needless = []
        for name in await host.list(LOG_DIRECTORY):
            stem = name.partition(".")[0] if name.endswith(TEMPORARY_SUFFIX) else name
            if (file := parse_file_name(stem)) and file < whole:
                needless.append(f"{LOG_DIRECTORY}/{name}")
        await runtime.run_all(host.remove, needless)

    def _acknowledge(self, replica: _Replica, seq: int) -> None:
        replica.acked_seq, replica.error = seq, None
        if seq <= self.committed_seq:
            self._progress.fire()  # for those who wait for hosts beyond the quorum
        self._count()

    def _count(self) -> None:
        """The commit point: a log quorum has acknowledged the record."""
        acks = sorted(map(self._acked, self._hosts.links.values()), reverse=True)
        seq = acks[self._hosts.membership.quorum - 1]
        if seq > self.committed_seq:
            self.committed_seq = seq
            self.committed.fire()

    async def verify(self, link: Link) -> bool:
        """Check a host's files against the chain. If they differ, have them rewritten."""
        first_seq, last_seq = self._chain.first_seq(), self._acked(link)
        with link.use() as host:
            listing = await host.list(LOG_DIRECTORY)
            files = sorted(file for name in listing if (file := parse_file_name(name)))
            covered = first_seq - 1
            for file in files:
                if not first_seq <= file.first_seq <= covered + 1:
                    continue
                size = listing[file.path.rpartition("/")[2]]
                digest, seq, length = hashlib.sha256(), file.first_seq - 1, 0
                while length < size and (frame := self._chain.frames(seq + 1, seq + 1)):
                    digest.update(frame[0])
                    seq, length = seq + 1, length + len(frame[0])
                # A file that grew meanwhile is read as far as it was listed.
                if length == size and (
                    await host.digest(file.path) == digest.digest()
                    or hashlib.sha256(await host.read(file.path, [(0, size)])).digest()
                    == digest.digest()
                ):
                    covered = max(covered, seq)
        if covered < last_seq and link in self._replicas:
            self._replicas[link].rewrites_wanted += 1
            self._work.fire()
        return covered >= last_seq
