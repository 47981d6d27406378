"""Repair: when it starts, and what it does when things go wrong in the middle."""

import errno
import json
import time

import pytest

from tools.rig import faults
from tools.rig.faults import block_digests, blocks_on, contents, filled, measured, whole
from tools.rig.logs import DAMAGE
from tools.rig.site import MIB, digest_of, eventually, write_random


def test_one_lost_host_waits_two_start_a_batch_and_the_rest_follows_at_max_delay(site):
    rig = site.start_hosts(8)
    settings = ["repair.grace=1s", "repair.max_delay=1h"]
    client, expected = filled(site, 1, "-n", 6, "-k", 3, settings=settings)
    expected |= faults.write_small_files(client.mountpoint, 16)
    eventually(lambda: whole(rig.hosts))
    first, second, *rest = rig.hosts
    lost = {
        name: sum(host in (first, second) for _, host, _ in blocks)
        for name, blocks in faults.segments_on(rig.hosts).items()
    }
    assert {1, 2} <= set(lost.values())

    def counts(hosts):
        return {name: len(b) for name, b in faults.segments_on(hosts).items() if name in lost}

    with faults.workload(client.mountpoint) as written:
        first.stop()
        before = counts([second, *rest])
        eventually(lambda: faults.host_states(client)[first.name] == "failed")
        time.sleep(2)
        assert counts([second, *rest]) == before
        assert "Fewer than 2" in faults.status_of(client)["repair"]["waiting"]

        second.stop()
        after_batch = {name: 5 if count == 1 else 6 for name, count in lost.items()}
        eventually(lambda: counts(rest) == after_batch)
        time.sleep(1.5)
        assert counts(rest) == after_batch

        client.run("config", "repair.max_delay=12s")
        eventually(lambda: set(counts(rest).values()) == {6})
    eventually(lambda: whole(rest))
    eventually(lambda: faults.status_of(client)["can_lose"] == 3)
    client.unmount()
    with faults.stopped(rest[:3]):
        client.mount()
        assert contents(client.mountpoint) == expected | written


def test_a_host_that_returns_too_late_settles_in_one_pass(site):
    rig = site.start_hosts(7)
    client, _ = filled(site, 24, "-n", 6, "-k", 3)
    eventually(lambda: whole(rig.hosts))
    host = max(rig.hosts, key=lambda host: len(blocks_on(host)))
    before = block_digests(rig.hosts)
    client.unmount()

    with faults.stopped([host]):
        report = client.json("repair", expect=None)
        assert report["rebuilt_bytes"] == 0
        assert "grace" in report["waiting"]
        assert client.json("repair", "--now")["rebuilt_bytes"] >= 8 * MIB
    with measured(rig) as cost:
        assert client.json("repair")["rebuilt_bytes"] == 0
    assert cost.down_bytes + cost.up_bytes < MIB
    assert whole(rig.hosts)
    assert block_digests(rig.hosts) == before


def test_blocks_written_while_a_host_was_away_are_filled_in_when_it_returns(site):
    client, hosts = site.init(), site.rig.hosts
    client.mount()
    with faults.stopped(hosts[:1]):
        write_random(client.mountpoint / "big", 4 * MIB)
        status = faults.status_of(client)
        assert (status["state"], status["can_lose"]) == ("degraded", 2)
        assert "no spare" in status["repair"]["waiting"]
        assert any("host replace" in (each["command"] or "") for each in status["advice"])
    faults.await_health(client)
    assert whole(hosts)


def test_a_segment_with_no_margin_waits_for_nothing(site):
    rig = site.start_hosts(4)
    filled(site, 2, "--code", "rs", "-n", 3, "-k", 2)
    eventually(lambda: whole(rig.hosts, 3))
    holder = next(host for host in rig.hosts if blocks_on(host))
    holder.stop()
    eventually(lambda: whole([host for host in rig.hosts if host is not holder], 3))


