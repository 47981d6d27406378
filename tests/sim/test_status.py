"""Status claims only what was checked."""

import re
from unittest import mock

import pytest
import trio

from corefs_fuse.cli.upkeep import _print_scrub, print_repair
from corefs_fuse.daemon import commands
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store import segment
from corefs_fuse.upkeep.health import survey
from tests.sim.owner import (
    failing,
    fill,
    heal,
    mounted_or_not,
    owner_of,
    status_of,
)
from tests.sim.stage import Stage, scripted
from tests.sim.world import run_world


async def with_a_file(stage, mounted=True, size_bytes=3000, **options):
    process = await stage.init(**options)
    await stage.put(process, b"a", size_bytes)
    owner = await owner_of(stage, process, mounted)
    await trio.sleep(5)
    return owner


@mounted_or_not
async def test_lost_blocks_are_found_however_slow_the_listing(stage, mounted):
    owner = await with_a_file(stage, mounted)
    for host in stage.hosts:
        host.delay_s = 0.6
    for host in stage.hosts[:4]:
        host.lose("blocks/")
    status = await status_of(owner)
    assert (status.state, status.files_at_risk) == ("unavailable", ["/a"])


@scripted
async def test_a_listing_that_takes_too_long_goes_on_next_time_and_tells_its_age(stage):
    with mock.patch.object(segment, "_SHARD_BITS", 28):  # a directory for each segment
        owner = await with_a_file(stage, mounted=False, size_bytes=30_000)
        await owner.call(commands.Gc(at_once=True))
        shards = sorted({name.rpartition("/")[0] for name in stage.blocks()[0]})
        for host in stage.hosts:
            host.delay_s = 0.1
        with mock.patch.object(survey, "_LOOK_PATIENCE_S", 0):
            assert (await status_of(owner)).listed is None
            for _ in shards:
                await trio.sleep(100)
                status = await status_of(owner)
            assert status.state == "healthy"
            assert 100 * (len(shards) - 1) < status.hosts[0].since - status.listed
            for host in stage.hosts[:4]:
                host.lose(shards[-1])
            states = [(await status_of(owner)).state for _ in shards]
    assert len(shards) > 3
    assert states[-1] == "unavailable"


@mounted_or_not
async def test_a_missing_log_is_mended_or_counted(stage, mounted):
    owner = await with_a_file(stage, mounted)
    for host in stage.hosts[:4]:
        host.lose("log")
    with failing(stage.hosts[:4], "mkdir"):
        status = await status_of(owner)
        assert (status.state, status.can_lose) == ("degraded", 1)
        assert [host.whole_log for host in status.hosts] == [False] * 4 + [True] * 2
        assert not (await owner.call(commands.Fsck(quick=True))).clean
        assert (await owner.call(commands.Repair())).broken_logs == ["h1", "h2", "h3", "h4"]
        assert (await owner.call(commands.Scrub())).repair.failed
    assert not (await owner.call(commands.Repair())).failed
    assert await heal(stage, owner) == [b"a"]
    assert owner.commands == []


@pytest.mark.parametrize("command", [commands.Repair, commands.Scrub])
@pytest.mark.parametrize("mounted", [True, False])
@pytest.mark.parametrize(
    ("lost", "hosts", "said"),
    [("log", 2, "log.* on (h1, h2|2 hosts)"), ("blocks/", 6, "checkpoint .* written anew")],
)
def test_nothing_is_said_to_need_repair_only_if_nothing_did(
    lost, hosts, said, mounted, command, capsys
):
    async def output(owner):
        report = await owner.call(command())
        (print_repair if command is commands.Repair else _print_scrub)(report)
        return capsys.readouterr().out

    @scripted
    async def play(stage):
        process = await stage.init()
        await process.upkeep.trimmer.write_checkpoint()
        owner = await owner_of(stage, process, mounted)
        await trio.sleep(5)
        for host in stage.hosts[:hosts]:
            host.lose(lost)
        first = await output(owner)
        assert re.search(said, first) and "Nothing needs repair" not in first
        assert "Nothing needs repair" in await output(owner)

    play()


@mounted_or_not
async def test_blocks_that_cannot_be_listed_do_not_count(stage, mounted):
    owner = await with_a_file(stage, mounted)
    with failing(stage.hosts[:1], "list", "read", "size", "digest", "put", prefix="blocks"):
        status = await status_of(owner)
        assert (status.state, status.can_lose) == ("degraded", 2)
        assert "cannot be listed" in status.hosts[0].problem
        assert await heal(stage, owner) == [b"a"]


