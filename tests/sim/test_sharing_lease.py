"""The lease changes hands among shared mounts, past rivals and in the middle of upkeep."""

import itertools
from functools import partial
from unittest import mock

import pytest
import trio

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError, Fenced
from corefs_fuse.log.lease import Lease
from corefs_fuse.log.suffix import WRAPPED_KEY
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.schema import ROOT_INO
from tests.sim.memory import MemoryHost
from tests.sim.mounts import Mounts, in_modes, no_timed_transactions
from tests.sim.world import run_world


async def leave_a_claim(process):
    """As a candidate does that dies between its announcement and its withdrawal."""
    lease = process.volume.election.new_lease([])
    for link in process.volume.hosts.up():
        await lease.announce(link, lambda ballot: True)
    await process.stop()


@in_modes("turns", "together")
async def test_the_claim_of_a_dead_candidate_does_not_shield_the_holder_from_asks(stage):
    a, b, candidate = await stage.begin("A", "B", "C")

    async def keep_writing():
        for number in itertools.count():
            await stage.save(a, b"%d" % number, 10)
            await trio.sleep(2)

    a.spawn(keep_writing)
    await trio.sleep(3)
    await leave_a_claim(candidate)
    with trio.fail_after(70):
        await stage.collect(b)


@in_modes("turns", "together")
async def test_the_claim_of_a_candidate_does_not_stop_a_change_of_code(stage):
    a, candidate = await stage.begin("A", "B")
    await stage.save(a, b"first")
    await leave_a_claim(candidate)
    await a.call(partial(a.service.carry_out, commands.ChangeCode("ia", 4, 2, False)))
    assert a.volume.hosts.membership.code == CodeSpec("ia", 4, 2)


@in_modes("turns")
async def test_a_late_rival_does_not_cut_short_a_command_that_raises_the_format(stage):
    a, rival = await stage.begin("A", "B")

    hosts, commit = rival.volume.hosts, LogWriter.commit

    async def withdraw(lease):
        await trio.sleep(0.3)
        await hosts.ask(lease.withdraw, 4)

    async def commit_and_meet_a_rival(writer, seq):
        await commit(writer, seq)
        stage.patches.enter_context(mock.patch.object(LogWriter, "commit", commit))
        lease = rival.volume.election.new_lease([writer.lease.claim.ballot])
        await hosts.ask(lambda link: lease.announce(link, lambda ballot: True), 4)
        rival.spawn(partial(withdraw, lease))

    for host in stage.hosts:
        host.random.random = lambda: 0.5  # no request is delayed
    stage.patches.enter_context(mock.patch.object(LogWriter, "commit", commit_and_meet_a_rival))
    await a.call(partial(a.service.carry_out, commands.ChangeCode("clay", 4, 2, False)))
    assert a.volume.hosts.membership.code == CodeSpec("clay", 4, 2)


@in_modes("turns", "together")
async def test_the_claim_of_a_dead_candidate_does_not_expose_a_mount_that_does_not_share(stage):
    a, candidate = await stage.begin("A", "B")
    sole = await stage.attach(stage.hosts[0], "sole")
    await stage.save(sole, b"first")
    await leave_a_claim(candidate)
    with pytest.raises(CorefsError, match=r"open for writing by process \d+ on sole"):
        await stage.save(a, b"shared")
    await stage.save(sole, b"second")


@in_modes("turns")
async def test_a_holder_that_was_fenced_changes_no_members(stage):
    a, successor = await stage.begin("A", "B")
    await stage.save(a, b"first")
    before, lease = a.volume.hosts.membership, successor.volume.election.new_lease([])
    for link in successor.volume.hosts.up():
        await lease.place_claim(link)
    with pytest.raises(CorefsError, match="Try again"):
        await a.call(partial(a.upkeep.members.add, stage.new_host().name))
    assert a.volume.hosts.membership == before


async def upkeep_passes_to_the_next_leader(stage, outage_s=0, upload_s=0):
    stage.patches.enter_context(no_timed_transactions())
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    await stage.save(b, b"second")

    def change_a_row(process):
        async def change():
            process.volume.meta.values.set(WRAPPED_KEY, process.hostname)

        return process.call(partial(process.volume.committer.as_writer, change))

    async def end_the_outage():
        await trio.sleep(outage_s)
        stage.lock_service.running = True

    async def slow_put(host, name, data):
        await trio.sleep_until(uploaded_at if name.startswith("blocks/") else 0)
        await put(host, name, data)

    if upload_s:
        put, uploaded_at = MemoryHost.put, trio.current_time() + upload_s
        stage.patches.enter_context(mock.patch.object(MemoryHost, "put", slow_put))
        await stage.write(a, b"slow")
    await change_a_row(a)
    if outage_s:
        stage.lock_service.running = False
        stage.lock_service.disconnect()
        stage.world.nursery.start_soon(end_the_outage)
        await trio.sleep(0.1)
    await change_a_row(b)
    for process in (b, a):
        await process.call(process.volume.committer.sync)
    await trio.sleep(5)
    assert [each.volume.meta.values.get(WRAPPED_KEY) for each in (a, b)] == ["B", "B"]
    assert not [text for text in a.volume.warnings if "Another client" in text]


@in_modes("together")
async def test_a_leader_commits_its_upkeep_before_it_hands_over(stage):
    await upkeep_passes_to_the_next_leader(stage)


