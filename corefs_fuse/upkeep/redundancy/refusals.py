"""Hosts that answer, and did not take what they were given.

This outlives the process, or status would go on advising a command that has just failed.
"""

from corefs_fuse.meta.values import LocalValue, Values
from corefs_fuse.store.link import Link


class Refused:
    """The members that refused one kind of thing, each with the cause."""

    def __init__(self, values: Values, what: str) -> None:
        self._values = values
        self._key = LocalValue[dict[int, str]](f"refused_{what}", dict[int, str], {})
        self._causes = values.get(self._key)

    def __len__(self) -> int:
        return len(self._causes)

    def cause(self, link: Link) -> str | None:
        return self._causes.get(link.member.id)

    def add(self, link: Link, cause: str) -> None:
        self._store(self._causes | {link.member.id: cause})

    def discard(self, link: Link) -> None:
        self._store({each: cause for each, cause in self._causes.items() if each != link.member.id})

    def clear(self) -> None:
        self._store({})

    def _store(self, causes: dict[int, str]) -> None:
        if causes != self._causes:
            self._causes = causes
            self._values.set(self._key, causes)


class Refusals:
    def __init__(self, values: Values) -> None:
        self.blocks = Refused(values, "blocks")  # until repair next tries
        self.log = Refused(values, "log")  # until the host's copy is seen whole
        self.set_up = Refused(values, "set_up")  # a fresh start in the member's own directory
