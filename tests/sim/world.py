"""What stands in for the machine: the clock, randomness, and processes that can crash."""

import contextvars
import logging
import os
import random
import shutil
import sys
import tempfile
from collections import deque
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import trio
import trio.testing
from trio._core import _run

from corefs_fuse import runtime
from corefs_fuse.daemon.service import Service
from corefs_fuse.errors import CorefsError
from corefs_fuse.log import holder as holders
from corefs_fuse.store import keys
from corefs_fuse.store.spool import Spool
from corefs_fuse.volume.directory import VolumeDirectory, Workspace
from corefs_fuse.volume.opening import open_volume
from tests.sim.nonces import watched_cipher

_LONGEST_RUN_S = 6000
NEWCOMER = "newcomer"  # a client that reaches only `World.doubles`
EPOCH_NS = 1_800_000_000 * 10**9

# The engine's sizes, shrunk so that a few kilobytes fill stripes, segments, logs and checkpoints.
SMALL_SIZES = {
    "CHUNK_BYTES": 512,
    "MAX_RUN_BYTES": 4096,
    "BLOCK_BYTES": 2048,
    "MAX_SYMBOL_BYTES": 256,
    "_MIN_CLAY_SYMBOL_BYTES": 48,
    "_ENTRY_BYTES": 64,
    "PIECE_BYTES": 1024,
    "MIN_PIECE_BYTES": 64,
    "_ROWS_PER_STEP": 4,
    "_STEP_EXTENTS": 4,
    "_COPIED_BYTES": 2048,
    "_INLINE_BYTES": 600,
    "_BUFFERS_BYTES": 8192,
    "_CHECK_EVERY_BYTES": 1024,
    "_KERNEL_AHEAD_BYTES": 1024,
    "REQUEST_BYTES": 2048,
    "SMALL_FILE_BYTES": 1024,
    "_GAP_BYTES": 100,
    "_LINK_SAMPLE_BYTES": 128,
    "_MIN_SAMPLE_BYTES": 1024,
    "_MIN_TIMED_BYTES": 1024,
    "_MIN_BACKLOG_BYTES": 2048,
    "_ASSUMED_BYTES_PER_S": 2048,
    "_MAX_WINDOW_BYTES": 4096,
    "_MIN_ASKED_BYTES": 2048,
    "_LOAD_OVERHEAD_BYTES": 64,
    "_PROVEN_BYTES": 3072,
    "_NEARBY_BYTES": 1200,
    "_CACHE_BYTES": 16384,
    "_FILE_BYTES": 1500,
    "_SMALL_SEGMENT_BYTES": 1024,
    "_SMALL_SEGMENTS_MERGED": 4,
    "_MAX_FILES": 12,
    "_MAX_STOPS": 3,
    "_RESERVE_BYTES": 2048,
    "_REGION_BYTES": 16384,
    "_REGION_REST_S": 40.0,
    "_LARGE_EXTENT_BYTES": 2048,
    "_MIN_SAVING": 4,
    "MAX_SOURCES": 64,
    "_THOROUGH_BYTES": 1500,
    "_MIN_LOG_BYTES": 3000,
    "_LOG_PER_LIST": 3,
    "SMALL_BASE_BYTES": 1500,
    "_PARTS_AT_ONCE": 2,
    "_TRANSFER_BYTES": 4000,
    "_TAKEN_AT_ONCE_BYTES": 1000,
    "_SUFFIX_BYTES": 3000,
    "_READ_AHEAD_BYTES": 2000,
    "_VIEW_BYTES": 6000,
    "_DELETED_AT_ONCE_BYTES": 2000,
    "_MAX_INLINE_BYTES": 800,
    "_ROUND_BYTES": 12_000,
    "_COLLECT_INTERVAL_S": 6.0,
    "BATCH_EXTENTS": 2,
    "_BATCHES_BEFORE_RAISING": 2,
    "_BATCHES_PER_TXN": 1,
    "_SWEEPER_REST_S": 0.05,
    "_MIN_WINDOW_ROWS": 1,
}

_NO_PROCESS = holders.Holder("setup", "", 0, "0")
_holder = contextvars.ContextVar("holder", default=_NO_PROCESS)


class Violation(AssertionError):
    """A promise was broken."""


