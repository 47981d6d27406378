"""Taking in other clients' records while programs use the tree."""

from collections.abc import Callable

from corefs_fuse.log.checkpoint import CHECKPOINT
from corefs_fuse.log.cutter import Cutter
from corefs_fuse.log.delivery import Delivery
from corefs_fuse.log.history import History
from corefs_fuse.log.records import Record
from corefs_fuse.log.stretch import unpack_body
from corefs_fuse.meta.journal import Body, origin_of
from corefs_fuse.meta.metadata import Absorbed, Metadata
from corefs_fuse.meta.steps import unpack_steps
from corefs_fuse.store.keys import Keys


class Absorber:
    """It keeps the caches, and the changes made here. Where it cannot, `History` merges."""

    def __init__(
        self, meta: Metadata, keys: Keys, history: History, cutter: Cutter, delivery: Delivery
    ) -> None:
        # Whether another's record may go before our cuts after a number, and what is not cut yet.
        self.may_pass: Callable[[Body, int], bool] = lambda body, number: False
        self.listeners: list[Callable[[Absorbed], None]] = []
        self._meta = meta
        self._keys = keys
        self._history = history
        self._backlog = cutter.backlog
        self._origin = cutter.origin
        self._delivery = delivery

    def take(self, records: list[Record]) -> bool:
        """Take all of these records or none. They must follow the log's head."""
        ids = [record.id for record in filter(None, [self._history.head, *records])]
        if [record.parent for record in records] != ids[:-1]:
            return False
        bodies = [unpack_body(self._keys, record) for record in records]
        waiting, numbers, arrived = self._backlog.cut_ids, [], 0
        for body in bodies:
            cuts = [cut.id for cut in body.cuts]
            if own := cuts and cuts == waiting[: len(cuts)]:
                del waiting[: len(cuts)]
                arrived = self._backlog.number_of(cuts[-1])
            elif self._origin in map(origin_of, cuts):
                return False  # this machine was reverted, and its other life has used its numbers
            elif not self.may_pass(body, arrived):
                return False
            numbers.append(arrived if own else None)
        absorbed = Absorbed()
        for record, body, number in zip(records, bodies, numbers, strict=True):
            if number is None:
                self._apply(body, absorbed)
                self._history.append(record, has_cuts=False)
            else:
                self._delivery.note_record(record, body, number)
        self._tell(absorbed)
        return True

    def apply(self, body: Body) -> None:
        """For the writer, who makes the record next."""
        self._apply(body, absorbed := Absorbed())
        self._tell(absorbed)

    def _apply(self, body: Body, absorbed: Absorbed) -> None:
        self._meta.catalog.add(body.segments)
        for cut in body.cuts:
            steps = unpack_steps(cut.packed_steps)
            self._meta.absorb(steps, absorbed)
            if (checkpoint := CHECKPOINT.left_by(steps)) and not self._history.leading:
                self._meta.journal.drop_records_before(checkpoint.resume_seq)

    def _tell(self, absorbed: Absorbed) -> None:
        for listener in self.listeners:
            listener(absorbed)
