"""Changing the passphrase, and keeping each host's *top files* in order.

Those lie beside its blocks and log: the wrapped key, the reserve file and the mark of a move.

The log says which wrapped key is the present one. A client may be out of date without knowing
it, so it replaces a host's key only just after it has seen that its own state is the committed one.
"""

import logging
from contextlib import suppress
from functools import partial

import trio

from backends.contract import HostError, NotFound
from corefs_fuse import runtime
from corefs_fuse.durable import write_atomically
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.suffix import WRAPPED_KEY
from corefs_fuse.meta.values import LocalValue, Values
from corefs_fuse.runtime import Moment
from corefs_fuse.store.identity import (
    IDENTITY_FILE,
    RESERVE_FILE,
    WRAPPED_KEY_FILE,
    keep_reserve,
    read_small_file,
)
from corefs_fuse.store.link import Link
from corefs_fuse.store.rooms import room_bytes
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.hosts.observations import Stamp, TopFiles
from corefs_fuse.upkeep.jobs import Job
from corefs_fuse.volume.directory import VolumeDirectory
from corefs_fuse.volume.keyfile import format_key
from corefs_fuse.volume.opening import protect_files

log = logging.getLogger(__name__)

_LOOK_INTERVAL_S = 60.0
_RESTING_LOOK_INTERVAL_S = 600.0
_CONFIRMED_S = 20.0  # a process that has taken longer since may have been paused
# The members on which this client has put the wrapped key anew: 0.2 let other accounts read it.
_MADE_PRIVATE = LocalValue[list[int]]("private_keys", list[int], [])


def wrapped_key_for_new_host(values: Values, directory: VolumeDirectory) -> str | None:
    """The log's wrapped key, or failing that this client's, which may be out of date."""
    wrapped = values.get(WRAPPED_KEY)
    return directory.wrapped_key() if wrapped is None else wrapped


