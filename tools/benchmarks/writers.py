"""Several shared mounts of one volume."""

import os
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from tools.benchmarks.files import files_per_s
from tools.benchmarks.home import set_line
from tools.benchmarks.lab import Corefs, Row, figure, medians, row, seconds
from tools.benchmarks.sharing import LINK_MEGABITS, behind_own_link
from tools.rig.postgres import Postgres
from tools.rig.site import MIB, Client, Site, digest_of, write_random

HANDOVERS = 8
CLIENTS = 4
FILE_BYTES = 128 * MIB
SMALL_FILES = 4000


def _save(path: Path) -> None:
    with open(path, "ab", buffering=0) as file:
        file.write(b"a line\n")
        os.fsync(file.fileno())


class _OwnDirectory:
    """A contender that is a directory of one shared mount."""

    def __init__(self, client: Client) -> None:
        self.path = client.mountpoint / "own"
        self.path.mkdir()

    def mount(self) -> None: ...
    def rest(self) -> None: ...
    def chill(self) -> None: ...
    def tidy(self) -> None: ...


class Writers:
    def __init__(self, site: Site) -> None:
        self.site = site
        site.start_hosts(6)

    def _clients(self, name: str, count: int, database: str = "") -> list[Client]:
        volume = Corefs(self.site, name)
        address = f"{self.site.rig.hosts[0].address}/{name}"
        clients = [volume.client, *(self.site.attach(address) for _ in range(count - 1))]
        for client in clients:
            client.use_defaults(dedup=False)
            client.configure({"shared.database": database})
        return clients

    def turns(self) -> Iterator[Row]:
        """From a file's opening to the end of its fsync, right after the other's fsync."""
        clients = self._clients("turns", 2)
        for client in clients:
            client.mount("-o", "shared")
        set_line(self.site.rig, far=True)
        paths = [clients[n % 2].mountpoint / "file" for n in range(HANDOVERS + 1)]
        times_s = [seconds(partial(_save, path)) for path in paths][1:]
        assert paths[1].read_bytes() == b"a line\n" * len(paths)
        set_line(self.site.rig, far=False)
        for client in clients:
            client.unmount()
        work = "a save that needs the other machine's turn, on the home line"
        yield figure(work, statistics.median(times_s), "s", 3)
        yield figure(f"the slowest of {HANDOVERS}", max(times_s), "s", 3)

    def together(self) -> Iterator[Row]:
        with Postgres() as database, ExitStack() as stack:
            clients = self._clients("together", CLIENTS, database.url)
            for client in clients:
                stack.enter_context(behind_own_link(client))
                client.mount("-o", "shared")
                stack.callback(client.unmount)
            one, all_four = [self._mb_per_s(each) for each in (clients[:1], clients)]
        work = f"write by {CLIENTS} clients, {LINK_MEGABITS} Mb/s each"
        yield row(work, "one", all_four, one, "MB/s", 3.4)
        yield self._small_files()

    @staticmethod
    def _mb_per_s(clients: list[Client]) -> float:
        paths = [each.mountpoint / f"{len(clients)}-{n}" for n, each in enumerate(clients)]
        started = time.perf_counter()
        with ThreadPoolExecutor(len(paths)) as pool:
            digests = list(pool.map(lambda path: write_random(path, FILE_BYTES, path.name), paths))
        took_s = time.perf_counter() - started
        assert digest_of(clients[0].mountpoint / paths[-1].name) == digests[-1]
        return len(clients) * FILE_BYTES / 1e6 / took_s

    def _small_files(self) -> Row:
        """Another client leads, so every change goes through the database."""
        alone = Corefs(self.site, "alone")
        with Postgres() as database:
            leader, client = self._clients("small", 2, database.url)
            for each in (leader, client):
                each.mount("-o", "shared")
            _save(leader.mountpoint / "file")
            own, scratch = _OwnDirectory(client), self.site.directory

            def shared() -> float:
                _save(leader.mountpoint / "file")
                return files_per_s(own, scratch, SMALL_FILES)

            ours, theirs = medians(shared, lambda: files_per_s(alone, scratch, SMALL_FILES))
            for each in (client, leader):
                each.unmount()
        alone.rest()
        work = f"unpacking {SMALL_FILES:,} small files in a directory of its own"
        return row(work, "a mount that does not share", ours, theirs, "/s", 0.5)
