"""Clones and deduplication, counted on the wire. tests/sim/test_dedup.py has the faults."""

import os
import shutil
import sys
import tempfile
from functools import partial

import pytest

from tests.mounted.shared import NOBODY, assert_clean, run, stored_bytes
from tests.mounted.trees import describe, make_tree
from tools.rig.postgres import Postgres
from tools.rig.released import FIRST_SHARING_COMMIT, program_at, released
from tools.rig.site import MIB, Site, corefs, digest_of, write_random
from tools.rig.syscalls import sync

# It loads the program first, which that user may not be able to read.
AS_NOBODY = f"""
import os
from corefs_fuse.cli.main import main
from corefs_fuse.daemon import cloning
os.setgroups([]); os.setgid({NOBODY}); os.setuid({NOBODY})
main()
"""


@pytest.fixture
def client(shared_site):
    return shared_site.clients[0]


def traffic(site, action):
    """The MiB that an action sends and fetches, up to its fsync."""
    before = site.rig.received_bytes, site.rig.sent_bytes
    action()
    sync(site.clients[0].mountpoint)
    return (site.rig.received_bytes - before[0]) / MIB, (site.rig.sent_bytes - before[1]) / MIB


def test_the_same_bytes_are_sent_and_stored_once(site, tmp_path):
    client, image, folder = site.init(), tmp_path / "image", tmp_path / "tree" / "old"
    client.use_defaults()
    top = client.mountpoint
    folder.mkdir(parents=True)
    for number in range(60):
        write_random(folder / str(number), 50_000 + number, number)
    original = write_random(image, 16 * MIB + 5000, "image")
    client.mount()
    run("rsync", "-a", image, folder.parent, top)
    client.run("snapshot create", "kept")
    client.remount()

    assert max(traffic(site, lambda: run("cp", top / ".snapshots/kept/image", top / "copy"))) < 0.5
    client.run("snapshot delete", "kept")
    assert traffic(site, lambda: shutil.copy(image, top / "again"))[0] < 0.5
    assert traffic(site, lambda: (top / "zeros").write_bytes(bytes(16 * MIB)))[0] < 0.5
    with open(image, "r+b") as file:
        os.pwrite(file.fileno(), b"x" * 4096, 5 * MIB + 777)
    assert traffic(site, lambda: run("rsync", "-aI", image, top))[0] < 3
    folder = folder.rename(folder.with_name("new"))
    assert traffic(site, lambda: run("rsync", "-a", "--delete", folder.parent, top))[0] < 1
    status = client.status()
    assert status["saved_bytes"] == 2 * (16 * MIB + 5000) - MIB
    assert status["used_bytes"] < 21 * MIB
    assert "saved" in client.run("status").stdout

    (top / "image").unlink()
    client.run("gc", "--now")
    client.unmount()
    for host in site.rig.hosts[:3]:
        host.stop()
    reader = site.attach(site.rig.addresses[5])
    reader.mount("-o", "ro")
    assert [digest_of(reader.mountpoint / name) for name in ("copy", "again")] == [original] * 2
    assert (reader.mountpoint / "zeros").read_bytes() == bytes(16 * MIB)
    run("diff", "-r", folder, reader.mountpoint / "tree/new")
    reader.unmount()

    for host in site.rig.hosts[:3]:
        host.start()
    client.mount()
    run("rm", "-r", *top.iterdir())
    client.run("gc", "--now")
    assert stored_bytes(site.rig) < MIB
    assert_clean(client)


def test_init_and_attach_turn_dedup_on_but_not_for_an_old_volume(site):
    def hosts(name):
        return [site.directory / f"{name}{number}" for number in range(4)]

    def attached(name, owner):
        (key := site.directory / f"{name}-key").write_text(owner.run("key").stdout)
        (other := site.client()).run("attach", hosts(name)[0], "--key-file", key)
        return other

    assert "format 3" in (new := site.client()).run("init", *hosts("new")).stdout
    assert "dedup = true" in new.run("config").stdout
    assert "dedup = true" in attached("new", new).run("config").stdout

    released(old := site.client(), FIRST_SHARING_COMMIT).run("init", *hosts("old"))
    assert "dedup = false" in attached("old", old).run("config").stdout
    assert "format 3" in old.run("config", "dedup=true").stderr
    site.expect("format 3")
    old.mount()
    write_random(old.mountpoint / "file", MIB)
    old.unmount()
    assert "dedup = true" in attached("old", old).run("config").stdout
    assert "format 3" in released(old, FIRST_SHARING_COMMIT).run("gc", expect=1).stderr


