"""Feeding the log to one host.

The host gets the records it lacks, in order, in files named for this writer's ballot. A file
appears whole and is then only appended to, so no writer ever changes what another wrote.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from backends.contract import TEMPORARY_SUFFIX, Host, HostError, HostFull, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import Fenced
from corefs_fuse.log.copies import Copies
from corefs_fuse.log.lease import ClaimGone, Lease
from corefs_fuse.log.reader import LogCopy, list_files
from corefs_fuse.log.records import LogFile, parse_file_name
from corefs_fuse.log.rollback import Forked, RollbackCheck
from corefs_fuse.runtime import Signal
from corefs_fuse.store.identity import LOG_DIRECTORY, RESERVE_FILE, make_directory
from corefs_fuse.store.link import Link

log = logging.getLogger(__name__)

# Readers download a host's last file whole, so it is kept short.
_FILE_BYTES = 256 * 1024
# A host that cannot append gets its last file again with each record, so that one is shorter.
_RESENT_SHARE = 8
_TRANSFER_BYTES = 2 * 2**20  # sent to a host at once. A lost connection loses no more
_FEW_FILES, _MAX_FILES = 64, 2048
_IDLE_CHECK_S = 7.0  # a little sooner than a session would send a keepalive, which this spares
_RETRY_S = 1.0


@dataclass
class Feed:
    """What a writer's replicas share."""

    lease: Lease
    rollback_check: RollbackCheck
    copies: Copies
    work: Signal  # there may be more to send
    retry: Signal  # someone waits, so hosts that failed are tried at once
    on_change: Callable[[], None]  # a replica has got further, fallen back or failed
    on_loss: Callable[[], None]  # a host has lost files
    head_seq: int = 0
    _joined: tuple[int, int, bytes] = field(default=(0, 0, b""), repr=False)

    def frames(self, first_seq: int, last_seq: int) -> bytes:
        """Most often every host wants the same records, and they share one copy."""
        if self._joined[:2] != (first_seq, last_seq):
            frames = self.copies.chain.frames(first_seq, last_seq)
            self._joined = (first_seq, last_seq, b"".join(frames))
        return self._joined[2]