@scripted
async def test_damage_that_only_the_repair_daemon_has_seen_counts(stage):
    owner = await with_a_file(stage, mounted=False, scrub_interval_s=10)
    for host, (name,) in zip(stage.hosts[:4], stage.blocks(), strict=False):
        host.files[name] = bytes(len(host.files[name]))
    assert (await status_of(owner)).state == "healthy"  # nobody has read them yet
    daemon = await stage.mount(owner.directory, follower=True)
    await trio.sleep(30)
    await daemon.stop()
    for _ in range(2):
        status = await status_of(owner)
        assert (status.state, status.files_at_risk) == ("unavailable", ["/a"])


@scripted
async def test_damage_that_the_daemon_saw_and_that_is_gone_does_not_count(stage):
    owner = await with_a_file(stage, mounted=False, scrub_interval_s=10)
    images = [host.image() for host in stage.hosts]
    for host, (name,) in zip(stage.hosts[:4], stage.blocks(), strict=False):
        host.files[name] = bytes(len(host.files[name]))
    daemon = await stage.mount(owner.directory, follower=True)
    await trio.sleep(30)
    await daemon.stop()
    for host, image in zip(stage.hosts, images, strict=True):
        host.restore(image)
    assert (await status_of(owner)).state == "healthy"


@mounted_or_not
async def test_a_zone_that_has_more_than_its_share_is_named(stage, mounted):
    process = await stage.init(("ia", 4, 2), 6)
    for number, host in enumerate(stage.hosts):
        await process.upkeep.members.set_zone(host.name, "small" if number < 2 else "large")
    fill(stage.hosts[0], 3000)
    await stage.put(process, b"a", 30_000)
    owner = await owner_of(stage, process, mounted)
    status = await status_of(owner)
    assert (status.state, status.can_lose, status.zones_at_risk) == ("degraded", 2, ["large"])
    await owner.heal()
    await stage.only(stage.hosts, *stage.hosts[:2], *stage.hosts[6:])
    assert await stage.readable(await stage.attach(stage.hosts[1], follower=True)) == [b"a"]


@mounted_or_not
async def test_hosts_that_take_nothing_are_not_healthy(stage, mounted):
    owner = await with_a_file(stage, mounted)
    for host in stage.hosts[:3]:
        host.read_only = True
    status = await status_of(owner)
    assert (status.state, status.can_lose) == ("degraded", 3)
    assert status.write_problem
    assert [bool(host.problem) for host in status.hosts] == [True] * 3 + [False] * 3
    for host in stage.hosts[:3]:
        host.read_only = False
    assert (await status_of(owner)).state == "healthy"


@scripted
async def test_data_counts_until_its_deletion_is_committed(stage):
    owner = await with_a_file(stage)
    for host in stage.hosts[:3]:
        host.read_only = True
    owner.process.fs.remove(ROOT_INO, b"a", False)
    await trio.sleep(30)  # the collector and repair have their turns
    for host in stage.hosts[:2]:
        host.lose("blocks/")
    await owner.call(commands.Repair())
    assert (await status_of(owner)).can_lose == 1


@scripted
async def test_a_scrub_that_reached_no_host_does_not_count(stage):
    owner = await with_a_file(stage, scrub_interval_s=600)
    await stage.only(stage.hosts)
    await owner.call(commands.Scrub())
    await trio.sleep(700)
    assert (await status_of(owner)).last_scrub is None
    await stage.only(stage.hosts, *stage.hosts)
    await trio.sleep(70)
    assert (await status_of(owner)).last_scrub.checked_blocks == 6


@scripted
async def test_a_host_that_a_scrub_skipped_is_scrubbed_when_it_is_back(stage):
    owner = await with_a_file(stage)
    away, (name,) = stage.hosts[0], stage.blocks()[0]
    sound, away.files[name] = away.files[name], bytes(len(away.files[name]))
    await stage.only(stage.hosts, *stage.hosts[1:])
    assert (await owner.call(commands.Scrub())).skipped_hosts == ["h1"]
    await stage.only(stage.hosts, *stage.hosts)
    await trio.sleep(70)
    last = (await status_of(owner)).last_scrub
    assert (last.checked_blocks, last.damaged_blocks, last.skipped_hosts) == (6, 1, [])
    assert away.files[name] == sound


@pytest.mark.parametrize("delay_s", [0, 0.1, 0.4])
@pytest.mark.parametrize("frozen_for_s", [0, 0.5, 1.05])
def test_status_does_not_wait_until_a_frozen_host_is_given_up(delay_s, frozen_for_s):
    async def play(world):
        stage = Stage(world)
        process = await stage.init()
        await stage.put(process, b"file", 3000)
        await process.fs.fsync()
        for host in stage.hosts:
            host.delay_s = delay_s
        await trio.sleep(20)  # until probes have measured that
        stage.hosts[0].frozen = True
        for link in process.volume.hosts.up():
            link.poke()
        await trio.sleep(frozen_for_s)
        report = await process.upkeep.status()
        assert [host.answers for host in report.hosts] == [False] + [True] * 5
        assert len(process.volume.hosts.up()) == 6, "it waited until the connection was dropped"

    run_world(play)
