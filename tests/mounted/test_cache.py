"""The cache, pins, offline mounts and waking up, with the settings that users have."""

import errno
import os
import random
import shutil
import signal
import threading
import time

from corefs_fuse.daemon import control
from tests.mounted.shared import fails_with, run, small_disk, sync
from tools.rig.faults import contents, measured, stopped
from tools.rig.site import MIB, corefs, digest_of, eventually, write_random

ODD_NAME = os.fsdecode(b"odd \x1b[2J\xff")


def test_a_journey_with_a_laptop(site):
    client = site.init()
    client.use_defaults()
    rig, top = site.rig, client.mountpoint
    client.mount()
    (top / ODD_NAME).mkdir()
    for number in range(200):  # unsynced, or the log would carry them
        (top / ODD_NAME / str(number)).write_bytes(random.Random(number).randbytes(5000))
    small = contents(top / ODD_NAME)
    large = write_random(top / "large", 6 * MIB)

    client.remount(warm=True)
    with measured(rig) as cost:
        assert (contents(top / ODD_NAME), digest_of(top / "large")) == (small, large)
    assert cost.down_bytes < 0.01 * 7 * MIB
    assert client.status()["cache"]["hit_rate"] == 1

    client.unmount()
    client.mount_patiently()
    with measured(rig) as cost:
        digest_of(top / ODD_NAME / "100")
    assert 5000 < cost.down_bytes < 32 * 1024
    assert "not in a corefs mount" in corefs("cache", "pin", site.directory, expect=1).stderr
    corefs("cache", "pin", top / ODD_NAME)
    assert digest_of(top / "large") == large
    client.unmount()
    client.run("cache clear")

    with stopped(rig.hosts):
        assert "-o offline" in client.mount(warm=True, expect=1).stderr
        client.mount("-o", "ro,offline", warm=True)
        assert contents(top / ODD_NAME) == small
        assert r"/odd \x1b[2J\xff" in client.run("cache list").stdout
        client.unmount()
        client.mount("-o", "offline", warm=True)
        assert contents(top / ODD_NAME) == small
        with fails_with(errno.EIO):
            digest_of(top / "large")
        (top / "notes").write_bytes(b"written offline" * 10_000)
        listing = client.json("cache list")
        assert [(pin["path"], pin["missing_bytes"]) for pin in listing["pins"]] == [
            (f"/{ODD_NAME}", 0)
        ]
        on_disk_bytes = int(run("du", "-sB1", client.volume / "cache").split()[0])
        assert 0.8 * 200 * 5000 < listing["cache"]["pinned_bytes"] <= on_disk_bytes < 1.5 * MIB
    eventually(lambda: not client.status()["pending_bytes"])
    corefs("cache", "unpin", top)
    client.remount()
    assert (top / "notes").read_bytes() == b"written offline" * 10_000


def test_a_client_that_only_reads_keeps_its_tree_and_its_pins_offline(site):
    hosts = site.directory / "hosts"
    writer = site.init(addresses=[hosts / str(number) for number in range(4)])
    site.expect_outage(*(host["name"] for host in writer.status()["hosts"]))
    writer.mount()
    digest = write_random(writer.mountpoint / "draft", MIB)
    reader = site.attach(hosts / "0")
    reader.use_defaults()
    (writer.mountpoint / "work").mkdir()
    (writer.mountpoint / "draft").rename(writer.mountpoint / "work/final")
    writer.unmount()
    reader.mount("-o", "ro")
    corefs("cache", "pin", reader.mountpoint / "work")
    reader.unmount()

    hosts.rename(site.directory / "away")
    reader.run("cache clear")  # it opens the main database, which is as old as the attach
    reader.mount("-o", "ro,offline", warm=True)
    assert digest_of(reader.mountpoint / "work/final") == digest


def test_a_cache_on_a_small_disk_of_its_own_leaves_room_there(site):
    client = site.init(addresses=[site.directory / f"h{number}" for number in range(4)])
    client.use_defaults()
    client.configure({"cache.directory": str(client.mountpoint / "cache")})
    assert "inside the mount" in client.mount(expect=1).stderr
    with small_disk(site.directory / "disk", 40 * MIB) as disk:
        client.configure({"cache.directory": str(disk)})
        client.mount()
        digest = write_random(client.mountpoint / "file", 64 * MIB)
        client.remount()
        assert digest_of(client.mountpoint / "file") == digest
        eventually(lambda: shutil.disk_usage(disk).free >= 4 * MIB)
        assert client.status()["cache"]["hit_bytes"] > 4 * MIB, "nothing written was kept"
        client.unmount()


def test_calls_wait_for_a_network_that_is_late_after_a_suspend(site):
    client = site.init()
    client.configure({"hosts.patience": "2m"})
    client.mount()
    digest = write_random(client.mountpoint / "file", MIB)
    client.remount()
    [process] = control.running_processes(client.volume)
    os.kill(process.pid, signal.SIGSTOP)
    try:
        for host in site.rig.hosts:
            host.stop()
        time.sleep(6)
    finally:
        os.kill(process.pid, signal.SIGCONT)
    network = threading.Timer(3, lambda: [host.start() for host in site.rig.hosts])
    network.start()
    try:
        (client.mountpoint / "saved").write_bytes(bytes(100_000))
        sync(client.mountpoint / "saved")
        assert digest_of(client.mountpoint / "file") == digest
    finally:
        network.join()


def test_a_mount_never_hides_a_host_of_its_own(site):
    disks = site.directory / "disks"
    disks.mkdir()
    client = site.init(addresses=[disks / f"h{number}" for number in range(3)])
    site.expect("would lie inside the mount")
    for mountpoint in (disks, disks / "h1", disks / "h1/blocks"):
        assert "inside the mount" in client.run("mount", mountpoint, expect=1).stderr
    (hidden := client.mountpoint / "ssh_config").touch()
    client.configure({"ssh.config": str(hidden)})
    assert "inside the mount" in client.mount(expect=1).stderr
    client.configure({"ssh.config": ""})
    client.mount()
    (disks / "link").symlink_to(client.mountpoint)
    (client.mountpoint / "out").symlink_to(disks)
    for place in (client.mountpoint / "new", disks / "link/new", disks / "link/out/new"):
        assert "inside the mount" in client.run("host add", place, expect=1).stderr
    assert "inside the mount" in client.run("host replace", "h0", place, expect=1).stderr
    client.unmount()
