"""Files that decay through small writes, with the real sizes, counted on the hosts."""

import os
import random
import sqlite3
from contextlib import closing

from tests.mounted.shared import assert_clean, stored_bytes
from tools.rig.site import MIB, digest_of, write_random

PAGE_BYTES = 4096


def extent_counts(client, paths):
    """It unmounts."""
    inodes = [path.stat().st_ino for path in paths]
    client.unmount()
    with closing(sqlite3.connect(client.volume / "meta.db")) as database:
        sql = "SELECT count(*) FROM extent WHERE ino = ?"
        return [database.execute(sql, [ino]).fetchone()[0] for ino in inodes]


def test_gc_joins_appends_and_rewrites_and_a_snapshot_costs_no_more_for_it(site):
    site.start_hosts(3)
    client, draw = site.init(), random.Random(0)
    client.mount()
    paths = log, image = client.mountpoint / "log", client.mountpoint / "image"
    with open(log, "ab", buffering=0) as file:
        for number in range(200):
            file.write(b"line %d\n" % number)
            os.fsync(file.fileno())
    write_random(image, 16 * MIB)
    fresh_bytes = stored_bytes(site.rig)
    with open(image, "r+b", buffering=0) as file:
        for offset in draw.sample(range(0, 16 * MIB, PAGE_BYTES), 1500):
            os.pwrite(file.fileno(), draw.randbytes(PAGE_BYTES), offset)
    digests = list(map(digest_of, paths))
    client.run("snapshot create", "kept")

    client.json("gc", "--now")
    assert stored_bytes(site.rig) < 1.1 * fresh_bytes
    log_extents, image_extents = extent_counts(client, paths)
    assert log_extents == 1
    assert image_extents <= 8
    client.mount()
    for top in (client.mountpoint, client.mountpoint / ".snapshots/kept"):
        assert [digest_of(top / path.name) for path in paths] == digests
    assert_clean(client)
