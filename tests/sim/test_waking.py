"""A client whose network goes away: by a suspend, or by a change that kills its connections."""

import copy
from unittest import mock

import pytest
import trio

from corefs_fuse.errors import Unavailable
from corefs_fuse.store import reader
from tests.sim.stage import scripted
from tests.sim.traffic import cost_of


async def cold_mount(stage):
    process = await stage.init(hosts_patience_s=30)
    await stage.put(process, b"file", 900)
    await stage.put(process, b"other", 900)
    process = await stage.remount(process)
    await trio.sleep(2)
    return process


def kill_silently(hosts):
    """The connections that exist hear nothing more. New ones work."""
    for host in hosts:
        for connection in host.connections:
            connection._machine = copy.copy(host)
            connection._machine.frozen = True


def lose_network(stage, seconds, reset=True):
    async def restore():
        await trio.sleep(seconds)
        for host in stage.hosts:
            host.running = True

    for host in stage.hosts:
        host.disconnect() if reset else kill_silently([host])
        host.running = False
    stage.world.nursery.start_soon(restore)


def suspend(stage, seconds):
    stage.world._ticks += seconds * 10**9


async def read_and_save(stage, process, name=b"file"):
    """Both at once. Return the seconds until both are done."""

    async def save():
        await stage.put(process, b"saved %f" % started, 2000)
        await process.fs.fsync()

    async def read():
        with mock.patch.object(reader, "rescue", side_effect=AssertionError("took whole blocks")):
            await cost_of(stage, process, name)

    started = trio.current_time()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(save)
        nursery.start_soon(read)
    return trio.current_time() - started


async def seconds_to_fail(work):
    started = trio.current_time()
    with pytest.raises(Unavailable):
        await work
    return trio.current_time() - started


@scripted
async def test_calls_outlast_a_network_that_is_late_after_a_suspend(stage):
    process = await cold_mount(stage)
    for name, reset in ((b"file", True), (b"other", False)):
        suspend(stage, 20)
        lose_network(stage, 3, reset)
        assert await read_and_save(stage, process, name) < 6
        await trio.sleep(2)


@scripted
async def test_after_a_suspend_an_idle_client_reconnects_by_itself(stage):
    process = await cold_mount(stage)
    suspend(stage, 20)
    kill_silently(stage.hosts)
    await trio.sleep(4)
    assert await read_and_save(stage, process) < 2


@scripted
async def test_connections_that_outlast_a_suspend_are_kept(stage):
    process = await cold_mount(stage)
    suspend(stage, 20)
    await trio.sleep(5)
    assert process.volume.hosts.logins == 6


@scripted
async def test_connections_that_die_unnoticed_are_replaced_within_seconds(stage):
    process = await cold_mount(stage)
    kill_silently(stage.hosts)
    assert await read_and_save(stage, process) < 7


@scripted
async def test_an_outage_that_ends_within_the_patience_fails_nothing(stage):
    process = await cold_mount(stage)
    lose_network(stage, 25, reset=False)
    assert await read_and_save(stage, process) < 29


@scripted
async def test_after_the_patience_errors_come_at_once(stage):
    process = await cold_mount(stage)
    await stage.put(process, b"unsaved", 10)
    lose_network(stage, 1000)
    assert 29 < await seconds_to_fail(cost_of(stage, process, b"file")) < 32
    assert await seconds_to_fail(cost_of(stage, process, b"other")) < 1
    assert await seconds_to_fail(process.fs.fsync()) < 1


@scripted
async def test_while_some_hosts_answer_there_is_no_wait_for_the_others(stage):
    process = await cold_mount(stage)
    await stage.put(process, b"unsaved", 10)
    for host in stage.hosts[:4]:
        host.running = False
        host.disconnect()
    assert await seconds_to_fail(process.fs.fsync()) < 2
    assert await seconds_to_fail(cost_of(stage, process, b"file", b"other")) < 2


@scripted
async def test_a_far_host_gets_the_time_that_its_login_needs(stage):
    process = await cold_mount(stage)
    for host in stage.hosts:
        host.delay_s = 0.6  # a login and its probe take four seconds
    process = await stage.remount(process)
    await trio.sleep(10)
    for host in stage.hosts[:4]:
        host.disconnect()
    await stage.put(process, b"saved", 10)
    await process.fs.fsync()