def test_a_leader_of_0_2_stops_at_the_first_fingerprint_and_nothing_is_lost(site, tmp_path):
    new = site.init(addresses=[tmp_path / f"host{number}" for number in range(4)])
    old = site.attach(tmp_path / "host0")
    old.program = program_at(FIRST_SHARING_COMMIT)
    site.expect("format [23]", "Upgrade corefs", "taking over")
    with Postgres() as database:
        for client in (old, new):
            client.use_defaults(dedup=client is new)
            client.configure({"shared.database": database.url})
        old.mount("-o", "shared")
        digests = dict.fromkeys(["old", "clone"], write_random(old.mountpoint / "old", MIB, "old"))
        sync(old.mountpoint)
        new.mount("-o", "shared")
        run("cp", new.mountpoint / "old", new.mountpoint / "clone")
        sync(new.mountpoint)
        assert digest_of(old.mountpoint / "clone") == digests["old"]
        digests["new"] = write_random(new.mountpoint / "new", MIB, "new")
        sync(new.mountpoint)
        old.unmount(expect=None)
        new.unmount()
    (reader := site.attach(tmp_path / "host1")).mount("-o", "ro")
    assert {name: digest_of(reader.mountpoint / name) for name in digests} == digests


def test_a_clone_has_the_attributes_links_and_holes_but_is_its_own(shared_site, here):
    (source := here / "source").mkdir()
    make_tree(source)
    digest = write_random(source / "large", 5 * MIB, "clone")
    os.truncate(source / "large", 2**60)
    sync(here)
    assert max(traffic(shared_site, lambda: corefs("clone", source, here / "clone"))) < 1
    assert (here / "clone/large").stat().st_blocks == 5 * MIB // 512
    os.truncate(source / "large", 9 * MIB)
    copy = partial(run, "cp", "--sparse=never", source / "large", here / "copy")
    assert max(traffic(shared_site, copy)) < 0.5
    assert (here / "copy").stat().st_blocks == 5 * MIB // 512
    for top in (source, here / "clone"):
        os.truncate(top / "large", 5 * MIB)
        os.utime(top / "large", (1, 1))
    assert describe(here / "clone") == describe(source)
    with open(here / "clone/large", "r+b") as file:
        file.write(b"changed")
    assert digest_of(source / "large") == digest


def test_a_clone_has_only_the_callers_permissions():
    with tempfile.TemporaryDirectory(prefix="corefs-") as directory, Site(directory) as site:
        client = site.init(addresses=[site.directory / f"host{number}" for number in range(3)])
        client.mount("-o", "allow_other")
        (tree := client.mountpoint / "tree").mkdir()
        for name, mode in (("open", 0o4755), ("secret", 0o600)):
            write_random(tree / name, 100_000, name)
            (tree / name).chmod(mode)
        run("chmod", "777", directory, client.mountpoint.parent, client.mountpoint, tree)
        mine = tree.with_name("mine")
        done = corefs("clone", tree, mine, program=(sys.executable, "-c", AS_NOBODY), expect=1)
        assert "secret: Permission denied" in done.stderr
        assert os.listdir(mine) == ["open"]
        found = (mine / "open").stat()
        assert (found.st_uid, found.st_mode & 0o7777) == (NOBODY, 0o755)
        assert digest_of(mine / "open") == digest_of(tree / "open")


def test_a_clone_needs_a_new_path_in_the_same_mount(here, tmp_path):
    (here / "tree").mkdir()
    for source, target, reason in (
        (here / "tree", here, "exists"),
        (here / "tree", here / "tree/inner", "lies within"),
        (here / "tree", tmp_path / "outside", "not in a corefs mount"),
        (tmp_path, here / "new", "not in a corefs mount"),
        (here / "absent", here / "new", "No such file"),
        (here / "tree", here / "absent/new", "No such file"),
        (here / "tree", here.parent / ".snapshots/new", "Read-only"),
    ):
        assert reason in corefs("clone", source, target, expect=1).stderr
    assert os.listdir(here) == ["tree"]
