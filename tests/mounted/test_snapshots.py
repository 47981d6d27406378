"""Snapshots and compression."""

import errno
import os
import random
import shutil
from contextlib import suppress

import pytest

from tests.mounted.shared import all_blocks, assert_clean, fails_with, stored_bytes
from tests.mounted.trees import describe, make_tree
from tools.rig.faults import measured
from tools.rig.site import MIB, digest_of, eventually, write_random


@pytest.fixture
def client(shared_site):
    return shared_site.clients[0]


def settled_bytes(site):
    site.clients[0].run("gc", "--now")
    return stored_bytes(site.rig)


def test_a_snapshot_is_hidden_and_read_only(client):
    top, frozen = client.mountpoint, client.mountpoint / ".snapshots/it's; fixed"
    (top / "directory").mkdir()
    (top / "directory/file").write_text("then")
    os.link(top / "directory/file", top / "link")
    os.setxattr(top / "link", "user.note", b"then")
    with open(top / "nameless", "wb", buffering=0) as nameless:
        nameless.write(b"has no place in a snapshot")
        (top / "nameless").unlink()
        client.run("snapshot create", frozen.name)
    assert_clean(client)
    (top / "link").write_text("now")
    os.setxattr(top / "link", "user.note", b"now")

    assert ".snapshots" not in os.listdir(top)
    assert frozen.name in os.listdir(frozen.parent)
    assert (frozen / "link").read_text() == "then"
    assert os.getxattr(frozen / "link", "user.note") == b"then"
    assert (frozen / "link").samefile(frozen / "directory/file")
    assert not (frozen / "link").samefile(top / "link")
    assert not (frozen / ".snapshots").exists()
    for change in (
        lambda: (frozen / "link").write_text(""),
        lambda: open(frozen / "link", "r+").close(),
        lambda: (frozen / "link").chmod(0),
        lambda: (frozen / "link").unlink(),
        lambda: (frozen / "link").rename(top / "out"),
        lambda: (top / "link").rename(frozen / "in"),
        lambda: os.setxattr(frozen / "link", "user.note", b""),
        lambda: (frozen / "new").touch(),
        lambda: (frozen.parent / "new").mkdir(),
        frozen.rmdir,
        frozen.parent.rmdir,
        lambda: frozen.parent.rename(top / "moved"),
        lambda: (top / "directory").rename(frozen.parent),
    ):
        with fails_with(errno.EROFS):
            change()
    with fails_with(errno.EXDEV):
        os.link(frozen / "link", top / "out")

    client.run("snapshot delete", frozen.name)
    assert not frozen.exists()
    client.run("snapshot create", frozen.name)
    assert (frozen / "link").read_text() == "now"
    client.run("snapshot delete", frozen.name)


def test_bad_names_are_refused(client):
    for name in ("..", "a/b", "x" * 256):
        assert "cannot name" in client.run("snapshot create", name, expect=1).stderr
    client.run("snapshot create", "taken")
    assert "exists" in client.run("snapshot create", "taken", expect=1).stderr
    client.run("snapshot delete", "taken")
    assert "no snapshot" in client.run("snapshot delete", "taken", expect=1).stderr


def test_a_snapshot_copies_nothing_and_outlasts_gc_and_the_client(shared_site, client):
    top, rig = client.mountpoint, shared_site.rig
    empty_bytes = settled_bytes(shared_site)
    with open(top / "needless", "wb") as file:  # shares a segment, which must be compacted
        file.write(random.Random(1).randbytes(4 * MIB))
    digest = write_random(top / "precious", 3 * MIB)
    eventually(lambda: client.status()["state"] == "healthy")
    blocks = all_blocks(rig)
    client.run("snapshot create", "early")  # while there is nothing for the collector to move
    assert all_blocks(rig) == blocks
    client.run("snapshot delete", "early")
    (top / "needless").unlink()
    client.run("snapshot create", "kept")
    (top / "precious").unlink()
    assert settled_bytes(shared_site) - empty_bytes == pytest.approx(2 * 3 * MIB, rel=0.1)

    client.kill()
    assert "Traceback" not in client.log
    shutil.rmtree(client.volume)
    shared_site.attach(rig.addresses[3], client).mount()
    assert "kept" in [each["name"] for each in client.json("snapshot list")["snapshots"]]
    assert digest_of(top / ".snapshots/kept/precious") == digest
    client.run("snapshot delete", "kept")
    assert settled_bytes(shared_site) - empty_bytes < MIB


