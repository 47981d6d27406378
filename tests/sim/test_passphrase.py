"""Changes of the passphrase, with two clients."""

import pytest
import trio

from corefs_fuse.store.identity import WRAPPED_KEY_FILE
from tests.sim.owner import heal, owner_of, status_of
from tests.sim.stage import Stage, scripted
from tests.sim.test_overtaken import cut_off
from tests.sim.world import run_world


def wrapped_keys(stage):
    return [host.files.get(WRAPPED_KEY_FILE) for host in stage.hosts]


@pytest.mark.parametrize("latest", ["second", ""])
def test_a_mount_that_was_taken_over_puts_no_old_key_back(latest):
    async def play(world):
        stage = Stage(world)
        laptop = await stage.init()
        await laptop.upkeep.passphrase.change("first")
        before = wrapped_keys(stage)
        cut_off(stage, "first", 6)
        desktop = await stage.attach(stage.hosts[0], takeover=True)
        await desktop.upkeep.passphrase.change(latest)
        await stage.unmount(desktop)
        changed = wrapped_keys(stage)
        assert changed != before
        cut_off(stage, "first", 0)
        await laptop.volume.hosts.retry(6)
        for _ in range(2):  # before it knows, and after
            await laptop.upkeep.passphrase.mend_hosts()
            assert wrapped_keys(stage) == changed
            await trio.sleep(100)

    run_world(play)


@scripted
async def test_a_change_that_is_overtaken_is_not_undone_in_silence(stage):
    laptop = await stage.init()
    await laptop.fs.fsync()
    cut_off(stage, "first", 6)
    await trio.sleep(11)
    assert "waits for the hosts" in (await laptop.upkeep.passphrase.change("first"))[0]
    cut_off(stage, "first", 4)
    await trio.sleep(70)
    assert wrapped_keys(stage) == [None] * 6, "it is not committed"
    await stage.unmount(laptop)
    desktop = await stage.attach(stage.hosts[0], takeover=True)
    await stage.put(desktop, b"theirs", 10)
    await stage.unmount(desktop)
    cut_off(stage, "first", 0)
    laptop = await stage.mount(laptop.directory)
    assert "passphrase made here is undone" in " ".join(laptop.volume.warnings)


@scripted
async def test_status_names_a_host_that_keeps_an_earlier_key(stage):
    process = await stage.init()
    await process.upkeep.passphrase.change("first")
    await stage.only(stage.hosts, *stage.hosts[1:])
    assert "h1" in (await process.upkeep.passphrase.change("second"))[0]
    owner = await owner_of(stage, process, mounted=False)
    await stage.only(stage.hosts, *stage.hosts)
    status = await status_of(owner)
    assert status.state == "degraded"
    assert ["passphrase" in (host.problem or "") for host in status.hosts] == [True] + [False] * 5
    await heal(stage, owner)
    assert wrapped_keys(stage) == [b"second"] * 6
