"""Machines that share one volume, each with a mount and a network of its own."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tools.rig.postgres import Postgres
from tools.rig.site import PROGRAM, Client, Site
from tools.rig.syscalls import sync
from tools.rig.uplink import Uplink


@dataclass
class Sharers:
    site: Site
    clients: list[Client]
    uplinks: list[Uplink]  # to the hosts, and to a database that listens on TCP
    database: Postgres | None  # without one they take turns

    def places(self, name: str) -> list[Path]:
        """Make a directory, and return its path on each machine."""
        (self.clients[0].mountpoint / name).mkdir()
        sync(self.clients[0].mountpoint)
        return [client.mountpoint / name for client in self.clients]


@contextmanager
def sharers(
    site: Site, count: int, database: Postgres | None, program: Sequence[str] = PROGRAM
) -> Iterator[Sharers]:
    """Mount a new volume of four hosts on `count` machines, with the default settings."""
    rig = site.start_hosts(4, relay=False)
    clients = [site.init("-n", 4, "-k", 2)]
    clients += [site.attach(address) for address in rig.addresses[: count - 1]]
    with ExitStack() as stack:
        uplinks = [stack.enter_context(Uplink()) for _ in clients]
        for client, uplink in zip(clients, uplinks, strict=True):
            url = database.url if database else ""
            if database and f"@127.0.0.1:{database.port}/" in url:
                url = url.replace(f":{database.port}/", f":{uplink.port_to(database.port)}/")
            ssh_config = uplink.ssh_config(rig, client.volume.parent)
            client.use_defaults(dedup=program == PROGRAM)
            client.configure({"shared.database": url, "ssh.config": ssh_config})
            client.program = tuple(program)
        with ThreadPoolExecutor(count) as pool:
            list(pool.map(lambda client: client.mount("-o", "shared"), clients))
        yield Sharers(site, clients, uplinks, database)
        for client in clients:
            client.unmount()
        report = clients[0].json("fsck", expect=None)
        assert report["clean"], report
        assert clients[0].status()["clients"] == []
