"""Keeping the inventory current, by listing the hosts now and then."""

import math
from typing import NamedTuple

import trio

from corefs_fuse.runtime import Signal
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.link import Link

_LIST_INTERVAL_S = 60.0
_PATIENCE_S = 10.0
_DEBOUNCE_S = 0.5


class _Listing(NamedTuple):
    connections: int = 0  # how many the link had made by then
    started: float = -math.inf
    took_s: float = 0.0


class Lister:
    """Lists a host that came back, and all now and then: rarely, if listing is slow."""

    def __init__(self, hosts: Hosts, inventory: Inventory) -> None:
        self._hosts = hosts
        self._inventory = inventory
        self._wake = Signal(hosts.changed)
        self._round_done = trio.Event()
        self._last: dict[Link, _Listing] = {}

    async def _list_if_due(self, link: Link) -> None:
        last = self._last.get(link, _Listing())
        age_s = trio.current_time() - last.started
        returned = last.connections != link.connections and age_s > 10 * last.took_s
        if returned or age_s > max(_LIST_INTERVAL_S, 200 * last.took_s):
            started, connections = trio.current_time(), link.connections
            await self._inventory.refresh(link)
            self._last[link] = _Listing(connections, started, trio.current_time() - started)

    async def list_when_due(self) -> None:
        """One round over the hosts, and the wait for the next."""
        links, fired = self._hosts.links.values(), self._wake.count
        self._last = {link: self._last[link] for link in links if link in self._last}
        if self._round_done.is_set():
            self._round_done = trio.Event()
        try:
            await self._hosts.ask(self._list_if_due, len(links))
        finally:
            self._round_done.set()
        if self._wake.count == fired:
            await self._wake.wait(_LIST_INTERVAL_S)
        await trio.sleep(_DEBOUNCE_S)

    async def wait_briefly(self) -> None:
        """Fresh listings can save work, but on a large volume they take too long to wait for."""
        with trio.move_on_after(_PATIENCE_S):
            await self._round_done.wait()
