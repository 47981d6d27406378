"""Who belongs to a volume."""

from dataclasses import dataclass, replace

import msgspec

from backends.address import Address, AddressError, parse_address
from corefs_fuse import runtime
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import CorefsError


@dataclass(frozen=True)
class Member:
    id: int  # names the directory's contents: a replacement has a new one
    slot: int  # names the role: a replacement inherits it
    name: str
    url: str
    zone: str = ""
    draining: bool = False


class StoredMembership(msgspec.Struct, frozen=True):
    """A `Membership` as the log and the volume directory hold it."""

    code: tuple[str, int, int]
    members: tuple[Member, ...]


@dataclass(frozen=True)
class Membership:
    """The members, and the code that new segments get."""

    code: CodeSpec
    members: tuple[Member, ...]

    @property
    def quorum(self) -> int:
        """How many members must hold a log record for it to be committed."""
        return max(self.code.k + 1, len(self.members) // 2 + 1)

    @property
    def read_quorum(self) -> int:
        """How many members are sure to include one that holds each committed record."""
        return len(self.members) - self.quorum + 1

    def find(self, text: str) -> Member:
        """Return the member with this short name or address."""
        try:
            url = parse_address(text).url
        except AddressError:
            url = ""
        found = [member for member in self.members if member.name == text]
        found += [member for member in self.members if member.url == url]
        if not found:
            names = ", ".join(member.name for member in self.members)
            raise CorefsError(f"{text!r} is not a member of this volume. Its members are {names}.")
        return found[0]

    def recruit(self, address: Address, zone: str = "") -> Member:
        """Return a member for `address` whose id, slot and name are not in use."""
        names = {member.name for member in self.members}
        name, number = address.short_name, 1
        while name in names:
            number += 1
            name = f"{address.short_name}-{number}"
        ids = {member.id for member in self.members}
        while (member_id := runtime.random_int(32)) in ids:
            pass
        slot = max((member.slot for member in self.members), default=-1) + 1
        return Member(member_id, slot, name, address.url, zone)

    def including(self, member: Member) -> "Membership":
        """Add a member, or update the one with its id."""
        members = [*self.without(member).members, member]
        return replace(self, members=tuple(sorted(members, key=lambda each: each.slot)))

    def without(self, member: Member) -> "Membership":
        return replace(self, members=tuple(each for each in self.members if each.id != member.id))

    def to_stored(self) -> StoredMembership:
        return StoredMembership((self.code.name, self.code.n, self.code.k), self.members)

    @classmethod
    def from_stored(cls, stored: StoredMembership) -> "Membership":
        return cls(CodeSpec(*stored.code), stored.members)