def test_a_repair_that_is_killed_half_way_loses_nothing(site):
    """tests/sim/test_repair.py has its order and rate, which a busy machine would blur here."""
    client, _ = faults.with_segments(site, 12)
    hosts = site.rig.hosts
    before = block_digests(hosts)
    lost = list(blocks_on(hosts[0]).values())
    total_bytes = sum(path.stat().st_size for path in lost)
    for path in lost:
        path.unlink()

    client.configure({"repair.bandwidth": "1MiB"})
    with faults.started(client, "repair"):
        progress = faults.await_progress(client, MIB)
    assert progress["total_bytes"] == pytest.approx(total_bytes, rel=0.01)

    left = sum(not path.exists() for path in lost)
    assert 0 < left <= len(lost) - 3
    client.configure({"repair.bandwidth": "0"})
    with measured(site.rig) as cost:
        report = client.json("repair")
    assert 0 < report["segments"] <= left  # a block that was on its way may still have landed
    assert 0 < cost.down_bytes - report["segments"] * 5 / 9 * MIB < MIB / 2
    assert block_digests(hosts) == before


def test_repair_plans_again_when_one_host_dies_and_another_lies(site):
    client, _ = filled(site, 48)
    client.unmount()
    target, dying, liar, *_ = hosts = site.rig.hosts
    before = block_digests(hosts)
    faults.wipe_and_replace(client, [target])
    for path in list(blocks_on(liar).values())[::2]:
        faults.garble(path)
    dying.limit_rate(8e6)
    sent_bytes = dying.sent_bytes
    with faults.started(client, "repair", "--json") as process:
        eventually(lambda: dying.sent_bytes > sent_bytes + MIB / 2)
        dying.stop()
        assert process.poll() is None, "repair was over before the host died"
        report = json.loads(process.stdout.read())
    assert report["unrecoverable"] == []
    assert block_digests(hosts) == before


def test_an_unrecoverable_segment_is_named_by_path_and_the_rest_is_repaired(site):
    site.expect(DAMAGE)
    client, expected = faults.with_segments(site, 4)
    hosts = site.rig.hosts
    segments = list(faults.segments_on(hosts).values())
    for _, host, path in segments[1]:
        if host in hosts[1:4]:
            faults.garble(path)
    faults.wipe_and_replace(client, hosts[:1])
    done = client.run("repair", "--json", expect=None)
    assert done.returncode != 0
    assert [each["paths"] for each in json.loads(done.stdout)["unrecoverable"]] == [["/small1"]]
    assert len(blocks_on(hosts[0])) == len(segments) - 1
    client.mount()
    with pytest.raises(OSError) as raised:
        digest_of(client.mountpoint / "small1")
    assert raised.value.errno == errno.EIO
    del expected["small1"]
    assert {name: digest_of(client.mountpoint / name) for name in expected} == expected


def test_a_daemon_on_another_client_repairs_alone_and_beside_the_mount(site):
    rig = site.start_hosts(8)
    settings = ["repair.grace=1s", "repair.max_delay=1s"]
    client, expected = filled(site, 1, "-n", 6, "-k", 3, settings=settings)
    expected |= faults.write_small_files(client.mountpoint, 16)
    client.unmount()
    before = block_digests(rig.hosts)
    other = site.attach(rig.hosts[-1].address)
    other.run("config", *settings)
    with faults.started(other, "repair", "--daemon") as daemon:
        rig.hosts[0].stop()
        eventually(lambda: whole(rig.hosts[1:]))
        assert block_digests(rig.hosts[1:]) == before

        client.mount()
        with faults.workload(client.mountpoint) as written:
            rig.hosts[1].stop()
            eventually(lambda: whole(rig.hosts[2:]))
            time.sleep(1)
        eventually(lambda: whole(rig.hosts[2:]))
        assert set(before) <= set(block_digests(rig.hosts[2:]))
        assert daemon.poll() is None
    client.unmount()
    with faults.stopped(rig.hosts[2:5]):
        client.mount()
        assert contents(client.mountpoint) == expected | written
