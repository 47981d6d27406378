"""An owner who knows nothing but what status advises, and does all of it."""

import os
import shlex
from collections import Counter

import click
import trio

from corefs_fuse.cli.main import corefs
from corefs_fuse.daemon import commands
from corefs_fuse.daemon.service import Service
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.vfs.filesystem import Refusal
from corefs_fuse.volume.opening import open_volume
from tests.sim.world import Process, Violation, _holder

_MAX_COMMANDS = 60
_PAUSE_S = 2.0


def _parse(line):
    """The verb and the parameters of a command line, as the real command sees them."""
    program, *words = shlex.split(line)
    assert program == "corefs", line
    command, verb = corefs, []
    while isinstance(command, click.Group):
        verb.append(words.pop(0))
        command = command.commands[verb[-1]]
    return " ".join(verb), command.make_context(verb[-1], words).params


class Operator:
    """Works through `process` while that is set, and otherwise opens the volume for each command.

    `new_host()` returns the address of a fresh host; an owner without any has None. Afterwards
    `process` is the mount that runs, if any, `deleted` has the paths of the lost files and
    snapshots that were given up, and `refused` the commands that failed.
    """

    def __init__(self, process, key, settings, new_host, free_client_disk=None, mounted=True):
        self.process = process if mounted else None
        self.commands, self.refused, self.deleted = [], [], []
        self._world, self._hostname = process.world, process.hostname
        self.directory = process.directory
        self._key, self._settings = key, settings
        self._new_host, self.free_client_disk = new_host, free_client_disk

    async def heal(self):
        """Return the status once it says healthy. Raise if the advice does not lead there.

        Data with an older, wider code may lack blocks even then, so advice on that is followed too.
        """
        tries = Counter()
        for _ in range(_MAX_COMMANDS):
            status = await self.call(commands.Status())
            choices = [advice for advice in status.advice if self._would_follow(advice)]
            if status.state == "healthy" and not (status.degraded_bytes and choices):
                return status
            if not choices:
                raise Violation(f"no command is advised: {status}")
            # From the top down, but a command that did not help does not hold up the others.
            advice = min(choices, key=lambda each: tries[each.command])
            tries[advice.command] += 1
            await self.follow(advice, status)
            await trio.sleep(_PAUSE_S)
        raise Violation(f"the advice leads nowhere: {self.commands} {self.refused[-3:]} {status}")

    def _would_follow(self, advice):
        """An owner who has hosts to supply keeps the code, and one who has none changes it."""
        unwanted = " --code " if self._new_host else "HOST"
        return advice.command and unwanted not in advice.command

    async def follow(self, advice, status):
        self._world.trace(f"operator: {advice.command}")
        verb, params = _parse(advice.command)
        self.commands.append(verb)
        try:
            if advice.by_hand == "free_client_disk":
                self.free_client_disk()
            elif advice.by_hand == "delete_lost_files":
                await self._delete(
                    [p for p in status.lost_files if not p.startswith("/.snapshots/")]
                )
            await self._run(verb, params)
        except (CorefsError, Refusal) as error:
            self._world.trace(f"  failed: {error}")
            self.refused.append(f"{advice.command}: {error}")

    def _address(self, text):
        return self._new_host() if text in ("HOST", "NEW_HOST") else text

    async def _run(self, verb, params):
        match verb:
            case "repair":
                await self.call(commands.Repair(params["now"]))
            case "gc":
                await self.call(commands.Gc(params["now"]))
            case "recode":
                await self.call(commands.ChangeCode(params["name"], params["n"], params["k"]))
                await self.call(commands.Recode())
            case "host add":
                await self.call(commands.AddHost(self._address(params["address"]), params["zone"]))
            case "host drain":
                await self.call(commands.DrainHost(params["member"]))
            case "host replace":
                new = self._address(params["new"])
                await self.call(commands.ReplaceHost(params["old"], new, params["force"]))
            case "snapshot delete":
                self.deleted.append(f"/.snapshots/{params['name']}")
                await self.call(commands.DeleteSnapshot(params["name"]))
            case "mount":
                await self._mount(params["options"].takeover)
            case "unmount":
                await self._unmount()
            case "status" | "host check":
                pass  # they only look
            case _:
                raise Violation(f"the operator does not know `{verb}`")

    async def _mount(self, takeover=False):
        if self.process:
            raise Violation("mounting is advised, and the volume is mounted")
        process = Process(self._world, self._hostname, self.directory)
        await process.start(self._key, self._settings, takeover)
        self.process = process

    async def _unmount(self):
        await self.process.call(self.process.volume.close)
        await self.process.stop()
        self.process = None

    async def _delete(self, paths):
        was_mounted = self.process is not None
        if not was_mounted:
            await self._mount()
        fs = self.process.fs
        for path in paths:
            *directories, name = os.fsencode(path).split(b"/")[1:]
            parent = ROOT_INO
            for directory in directories:
                parent = fs.lookup(parent, directory).ino
            fs.remove(parent, name, False)
            self.deleted.append(path)
        if not was_mounted:
            await self._unmount()

    async def call(self, command):
        """Have a command carried out, as `corefs_fuse.daemon.client.call` would."""
        if process := self.process:
            while isinstance(command, commands.Status) and process.upkeep._surveyor.just_looked:
                await trio.sleep(0.25)  # or it may answer from its last look
            return await process.call(lambda: process.service.carry_out(command))
        world, directory = self._world, self.directory
        process = Process(world, self._hostname, directory)
        token = _holder.set(process._holder)
        world.alive.add(process.pid)
        try:
            async with open_volume(
                directory, directory.main, self._key, self._settings, world.connect
            ) as volume:
                try:
                    return await Service(volume, command.NAME).carry_out(command)
                finally:
                    await volume.close()
        finally:
            world.alive.discard(process.pid)
            _holder.reset(token)
