"""The writer's part in a change of key. See "Changing the key" in docs/format.md."""

import logging
from dataclasses import dataclass
from typing import Protocol

from corefs_fuse.errors import CorefsError
from corefs_fuse.log.records import Record
from corefs_fuse.meta.journal import Body
from corefs_fuse.store.keys import Keys

log = logging.getLogger(__name__)


class KeyKeeper(Protocol):
    """Keeps the keys on this client's disk. Each call lasts through a power cut, or raises."""

    def propose(self, keys: Keys, successor: Keys, key_text: str) -> None: ...
    def confirm(self, keys: Keys) -> None: ...
    def withdraw(self) -> None: ...


@dataclass
class KeyChange:
    master: bytes
    key_text: str  # for the key file
    body: Body  # of the first record under the new key
    done: bool = False
    error: CorefsError | None = None


class Rekeying:
    """A key takes over with the commit of the first record that is made under it.

    Until this client has seen that commit, the record may still lose to another writer's, like any
    other. So it keeps both keys, and its next commit shows which one the log has gone on with.
    """

    def __init__(self, keys: Keys, keeper: KeyKeeper) -> None:
        self.wanted: KeyChange | None = None
        self._begun: KeyChange | None = None
        self._keys, self._keeper = keys, keeper

    def begin(self, head: Record) -> Body | None:
        """If a change is wanted, put its key on disk and return the body of the next record."""
        change, self.wanted = self.wanted, None
        if not change:
            return None
        successor = self._keys.followed_by(change.master, *head.rank)
        try:
            self._keeper.propose(self._keys, successor, change.key_text)
        except OSError as error:
            change.error = CorefsError(
                f"The new key cannot be saved, so the old one stays: {error}. Check the disk."
            )
            return None
        self._keys.successor, self._begun = successor, change
        return change.body

    def keys_for(self, body: Body, previous: Record | None) -> Keys:
        """The keys under which to make the next record."""
        keys = self._keys
        begins = self._begun and self._begun.body is body
        goes_on = previous and previous.generation > keys.generation
        return keys.successor if keys.successor and (begins or goes_on) else keys

    def note_commit(self, record: Record) -> bool:
        """Call this for each record made here. Tell whether the key has changed with it."""
        keys = self._keys
        if not keys.successor:
            return False
        change, self._begun = self._begun, None
        if changed := record.generation > keys.generation:
            self._keeper.confirm(keys)
            keys.advance()
            log.info("the volume has a new key")
        else:
            self._keeper.withdraw()
            keys.successor = None
            log.info("a change of key did not reach enough hosts, so the old key stays")
        if change:
            change.done = changed
        return changed
