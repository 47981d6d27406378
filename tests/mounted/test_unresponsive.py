"""Hosts that say nothing, or say it late. `tools/acceptance` holds these to their time limits."""

import errno
import os

import pytest

from tools.rig import faults
from tools.rig.faults import contents, filled, measured
from tools.rig.site import MIB, digest_of, eventually, write_random


@pytest.mark.parametrize("transport", ["paramiko", "openssh"])
def test_a_frozen_host_is_named_and_neither_reads_nor_writes_wait_for_its_end(site, transport):
    client, expected = filled(site, 6, "--ssh", transport)
    client.remount()
    host = next(iter(faults.segments_on(site.rig.hosts).values()))[0][1]
    host.freeze()
    assert contents(client.mountpoint) == expected
    write_random(client.mountpoint / "more", 2 * MIB, seed=1)
    status = client.status()
    assert status["state"] == "degraded"
    assert [each["name"] for each in status["hosts"] if each["state"] != "up"] == [host.name]
    assert "unusable" not in client.log, "something waited until the connection was given up"
    host.thaw()
    faults.await_health(client)
    eventually(lambda: faults.whole(site.rig.hosts))


def test_a_late_host_is_read_around(site):
    client = site.init()
    client.mount()
    expected = faults.write_small_files(client.mountpoint, 30)
    client.remount()
    late = site.rig.hosts[0]
    late.set_delay(2)
    sent_bytes = late.sent_bytes
    assert contents(client.mountpoint) == expected
    assert faults.host_states(client)[late.name] != "up"
    late.set_delay(0)
    faults.await_health(client)
    assert late.sent_bytes - sent_bytes < 0.5 * 30 * MIB / 6


def test_too_many_frozen_hosts_give_eio_until_they_thaw(site):
    client, expected = filled(site, 6)
    client.remount()
    frozen = [host for _, host, _ in next(iter(faults.segments_on(site.rig.hosts).values()))[:4]]
    for host in frozen:
        host.freeze()
    for _ in range(2):
        with pytest.raises(OSError) as raised:
            digest_of(client.mountpoint / "big")
        assert raised.value.errno == errno.EIO
    status = client.json("status", expect=2)
    assert status["state"] == "unavailable"
    assert "silent for 15 s" in [host["problem"] for host in status["hosts"]]
    with open(client.mountpoint / "note", "wb", buffering=0) as file, pytest.raises(OSError):
        file.write(b"waits")
        os.fsync(file.fileno())
    for host in frozen:
        host.thaw()
    faults.await_health(client)
    assert digest_of(client.mountpoint / "big") == expected["big"]
    write_random(client.mountpoint / "more", MIB)


def test_a_cold_mount_does_without_three_frozen_hosts(site):
    client, expected = filled(site, 4)
    client.unmount()
    for host in site.rig.hosts[:3]:
        host.freeze()
    client.mount()
    assert contents(client.mountpoint) == expected


def test_a_slow_link_is_not_taken_for_a_dead_one(site):
    client, expected = filled(site, 6)
    client.remount()
    connections = [host.counter("connections") for host in site.rig.hosts]
    site.rig.limit_rate(8e6)
    with measured(site.rig) as cost:
        assert contents(client.mountpoint) == expected
    assert cost.down_bytes < 1.25 * 6 * MIB, "a shared link gains nothing from asking twice"
    assert [host.counter("connections") for host in site.rig.hosts] == connections


@pytest.mark.parametrize("earlier_mib", [0, 24], ids=["from the start", "after a fast one"])
def test_a_link_that_takes_seconds_over_each_request_carries_it_once(site, earlier_mib):
    client, expected = filled(site, 3)
    earlier = write_random(client.mountpoint / "earlier", earlier_mib * MIB, seed=1)
    client.unmount()
    client.mount_patiently()
    assert digest_of(client.mountpoint / "earlier") == earlier
    site.rig.limit_rate(4e6)
    with measured(site.rig) as cost:
        assert digest_of(client.mountpoint / "big") == expected["big"]
    assert 3 * MIB < cost.down_bytes < 1.15 * 3 * MIB


def test_a_host_that_trickles_is_read_around(site):
    client, expected = filled(site, 24)
    client.remount()
    host = list(faults.segments_on(site.rig.hosts).values())[1][0][1]
    host.limit_rate(0.4e6)
    others = [other for other in site.rig.hosts if other is not host]
    before_bytes = sum(other.sent_bytes for other in others)
    assert contents(client.mountpoint) == expected
    sent_bytes = sum(other.sent_bytes for other in others) - before_bytes
    assert sent_bytes > 22 * MIB, "its block of 4 MiB was waited for"
    host.limit_rate(None)
