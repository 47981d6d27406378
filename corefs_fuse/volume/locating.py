"""Finding a volume's members from a few directories, which may have been moved or copied."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import trio

from backends.address import parse_address
from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import KeyReplaced, Malformed, Unavailable
from corefs_fuse.log.reader import STRETCH_BYTES, LogView, list_files, read_copy
from corefs_fuse.log.records import MAX_FILE_BYTES, Record, keys_in
from corefs_fuse.log.suffix import read_suffix
from corefs_fuse.settings import Settings
from corefs_fuse.store.addresses import AddressBook, find_member
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.identity import IDENTITY_FILE
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import DEAD_S, Connect, visit
from corefs_fuse.store.members import Member, Membership

Places = Mapping[int, str]  # addresses, by the id of the member whose directory is there

_FILES_TRIED = 8


async def find_keys(
    connect: Connect, master: bytes, urls: Sequence[str], wait_s: float
) -> Keys | None:
    """A key with the retired ones, if it has replaced some and these hosts' logs show that.

    Raise `KeyReplaced` if they only show that it was replaced itself.
    """
    replaced = False

    async def search(url: str) -> Keys | None:
        nonlocal replaced
        with suppress(HostError):
            async with visit(connect, url, wait_s) as host:
                files = await list_files(host) or {}
                for file in sorted(files, reverse=True)[:_FILES_TRIED]:
                    if 0 < files[file] <= MAX_FILE_BYTES:
                        content = await host.read(file.path, [(0, min(files[file], STRETCH_BYTES))])
                        try:
                            if keys := keys_in(master, content):
                                return keys
                        except KeyReplaced:
                            replaced = True
        return None

    keys = next(filter(None, await runtime.run_all(search, urls)), None)
    if replaced and not keys:
        raise KeyReplaced
    return keys


async def latest_at(
    connect: Connect, keys: Keys, places: Places, wait_s: float
) -> tuple[Record, Membership] | None:
    """The last record of the best log at these places, and who the members then were."""
    members = tuple(
        Member(member_id, slot, parse_address(url).short_name, url)
        for slot, (member_id, url) in enumerate(places.items())
    )
    stand_in = Membership(CodeSpec("rs", 3, 2), members)  # reading a log takes no code
    latest = None
    try:
        async with trio.open_nursery() as nursery:
            hosts = Hosts(stand_in, keys.volume_id, connect, nursery, Settings(), AddressBook())
            await hosts.wait_for_logins(len(members), wait_s)
            view = LogView(keys, await hosts.ask(lambda link: read_copy(keys, link), len(members)))
            with suppress(Unavailable, Malformed):
                if view.head and view.head.generation >= keys.generation:
                    suffix = await read_suffix(keys, view, view.head, None)
                    latest = (view.head, suffix.membership) if suffix.membership else None
            nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        raise runtime.sole_error(group) from None
    return latest


def without_marks(membership: Membership) -> Membership:
    """Let the directories that members have left show their logs too, until one is adopted.

    The log that says they have moved may be a fork's, which they would outvote.
    """
    return membership.with_moves([move._replace(mark=IDENTITY_FILE) for move in membership.moves])


def moved_members(membership: Membership, given: Places) -> dict[str, str]:
    """The new addresses of members, by those that the log has."""
    return {
        member.url: given[member.id]
        for member in membership.members
        if given.get(member.id, member.url) != member.url
    }


async def twinned_urls(
    connect: Connect, keys: Keys, membership: Membership, given: Places
) -> list[str]:
    """Those of the addresses given whose member also answers where the log says that it is."""

    async def has_twin(member: Member) -> bool:
        elsewhere = given[member.id] not in membership.urls_of(member)
        return elsewhere and bool(await find_member(connect, keys.volume_id, membership, member))

    members = [member for member in membership.members if member.id in given]
    verdicts = await runtime.run_all(has_twin, members)
    return [given[member.id] for member, twin in zip(members, verdicts, strict=True) if twin]


async def members_ahead(
    connect: Connect, keys: Keys, membership: Membership, given: Places
) -> list[Member]:
    """The other members, if the directories given are copies that those have left behind.

    Their log would win, and with it whatever the copies were kept to undo.
    """
    others = [member for member in membership.members if member.id not in given]
    if not others or len(moved_members(membership, given)) < membership.code.k:
        return []
    places = {each.id: membership.urls_of(each)[0] for each in others}
    # In this order, a writer that is at work cannot make the members given seem to lag.
    theirs = await latest_at(connect, keys, places, DEAD_S)
    ours = theirs and await latest_at(connect, keys, given, DEAD_S)
    return others if theirs and ours and theirs[0].rank > ours[0].rank else []
