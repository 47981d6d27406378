"""Keeping track of what hosts hold: against their limits, and short of their shares."""

from collections import Counter
from contextlib import suppress

import trio

from corefs_fuse.meta.catalog import Catalog
from corefs_fuse.meta.database import DamagedDatabase
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.slices import Sliced
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Layout, unpack_layout
from corefs_fuse.store.link import Link
from corefs_fuse.store.segment import Shape
from corefs_fuse.store.uploader import Uploader

SHARES_OWED = LocalValue("shares_owed", bool, False)  # whether a slow host was passed over

_MIN_REST_S = 0.5
_REST_FACTOR = 100  # times what a count took


async def _count(catalog: Catalog, uploader: Uploader) -> Counter[int]:
    """The bytes of each member's blocks, with garbage and what the log does not name yet."""
    stored: Counter[int] = Counter()

    def add(layout: Layout, segments: int, length: int) -> None:
        size_bytes = segments * Shape.fitting(layout.code, max(1, length // segments)).block_bytes
        for _, member in layout.held | layout.damaged:
            stored[member] += size_bytes

    for segment, upload in uploader.uploads.items():
        if upload.layout and not catalog.get(segment):
            add(upload.layout, 1, upload.spooled.length)
    # The dead come last, so a segment that dies meanwhile is counted twice and not missed.
    async for group in Sliced(catalog.groups()):
        add(unpack_layout(group.layout), group.segments, int(group.length))
    async for segment, length, _ in Sliced(catalog.dead()):
        add(unpack_layout(catalog.row(segment).layout), 1, length)
    return stored


async def keep_accounts(hosts: Hosts, meta: Metadata, uploader: Uploader) -> None:
    """After each probe, bring `Link.stored_bytes` and `SHARES_OWED` up to date. Never returns."""
    counted: dict[Link, int] = {}
    due_at = 0.0
    while True:
        # A caller that has asked for a check is about to go by the result.
        limited = {h: h.checks_asked for h in hosts.links.values() if h.member.limit_bytes}
        started = trio.current_time()
        if limited and (started >= due_at or limited != counted):
            before = {link: link.stored_bytes for link in limited}
            with suppress(DamagedDatabase):
                stored = await _count(meta.catalog, uploader)
                log_bytes = meta.journal.size_bytes
                for link, before_bytes in before.items():  # blocks may have landed meanwhile
                    link.stored_bytes += stored[link.member.id] + log_bytes - before_bytes
            due_at = started + max(_MIN_REST_S, _REST_FACTOR * (trio.current_time() - started))
        counted = limited
        for link in hosts.links.values():
            if link.passed_over:
                link.passed_over = False
                with suppress(DamagedDatabase):
                    meta.values.set(SHARES_OWED, True)
        await hosts.probed.wait()
