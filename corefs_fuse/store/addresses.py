"""The addresses by which one client reaches members, where the log has others.

Such an address may be another way to the member, the place that it has moved to, or a copy of it.
Nothing is written through any address until it is clear that none of them leads to a copy.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

import msgspec
import trio

from backends.contract import TEMPORARY_SUFFIX, Host, HostError, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, Rescue
from corefs_fuse.store.identity import Identity, read_identity
from corefs_fuse.store.link import DEAD_S, Connect, require_mark, visit
from corefs_fuse.store.members import Member, Membership

_WRITING_CALLS = frozenset({"put", "append", "can_append", "mkdir", "remove", "rmdir"})


class AddressBook(msgspec.Struct, kw_only=True):
    """One client's own addresses for members, as its volume directory stores them."""

    local_urls: dict[str, str] = {}  # by the address that the log has
    proven_urls: list[str] = []  # those of them that are known to lead to the member itself
    twinned_urls: list[str] = []  # those whose member has been seen at its own address too
    only_read: bool = False  # whether no change has been made since `attach`

    def url_of(self, membership: Membership, member: Member) -> str:
        """The address to try first."""
        return self.local_urls.get(member.url, membership.urls_of(member)[0])


async def find_member(
    connect: Connect, volume_id: bytes, membership: Membership, member: Member
) -> str | None:
    """The address in the log at which a member answers. A directory that it has left is not it."""
    move = membership.move_of(member)
    for url in membership.urls_of(member):
        with suppress(HostError, CorefsError):
            async with visit(connect, url, DEAD_S) as host:
                if await read_identity(host) == Identity(volume_id, member.id):
                    await require_mark(host, url, move)
                    return url
    return None


async def _same_directory(connect: Connect, url: str, other_url: str) -> bool:
    """Put an empty file through the first address, and look for it through the other."""
    name = f"same.{runtime.random_bytes(8).hex()}{TEMPORARY_SUFFIX}"
    with suppress(HostError):
        async with visit(connect, url, DEAD_S) as host, visit(connect, other_url, DEAD_S) as other:
            await host.put(name, [])
            try:
                with suppress(NotFound):
                    return await other.size(name) == 0
            finally:
                await host.remove(name)
    return False


class _Guarded:
    """A host whose every write first passes a check."""

    def __init__(self, host: Host, check: Callable[[], Awaitable[None]]) -> None:
        self._host = host
        self._check = check

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._host, name)
        return partial(self._write, attribute) if name in _WRITING_CALLS else attribute

    async def _write(self, call: Callable[..., Awaitable[Any]], *arguments: Any) -> Any:
        try:
            await self._check()
        except Rescue:
            raise HostError("this client was given copies of hosts, and only reads") from None
        return await call(*arguments)


class Addresses:
    """Chooses the addresses for each member, and guards against writing to or from a copy."""

    def __init__(
        self,
        book: AddressBook,
        volume_id: bytes,
        connect: Connect,
        membership: Callable[[], Membership],
        save: Callable[[], None],
    ) -> None:
        """Go by `book`, and call `save` whenever it has changed."""
        self.book = book
        self._volume_id = volume_id
        self._connect = connect
        self._membership = membership
        self._save = save
        self._checking = trio.Lock()
        self._copies: list[Member] | None = None  # once it is known

    def of(self, member: Member) -> list[str]:
        """The addresses to try, in order. A member may be out of reach where it has moved to."""
        first = self.book.url_of(self._membership(), member)
        if not self._membership().move_of(member) or member in self.unproven:
            return [first]
        return list(dict.fromkeys([first, *self._membership().urls_of(member)]))[:2]

    @property
    def unproven(self) -> list[Member]:
        """The members that are reached at an address which may be that of a copy."""
        book, membership = self.book, self._membership()
        return [
            member
            for member in (membership.members if book.local_urls else ())
            if book.local_urls.get(member.url, member.url)
            not in (*membership.urls_of(member), *book.proven_urls)
        ]

    @property
    def may_be_backup(self) -> bool:
        """Whether this may be a backup that is tried out, which must not become the volume."""
        return self.book.only_read and bool(self.unproven)

    def note_change(self) -> None:
        """Record that this client no longer only reads, before a change goes to the hosts."""
        if self.book.only_read:
            self.book.only_read = False
            self._save()

    def prove(self, url: str) -> None:
        if url not in self.book.proven_urls:
            self.book.proven_urls.append(url)
            self._save()

    def prove_moves(self) -> None:
        """Trust the addresses of committed moves for good, as another's move may replace ours."""
        for move in self._membership().moves:
            if move.url in self.book.local_urls.values():
                self.prove(move.url)

    async def connect(self, url: str, nursery: trio.Nursery) -> Host:
        host = await self._connect(url, nursery)
        return cast(Host, _Guarded(host, self.require_members)) if self.unproven else host

    async def require_members(self) -> None:
        """Raise `Rescue` if this client has copies in place of members that still exist."""
        async with self._checking:
            if self._copies is None:
                members = self.unproven
                verdicts = await runtime.run_all(self._is_copy, members)
                self._copies = [each for each, copy in zip(members, verdicts, strict=True) if copy]
        if self._copies:
            raise Rescue(
                f"This client was given copies of {', '.join(each.name for each in self._copies)}, "
                "and so only reads: export, check, or mount with `-o ro`. To write, attach the "
                "members themselves. If those are to go for good, remove their directories, and "
                "give `corefs host replace` one of these names, its copy's address, and --force."
            )

    def forget_twins(self) -> None:
        """Forget which members were seen at two addresses, as the user says that they are gone."""
        self.book.twinned_urls, self._copies = [], None
        self._save()

    async def _is_copy(self, member: Member) -> bool:
        """Whether our address leads to a copy. A member that is found nowhere else has moved."""
        book, url = self.book, self.book.local_urls[member.url]
        if own_url := await find_member(self._connect, self._volume_id, self._membership(), member):
            if await _same_directory(self._connect, url, own_url):
                self.prove(url)
                return False
            if url not in book.twinned_urls:
                book.twinned_urls.append(url)
                self._save()
        return url in book.twinned_urls
