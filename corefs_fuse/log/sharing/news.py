"""Committed records, as they pass through the lock service."""

from contextlib import suppress

from backends.lock_service import NEWS_KEPT, News
from corefs_fuse.errors import Malformed
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.records import Record, parse_record


def _rank_text(record: Record) -> str:
    return f"{record.ballot:032x}{record.seq:016x}"


class NewsFeed:
    """A leader publishes a record only once it is committed, and the service cannot forge one.

    So news saves a look at the hosts, which is still needed after a gap, or to merge.
    """

    def __init__(self, parts: LogParts) -> None:
        self.latest: Record | None = None  # on this connection
        self._parts, self._history = parts, parts.history
        self._unread: list[Record] = []
        self._publishing: Record | None = None  # in the exchange under way
        self._published: Record | None = None

    def begin(self) -> None:
        """Call this for each new connection."""
        self.latest = self._publishing = self._published = None

    @property
    def after(self) -> str:
        """At first the head is asked for too, as it may not be known to be committed."""
        head = self._history.head
        record = self.latest or (head and head._replace(seq=head.seq - 1))
        return _rank_text(record) if record else ""

    @property
    def behind(self) -> bool:
        return self._history.behind(self.latest)

    def has_published(self, record: Record | None) -> bool:
        known = filter(None, [self._published, self.latest])
        return not record or any(each.rank >= record.rank for each in known)

    def to_publish(self) -> list[News]:
        history, last, latest = self._history, self._parts.delivery.last_commit, self.latest
        if not last or self.has_published(last):
            return []
        records, self._publishing = [last], last
        if latest and history.copies.on_chain(latest) and history.copies.on_chain(last):
            seqs = range(max(latest.seq + 1, last.seq - NEWS_KEPT), last.seq)
            records[:0] = map(history.record, seqs)
        return [News(_rank_text(record), record.frame) for record in records]

    def take(self, news: list[News]) -> None:
        self._published = self._publishing
        for each in news:
            with suppress(Malformed):
                record = parse_record(self._parts.keys, each.frame)
                is_new = not self.latest or self.latest.rank < record.rank
                if is_new and self._history.is_current(record):
                    self._unread.append(record)
                    self.latest = record
        del self._unread[:-NEWS_KEPT]
        self.read()

    def unread(self, first_seq: int, end_seq: int) -> list[Record]:
        return [record for record in self._unread if first_seq <= record.seq < end_seq]

    def read(self) -> None:
        """Take in as much as follows the head without a gap."""
        history = self._history
        while self._unread and history.head:
            record = self._unread[0]
            if history.behind(record):
                busy = history.leading or history.lock.locked()
                if busy or not self._parts.applier.take([record]):
                    return
            if history.copies.on_chain(record):
                self._parts.applier.note_commit(record)
            del self._unread[0]