class _Complaints(logging.Handler):
    def __init__(self, on_exception, trace):
        super().__init__()
        self._on_exception, self._trace = on_exception, trace

    def emit(self, record):
        self._trace(f"  log of process {_holder.get().pid}: {record.getMessage()}")
        if record.exc_info:
            self._on_exception(record.exc_info[1])


class Tripwire(trio.abc.Instrument):
    """Calls a function between two steps of whatever tasks run, which is to say at any await.

    trio knows of it only while it is armed, since an instrument slows every step.
    """

    def __init__(self, on_exception):
        self._on_exception = on_exception
        self._armed = []

    def arm(self, steps, action):
        self._armed.append([steps, action])
        trio.lowlevel.add_instrument(self)

    def disarm(self):
        self._armed = []

    def after_task_step(self, task):
        for wire in self._armed:
            wire[0] -= 1
        while due := [wire for wire in self._armed if wire[0] <= 0]:
            self._armed.remove(due[0])
            try:
                due[0][1]()
            except Exception as error:  # trio would only log it
                self._on_exception(error)
        if not self._armed:
            trio.lowlevel.remove_instrument(self)


class _Pausing(deque):
    """trio's queue of tasks that are ready, but for those of paused processes."""

    def __init__(self, tasks):
        super().__init__(tasks)
        self.held = {}

    def append(self, task):
        held = self.held.get(task.context.get(_holder, _NO_PROCESS).pid)
        (super() if held is None else held).append(task)


class World:
    def __init__(self, seed, directory, verbose=False):
        self.seed = seed
        self.directory = directory
        self.verbose = verbose
        self.events = []
        self.surprises = []  # exceptions that the engine logged and survived
        self.tripwire = Tripwire(self.surprises.append)
        self.alive = set()
        self.machines = {}
        self.doubles = {}
        self.encrypted = {}  # plaintexts, by key and nonce
        self.synced_spool_files = set()  # their names, which are never used twice
        self.clock_error_ns = 0
        self.nursery = None
        self._ticks = 0
        self._count = 0

    def random(self, purpose):
        return random.Random(f"{self.seed} {purpose}")

    def trace(self, text):
        self.events.append(f"{trio.current_time():9.3f} {text}".replace(str(self.directory), ""))
        if self.verbose:
            print(self.events[-1])

    def next_number(self):
        self._count += 1
        return self._count

    def new_directory(self):
        return VolumeDirectory(self.directory / f"volume{self.next_number()}")

    def _now_ns(self):
        self._ticks += 1
        return EPOCH_NS + self.clock_error_ns + int(trio.current_time() * 1e9) + self._ticks

    @contextmanager
    def paused(self, pid):
        """As SIGSTOP does: no task of the process runs, while its clocks go on."""
        runner = _run.GLOBAL_RUN_CONTEXT.runner
        if not isinstance(runner.runq, _Pausing):
            runner.runq = _Pausing(runner.runq)
        runner.runq.held[pid] = []
        try:
            yield
        finally:
            runner.runq.extend(runner.runq.held.pop(pid))

    async def connect(self, url, nursery):
        client = _holder.get().hostname
        return await (self.doubles if client == NEWCOMER else self.machines)[url].connect(client)

    @contextmanager
    def installed(self):
        async def compute(work, size_bytes=0):
            await trio.lowlevel.checkpoint()
            return work()

        def known_dead(holder, _):
            return holder.hostname == _holder.get().hostname and holder.pid not in self.alive

        make_durable = Spool.make_durable

        def sync_spool(spool):
            make_durable(spool)
            self.synced_spool_files.update(f"{segment:016x}" for segment in spool.segments)

        def on_reuse():
            self.surprises.append(Violation("a key and nonce have met two plaintexts"))

        replacements = [
            (keys, "AESGCM", watched_cipher(self.encrypted, on_reuse)),
            (Spool, "make_durable", sync_spool),
            (runtime, "now_ns", self._now_ns),
            (runtime, "file_time_ns", self._now_ns),
            (runtime, "random_bytes", self.random("engine").randbytes),
            (runtime, "compute", compute),
            (holders, "this_process", lambda _: _holder.get()),
            (holders, "known_dead", known_dead),
            (_run, "_ALLOW_DETERMINISTIC_SCHEDULING", True),
            (_run, "_r", self.random("scheduler")),
        ]
        engine = [module for name, module in sys.modules.items() if name.startswith("corefs_fuse.")]
        for name, value in SMALL_SIZES.items():
            users = [module for module in engine if name in vars(module)]
            assert users, f"the engine no longer has {name}"
            replacements += [(module, name, value) for module in users]
        logger = logging.getLogger("corefs_fuse")
        handlers = [_Complaints(self.surprises.append, self.trace)]
        replacements += [(logger, "handlers", handlers), (logger, "propagate", False)]
        with ExitStack() as stack:
            for replacement in replacements:
                stack.enter_context(mock.patch.object(*replacement))
            yield


