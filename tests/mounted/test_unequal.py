"""Real hosts that differ in size, speed and price, or are one and the same."""

import errno
import os
import shutil
from contextlib import ExitStack

import pytest

from tests.cli.test_monitoring import scrape
from tests.mounted.shared import fails_with, run, small_disk, sync
from tools.rig.faults import blocks_on, whole
from tools.rig.logs import NO_SPACE
from tools.rig.site import MIB, Site, digest_of, eventually, free_port, write_random

UNIT_BYTES = 8 * MIB


@pytest.fixture
def disks(tmp_path):
    """Make a directory on a disk of its own, of so many units."""
    with ExitStack() as stack:
        yield lambda name, units: stack.enter_context(
            small_disk(tmp_path / name, units * UNIT_BYTES)
        )


@pytest.fixture
def site(tmp_path, disks):
    """It ends before its disks do."""
    with Site(tmp_path) as site:
        yield site


def free_bytes(client):
    return shutil.disk_usage(client.mountpoint).free


def fill(client, name):
    """Write until ENOSPC, and hold df to what fitted. Return that size."""
    path, promised_bytes = client.mountpoint / name, free_bytes(client)
    with fails_with(errno.ENOSPC):
        write_random(path, 2**30, name)
    sync(client.mountpoint)
    assert path.stat().st_size == pytest.approx(promised_bytes, rel=0.05)
    return path.stat().st_size


def test_init_names_a_roomier_code_and_df_is_true_after_a_large_host_is_added(disks, site):
    site.expect(NO_SPACE)
    hosts = [disks(f"h{number}", units) for number, units in enumerate((1, 1, 2, 2, 4, 8))]
    client = site.client()
    made = client.run("init", *hosts)
    assert "one disk" not in made.stderr
    assert "with IA (6,3)" in made.stdout and "room for 22." in made.stdout
    assert "IA (4,2) would give 10" in made.stdout and "--code ia -n 4 -k 2" in made.stdout
    client.mount()
    write_random(client.mountpoint / "first", 12 * MIB)
    assert not client.status()["space_low"]
    write_random(client.mountpoint / "second", 7 * MIB, seed=1)
    status = client.run("status").stdout
    assert "space is low" in status and "The room ends on h0, h1." in status
    assert "-n 4 -k 2" in status
    stored_bytes = 19 * MIB + fill(client, "third")
    client.run("host add", disks("large", 16))
    client.run("repair")
    stored_bytes += fill(client, "fourth")
    assert stored_bytes > 0.95 * 6 * UNIT_BYTES * 15 / 16
    assert client.status()["can_lose"] == 3


@pytest.mark.parametrize("kind", ["directories", "aliases"])
def test_hosts_on_one_disk_are_named_and_their_space_counts_once(disks, site, kind):
    site.expect(NO_SPACE)
    disk, options = disks("disk", 8), []
    hosts = [disk / str(number) for number in range(7)]
    if kind == "aliases":
        rig = site.start_hosts(1)
        names = " ".join(f"alias{number}" for number in range(7))
        text = rig.ssh_config.read_text().replace("Host host1", f"Host {names}")
        rig.ssh_config.write_text(text)
        options = ["--ssh-config", rig.ssh_config]
        hosts = [f"alias{number}:{path}" for number, path in enumerate(hosts)]
    client = site.client()
    assert "5 are on one disk" in client.run("init", *hosts[:6], *options).stderr
    assert "6 are on one disk" in client.run("host add", hosts[6]).stderr
    client.mount()
    status = client.status()
    assert status["state"] == "healthy" and list(map(len, status["same_disk"])) == [7]
    assert "are on one disk" in client.run("status").stdout
    assert fill(client, "file") == pytest.approx(4 * UNIT_BYTES * 15 / 16, rel=0.1)


@pytest.mark.parametrize("kind", [{}, {"gated": True}], ids=["open", "gated"])
def test_one_machine_with_equal_disks_is_not_taken_for_one_disk(disks, site, kind):
    rig = site.start_hosts(0)
    for _ in range(3):
        host = rig.add_host(**kind)
        disks(host.directory.relative_to(site.directory), 1)
    client = site.init()
    assert "one disk" not in client.run("host check").stderr
    assert client.status()["same_disk"] == []


def test_low_space_is_told_and_measured_before_the_volume_is_full(disks, site):
    client = site.init(addresses=[disks(f"h{number}", 2) for number in range(3)])
    port, told = free_port(), client.volume / "told"
    command = 'alerts.command=echo "$COREFS_SPACE_LOW $COREFS_SUMMARY" >>told'
    client.run("config", command, f"metrics.listen={port}")
    client.mount()
    assert eventually(lambda: scrape(port))["corefs_space_low",] == 0
    write_random(client.mountpoint / "large", int(0.85 * free_bytes(client)))
    sync(client.mountpoint)
    eventually(lambda: told.exists() and "space is low" in told.read_text())
    last = told.read_text().splitlines()[-1]
    assert last.startswith("1 ") and "is healthy" in last
    assert scrape(port)["corefs_space_low",] == 1


def test_a_limit_holds_and_a_host_that_is_read_last_is_spared(site):
    site.expect(NO_SPACE)
    client = site.init()
    limited, dear = site.rig.hosts[:2]
    client.mount()
    digest = write_random(client.mountpoint / "old", 12 * MIB)
    assert "is not a size" in client.run("host set", "host1", "--limit", "x", expect=2).stderr
    assert "host drain" in client.run("host set", "host1", "--limit", "0", expect=2).stderr
    assert "--limit, --read" in client.run("host set", "host1", expect=2).stderr
    site.expect("now has format 3")
    client.run("host set", "host1", "--limit", "12MiB")
    client.run("host set", "host2", "--read", "last")
    client.remount()
    assert "(limit 12.0 MiB)" in client.run("status").stdout
    before_bytes = dear.sent_bytes
    assert digest_of(client.mountpoint / "old") == digest
    assert dear.sent_bytes - before_bytes < MIB / 8
    assert fill(client, "new") > 20 * MIB
    files = [path for path in limited.directory.rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) <= 12 * MIB
    client.run("host set", "host1", "--limit", "none")
    write_random(client.mountpoint / "more", 12 * MIB, seed=2)


def test_a_long_write_does_not_wait_for_a_slow_host(site):
    client = site.init()
    slow = site.rig.hosts[2]
    client.mount()
    site.expect_outage(slow.name)
    slow.limit_rate(8 * 100_000)  # its share would take five minutes
    write_random(client.mountpoint / "long", 96 * MIB)
    assert len(blocks_on(slow)) < len(blocks_on(site.rig.hosts[0])) / 2
    slow.limit_rate(None)
    client.unmount()
    client.run("repair")
    assert whole(site.rig.hosts)


def test_a_read_only_mount_over_logins_that_only_read_is_healthy(tmp_path):
    hosts = [tmp_path / "hosts" / str(number) for number in range(4)]
    with Site(tmp_path) as site, ExitStack() as stack:
        client = site.init(addresses=hosts)
        run("mount", "--bind", "-o", "ro", tmp_path / "hosts", tmp_path / "hosts")
        stack.callback(run, "umount", "--lazy", tmp_path / "hosts")
        first, last_resort = client.json("status", expect=1)["advice"]
        assert "mount with `-o ro`" in first["text"] and "Only if" in last_resort["text"]
        client.mount("-o", "ro")
        assert os.listdir(client.mountpoint) == []
        status = client.json("status")
        assert status["advice"] == [] and not any(host["problem"] for host in status["hosts"])
        assert status["write_problem"] == "No host lets this client write."
