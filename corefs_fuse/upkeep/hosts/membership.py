"""Adding, draining and replacing hosts. These change the membership; repair moves the blocks."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from functools import partial

import trio

from backends.address import Address, AddressError, parse_address
from backends.contract import Host, HostDown, HostError
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import CorefsError, Malformed, NoSpace, Unavailable
from corefs_fuse.formats import format_raised
from corefs_fuse.reports import HostChange, on_one_disk
from corefs_fuse.store import identity
from corefs_fuse.store.identity import Identity, read_identity
from corefs_fuse.store.link import Link
from corefs_fuse.store.members import Member, Membership
from corefs_fuse.store.placement import zone_warnings
from corefs_fuse.store.rooms import sharing_disks
from corefs_fuse.units import format_size
from corefs_fuse.upkeep.context import Part
from corefs_fuse.upkeep.hosts.passphrase import wrapped_key_for_new_host
from corefs_fuse.upkeep.hosts.rebalance import SPREAD_DUE
from corefs_fuse.upkeep.hosts.remains import holds_remains
from corefs_fuse.upkeep.jobs import Job
from corefs_fuse.upkeep.redundancy.policy import indispensable_to
from corefs_fuse.volume.setup import other_volume, require_apart, require_unused
from corefs_fuse.volume.unlocking import visit_host

_MOVE_LOOK_S, _MOVE_RETRY_S = 3.0, 300.0


def _address_of(text: str) -> Address:
    try:
        return parse_address(text)
    except AddressError as error:
        raise CorefsError(str(error)) from None


def _require_new_address(membership: Membership, address: Address) -> None:
    for member in membership.members:
        if member.url == address.url:
            raise CorefsError(
                f"{address.url} is already the member {member.name}. To start afresh with that "
                f"directory, run `corefs host replace` with {member.name} and the same address."
            )


class Members(Part):
    """Changes the membership, one change at a time and only as the writer.

    A change holds on this client as soon as it is made. If the hosts cannot commit it yet, it
    waits like any other, and the result has a warning.
    """

    def find(self, text: str) -> Member:
        recorded = {url: h.member.url for h in self._hosts.links.values() for url in h.urls}
        return self._hosts.membership.find(recorded.get(text, text))

    @asynccontextmanager
    async def _changing(self) -> AsyncIterator[None]:
        async with self._context.changing_members:
            await self._committer.start()
            await self._hosts.probe(2.0)
            yield

    async def _require_authority(self) -> None:
        """Raise unless this client is known to have the latest state.

        New members count towards the quorum at once, so the old ones must vouch for this client.

        They do if enough of them to have seen any commit know of no later record or other writer.
        """
        view = await self._volume.history.survey()
        sound = [copy.link for copy in view.copies if copy.sound and copy.head]
        vouching = len(sound)
        needed = self._hosts.membership.read_quorum
        await self._committer.logs.require_no_rival(vouching >= needed)
        if vouching < needed:
            raise CorefsError(
                f"Only {vouching} hosts answer, and it takes {needed} to be sure that no other "
                "client has written since. Bring more back. If they are gone for good, use "
                "`corefs host replace` with --force."
            )
        if not self._hosts.is_witnessed(sound):
            raise self._hosts.lack_of_witnesses()
        if self._volume.history.behind(view.head) or view.outvoted:
            raise CorefsError(
                "Another client has changed the volume. Unmount it here, and try again."
            )

    async def _commit(
        self, membership: Membership, member: Member, force: bool = False
    ) -> HostChange:
        """Commit `membership` with `member` added to it, or changed in it."""
        is_new = member.id not in self._hosts.links
        warnings = await self._publish(membership.including(member), force)
        if is_new:
            await self._hosts.probe(2.0)
            for disk in sharing_disks(self._hosts.links.values()):
                if any(link.member.id == member.id for link in disk):
                    warnings.append(on_one_disk([link.member.name for link in disk]))
        return HostChange(member.name, member.url, warnings)

    async def _publish(self, membership: Membership, force: bool = False) -> list[str]:
        """Make this the membership, and try to commit it. Return warnings."""
        self._hosts.forced |= force
        self._volume.change_membership(membership, force)
        await self._hosts.wait_for_logins(len(membership.members))
        warnings = zone_warnings(membership.code, membership.members)
        try:
            await self._committer.sync()
        except (Unavailable, NoSpace) as error:
            warnings.append(f"The change holds on this client, and waits for the hosts. {error}")
        return warnings

    def job(self) -> Job:
        """Take the lease to record a host's new address, as a shared mount may never lead."""
        committer, hosts = self._committer, self._hosts

        def has_reached_moved_host() -> bool:
            unproven = hosts.addresses.unproven
            return committer.can_lead and any(link.member in unproven for link in hosts.up())

        async def step() -> None:
            await committer.as_writer(partial(committer.sync, afresh=True))
            await trio.sleep(_MOVE_RETRY_S)  # a host may refuse its mark

        return Job("move", step, _MOVE_LOOK_S, when=has_reached_moved_host)

    async def set_code(self, decide: Callable[[], CodeSpec]) -> list[str]:
        """Commit the code that `decide` returns, with whatever else that changes."""
        async with self._changing():
            await self._require_authority()
            return await self._publish(replace(self._hosts.membership, code=decide()))

    async def _member_in(self, host: Host, url: str, old: Link | None) -> int | None:
        """The id that a directory has in this volume, or None if it is free. Raise if it is taken.

        At the address of the member that is replaced, a lost or damaged identity is its own.
        """
        volume_id = self._volume.keys.volume_id
        own_id = old.member.id if old and url in (old.url, old.member.url) else None
        try:
            found = await read_identity(host)
        except Malformed:
            if own_id is None:
                raise
            return own_id
        if found is None:
            if own_id is not None and await holds_remains(host, volume_id):
                return own_id
            await require_unused(host, url)
            return None
        if found.volume_id != volume_id:
            raise other_volume(url)
        owner = self._hosts.links.get(found.member_id)
        if owner and owner is not old:
            raise CorefsError(f"{url} is already the member {owner.member.name}. Choose another.")
        return found.member_id

    async def _set_up(
        self, member: Member, old: Link | None, check: Callable[[], Awaitable[None]]
    ) -> Member:
        """Set up a directory for `member`, or recognise one that this volume has used before.

        Unless it is the directory of `old`, `check` must pass before anything is written.
        """
        url = member.url
        require_apart(self._volume.directory, parse_address(url))
        async with visit_host(self._hosts.connect, url) as host:
            with self._remembering_refusal(old, url):
                found_id = await self._member_in(host, url, old)
            if found_id is not None:
                member = replace(member, id=found_id)
            wrapped_key = None  # Without the check, this client's may be out of date.
            if not old or old.member.id != member.id:
                await check()
                wrapped_key = wrapped_key_for_new_host(self._meta.values, self._volume.directory)
            own = Identity(self._volume.keys.volume_id, member.id)
            with self._remembering_refusal(old, url):
                await identity.set_up(host, own, wrapped_key)
        return member

    @contextmanager
    def _remembering_refusal(self, old: Link | None, url: str) -> Iterator[None]:
        """Note if a member cannot start afresh where it is, so that status advises another host."""
        try:
            yield
        except (CorefsError, HostError) as error:
            if old and url == old.url and not isinstance(error, HostDown):
                self._observed.refused_set_up.add(old, str(error))
            raise

    async def add(self, host: str, zone: str = "") -> HostChange:
        """Make a host a member. If it is one that is draining, it stays after all."""
        address = _address_of(host)
        async with self._changing():
            draining = [link for link in self._hosts.links.values() if link.member.draining]
            if same := [link for link in draining if address.url in (link.url, link.member.url)]:
                member = replace(same[0].member, draining=False, zone=zone or same[0].member.zone)
            else:
                _require_new_address(self._hosts.membership, address)
                recruit = self._hosts.membership.recruit(address, zone)
                member = await self._set_up(recruit, None, self._require_authority)
            self._meta.values.set(SPREAD_DUE, True)
            return await self._commit(self._hosts.membership, member)

    async def drain(self, host: str) -> HostChange:
        """Give a member no new blocks. It leaves once repair has moved those it has."""
        async with self._changing():
            await self._require_authority()
            member, membership = self.find(host), self._hosts.membership
            staying = [each for each in membership.without(member).members if not each.draining]
            if len(staying) < membership.code.n:
                raise CorefsError(
                    f"{membership.code} needs {membership.code.n} hosts, and {len(staying)} "
                    "would be left. Add or replace a host, or first use `corefs recode`."
                )
            return await self._commit(membership, replace(member, draining=True))

    async def set_zone(self, host: str, zone: str) -> HostChange:
        async with self._changing():
            return await self._commit(self._hosts.membership, replace(self.find(host), zone=zone))

    async def set_terms(
        self, host: str, limit_bytes: int | None, read_last: bool | None
    ) -> HostChange:
        """Set a member's limit, which 0 lifts, or whether it is read last. None keeps either."""
        async with self._changing():
            old = self.find(host)
            member = replace(
                old,
                limit_bytes=old.limit_bytes if limit_bytes is None else limit_bytes,
                read_last=old.read_last if read_last is None else read_last,
            )
            # Earlier releases would overrun the limit, and forget it at the next change of members.
            raised = (member.limit_bytes or member.read_last) and self._meta.raise_format(3)
            if member.limit_bytes != old.limit_bytes:
                self._meta.values.set(SPREAD_DUE, True)
            change = await self._commit(self._hosts.membership, member)
        change.warnings += [format_raised(3)] if raised else []
        await self._policy.census.update()
        if 0 < member.limit_bytes < (held := self._policy.census.stored_bytes()[member.id]):
            change.warnings.append(
                f"{member.name} holds {format_size(held)}, which is more than that. Repair moves "
                "blocks away as far as other hosts can take them."
            )
        return change

    async def replace(self, old: str, new: str, force: bool = False) -> HostChange:
        """Give a member's place to a new host. If that is the same directory, only move it."""
        address = _address_of(new)
        if force:
            self._hosts.addresses.forget_twins()
        async with self._changing():
            return await self._replace(self.find(old), address, force)

    async def _replace(self, old: Member, address: Address, force: bool) -> HostChange:
        membership, link = self._hosts.membership, self._hosts.links[old.id]
        _require_new_address(membership.without(old), address)
        # A host that still answers stays until its blocks are copied, so that no margin is lost.
        stays = link.up and address.url not in (old.url, link.url)

        async def check() -> None:
            if force:
                return
            await self._require_authority()
            links = self._hosts.links.values()
            if not stays and await self._policy.select(
                lambda found: link in indispensable_to(found, links), most=1
            ):
                raise CorefsError(
                    f"Some data cannot be rebuilt without {old.name}. Bring it back if you can. "
                    "If it is gone for good, add --force."
                )

        recruit = (membership if stays else membership.without(old)).recruit(address, old.zone)
        if address.url in (old.url, link.url):
            recruit = replace(recruit, limit_bytes=old.limit_bytes, read_last=old.read_last)
        member = await self._set_up(replace(recruit, slot=old.slot), link, check)
        membership = self._hosts.membership
        if member.id == old.id:
            same_place = address.url == link.url and (link.up or not link.move)
            if not same_place:
                moves = tuple(move for move in membership.moves if move.member_id != old.id)
                membership = replace(membership, moves=moves)
            member = old if same_place else replace(old, url=address.url)
            await self._hosts.retry(len(self._hosts.links))
        elif stays:
            membership = membership.including(replace(old, slot=recruit.slot, draining=True))
        else:
            membership = membership.without(old)
        return await self._commit(membership, member, force)
