"""A mount of corefs 0.2 shares a volume with one of this version."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from tools.rig.postgres import Postgres
from tools.rig.released import FIRST_SHARING_COMMIT, program_at
from tools.rig.sharers import sync

NAMES = [f"lock{number}" for number in range(4)]


def compete(client):
    """Make each name that is still free, and append a line for it. Return those that it won."""
    won = []
    for name in NAMES:
        with suppress(FileExistsError):
            os.close(os.open(client.mountpoint / name, os.O_CREAT | os.O_EXCL))
            won.append(name)
        with open(client.mountpoint / "lines", "a") as file:
            file.write(f"{client.volume} {name}\n")
        sync(client.mountpoint)
    return won


@pytest.mark.parametrize("with_database", [False, True])
def test_names_are_won_once_and_each_sees_what_the_other_stored(site, tmp_path, with_database):
    new = site.init(addresses=[tmp_path / f"host{number}" for number in range(4)])
    old = site.attach(tmp_path / "host0")
    old.program = program_at(FIRST_SHARING_COMMIT)
    site.expect("format 2")
    with ExitStack() as stack:
        url = stack.enter_context(Postgres()).url if with_database else ""
        for client in (new, old):
            client.use_defaults(dedup=False)
            client.configure({"shared.database": url})
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda client: client.mount("-o", "shared"), (new, old)))
            (new.mountpoint / "lines").touch()
            sync(new.mountpoint)
            assert sorted(name for won in pool.map(compete, (new, old)) for name in won) == NAMES
        for writer, reader in (new, old), (old, new):
            data = os.urandom(300_000)
            (writer.mountpoint / "data").write_bytes(data)
            sync(writer.mountpoint)
            assert (reader.mountpoint / "data").read_bytes() == data
            assert len(set((reader.mountpoint / "lines").read_text().splitlines())) == 8
            assert len(reader.status()["clients"]) == 2
        for client in (old, new):
            client.unmount()
    assert new.json("fsck")["clean"]
