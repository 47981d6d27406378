"""New copies of data that is stored already: for compaction, checkpoints and inline data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from backends.contract import Buffer
from corefs_fuse.errors import NoSpace, Unavailable
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.transactions import TransactionManager
from corefs_fuse.log.write_set import locks_for
from corefs_fuse.meta.extents import Extents
from corefs_fuse.settings import Settings
from corefs_fuse.store.chunks import Run
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.spool import Spool
from corefs_fuse.store.uploader import Uploader

Users = Callable[[], Iterable[int]]  # the inodes whose extents are to move, as things stand


@dataclass
class Stager:
    """Nothing depends on a copy until it is stored, so one that does not fit holds nothing up."""

    _extents: Extents
    _hosts: Hosts
    _spool: Spool
    _uploader: Uploader
    _transactions: TransactionManager
    _committer: Committer
    _settings: Settings

    async def stage(
        self, plaintexts: Sequence[Buffer], users: Users, whole: bool = True
    ) -> list[Run]:
        """Store runs in a segment of their own. Put extents on them before waiting again.

        With `whole` the copy must reach all n hosts, so that it is as safe as what it replaces.
        """
        code, compress = self._hosts.membership.code, self._settings.compression
        try:
            runs = self._spool.append_segment(plaintexts, code, compress)
        except OSError as error:
            raise NoSpace(f"The spool cannot be written: {error}. Check its disk.") from error
        segment, wait = runs[0].segment, self._committer.waiter()
        upload = self._uploader.uploads[segment]
        self._transactions.staged.add(segment)
        try:
            while not upload.stored or segment in self._uploader.in_flight:
                if upload.error:
                    raise upload.error
                # The waiter is more patient, but knows only the volume's present code.
                outdated = code != self._hosts.membership.code
                if outdated and (shortage := self._uploader.error_in([segment])):
                    raise shortage
                await wait()
            assert upload.layout
            # Invariant 6: data is replaced only with a copy that is on all n hosts.
            if whole and len(upload.layout.holders(self._hosts.up())) < upload.layout.code.n:
                raise Unavailable(
                    "Not every host took a new copy of stored data, so it was dropped."
                )
            while not all(map(self._committer.holds, locks := locks_for(users()))):
                await self._committer.hold(locks)
        except BaseException:
            self._uploader.give_up(segment)
            self._extents.shrunk_segments.add(segment)
            raise
        finally:
            self._transactions.staged.discard(segment)
        self._transactions.txn_due = True
        return runs