class Passphrase(Part):
    """Changes the wrapped key, and brings the hosts in line, which any client may do."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.changing = trio.Lock()  # held while the key must not change here

    async def change(self, wrapped_key: str, generation: int = 0) -> list[str]:
        """Make this the wrapped key. An empty one removes the passphrase. Return warnings."""
        return await self._change(wrapped_key, generation) + await protect_files(self._volume)

    async def _change(self, wrapped_key: str, generation: int) -> list[str]:
        await self._hosts.wait_for_logins(len(self._hosts.links))
        await self._committer.start()
        async with self.changing:
            await self._committer.sync(afresh=bool(self._volume.keys.successor))
            if generation != self._volume.keys.generation:
                raise CorefsError("The key was replaced meanwhile. Run this again.")
            key_text = wrapped_key or format_key(self._volume.keys.master)
            write_atomically(self._volume.directory.key_file, key_text + "\n")
            self._meta.values.set(WRAPPED_KEY, wrapped_key)
            try:
                await self._committer.sync()
            except (Unavailable, NoSpace) as error:
                return [
                    "The change holds on this client, and waits for the hosts. Until they take "
                    f"it, they keep the old wrapped key. {error}"
                ]
            return await self.tell_hosts()

    async def hosts_have_a_key(self) -> bool:
        await runtime.run_all(self.look_at, links := self._hosts.up())
        return any((seen := self._observed[link].top_files) and seen.key for link in links)

    async def tell_hosts(self) -> list[str]:
        """Call this right after the commit of a new wrapped key, while `changing` is held."""
        links = list(self._hosts.links.values())
        done = await runtime.run_all(partial(self._give_key, confirmed=Moment()), links)
        if behind := [link.member.name for link, ok in zip(links, done, strict=True) if not ok]:
            return [
                f"These hosts could not be told, and may still have the old wrapped key: "
                f"{', '.join(behind)}. Once they are back, a mount or `corefs repair` sees to it."
            ]
        return []

    async def look_at(self, link: Link) -> None:
        """See what a host holds. If it does not tell, what was known of it stays."""
        asked, key = Stamp.now(link), b""
        with suppress(HostError), link.use() as host:
            names = await host.list("")
            if WRAPPED_KEY_FILE in names:
                with suppress(NotFound):
                    key = await read_small_file(host, WRAPPED_KEY_FILE)
            leftovers = [name for name in names if name.startswith(f"{WRAPPED_KEY_FILE}.")]
            self._observed[link].top_files = TopFiles(asked, key, leftovers, list(names))

    def has_old_key(self, link: Link) -> bool:
        """Whether a host was seen with a key that another passphrase than the present may open."""
        wanted, seen = self._meta.values.get(WRAPPED_KEY), self._observed[link].top_files
        if wanted is None or not seen:
            return False
        return bool(seen.leftovers) or seen.key not in (b"", wanted.encode())

    def _needs_key(self, link: Link) -> bool:
        seen = self._observed[link].top_files
        return self.has_old_key(link) or bool(
            seen and not seen.key and self._meta.values.get(WRAPPED_KEY)
        )

    def _needs_reserve(self, link: Link) -> bool:
        """Whether a host lacks its reserve file, and has room for it."""
        seen = self._observed[link].top_files
        return bool(seen and RESERVE_FILE not in seen.names and link.space and room_bytes(link))

    def _needs_mark(self, link: Link) -> bool:
        """Whether a host that has moved was restored to before that, and looks like a copy."""
        seen, move = self._observed[link].top_files, link.move
        return bool(seen and move and move.url == link.url and move.mark not in seen.names)

    def needs_mending(self, link: Link) -> bool:
        return self._needs_key(link) or self._needs_reserve(link) or self._needs_mark(link)

    async def _confirm(self) -> Moment | None:
        """A moment at which this client's wrapped key was the committed one, if it can tell."""
        committer, began = self._committer, Moment()
        with suppress(CorefsError):
            if committer.leads:  # It follows no log, and may have been taken over.
                await committer.sync(afresh=True)
                return began
            await committer.sync()
            await committer.logs.check()
            if len(committer.logs.whole()) >= self._hosts.membership.quorum:
                return began
        return None

    async def _give_key(self, link: Link, confirmed: Moment) -> bool:
        """Leave a host with the present key alone, and tell whether that is done."""
        await self.look_at(link)
        wrapped = self._meta.values.get(WRAPPED_KEY)
        try:
            with link.use() as host:
                await host.size(IDENTITY_FILE)  # or its disk is not mounted
                seen = self._observed[link].top_files
                if not seen or confirmed.age_s > _CONFIRMED_S:
                    return False
                if self._needs_key(link):
                    # The old key goes first, since a full host can still delete.
                    for name in [*seen.leftovers, WRAPPED_KEY_FILE]:
                        await host.remove(name)
                    if wrapped and confirmed.age_s <= _CONFIRMED_S:
                        await host.put(WRAPPED_KEY_FILE, [wrapped.encode()])
        except HostError as error:
            if link.up:
                log.warning("host %s refuses the wrapped key: %s", link.member.name, error)
            return False
        finally:
            self._observed[link].top_files = None
        await self.look_at(link)
        return not self._needs_key(link)

    async def _give_reserve(self, link: Link) -> None:
        with suppress(HostError), link.use() as host:
            await keep_reserve(host)
        await self.look_at(link)

    async def _give_mark(self, link: Link) -> None:
        with suppress(HostError), link.use() as host:
            await host.size(IDENTITY_FILE)  # or its disk is not mounted
            if link.move and self._needs_mark(link):
                await host.put(link.move.mark, [])
        await self.look_at(link)

    def _may_be_exposed(self, link: Link) -> bool:
        """Hosts do not tell a file's mode, so each writer puts the key anew once."""
        seen = self._observed[link].top_files
        has_key = self._committer.leads and seen and seen.key
        return bool(has_key) and link.member.id not in self._meta.values.get(_MADE_PRIVATE)

    async def _make_private(self, link: Link, confirmed: Moment) -> None:
        await self.look_at(link)
        seen, values = self._observed[link].top_files, self._meta.values
        if seen and seen.key and not self._needs_key(link) and confirmed.age_s <= _CONFIRMED_S:
            with suppress(HostError), link.use() as host:
                await host.put(WRAPPED_KEY_FILE, [seen.key])
            values.set(_MADE_PRIVATE, [*values.get(_MADE_PRIVATE), link.member.id])

    async def _give_keys(self) -> None:
        async with self.changing:
            if confirmed := await self._confirm():
                links = list(filter(self._needs_key, self._hosts.up()))
                await runtime.run_all(partial(self._give_key, confirmed=confirmed), links)
                links = list(filter(self._may_be_exposed, self._hosts.up()))
                await runtime.run_all(partial(self._make_private, confirmed=confirmed), links)

    async def mend_hosts(self, only_if_due: bool = False) -> None:
        """Look at the hosts that answer, and put right what is amiss."""

        def due(link: Link) -> bool:
            seen = self._observed[link].top_files
            interval_s = _RESTING_LOOK_INTERVAL_S if link.resting else _LOOK_INTERVAL_S
            return not (only_if_due and seen and seen.asked.is_recent(link, interval_s))

        links = [link for link in self._hosts.up() if link.answers and due(link)]
        await runtime.run_all(self.look_at, links)
        await runtime.run_all(self._give_reserve, list(filter(self._needs_reserve, links)))
        await runtime.run_all(self._give_mark, list(filter(self._needs_mark, links)))
        if any(self._needs_key(link) or self._may_be_exposed(link) for link in links):
            committer = self._committer
            with suppress(CorefsError):  # status tells of it, and the next look tries again
                await (
                    committer.as_writer(self._give_keys) if committer.leads else self._give_keys()
                )

    def job(self) -> Job:
        step = partial(self.mend_hosts, only_if_due=True)
        return Job("passphrase", step, _LOOK_INTERVAL_S, wake=self._hosts.changed, rest_s=1)