def test_a_restore_shows_at_once_and_sends_no_data(shared_site, client):
    top = client.mountpoint / "restored"
    make_tree(top)
    then = describe(top)
    client.run("snapshot create", "then")
    with open(top / "large", "r+b") as file:
        file.write(b"damage")
    os.removexattr(top / "deep", "user.note")
    (top / "deep").chmod(0o777)
    (top / "deep/er").rename(top / "moved")
    (top / "small").unlink()
    (top / "small").mkdir()
    (top / "empty-directory").rmdir()
    write_random(top / "empty-directory", 10)
    now, untouched = describe(top), (top / "sparse").stat()  # which also fills the kernel's caches

    with open(top / "large", "rb") as still_open, measured(shared_site.rig) as cost:
        said = client.run("snapshot restore", "then", "restored").stdout
        os.posix_fadvise(still_open.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert still_open.read(6) == b"damage"
    assert cost.up_bytes < MIB // 4
    assert describe(top) == then
    assert (top / "sparse").stat().st_ctime_ns == untouched.st_ctime_ns
    assert "before-restore /restored" in said
    assert describe(client.mountpoint / ".snapshots/before-restore/restored") == now

    shutil.rmtree(top)
    client.unmount()
    client.run("snapshot restore", "then", "/restored/deep/er/link")
    client.run("snapshot restore", "before-restore", "restored", "--to", "new/place")
    assert "empty" in client.run("snapshot restore", "then", "", expect=2).stderr
    client.mount()
    assert list(describe(top)) == ["deep", "deep/er", "deep/er/link"]
    assert all(each[:5] == then[path][:5] for path, each in describe(top).items())
    assert describe(client.mountpoint / "new/place") == now
    for each in client.json("snapshot list")["snapshots"]:
        client.run("snapshot delete", each["name"])


def test_the_mount_takes_and_prunes_snapshots(client):
    directory = client.mountpoint / ".snapshots"
    client.run("snapshot create", "mine")
    client.run("config", "snapshot.every=1s", "snapshot.keep=1 monthly")
    for text in ("first", "second"):
        write_random(client.mountpoint / "watched", 100_000, text)
        digest = digest_of(client.mountpoint / "watched")

        def only_the_latest_is_left(digest=digest):
            with suppress(OSError):
                return [digest_of(path) for path in directory.glob("*/watched")] == [digest]

        eventually(only_the_latest_is_left)
    client.run("config", "snapshot.every=off", "snapshot.keep=off")
    (client.mountpoint / "watched").unlink()
    mine, latest = client.json("snapshot list")["snapshots"]
    assert (mine["name"], mine["scheduled"], mine["unique_bytes"]) == ("mine", False, 0)
    assert (latest["scheduled"], latest["unique_bytes"]) == (True, 100_000)
    assert "97.7 KiB" in client.run("snapshot list").stdout
    for each in (mine, latest):
        client.run("snapshot delete", each["name"])


def test_compression_shrinks_text_and_costs_nothing_on_noise(shared_site, client):
    text = b"".join(b"line %d of a log that says little\n" % number for number in range(100_000))
    noise = random.Random(0).randbytes(len(text))
    mixed = text[:300_000] + noise[:300_001] + text[:100]
    files = [("plain", text), ("text", text), ("noise", noise), ("mixed", mixed)]
    cost, before = {}, settled_bytes(shared_site)
    for name, content in files:
        client.run("config", f"compression={'false' if name == 'plain' else 'true'}")
        (client.mountpoint / name).write_bytes(content)
        now = settled_bytes(shared_site)
        cost[name], before = (now - before) / (2 * len(content)), now
    assert cost["text"] < 0.1
    assert [cost["plain"], cost["noise"]] == pytest.approx([1, 1], rel=0.03)

    client.run("config", "compression=false")
    client.remount()
    with open(client.mountpoint / "mixed", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), 70_000, 270_001) == mixed[270_001:340_001]
    for name, content in files:
        assert (client.mountpoint / name).read_bytes() == content
