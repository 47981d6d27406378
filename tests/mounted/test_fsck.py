"""fsck names damaged files, and a damaged local database is rebuilt from the hosts."""

import os
import sqlite3
from contextlib import closing

import pytest

from tests.mounted.shared import all_blocks, assert_clean, flip, module_site
from tools.rig.logs import DAMAGE
from tools.rig.site import MIB, digest_of, eventually, write_random

PATHS = ["sound", "directory/flipped", "directory/lost \x1b[31m", "weakened"]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with module_site(tmp_path_factory) as site:
        site.expect(DAMAGE, "The local database was damaged")
        client = site.init()
        client.mount()
        (client.mountpoint / "directory").mkdir()
        client.digests, client.blocks = {}, {}
        for path in PATHS:
            before = all_blocks(site.rig)
            client.digests[path] = write_random(client.mountpoint / path, MIB // 4, path)
            eventually(lambda before=before: len(all_blocks(site.rig) - before) == 6)
            client.blocks[path] = sorted(all_blocks(site.rig) - before, key=lambda b: b.name)
        yield client


def test_damaged_files_are_named_by_path(client):
    contents = {block: block.read_bytes() for path in PATHS for block in client.blocks[path]}
    try:
        for block in client.blocks[PATHS[1]][:4]:
            flip(block)
        for block in client.blocks[PATHS[2]][:4] + client.blocks[PATHS[3]][:3]:
            block.unlink()
        lines = client.run("fsck", expect=1).stdout.splitlines()
    finally:
        for block, content in contents.items():
            block.write_bytes(content)
    named = [line for line in lines if line.startswith("damaged: ")]
    assert len(named) == 2, lines
    assert named[0] == "damaged: /directory/flipped"
    assert named[1].startswith("damaged: /directory/lost ") and "\x1b" not in named[1]
    assert_clean(client)


def assert_mounts_whole(client):
    client.mount()
    assert {path: digest_of(client.mountpoint / path) for path in PATHS} == client.digests
    assert_clean(client)


def halve(database):
    os.truncate(database, database.stat().st_size // 2)


def scribble(database):
    content = database.read_bytes()
    database.write_bytes(content[:8192] + b"\xa5" * (len(content) - 8192))


@pytest.mark.parametrize("spoil", [halve, scribble])
def test_mount_rebuilds_a_damaged_database(client, spoil):
    client.unmount()
    spoil(client.volume / "meta.db")
    assert_mounts_whole(client)


def test_fsck_rebuilds_a_database_that_is_well_formed_and_wrong(client):
    client.unmount()
    with closing(sqlite3.connect(client.volume / "meta.db")) as database, database:
        assert database.execute("UPDATE inode SET size = 5 WHERE size > 5").rowcount
    assert "fetched from the hosts" in " ".join(client.run("fsck").stderr.split())
    assert_mounts_whole(client)