def run_world(play, seed=0, verbose=False):
    """Run `play(world)` on a mock clock, and return the trace."""

    async def main():
        async with trio.open_nursery() as world.nursery:
            with trio.fail_after(_LONGEST_RUN_S):
                await play(world)
            world.nursery.cancel_scope.cancel()

    scratch = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="corefs-sim-", dir=scratch) as directory:
        world = World(seed, Path(directory), verbose)
        clock = trio.testing.MockClock(autojump_threshold=0)
        clock.current_time = partial(getattr, clock, "_virtual_base")  # the same, but quicker
        with world.installed():
            try:
                trio.run(main, clock=clock)
            except BaseExceptionGroup as group:
                raise runtime.sole_error(group) from None
    if world.surprises:
        raise world.surprises[0]
    return world.events


class Process:
    """A mount, or a repair daemon, on one of the simulated clients."""

    def __init__(self, world, hostname, directory):
        self.world = world
        self.hostname = hostname
        self.directory = directory
        self.pid = world.next_number()
        self.volume = self.fs = self.service = self.upkeep = None
        self.adoptions = 0
        self._scope = trio.CancelScope()
        self._ended = trio.Event()
        self._holder = holders.Holder(hostname, "", self.pid, "0")

    async def start(self, key, settings, takeover=False, follower=False, start=True, sharing=None):
        """Without `start` it only opens the volume, as a command does. May raise `CorefsError`."""
        self._sharing = sharing
        error = await self.world.nursery.start(self._run, key, settings, takeover, follower, start)
        if error:
            raise error

    async def _run(self, key, settings, takeover, follower, start, task_status):
        _holder.set(self._holder)
        self.world.alive.add(self.pid)
        path = self.directory.path
        workspace = Workspace(path / "follower-1", True) if follower else self.directory.main
        workspace.path.mkdir(exist_ok=True)
        started = False
        try:
            with self._scope:
                async with open_volume(
                    self.directory,
                    workspace,
                    key,
                    settings,
                    self.world.connect,
                    sharing=self._sharing,
                ) as v:
                    self.volume = v
                    self._count_adoptions()
                    if start and not follower:
                        await v.start_writing(takeover)
                    self.service = Service(v, "mount")
                    self.fs, self.upkeep = self.service.filesystem, self.service.upkeep
                    if follower:
                        v.nursery.start_soon(self.upkeep.follow)
                    if start:
                        v.nursery.start_soon(self.upkeep.run)
                        v.nursery.start_soon(self.service.pins.run)
                    started = True
                    task_status.started()
                    await trio.sleep_forever()
        except CorefsError as error:
            if started:
                raise
            task_status.started(error)
        else:
            if not started:
                task_status.started(CorefsError("crashed while starting"))
        finally:
            self.world.alive.discard(self.pid)
            self._ended.set()

    def _count_adoptions(self):
        def counting(adopt):
            def counted(*args):
                self.adoptions += 1
                return adopt(*args)

            return counted

        volume = self.volume
        volume.reload, volume.applier.take = counting(volume.reload), counting(volume.applier.take)

    def spawn(self, work):
        async def run():
            _holder.set(self._holder)
            await work()

        self.volume.nursery.start_soon(run)

    @contextmanager
    def identity(self):
        """Let the calling task pass for this process."""
        token = _holder.set(self._holder)
        try:
            yield
        finally:
            _holder.reset(token)

    async def call(self, work):
        with self.identity():
            return await work()

    def image(self):
        """A copy of the volume directory as it is on disk at this moment."""
        copy = self.world.new_directory()
        ignored = shutil.ignore_patterns("*-shm", "set-aside-*")
        shutil.copytree(self.directory.path, copy.path, ignore=ignored)
        copy.main.vouch()  # it stands for the very files, and not for a copy of them
        return copy

    def kill(self):
        self.world.alive.discard(self.pid)
        self._scope.cancel()

    async def stop(self):
        self.kill()
        await self._ended.wait()
