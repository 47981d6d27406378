"""Noticing that all connections have died at once, which no one link can tell by itself."""

import logging
from contextlib import suppress
from itertools import count

import trio

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.identity import IDENTITY_FILE
from corefs_fuse.store.link import DEAD_S, LATE_S, Link, visit

log = logging.getLogger(__name__)

_SUSPEND_S = 5.0
# Hosts whose disks all stall look the same as dead connections, and must be left to finish.
_REST_S = 60.0


def _reconnect_silent(hosts: Hosts, silence_s: float, cause: str) -> None:
    if silent := [link for link in hosts.up() if link.silence_s >= silence_s]:
        log.info("reconnecting to %d hosts: %s", len(silent), cause)
    for link in silent:
        link.reconnect(cause)


async def watch_for_suspend(hosts: Hosts) -> None:
    """Replace silent connections after a suspend, which shows as a jump of the wall clock."""
    while True:
        before_s = runtime.now_s()
        await trio.sleep(LATE_S)
        if runtime.now_s() - before_s > _SUSPEND_S:
            hosts.note_waking()
            grace_s = LATE_S + 2 * hosts.typical_latency_s
            await trio.sleep(grace_s)
            _reconnect_silent(hosts, grace_s / 2, "the connection did not outlast a suspend")


async def _new_login_works(hosts: Hosts, link: Link) -> bool:
    with trio.move_on_after(DEAD_S), suppress(HostError):
        async with visit(hosts.connect, link.url) as host:
            await host.size(IDENTITY_FILE)
            return True
    return False


async def watch_for_dead_connections(hosts: Hosts) -> None:
    """Replace the connections if all are silent while a new login works."""
    for turn in count():
        await trio.sleep(LATE_S)
        links = hosts.up()
        silences = [link.silence_s for link in links]
        if max(silences, default=0) < LATE_S:
            continue
        if min(silences) < LATE_S or max(silences) < 2 * LATE_S:
            for link in links:
                if not link.silence_s:  # only a question shows whether an idle connection lives
                    link.poke()
            continue
        started = trio.current_time()
        if await _new_login_works(hosts, links[turn % len(links)]):
            waited_s = trio.current_time() - started
            _reconnect_silent(hosts, LATE_S + waited_s, "the connection has died unnoticed")
            await trio.sleep(_REST_S)
