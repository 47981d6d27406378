"""Adding, draining and replacing hosts. These change the membership; repair moves the blocks."""

from collections import Counter
from dataclasses import replace

from backends.address import Address, AddressError, parse_address
from corefs_fuse.errors import CorefsError, Malformed, NoSpace, Unavailable
from corefs_fuse.log.election import check_vacancy
from corefs_fuse.store import identity
from corefs_fuse.store.identity import Identity, read_identity
from corefs_fuse.store.members import Member, Membership
from corefs_fuse.upkeep.policy import assess_all
from corefs_fuse.upkeep.rebalance import SPREAD_DUE
from corefs_fuse.volume.setup import other_volume, require_apart, require_unused, visit_host
from corefs_fuse.volume.volume import Volume


def address_of(text: str) -> Address:
    try:
        return parse_address(text)
    except AddressError as error:
        raise CorefsError(str(error)) from None


def find_member(volume: Volume, text: str) -> Member:
    recorded = {local: url for url, local in volume.local_urls.items()}
    return volume.hosts.membership.find(recorded.get(text, text))


async def _begin(volume: Volume) -> None:
    await volume.committer.start()
    await volume.hosts.probe(2.0)


async def _require_authority(volume: Volume) -> None:
    """New members count towards the quorum at once, so the old ones must vouch for this client.

    They do if enough of them to have seen any commit know of no later record and no other writer.
    """
    view = await volume.history.survey()
    await check_vacancy(volume.hosts, volume.keys, takeover=False)
    witnesses = sum(copy.sound and copy.head is not None for copy in view.copies)
    needed = volume.hosts.membership.read_quorum
    if witnesses < needed:
        raise CorefsError(
            f"Only {witnesses} hosts answer, and it takes {needed} to be sure that no other client "
            "has written since. Bring more back. If they are gone for good, use "
            "`corefs host replace` with --force."
        )
    if volume.history.behind(view.head):
        raise CorefsError("Another client has changed the volume. Unmount it here, and try again.")


async def _commit(volume: Volume, membership: Membership) -> list[str]:
    """Return warnings."""
    volume.change_membership(membership)
    await volume.hosts.wait_for_logins(len(membership.members))
    warnings = zone_warnings(membership)
    try:
        await volume.committer.sync()
    except (Unavailable, NoSpace) as error:
        warnings.append(f"The change holds on this client, and waits for the hosts. {error}")
    return warnings


def zone_warnings(membership: Membership) -> list[str]:
    code = membership.code
    zones = Counter(member.zone for member in membership.members if not member.draining)
    fitting = sum(min(count, code.n - code.k) if zone else count for zone, count in zones.items())
    if fitting >= code.n:
        return []
    return [
        f"With these zones, one zone must hold more than {code.n - code.k} blocks of a segment, "
        "so losing it would lose data. Add hosts in another zone."
    ]


async def _enlist(
    volume: Volume, member: Member, successor_of: Member | None = None, force: bool = False
) -> Member:
    """Set up a directory for `member`, or recognise one that this volume has used before."""
    volume_id, url = volume.keys.volume_id, member.url
    require_apart(volume.directory, parse_address(url))
    async with visit_host(volume.hosts.connect, url) as host:
        try:
            found = await read_identity(host)
        except Malformed:
            if not successor_of or successor_of.url != url:
                raise
            found = Identity(volume_id, successor_of.id)
        if found is None:
            await require_unused(host, url)
        elif found.volume_id != volume_id:
            raise other_volume(url)
        else:
            owner = volume.hosts.links.get(found.member_id)
            if owner and owner.member != successor_of:
                raise CorefsError(
                    f"{url} is already the member {owner.member.name}. Choose another."
                )
            member = replace(member, id=found.member_id)
        if not force and not (successor_of and successor_of.id == member.id):
            await _require_authority(volume)
        await identity.set_up(host, Identity(volume_id, member.id), volume.directory.wrapped_key())
    return member


def _require_new_address(membership: Membership, address: Address) -> None:
    for member in membership.members:
        if member.url == address.url:
            raise CorefsError(
                f"{address.url} is already the member {member.name}. To start afresh with that "
                f"directory, run `corefs host replace` with {member.name} and the same address."
            )


async def add_host(volume: Volume, text: str, zone: str = "") -> tuple[Member, list[str]]:
    address = address_of(text)
    await _begin(volume)
    _require_new_address(volume.hosts.membership, address)
    member = await _enlist(volume, volume.hosts.membership.recruit(address, zone))
    volume.meta.values.set(SPREAD_DUE, True)
    return member, await _commit(volume, volume.hosts.membership.including(member))


async def drain_host(volume: Volume, text: str) -> tuple[Member, list[str]]:
    await _begin(volume)
    await _require_authority(volume)
    member, membership = find_member(volume, text), volume.hosts.membership
    staying = [each for each in membership.without(member).members if not each.draining]
    if len(staying) < membership.code.n:
        raise CorefsError(
            f"{membership.code} needs {membership.code.n} hosts, and {len(staying)} would be left. "
            "Add a host first, or use `corefs host replace`."
        )
    return member, await _commit(volume, membership.including(replace(member, draining=True)))


async def set_zone(volume: Volume, text: str, zone: str) -> tuple[Member, list[str]]:
    await _begin(volume)
    member = replace(find_member(volume, text), zone=zone)
    return member, await _commit(volume, volume.hosts.membership.including(member))


def _require_dispensable(volume: Volume, old: Member) -> None:
    others = [link for link in volume.hosts.links.values() if link.member.id != old.id]
    for _, found in assess_all(volume):
        everywhere = len(found.layout.holders(volume.hosts.links.values()))
        if len(found.layout.holders(others)) < found.layout.code.k <= everywhere:
            raise CorefsError(
                f"Some data cannot be rebuilt without {old.name}. Bring it back if you can. "
                "If it is gone for good, add --force."
            )


async def replace_host(
    volume: Volume, old_text: str, new_text: str, force: bool = False
) -> tuple[Member, list[str]]:
    """If the new address leads to the old member's directory, only the address changes."""
    address = address_of(new_text)
    await _begin(volume)
    old = find_member(volume, old_text)
    _require_new_address(volume.hosts.membership.without(old), address)
    # A host that still answers stays until its blocks are copied, so that no margin is lost.
    stays = volume.hosts.links[old.id].up and old.url != address.url
    recruit = (volume.hosts.membership if stays else volume.hosts.membership.without(old)).recruit(
        address, old.zone
    )
    member = await _enlist(volume, replace(recruit, slot=old.slot), old, force)
    membership = volume.hosts.membership
    if member.id == old.id:
        member = replace(old, url=address.url)
    elif stays:
        membership = membership.including(replace(old, slot=recruit.slot, draining=True))
    else:
        if not force:
            _require_dispensable(volume, old)
        membership = membership.without(old)
    return member, await _commit(volume, membership.including(member))
