"""An owner's setbacks, with the real tools that the simulator can only imitate.

Each history ends with what a new client reads.
"""

import os
import shutil
from contextlib import contextmanager

import pytest

from tests.mounted.shared import fill, run, small_disk
from tools.rig.logs import NO_SPACE
from tools.rig.site import MIB, PROGRAM, digest_of, eventually, write_random

SIZE_BYTES = 200_000


@pytest.fixture
def hosts(site):
    """Local directories, for histories in which the connection plays no part."""
    return [site.directory / f"host{number}" for number in range(1, 7)]


def store(client, *names):
    """Return the digests, by name. A name gets other bytes each time."""
    paths = [client.mountpoint / name for name in names]
    return {
        path.name: write_random(path, SIZE_BYTES, digest_of(path) if path.exists() else path.name)
        for path in paths
    }


def back_up(directory):
    backup = directory.with_name(f"{directory.name}.backup")
    # A file may be renamed under it.
    run("sh", "-c", 'rsync -a --no-specials "$1/" "$2" || [ $? = 24 ]', "sh", directory, backup)
    return backup


@contextmanager
def away(directories):
    for directory in directories:
        directory.rename(f"{directory}.away")
    yield
    for directory in directories:
        os.rename(f"{directory}.away", directory)


def read_by_a_new_client(site, address):
    client = site.attach(address)
    top = client.volume.with_name("exported")
    client.run("export", top)
    return {str(p.relative_to(top)): digest_of(p) for p in top.rglob("*") if p.is_file()}


def test_hosts_restored_by_rsync_under_a_mount_are_enough_once_repaired(site):
    site.expect("has lost part of its log")
    client = site.init()
    restored, others = site.rig.hosts[:3], site.rig.hosts[3:]
    client.mount()
    digests = store(client, "monday")
    backups = [back_up(host.directory) for host in restored]
    digests |= store(client, "tuesday")
    # The open log file is replaced, is cut short in place, or stays among the later files.
    ways = [["--delete"], ["--delete", "--inplace"], ["--ignore-times"]]
    for host, backup, flags in zip(restored, backups, ways, strict=True):
        run("rsync", "-a", *flags, f"{backup}/", host.directory)
    digests |= store(client, "wednesday")
    client.run("repair")
    assert client.status()["can_lose"] == 3
    client.close()
    for host in others:
        host.stop()
    assert read_by_a_new_client(site, restored[0].address) == digests


@pytest.mark.parametrize("mounted", [False, True], ids=["crashed", "mounted"])
def test_an_old_backup_copied_over_the_volume_directory_deletes_nothing(site, hosts, mounted):
    site.expect("local database")
    client = site.init(addresses=hosts)
    backup = back_up(client.volume)
    client.mount()
    digests = store(client, "tuesday")
    client.remount()
    digests |= store(client, "wednesday")
    if not mounted:
        client.close()
    assert (client.volume / "meta.db-wal").stat().st_size
    run("cp", "-a", f"{backup}/.", client.volume)
    if mounted:
        assert "database is damaged" in client.run("gc", "--now", expect=1).stderr
        client.unmount(expect=1)
    client.run("gc", "--now")
    assert read_by_a_new_client(site, hosts[0]) == digests


def test_unsent_changes_outlast_another_clients_edits_and_gc(site, hosts):
    site.expect_outage(*(host.name for host in hosts[:3]))
    site.expect("Another client has written")
    laptop = site.init(addresses=hosts)
    laptop.mount()
    store(laptop, "both", "edited", "deleted")
    laptop.unmount()

    with away(hosts[:3]):
        laptop.mount()
        for name in ("both", "edited", "new"):
            with open(laptop.mountpoint / name, "ab") as file:
                file.write(name.encode() * 30_000)
        (laptop.mountpoint / "deleted").unlink()
        digests = {path.name: digest_of(path) for path in laptop.mountpoint.iterdir()}
        assert "not on the hosts yet" in laptop.unmount(expect=1).stderr

    desktop = site.attach(hosts[0])
    desktop.mount()
    with open(desktop.mountpoint / "both", "ab") as file:
        file.write(b"from the desktop")
    theirs = digest_of(desktop.mountpoint / "both")
    desktop.run("gc", "--now")
    desktop.unmount()

    status = laptop.status()
    assert status["pending_bytes"] and status["conflicts"] == "/corefs-conflicts"
    assert "corefs mount" in status["advice"][0]["command"]
    laptop.mount()
    [merge] = os.listdir(laptop.mountpoint / "corefs-conflicts")
    laptop.unmount()
    digests |= {f"corefs-conflicts/{merge}/both": digests["both"], "both": theirs}
    assert read_by_a_new_client(site, hosts[0]) == digests


def test_a_client_in_another_pid_namespace_does_not_take_the_writer_for_dead(site, hosts):
    writer = site.init(addresses=hosts)
    writer.mount()
    other = site.attach(hosts[0])
    other.program = ("unshare", "--pid", "--fork", "--mount-proc", *PROGRAM)
    assert "-o takeover" in other.run("gc", expect=1).stderr
    digests = store(writer, "still the writer")
    assert read_by_a_new_client(site, hosts[0]) == digests


def test_a_client_whose_disk_has_filled_says_so_and_delivers_what_it_accepted(site, hosts):
    site.expect(NO_SPACE)
    with small_disk(site.directory / "client1", 32 * MIB) as disk:
        client = site.init(addresses=hosts)
        client.mount()
        top = client.mountpoint
        (top / "written").write_bytes(bytes(range(256)) * 8192)
        fill(disk)
        (top / "written").rename(top / "renamed")
        digests = {"renamed": digest_of(top / "renamed")}
        status = client.json("status", expect=1)
        assert status["advice"][0]["by_hand"] == "free_client_disk"
        client.unmount()
    assert read_by_a_new_client(site, hosts[0]) == digests


def test_unmount_is_refused_while_neither_the_hosts_nor_the_disk_take_the_changes(site, hosts):
    site.expect(NO_SPACE)
    site.expect_outage(*(host.name for host in hosts[:3]))
    with small_disk(site.directory / "client1", 32 * MIB) as disk:
        client = site.init(addresses=hosts)
        client.mount()
        with away(hosts[:3]):
            eventually(lambda: client.status()["write_problem"])
            (client.mountpoint / "made").touch()
            filler = fill(disk)
            for number in range(20):  # more than the database has room to spare for
                os.setxattr(client.mountpoint / "made", f"user.{number}", os.urandom(2000))
            assert "stays mounted" in client.unmount(expect=1).stderr
            filler.unlink()
            assert "wait in" in client.unmount(expect=1).stderr
        client.run("gc")
    assert list(read_by_a_new_client(site, hosts[0])) == ["made"]


def test_logs_that_were_deleted_are_counted_and_mended(site, hosts):
    client = site.init(addresses=hosts)
    client.mount()
    digests = store(client, "kept")
    client.unmount()
    for host in hosts[:3]:
        shutil.rmtree(host / "log")
    status = client.json("status", expect=1)
    assert status["can_lose"] == 2
    assert [each["command"] for each in status["advice"]] == [f"corefs repair {client.volume}"]
    client.run("repair")
    for host in hosts[3:]:
        shutil.rmtree(host)
    assert read_by_a_new_client(site, hosts[0]) == digests
