"""The slow, sure way to read a segment: whole blocks, each held to its digest."""

import logging
from collections.abc import Callable

from backends.contract import Buffer, HostDown, HostError, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import Unavailable
from corefs_fuse.store.blocks import Bytes, decode_leniently, digest_of
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.link import Link
from corefs_fuse.store.segment import SegmentRef, block_path

log = logging.getLogger(__name__)


def blame(inventory: Inventory, segment: int, index: int, link: Link, cause: object) -> None:
    """Note a block as missing or damaged, which queues it for repair, unless its host is down."""
    copy = (index, link.member.id)
    found = inventory.get(segment)
    if isinstance(cause, HostDown) or not link.up or not found:
        return
    if isinstance(cause, NotFound):
        inventory.mark_absent(segment, copy)
        return
    if copy in found[1].held:
        log.warning(
            "host %s: %s is damaged: %s", link.member.name, block_path(segment, index), cause
        )
    inventory.mark_damaged(segment, copy)


async def download_block(
    inventory: Inventory, ref: SegmentRef, index: int, link: Link
) -> tuple[Buffer, bool]:
    """Return what a host has of a block and whether it is sound, and note that. May raise."""
    path = block_path(ref.id, index)
    await link.limits.download.spend(ref.shape.block_bytes)
    try:
        with link.use() as host:
            size = await host.size(path)
            content = (
                await host.read(path, [(0, min(size, ref.shape.block_bytes))]) if size else b""
            )
    except HostError as error:
        blame(inventory, ref.id, index, link, error)
        raise
    sound = ref.accepts(index, await runtime.compute(lambda: digest_of([content]), size))
    if sound and size == len(content):
        inventory.mark_sound(ref.id, (index, link.member.id))
    else:
        blame(inventory, ref.id, index, link, "its digest is wrong")
    return content, sound


async def verify_block(inventory: Inventory, ref: SegmentRef, index: int, link: Link) -> bool:
    """Check a block, on its host if that can compute, and note the result. May raise `HostDown`."""
    try:
        with link.use() as host:
            sound = ref.accepts(index, await host.digest(block_path(ref.id, index)))
    except HostDown:
        raise
    except HostError as error:
        blame(inventory, ref.id, index, link, error)
        return False
    if sound:
        inventory.mark_sound(ref.id, (index, link.member.id))
    else:
        blame(inventory, ref.id, index, link, "its digest is wrong")
    return sound


async def rescue(
    hosts: Hosts,
    inventory: Inventory,
    volume_id: bytes,
    ref: SegmentRef,
    count_bytes: Callable[[int], None] = lambda size_bytes: None,
    only_sound: bool = False,
) -> Bytes:
    """Download every block there is, note which are damaged, and decode all that can be.

    With `only_sound`, raise `Unavailable` unless k blocks match their digests.
    """
    k = ref.shape.code.k
    if not await hosts.retry(k):
        raise hosts.shortage(k, "Reading")

    def copies() -> list[tuple[int, int]]:
        found = inventory.get(ref.id)
        known = found[1].held | found[1].damaged if found else frozenset()
        return sorted(copy for copy in known if (link := hosts.links.get(copy[1])) and link.up)

    sound: list[tuple[int, Buffer]] = []
    damaged: list[tuple[int, Buffer]] = []
    tried: set[tuple[int, int]] = set()

    async def download(link: Link) -> None:
        for index, member in copies():
            if member == link.member.id and (index, member) not in tried:
                content, is_sound = await download_block(inventory, ref, index, link)
                tried.add((index, member))
                count_bytes(len(content))
                (sound if is_sound else damaged).append((index, content))

    if len(dict(copies())) >= k:
        await hosts.ask(download, k)
    if len(dict(sound)) < k:
        await inventory.locate(ref.id)
        if len(dict(copies())) < k:
            raise Unavailable(
                f"Segment {ref.id:x} needs {k} blocks, and {len(dict(copies()))} can be reached."
            )
        await hosts.ask(download, len(hosts.links))
    if only_sound and len(dict(sound)) < k:
        raise Unavailable(f"Segment {ref.id:x} has too few sound blocks.")
    sound.sort(key=lambda block: block[0])
    return await runtime.compute(
        lambda: decode_leniently(volume_id, ref, sound, damaged), ref.length
    )
