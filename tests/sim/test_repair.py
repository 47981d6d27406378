"""The order and pace of repair, which only a mock clock shows exactly."""

import pytest
import trio

from tests.sim.stage import scripted

SEGMENTS = 24


async def one_segment_a_file(stage, hosts=6, **settings):
    """Return an open volume with no background work, and each segment's (host, block) pairs."""
    writer = await stage.init(("ia", 6, 3), hosts, **settings)
    for number in range(SEGMENTS):
        await stage.put(writer, b"%d" % number, 3000)
        await writer.fs.fsync()
    process = await stage.remount(writer, start=False)
    segments = {}
    for host, names in zip(stage.hosts, stage.blocks(), strict=True):
        for name in names:
            segments.setdefault(name.rpartition("-")[0], []).append((host, name))
    assert len(segments) == SEGMENTS
    return process, [segments[name] for name in sorted(segments)]


@scripted
async def test_the_most_endangered_go_first(stage):
    process, segments = await one_segment_a_file(stage, repair_bandwidth=5000)
    usual = [blocks[0] for blocks in segments[:-2]]
    urgent = [block for blocks in segments[-2:] for block in blocks[:3]]
    for host, name in usual + urgent:
        del host.files[name]
    process.spawn(process.upkeep.repair)
    while not all(name in host.files for host, name in urgent):
        await trio.sleep(0.01)
    assert sum(name in host.files for host, name in usual) <= 4  # six are in hand at a time


@scripted
async def test_repair_keeps_to_its_rate_and_foretells_its_end(stage):
    process, _ = await one_segment_a_file(stage, repair_bandwidth=1000)
    stage.hosts[0].lose("blocks/")
    foretold = []

    async def look_half_way():
        await trio.sleep(35)
        [activity] = process.upkeep.activities.report()
        assert 0.3 < activity.done_bytes / activity.total_bytes < 0.7
        foretold.append(trio.current_time() + activity.seconds_left)

    process.spawn(look_half_way)
    started = trio.current_time()
    report = await process.upkeep.repair()
    assert report.segments == SEGMENTS
    moved_bytes = report.downloaded_bytes + report.rebuilt_bytes
    assert moved_bytes / (trio.current_time() - started) == pytest.approx(1000, rel=0.06)
    assert foretold[0] - started == pytest.approx(trio.current_time() - started, rel=0.25)


@scripted
async def test_outages_within_the_grace_period_move_nothing_though_there_is_a_spare(stage):
    settings = {"repair_grace_s": 100, "repair_threshold": 1}
    process, _ = await one_segment_a_file(stage, hosts=7, **settings)
    await stage.remount(process)
    before = stage.blocks()
    for _ in range(3):  # together they last longer than the period
        await stage.only(stage.hosts, *stage.hosts[1:])
        await trio.sleep(70)
        assert stage.blocks() == before
        await stage.only(stage.hosts, *stage.hosts)
    await stage.only(stage.hosts, *stage.hosts[1:])
    await trio.sleep(110)
    assert sum(map(len, stage.blocks()[1:])) == 6 * SEGMENTS
