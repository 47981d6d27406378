"""Volumes on hosts that cannot do everything."""

from tools.rig import faults
from tools.rig.faults import block_digests, contents, filled, measured
from tools.rig.site import MIB, write_random


def repair_share(site, client, host, data_bytes):
    before = block_digests(site.rig.hosts)
    faults.wipe_and_replace(client, [host])
    with measured(site.rig) as cost:
        client.run("repair")
    assert block_digests(site.rig.hosts) == before
    return cost.down_bytes / data_bytes


def test_sftp_only_hosts_do_everything_and_still_repair_for_less(site):
    rig = site.start_hosts(6, sftp_only=True)
    client = site.init()
    client.mount()
    expected = faults.write_small_files(client.mountpoint, 12)
    write_random(client.mountpoint / "garbage", 6 * MIB)
    (client.mountpoint / "garbage").unlink()
    client.run("gc", "--now")
    client.unmount()
    assert faults.stored_bytes(rig.hosts) < 2.2 * 12 * MIB
    assert repair_share(site, client, rig.hosts[0], 12 * MIB) < 0.9

    before = block_digests(rig.hosts)
    faults.flip_bit(next(iter(faults.blocks_on(rig.hosts[1]).values())), 5000)
    assert client.json("scrub")["damaged_blocks"] == 1
    assert block_digests(rig.hosts) == before
    with faults.stopped(rig.hosts[3:]):
        other = site.attach(rig.hosts[0].sftp_address)
        other.mount("-o", "ro")
        assert contents(other.mountpoint) == expected


def test_every_kind_of_host_serves_one_volume(site):
    rig = site.start_hosts(0)
    rig.add_host(banner=True, relative=True)
    rig.add_host(no_python=True)
    rig.add_host(max_sessions=1)
    rig.add_host(without=("fsync", "posix-rename", "statvfs", "limits"))
    rig.add_host(chrooted=True)
    rig.add_host(ipv6=True)
    client, expected = filled(site, 24)
    client.unmount()
    checks = client.json("host check")["hosts"]
    assert all(each["login"] and each["download_bytes_per_second"] for each in checks)
    assert [each["can_sync"] for each in checks] == [True, True, True, False, True, True]
    assert [checks[number]["can_compute"] for number in (0, 1, 5)] == [True, False, True]
    assert all(checks[number]["warnings"] for number in (1, 3))
    assert repair_share(site, client, rig.hosts[3], 24 * MIB) < 0.9
    with faults.stopped(rig.hosts[:3]):
        client.mount()
        assert contents(client.mountpoint) == expected