class Replica:
    """One host's copy of the log, as its writer knows it.

    `acked_seq` is only ever one of this writer's own records. The host had synced the whole chain
    up to it, and still had the claim afterwards. It falls to 0 if the host turns out to have less.
    """

    def __init__(self, link: Link, feed: Feed) -> None:
        self.link = link
        self.acked_seq = 0
        self.error: HostError | None = None  # why the host takes nothing, though it is up
        self.losses = 0  # how often it was found to have less than it had acknowledged
        self.forked = False  # it has commits that the chain lacks, and is left as it is
        self._feed = feed
        self._chain = feed.copies.chain
        self._acked_on: Host | None = None  # the connection on which the copy was last seen
        self._files: dict[LogFile, int] = {}  # those that hold the chain, with their sizes
        self._next_number = 0
        self._damaged = False  # so that no file there can be counted on
        # A rewrite leaves the host with the whole chain, and without the older files.
        self._rewrites_wanted = 0
        self._rewrites_done = 0

    @property
    def rewriting(self) -> bool:
        return self._rewrites_done < self._rewrites_wanted

    def holds(self, seq: int) -> bool:
        """Whether the host was seen to have the log up to `seq`, since it last came up."""
        return self.acked_seq >= seq and self.link.up and self._acked_on is self.link.host

    def start_over(self) -> None:
        self._rewrites_wanted += 1
        self._feed.work.fire()

    def _report_loss(self) -> None:
        log.warning(
            "host %s has lost part of its log, as after a restore; it is sent again",
            self.link.member.name,
        )
        self.acked_seq = 0
        self.losses += 1
        self._feed.on_loss()

    async def audit(self, deep: bool) -> bool:
        """Tell whether the host still has what it acknowledged. If not, it is sent again."""
        acked_seq, files, rewrites = self.acked_seq, dict(self._files), self._rewrites_wanted
        if not self.holds(self._chain.first_seq()) or self.rewriting:
            return True
        if deep:
            copy = await self._feed.copies.read(self.link, afresh=True)
            whole = (await self._feed.copies.coverage(copy, deep)).last_seq >= acked_seq
        else:
            with self.link.use() as host:
                listed = await list_files(host) or {}
                doubtful = [file for file in files if listed.get(file, 0) < files[file]]
                short = [file for file in doubtful if await _size(host, file) < files[file]]
            whole = not any(file in self._files for file in short)
        if whole or self._rewrites_wanted != rewrites:
            return True
        await self._feed.copies.keep_earlier([await self._feed.copies.read(self.link, afresh=True)])
        self._report_loss()
        self._damaged = True
        self.start_over()
        return False

    async def run(self) -> None:
        """Until the host leaves the volume. It raises only what must stop the writer."""
        link, feed = self.link, self._feed
        failures = 0
        while not link.scope.cancel_called:
            if not link.up or not feed.head_seq:
                await feed.work.wait()
                continue
            acked_before = self.acked_seq
            try:
                await feed.rollback_check.admit(link)
                with link.use() as host:
                    await self._serve(host)
            except HostError as error:
                feed.lease.doubt(link)
                feed.copies.forget(link)
                self._acked_on, self.forked = None, isinstance(error, Forked)
                failures = failures + 1 if self.acked_seq <= acked_before else 1
                if isinstance(error, HostFull):
                    with suppress(HostError), link.use() as host:
                        await host.remove(RESERVE_FILE)
                if failures > 1 and link.up and not link.scope.cancel_called:
                    if failures == 2:
                        log.warning("host %s does not take the log: %s", link.member.name, error)
                    self.error = error
                    feed.on_change()
                    await feed.retry.wait(min(_RETRY_S * failures, 30))
                    self.error = None

    def _most_files(self) -> int:
        """Each writer begins a file, and each reader lists them all."""
        return min(_FEW_FILES + self._chain.size_bytes * _RESENT_SHARE // _FILE_BYTES, _MAX_FILES)

    async def _claim(self) -> LogCopy:
        """Fence earlier writers on the host, and return its log if that may be overwritten."""
        copies, rollback_check = self._feed.copies, self._feed.rollback_check
        try:
            await self._feed.lease.place_claim(self.link)
        except Fenced:
            await rollback_check.inspect(await copies.read(self.link))  # the claim may be a fork's
            raise
        copy = await copies.read(self.link)
        await rollback_check.inspect(copy)
        if await copies.is_fork(copy, copies.record(self._feed.head_seq)):
            raise Forked
        self.forked = False
        if copy.head and copy.head.seq < self.acked_seq:
            await copies.keep_earlier([copy])
        return copy

    async def _resume(self, host: Host, copy: LogCopy, outdated: bool) -> int:
        """Return the first record that the host is to get."""
        feed, chain = self._feed, self._chain
        if copy.directory_gone:
            await make_directory(host, LOG_DIRECTORY)
        own = [file.number for file in copy.files if file.ballot == feed.lease.claim.ballot]
        self._next_number = max([self._next_number, *(number + 1 for number in own)])
        short = chain.size_bytes <= _TRANSFER_BYTES
        if self._damaged or (outdated and short) or len(copy.files) > self._most_files():
            held_seq, self._files = copy.head.seq if copy.head else 0, {}
        else:
            held_seq, self._files = await feed.copies.coverage(copy)
        if held_seq < self.acked_seq >= chain.first_seq():
            self._report_loss()
        if not self._files:
            return await self._send_again(host, copy)
        if await host.can_append():
            # Invariant 2: whoever wrote the end of the copy may have died before syncing it.
            last = max(self._files)
            await host.append(last.path, self._files[last], b"", feed.lease.claim.path)
        # The first file is never empty, so that this writer's ballot ends every copy it counts.
        return min(held_seq + 1, feed.head_seq)

    async def _send_again(self, host: Host, copy: LogCopy) -> int:
        """Begin a new copy of the chain, and return the record with which it goes on.

        Readers go by a host's last file, which must never end before the old copy did. So if it
        takes several files to get that far, the last is put first.
        """
        feed, chain = self._feed, self._chain
        held_seq = (copy.head.seq if copy.head else 0) if copy.sound else feed.head_seq
        starts, held_seq = [chain.first_seq()], min(held_seq, feed.head_seq)
        while (end := chain.span_end(starts[-1], _TRANSFER_BYTES)) < held_seq:
            starts.append(end + 1)
        if len(starts) == 1:
            return starts[0]
        ballot, number = feed.lease.claim.ballot, self._next_number
        self._next_number += len(starts)
        last_seq = held_seq
        for at, first_seq in reversed(list(enumerate(starts))):
            if first_seq < chain.first_seq():
                break  # it was trimmed meanwhile, and the caller starts over
            file, data = LogFile(ballot, number + at, first_seq), feed.frames(first_seq, last_seq)
            await host.put(file.path, [data])
            self._files[file], last_seq = len(data), first_seq - 1
        return min(held_seq + 1, feed.head_seq)

    async def _serve(self, host: Host) -> None:
        """Serve one connection until it is lost, or the copy or the claim is to be rewritten."""
        feed, chain = self._feed, self._chain
        claim, rewrites = feed.lease.claim, self._rewrites_wanted
        copy = await self._claim()
        first_seq = chain.first_seq()
        outdated = any(file.first_seq < first_seq for file in copy.files)
        next_seq = await self._resume(host, copy, outdated)
        untidy = outdated or self.rewriting or self._files.keys().isdisjoint(copy.files)
        file = None
        while (
            self.link.host is host
            and self._rewrites_wanted == rewrites
            and feed.lease.claim is claim
            and first_seq == chain.first_seq()
        ):
            head_seq = feed.head_seq
            if next_seq > head_seq:
                await self._idle(host)
                continue
            last_seq = min(chain.span_end(next_seq, _TRANSFER_BYTES), head_seq)
            earlier, file = file, await self._send(host, file, next_seq, last_seq)
            next_seq = last_seq + 1
            if last_seq == head_seq:
                if untidy:
                    await self._delete_before(host, min(self._files))
                    self._rewrites_done, untidy = rewrites, False
                    self._damaged &= self.rewriting
                self.acked_seq, self._acked_on, self.error = last_seq, host, None
                feed.on_change()
            if earlier and earlier not in self._files:
                await host.remove(earlier.path)

    async def _idle(self, host: Host) -> None:
        with trio.move_on_after(_IDLE_CHECK_S):
            return await self._feed.work.wait()
        await self._require_unbroken(host, None if self.link.resting else max(self._files))

    async def _send(
        self, host: Host, file: LogFile | None, first_seq: int, last_seq: int
    ) -> LogFile:
        """Add records after this writer's `file`, if it has one. Return the file that they end."""
        feed = self._feed
        self.link.note_work()
        if file and self._files[file] <= _FILE_BYTES and await host.can_append():
            data = feed.frames(first_seq, last_seq)
            # It fails unless the file is as long as it was left: no hole, and no other writer.
            if not await host.append(file.path, self._files[file], data, feed.lease.claim.path):
                raise ClaimGone
            self._files[file] += len(data)
            return file
        resent = file if file and self._files[file] <= _FILE_BYTES // _RESENT_SHARE else None
        first_seq = resent.first_seq if resent else first_seq
        data = feed.frames(first_seq, last_seq)
        # Invariant 3: a writer adds only to files that it began, under its own ballot.
        new = LogFile(feed.lease.claim.ballot, self._next_number, first_seq)
        self._next_number += 1
        if file and not resent and await _size(host, new):
            raise HostError(f"{new.path} exists already")
        await host.put(new.path, [data])
        await self._require_unbroken(host, max(self._files.keys() - {resent}, default=None))
        if resent:
            del self._files[resent]
        self._files[new] = len(data)
        return new

    async def _require_unbroken(self, host: Host, file: LogFile | None) -> None:
        """The claim must still be there, and so must the file that the log continues from."""
        await self._feed.lease.confirm(host)
        if file and await _size(host, file) < self._files[file]:
            raise HostError(f"{file.path} has lost records")

    async def _delete_before(self, host: Host, first: LogFile) -> None:
        """Delete the files before those that hold the chain."""
        needless = []
        for name in await host.list(LOG_DIRECTORY):
            stem = name.partition(".")[0] if name.endswith(TEMPORARY_SUFFIX) else name
            if (file := parse_file_name(stem)) and file < first:
                needless.append(f"{LOG_DIRECTORY}/{name}")
        await runtime.run_all(host.remove, needless)


async def _size(host: Host, file: LogFile) -> int:
    try:
        return await host.size(file.path)
    except NotFound:
        return 0
