"""Real programs on a mount. Each checks its own work again after a remount."""

import os
import random
import sqlite3
from contextlib import closing

import pytest

from tests.mounted.shared import assert_clean, module_site, run
from tools.rig.site import MIB, write_random

GIT = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
GIT_ENVIRONMENT = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
FIO_JOBS = {
    "sequential": ["--rw=write", "--bs=1m", "--size=16m"],
    "random": ["--rw=randwrite", "--bsrange=512-96k", "--size=6m", "--fsync=32", "--numjobs=2"],
    "mapped": ["--rw=randwrite", "--bs=4k", "--size=2m", "--ioengine=mmap"],
    "direct": ["--rw=randwrite", "--bs=64k", "--size=2m", "--direct=1"],
}


def fio(directory, name, *args):
    checks = ["--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0"]
    return run("fio", f"--name={name}", *FIO_JOBS[name], *checks, *args, cwd=directory)


def git(directory, *args):
    return run(*GIT, *args, cwd=directory, env=GIT_ENVIRONMENT)


def make_source(source):
    draw = random.Random(0)
    source.mkdir()
    git(source, "init")
    for version in range(3):
        for number in range(version, 60, version + 1):
            path = source / f"part{number % 5}" / f"file{number}"
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(draw.randbytes(draw.randrange(20_000)))
        git(source, "add", ".")
        git(source, "commit", "-m", f"Version {version}")
    write_random(source / "large", 3 * MIB)
    os.link(source / "large", source / "part0/link")
    os.symlink("large", source / "symlink")
    os.mkfifo(source / "fifo")
    os.setxattr(source / "large", "user.note", b"kept")
    os.chown(source / "large", 1234, 5678)


def fill_database(path):
    with closing(sqlite3.connect(path)) as writer, closing(sqlite3.connect(path)) as reader:
        assert writer.execute("PRAGMA journal_mode = WAL").fetchone() == ("wal",)
        writer.execute("PRAGMA wal_autocheckpoint = 50")
        writer.execute("CREATE TABLE t (n INTEGER PRIMARY KEY, text UNIQUE)")
        for batch in range(30):
            with writer:
                rows = [(n, f"{n} " * 50) for n in range(batch * 100, batch * 100 + 100)]
                writer.executemany("INSERT INTO t VALUES (?, ?)", rows)
                writer.execute("DELETE FROM t WHERE n % 10 = 0")
            assert reader.execute("SELECT count(*) FROM t").fetchall() == [(90 * batch + 90,)]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with module_site(tmp_path_factory) as site:
        client = site.init()
        client.mount()
        top, client.source = client.mountpoint, site.directory / "source"
        make_source(client.source)
        for name in FIO_JOBS:
            fio(top, name)
        run("rsync", "-aHX", f"{client.source}/", top / "copy")
        git(top, "clone", client.source, "clone")
        git(top / "clone", "gc", "--aggressive", "--prune=now")
        fill_database(top / "data.db")
        client.remount()
        yield client
        assert_clean(client)


def test_fio_verifies_what_it_wrote(client):
    for name in FIO_JOBS:
        assert "READ:" in fio(client.mountpoint, name, "--verify_only")


def test_rsync_finds_nothing_left_to_copy(client):
    copy = client.mountpoint / "copy"
    assert run("rsync", "-aHXcni", "--delete", f"{client.source}/", copy) == ""
    assert (copy / "large").samefile(copy / "part0/link")


def test_a_git_clone_is_whole(client):
    clone = client.mountpoint / "clone"
    git(clone, "fsck", "--full", "--strict")
    assert git(clone, "status", "--porcelain") == ""
    assert git(clone, "rev-parse", "HEAD") == git(client.source, "rev-parse", "HEAD")


def test_a_database_in_wal_mode_is_whole(client):
    with closing(sqlite3.connect(client.mountpoint / "data.db")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        rows = database.execute("SELECT * FROM t ORDER BY n").fetchall()
    assert rows == [(n, f"{n} " * 50) for n in range(3000) if n % 10]
