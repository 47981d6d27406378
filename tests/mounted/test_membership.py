"""Adding, draining and replacing hosts, zones, and directories that are not what they should be."""

import shutil

import pytest

from tools.rig import faults
from tools.rig.faults import block_digests, blocks_on, contents, filled, measured, whole
from tools.rig.site import MIB, digest_of, eventually, write_random


def with_many_segments(site, *init_args):
    client = site.init(*init_args)
    client.mount()
    return client, faults.write_small_files(client.mountpoint, 14)


@pytest.mark.parametrize("mounted", [True, False])
def test_hosts_are_added_drained_and_replaced_without_losing_a_block(site, mounted):
    client, expected = with_many_segments(site)
    rig = site.rig
    eventually(lambda: whole(rig.hosts))
    before = block_digests(rig.hosts)
    if not mounted:
        client.unmount()

    def settle(condition):
        if not mounted:
            client.run("repair")
        eventually(lambda: condition() and whole(rig.hosts), 60 if mounted else 0)

    drained, replaced, *_ = rig.hosts
    added = rig.add_host()
    client.run("host add", added.address)
    settle(lambda: len(blocks_on(added)) >= 0.8 * len(before) / 7)

    client.run("host drain", drained.name)
    assert faults.stored_files([drained]) == []
    assert whole(rig.hosts)
    assert "6 hosts" in client.run("host drain", added.name, expect=None).stderr

    successor = rig.add_host()
    client.run("host replace", replaced.address, successor.address)
    settle(lambda: not faults.stored_files([replaced]))
    assert block_digests(rig.hosts) == before
    assert set(faults.host_states(client)) == {host.name for host in rig.hosts[2:]}

    if mounted:
        client.unmount()
    with faults.stopped(rig.hosts[:5]):
        other = site.attach(successor.address)
        other.mount("-o", "ro")
        assert contents(other.mountpoint) == expected


@pytest.mark.parametrize("mounted", [True, False])
def test_all_of_three_lost_hosts_are_replaced(site, mounted):
    client, expected = filled(site, 4)
    rig = site.rig
    eventually(lambda: whole(rig.hosts))
    before = block_digests(rig.hosts)
    if not mounted:
        client.unmount()
    lost, survivors = rig.hosts[:3], rig.hosts[3:]
    for host in lost:
        host.stop()
    for host in lost:
        client.run("host replace", host.name, rig.add_host().address)
    if not mounted:
        client.run("repair")
    faults.await_health(client, 60 if mounted else 0)
    assert block_digests(rig.hosts[3:]) == before
    if mounted:
        client.unmount()
    with faults.stopped(survivors):
        other = site.attach(rig.hosts[-1].address)
        other.mount("-o", "ro")
        assert contents(other.mountpoint) == expected


def test_a_member_moves_to_another_address_without_moving_data(site):
    client, expected = filled(site, 6)
    rig = site.rig
    eventually(lambda: whole(rig.hosts))
    old, new = rig.hosts[0], rig.add_host()
    old.stop()
    old.directory.replace(new.directory)
    with measured(rig) as cost:
        client.run("host replace", old.name, new.address)
        faults.await_health(client)
        assert client.json("repair")["rebuilt_bytes"] == 0
    assert cost.down_bytes + cost.up_bytes < MIB
    client.unmount()
    with faults.stopped(rig.hosts[1:4]):
        client.mount()
        assert contents(client.mountpoint) == expected


def test_old_and_new_data_outlive_a_whole_zone(site):
    rig = site.start_hosts(8)
    client, expected = with_many_segments(site, "-n", 6, "-k", 3)
    office = rig.hosts[:5]

    def most_in_office():
        return max(map(len, faults.segments_on(office).values()))

    assert most_in_office() > 3
    for host in office:
        client.run("host zone", host.name, "office")
    (client.mountpoint / "later").mkdir()
    later = faults.write_small_files(client.mountpoint / "later", 4)
    eventually(lambda: most_in_office() == 3 and whole(rig.hosts))
    assert "zone" in client.run("host zone", rig.hosts[5].name, "office").stderr
    client.unmount()
    with faults.stopped(office):
        client.mount("-o", "ro")
        assert contents(client.mountpoint) == expected | {f"later/{n}": later[n] for n in later}


def test_empty_and_foreign_directories_are_reported_and_never_written_to(site):
    site.expect_outage("host1", "host2")
    client, expected = filled(site, 2, settings=["repair.grace=1s", "repair.max_delay=1s"])
    emptied, mistaken, owner, *_ = hosts = site.rig.hosts
    eventually(lambda: whole(hosts))
    disks = {host: host.home / "disk" for host in (emptied, mistaken)}
    for host, disk in disks.items():
        host.directory.rename(disk)
    emptied.directory.mkdir()
    shutil.copytree(owner.directory, mistaken.directory)

    def state():
        paths = [path for host in disks for path in host.directory.rglob("*")]
        return {path: path.is_file() and digest_of(path) for path in paths}

    before = state()
    problems = {host["name"]: host["problem"] for host in client.status()["hosts"]}
    assert "empty" in problems[emptied.name]
    assert "another member" in problems[mistaken.name]
    expected["more"] = write_random(client.mountpoint / "more", MIB, seed=1)
    client.run("scrub")
    client.remount()
    client.run("repair", "--now")
    client.run("gc", "--now", expect=None)
    assert contents(client.mountpoint) == expected
    assert state() == before

    for host, disk in disks.items():
        host.directory.rename(host.home / "wrong")
        disk.rename(host.directory)
    faults.await_health(client)
    assert whole(hosts)


def test_a_disk_that_goes_away_under_a_busy_mount_is_not_written_to(site):
    site.expect_outage("host1")
    client = site.init()
    host = site.rig.hosts[0]
    client.mount()
    with faults.workload(client.mountpoint, pause_s=0.01) as written:
        eventually(lambda: len(written) > 3)
        host.directory.rename(host.home / "disk")
        host.directory.mkdir()
        count = len(written)
        eventually(lambda: len(written) > count + 10)
    client.unmount()
    assert list(host.directory.iterdir()) == []
