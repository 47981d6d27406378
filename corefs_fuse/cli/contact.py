"""First contact with hosts, made in the command's own process, where questions can be asked."""

import random
import sys
from collections.abc import Mapping
from contextlib import suppress

import trio

from backends.contract import Host, HostBusy, HostDown
from corefs_fuse import runtime
from corefs_fuse.cli.output import warn, warn_all
from corefs_fuse.cli.terminal import at_terminal
from corefs_fuse.daemon.session import connector
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import HostCheck, on_one_disk
from corefs_fuse.settings import Settings
from corefs_fuse.units import printable
from corefs_fuse.upkeep.hosts.hostcheck import check_host, sharing_disks
from corefs_fuse.volume.unlocking import visit_host

UNREACHABLE_S = 20.0
TYPING_S = 3600.0
_TICK_S = 0.25
_BUSY_PAUSES_S = (0.3, 0.5, 0.5, 1.0, 1.0, 2.0, 2.0)


def _ask(question: str) -> bool:
    print(f"{printable(question)} [yes/no] ", end="", file=sys.stderr, flush=True)
    # Unbuffered: a thread left waiting on the buffer's lock aborts Python at exit.
    with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as keyboard:
        return keyboard.readline().strip().lower() in (b"y", b"yes")


class Contact:
    """Connects with a deadline whose clock stands still while a question is open."""

    def __init__(self, settings: Settings) -> None:
        self._connect = connector(settings, self._confirm if at_terminal() else None)
        self._asking = False

    def _confirm(self, question: str) -> bool:
        self._asking = True
        try:
            return _ask(question)
        finally:
            self._asking = False

    async def connect(self, url: str, nursery: trio.Nursery) -> Host:
        attempt, waiting = trio.CancelScope(), trio.CancelScope()

        async def give_up_in_time() -> None:
            waited_s = 0.0
            with waiting:
                while waited_s < UNREACHABLE_S:
                    await trio.sleep(_TICK_S)
                    waited_s = 0 if self._asking else waited_s + _TICK_S
                attempt.cancel()

        nursery.start_soon(give_up_in_time)
        try:
            with attempt:
                return await self._connect_in_turn(url, nursery)
        finally:
            waiting.cancel()
        raise HostDown(f"no answer within {UNREACHABLE_S:.0f} s; check the address and the network")

    async def _connect_in_turn(self, url: str, nursery: trio.Nursery) -> Host:
        """Several hosts may be one server, which takes only so many logins at once."""
        for pause_s in _BUSY_PAUSES_S:
            with suppress(HostBusy):
                return await self._connect(url, nursery)
            await trio.sleep(pause_s * random.uniform(0.5, 1.5))
        return await self._connect(url, nursery)

    async def greet(self, urls: list[str]) -> dict[str, str]:
        """Log in to each host, which settles its key. Return the failures by address."""
        failures = {}

        async def log_in(url: str) -> None:
            try:
                async with visit_host(self.connect, url, TYPING_S):
                    pass
            except CorefsError as error:
                failures[url] = str(error)

        await runtime.run_all(log_in, urls)
        return {url: failures[url] for url in urls if url in failures}

    async def require(self, urls: list[str], all_of_them: bool = True) -> list[str]:
        """Raise unless all hosts take a login, or else one. Warn of the others, and return them."""
        failures = await self.greet(urls)
        if failures and (all_of_them or failures.keys() == set(urls)):
            first, *others = failures.values()
            raise CorefsError(first + (f" ({len(others)} more failed too.)" if others else ""))
        warn_all(failures.values())
        return list(failures)

    async def warn_of_lacks(self, urls_by_name: Mapping[str, str]) -> list[HostCheck]:
        """Check hosts, and say each thing once, with all the hosts that it holds for."""

        async def check(name: str) -> HostCheck:
            return await check_host(self.connect, name, urls_by_name[name], None, None)

        names_by_warning: dict[str, list[str]] = {}
        results = await runtime.run_all(check, urls_by_name)
        for result in results:
            for warning in filter(None, [*result.warnings, result.problem]):
                names_by_warning.setdefault(warning, []).append(result.name)
        for warning, names in names_by_warning.items():
            warn(f"{', '.join(names)}: {warning}")
        warn_all(map(on_one_disk, sharing_disks(results)))
        return results
