"""What the scripted tests of status and its advice share."""

import functools
from contextlib import contextmanager
from unittest import mock

import pytest

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.daemon import commands
from tests.sim.memory import CAPACITY_BYTES, MemoryHost
from tests.sim.operator import Operator
from tests.sim.stage import Stage
from tests.sim.world import run_world


def mounted_or_not(script):
    """Make two tests of `async def script(stage, mounted)`."""

    @pytest.mark.parametrize("mounted", [True, False], ids=["mounted", "unmounted"])
    def test(mounted):
        run_world(lambda world: script(Stage(world), mounted))

    test.__name__, test.__module__ = script.__name__, script.__module__
    return test


async def owner_of(stage, process, mounted=True):
    """Commit everything on all hosts, and hand the volume to an operator."""
    await process.fs.fsync()
    await process.volume.committer.logs.wait_for_stragglers()
    if not mounted:
        assert await stage.unmount(process) is None
    return Operator(
        process, stage.key, stage.settings, lambda: stage.new_host().name, None, mounted
    )


async def status_of(owner):
    return await owner.call(commands.Status())


async def heal(stage, owner, refusals=0):
    """Follow the advice, and hold its "healthy" to the truth. Return the names that are left."""
    status = await owner.heal()
    assert len(owner.refused) <= refusals, owner.refused
    if owner.process:
        await owner.process.stop()
    members = [stage.world.machines[host.url] for host in status.hosts if host.answers]
    assert status.can_lose == stage.code.n - stage.code.k
    left = members[: -status.can_lose]  # the newest hosts are the likeliest to have it all
    await stage.only(stage.hosts, *left)
    return await stage.readable(await stage.attach(left[0], "another", follower=True))


def fill(host, room_bytes=0):
    host.limit_bytes = CAPACITY_BYTES - host.free_bytes() + room_bytes or 1


@contextmanager
def failing(hosts, *calls, prefix=""):
    """Have these hosts refuse some calls, for names that begin with `prefix`."""

    def refusing(real):
        @functools.wraps(real)
        async def call(self, name, *args):
            if self._machine in hosts and name.startswith(prefix):
                await self._travel()
                raise HostError("permission denied")
            return await real(self, name, *args)

        return call

    replacements = {name: refusing(getattr(MemoryHost, name)) for name in calls}
    with mock.patch.multiple(MemoryHost, **replacements):
        yield


@contextmanager
def clock_moved(seconds):
    now_ns = runtime.now_ns
    with mock.patch.object(runtime, "now_ns", lambda: now_ns() + int(seconds * 1e9)):
        yield