@in_modes("together")
async def test_a_leader_commits_its_upkeep_behind_a_slow_upload(stage):
    await upkeep_passes_to_the_next_leader(stage, upload_s=20)


@in_modes("together")
async def test_a_leader_hands_over_though_a_slow_upload_follows_its_upkeep(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(b, b"first")
    await a.call(partial(a.volume.committer.as_writer, trio.lowlevel.checkpoint))
    put, began = MemoryHost.put, trio.current_time()
    waits_s = {}

    async def slow_put(host, name, data):
        if name.startswith("blocks/"):
            segment = name.rpartition("-")[0]
            await trio.sleep_until(began + waits_s.setdefault(segment, 8 * (len(waits_s) + 1)))
        await put(host, name, data)

    async def change_a_row():
        a.volume.meta.values.set(WRAPPED_KEY, "A")
        a.volume.committer.end_transaction()

    stage.patches.enter_context(mock.patch.object(MemoryHost, "put", slow_put))
    await stage.write(a, b"before")
    await a.call(partial(a.volume.committer.as_writer, change_a_row))
    await stage.write(a, b"after")
    with trio.fail_after(40):
        await b.call(partial(b.volume.committer.as_writer, trio.lowlevel.checkpoint))
        await a.call(a.fs.fsync)
    assert await stage.stored() == stage.contents


@in_modes("together")
async def test_a_leader_stays_while_it_has_no_service_to_commit_its_upkeep(stage):
    await upkeep_passes_to_the_next_leader(stage, outage_s=10)


@in_modes("turns")
async def test_a_candidate_does_not_fence_a_holder_that_it_sees_only_after_deciding(stage):
    a, b = await stage.begin("A", "B")
    announce, lock = Lease.announce, trio.Lock()

    async def come_second(lease, link, settled):
        if lease.claim.holder.hostname == "B":
            async with lock:
                if not stage.contents.get(b"first"):
                    stage.world.clock_error_ns -= 10**9  # so that B's ballot is the higher
                    await stage.save(a, b"first")
                    await b.fs.refresh(ROOT_INO)
        return await announce(lease, link, settled)

    stage.patches.enter_context(mock.patch.object(Lease, "announce", come_second))
    await stage.write(b, b"second")
    assert not a.volume.committer._tenure.writer, "A believes that it still has the turn"


@pytest.mark.parametrize("seed", range(12))
def test_of_mounts_that_start_together_one_writes_and_the_others_are_refused(seed):
    async def play(world):
        stage, random, winners = Mounts(world, with_locks=False), world.random("starts"), []
        await stage.begin()
        rivals = [await stage.attach(stage.hosts[0], name, start=False) for name in "ABC"]
        for host in stage.hosts:
            host.delay_s = random.choice([0.01, 0.05, 0.2])

        async def start(process):
            await trio.sleep(random.uniform(0, 0.3))
            try:
                await process.call(process.volume.committer.start)
            except Fenced as refusal:
                assert "open for writing" in str(refusal)
            else:
                process.volume.meta.raise_format(2)  # so that it renews its claim at once
                winners.append(process)

        async with trio.open_nursery() as nursery:
            for process in rivals:
                nursery.start_soon(start, process)
        [winner] = winners
        await stage.save(winner, b"first")
        await trio.sleep(30)
        await stage.save(winner, b"second")
        await stage.unmount(winner)
        await stage.save(await stage.attach(stage.hosts[0], "next"), b"third")

    run_world(play, seed)


@in_modes("turns", "together")
async def test_a_command_that_starts_together_with_a_shared_candidate_fences_nobody(stage):
    [a] = await stage.begin("A")
    command = await stage.attach(stage.hosts[0], "command", start=False)
    announce, standing, both_stand = Lease.announce, set(), trio.Event()

    async def announce_together(lease, link, settled):
        standing.add(lease.claim.holder)
        if len(standing) == 2:
            both_stand.set()
        await both_stand.wait()
        return await announce(lease, link, settled)

    async def run_command():
        try:
            await command.call(command.volume.committer.start)
        except Fenced as refusal:
            assert "open for writing" in str(refusal)
        else:
            await stage.save(command, b"the command's")
        assert await stage.unmount(command) is None

    stage.patches.enter_context(mock.patch.object(Lease, "announce", announce_together))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_command)
        await stage.save(a, b"first")
    assert await stage.stored() == stage.contents


async def leave_released_claims(process, count):
    """As failed elections do on a host that was slow to clear them. No other host has them."""
    for _ in range(count):
        lease = process.volume.election.new_lease([])
        await process.call(partial(lease.release, process.volume.hosts.up()[0]))


@in_modes("turns", "together")
async def test_more_claims_than_a_look_reads_do_not_stop_an_election(stage):
    [a] = await stage.begin("A")
    await leave_released_claims(a, 12)
    with trio.fail_after(30):
        await stage.save(a, b"file")


@in_modes("turns")
async def test_a_claim_that_only_a_slow_host_has_does_not_stop_an_election(stage):
    a, b = await stage.begin("A", "B")
    await stage.only(stage.hosts, *stage.hosts[:3])
    stage.hosts[0].delay_s = 2.4
    await trio.sleep(30)
    await leave_released_claims(b, 1)
    with trio.fail_after(200):
        await stage.save(a, b"file")
