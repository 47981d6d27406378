"""Who belongs to a volume."""

from collections.abc import Collection
from dataclasses import astuple, dataclass, replace
from typing import Annotated, NamedTuple

import msgspec

from backends.address import Address, AddressError, parse_address
from corefs_fuse import runtime
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import CorefsError


@dataclass(frozen=True)
class Member:
    """One host of a volume."""

    id: int  # names the directory's contents: a replacement has a new one
    slot: int  # names its place in layouts: a replacement inherits it, and so its blocks
    name: str
    url: str
    zone: str = ""
    draining: bool = False  # whether it gets no new blocks, and leaves once its own have moved
    limit_bytes: int = 0  # the most that the volume may store there, or 0 for no limit
    read_last: bool = False  # whether it is read only when the others are not enough


class _StoredMember(msgspec.Struct, frozen=True, omit_defaults=True):
    """A `Member` that leaves out what earlier formats lack, unless it is set."""

    id: int
    slot: int
    name: str
    url: str
    zone: str
    draining: bool
    limit_bytes: Annotated[int, msgspec.Meta(ge=0)] = 0
    read_last: bool = False


class Witnesses(NamedTuple):
    """Members from before a change, of which some must hold every record until it is committed.

    Any election among the old members then meets the change.
    """

    needed: int
    ids: tuple[int, ...]


class Move(NamedTuple):
    """A member was written to at a new address. Any other directory of its id is a former one."""

    member_id: int
    url: str
    mark: str  # the name of a file there, which tells other ways to it from copies left behind


class StoredMembership(msgspec.Struct, frozen=True, omit_defaults=True):
    """A `Membership` as the log and the volume directory hold it."""

    code: tuple[str, int, int]
    members: tuple[_StoredMember, ...]
    witnesses: tuple[Witnesses, ...] = ()
    moves: tuple[Move, ...] = ()


@dataclass(frozen=True)
class Membership:
    """The members, and the code that new segments get."""

    code: CodeSpec
    members: tuple[Member, ...]
    witnesses: tuple[Witnesses, ...] = ()  # for each change that may not be committed yet
    moves: tuple[Move, ...] = ()

    @property
    def quorum(self) -> int:
        """How many members must hold a log record for it to be committed."""
        return max(self.code.k + 1, len(self.members) // 2 + 1)

    @property
    def read_quorum(self) -> int:
        """How many members are sure to include one that holds each committed record."""
        return len(self.members) - self.quorum + 1

    def is_quorum(self, ids: Collection[int]) -> bool:
        held = sum(member.id in ids for member in self.members)
        return held >= self.quorum and self.is_witnessed(ids)

    def is_witnessed(self, ids: Collection[int]) -> bool:
        """Whether these members include enough from before each change that is under way."""
        return all(sum(id in ids for id in each.ids) >= each.needed for each in self.witnesses)

    @property
    def settled(self) -> "Membership":
        """As it is once the changes that led to it are committed, or forced."""
        return replace(self, witnesses=())

    def changed_to(self, new: "Membership") -> "Membership":
        """Return `new`, with the witnesses that a change from this membership needs."""
        places = {(member.id, member.url) for member in self.members}
        same_url = [member.id for member in new.members if (member.id, member.url) in places]
        moves = tuple(move for move in new.moves if move.member_id in same_url)
        moved = {move.member_id for move in set(moves) ^ set(self.moves)}
        staying = tuple(id for id in same_url if id not in moved)
        witnesses = [
            Witnesses(each.needed, tuple(id for id in each.ids if id in staying))
            for each in self.witnesses
        ]
        same = len(staying) == len(self.members) == len(new.members) and new.quorum == self.quorum
        if not same:
            witnesses.append(Witnesses(self.read_quorum, staying))
        # If a whole quorum has moved, there is nobody left to ask.
        possible = (each for each in dict.fromkeys(witnesses) if len(each.ids) >= each.needed)
        return replace(new, witnesses=tuple(possible), moves=moves)

    def move_of(self, member: Member) -> Move | None:
        return next((move for move in self.moves if move.member_id == member.id), None)

    def urls_of(self, member: Member) -> list[str]:
        """Where the log says that a member is, the latest first."""
        move = self.move_of(member)
        return [move.url, member.url] if move else [member.url]

    def with_moves(self, moves: Collection[Move]) -> "Membership":
        by_id = {move.member_id: move for move in (*self.moves, *moves)}
        return replace(self, moves=tuple(by_id.values()))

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
        code = (self.code.name, self.code.n, self.code.k)
        members = tuple(_StoredMember(*astuple(member)) for member in self.members)
        return StoredMembership(code, members, self.witnesses, self.moves)

    @classmethod
    def from_stored(cls, stored: StoredMembership) -> "Membership":
        members = tuple(Member(*msgspec.structs.astuple(each)) for each in stored.members)
        return cls(CodeSpec(*stored.code), members, stored.witnesses, stored.moves)
