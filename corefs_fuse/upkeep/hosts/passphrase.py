"""Changing the passphrase, and seeing that no host keeps the key under an earlier one."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from backends.contract import Host, HostError, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.stretch import WRAPPED_KEY
from corefs_fuse.meta.values import Values
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.identity import WRAPPED_KEY_FILE, read_small_file
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link
from corefs_fuse.volume.directory import VolumeDirectory, write_atomically
from corefs_fuse.volume.keyfile import format_key

log = logging.getLogger(__name__)

_RETRY_S = 60.0


def wrapped_key_for_new_host(values: Values, directory: VolumeDirectory) -> str | None:
    """This client's own copy may be under a passphrase that another client has since changed."""
    wrapped = values.get(WRAPPED_KEY)
    return directory.wrapped_key() if wrapped is None else wrapped


async def _holds(host: Host, wrapped: bytes) -> bool:
    if not wrapped:
        return not any(name.startswith(WRAPPED_KEY_FILE) for name in await host.list(""))
    with suppress(NotFound):
        return await read_small_file(host, WRAPPED_KEY_FILE) == wrapped
    return False


async def _hold_only(host: Host, wrapped: bytes) -> None:
    """The old key goes first, since a full host can still delete."""
    for name in await host.list(""):
        if name.startswith(f"{WRAPPED_KEY_FILE}."):  # on its way there when a client was stopped
            await host.remove(name)
    await host.remove(WRAPPED_KEY_FILE)
    if wrapped:
        await host.put(WRAPPED_KEY_FILE, [wrapped])


@dataclass
class Passphrase:
    """The log says which wrapped key is the present one, so any client can bring a host in line."""

    _values: Values
    _hosts: Hosts
    _committer: Committer
    _keys: Keys
    _directory: VolumeDirectory
    _given: dict[Link, tuple[int, str]] = field(default_factory=dict)  # in which connection, what
    _lock: trio.Lock = field(default_factory=trio.Lock)

    async def change(self, wrapped_key: str) -> list[str]:
        """An empty key removes the passphrase. Return warnings."""
        await self._hosts.wait_for_logins(len(self._hosts.links))
        await self._committer.start()
        await self._committer.sync()
        key_text = wrapped_key or format_key(self._keys.master)
        write_atomically(self._directory.key_file, key_text + "\n")
        self._values.set(WRAPPED_KEY, wrapped_key)
        warnings = []
        try:
            await self._committer.sync()
        except (Unavailable, NoSpace) as error:
            warnings.append(f"The change holds on this client, and waits for the hosts. {error}")
        if behind := await self.spread(just_changed=True):
            warnings.append(
                f"These hosts could not be told, and may still have the old wrapped key: "
                f"{', '.join(behind)}. Once they are back, a mount or `corefs repair` sees to it."
            )
        return warnings

    async def _knows_latest(self) -> bool:
        """A writer that was taken over never hears of later changes, and may not know it yet."""
        if not self._committer.started or self._committer.shared:  # these follow the log
            return True
        if self._committer.obstacle():
            return False
        try:
            await self._committer.sync(afresh=True)
        except CorefsError:
            return False
        return True

    async def spread(self, just_changed: bool = False) -> list[str]:
        """Bring the hosts in line. Return the names of those that may not be."""

        async def give(link: Link) -> bool:
            wrapped = self._values.get(WRAPPED_KEY)
            if wrapped is None:
                return True
            wanted = (link.connections, wrapped)
            if self._given.get(link) != wanted:
                try:
                    with link.use() as host:
                        in_line = await _holds(host, wrapped.encode())
                    if not in_line:
                        if not (just_changed or await self._knows_latest()):
                            return False
                        with link.use() as host:
                            await _hold_only(host, wrapped.encode())
                except HostError as error:
                    if link.up:
                        log.warning("host %s refuses the wrapped key: %s", link.member.name, error)
                    return False
                self._given[link] = wanted
            return True

        async with self._lock:
            links = list(self._hosts.links.values())
            done = await runtime.run_all(give, links)
        return [link.member.name for link, ok in zip(links, done, strict=True) if not ok]

    async def spread_when_due(self) -> None:
        """Without the lease, a writer may not have seen the latest change yet."""
        fired = self._hosts.changed.count
        if self._committer.writer or self._committer.shared or not self._committer.started:
            await self.spread()
        if self._hosts.changed.count == fired:
            await self._hosts.changed.wait(_RETRY_S)
        await trio.sleep(1)
