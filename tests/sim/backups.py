"""Ways for a client to go back in time, and for its disk to fill."""

import errno
import os
import pickle
import shutil
import tempfile
import traceback
import warnings
from contextlib import contextmanager
from unittest import mock

import trio

from corefs_fuse import runtime
from corefs_fuse.meta.database import Database
from corefs_fuse.store.spool import Spool
from tests.sim.world import Violation


def back_up(directory):
    """The files of a volume directory."""
    paths = sorted(path for path in directory.path.rglob("*") if path.is_file())
    return {path.relative_to(directory.path): path.read_bytes() for path in paths}


def copy_over(backup, directory, delete_others=False):
    """Like `cp -a`, or like `rsync --delete`. Files are rewritten in place."""
    for name in back_up(directory).keys() - backup.keys() if delete_others else ():
        (directory.path / name).unlink()
    for name, content in backup.items():
        path = directory.path / name
        path.parent.mkdir(exist_ok=True)
        changed_ns = path.stat().st_ctime_ns if path.exists() else None
        while True:  # days pass between a backup and its use, and the kernel's clock is coarse
            with open(path, "r+b" if path.exists() else "wb") as file:
                file.write(content)
                file.truncate()
            if path.stat().st_ctime_ns != changed_ns:
                break


async def live_and_revert(process, life):
    """Snapshot a client with its memory, run `life()`, and revert. Return what `life` returned.

    A forked child lives that life, and only the hosts keep what it did.
    """
    world, disk = process.world, back_up(process.directory)
    earlier = set(world.directory.iterdir())
    times = {name: (process.directory.path / name).stat().st_mtime_ns for name in disk}
    with tempfile.TemporaryFile() as pipe:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()
        if not child:
            try:
                told, world.verbose = len(world.events), False
                try:
                    outcome = await life()
                except BaseException:
                    outcome = Violation(f"before the revert: {traceback.format_exc()}")
                hosts = {name: machine.image() for name, machine in world.machines.items()}
                pickle.dump((outcome, hosts, world.events[told:], world.encrypted), pipe)
                pipe.flush()
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        pipe.seek(0)
        outcome, hosts, events, encrypted = pickle.load(pipe)
    world.encrypted.update(encrypted)
    for event in events:
        world.trace(f"  before the revert: {event}")
    if isinstance(outcome, Violation):
        raise outcome
    for path in set(world.directory.iterdir()) - earlier:
        shutil.rmtree(path)
    copy_over(disk, process.directory, delete_others=True)
    for name, mtime_ns in times.items():  # the whole disk goes back, and not only the contents
        os.utime(process.directory.path / name, ns=(mtime_ns, mtime_ns))
    runtime.random_bytes = world.random(f"after revert {world.next_number()}").randbytes
    for name, image in hosts.items():
        world.machines[name].restore(image)
        world.machines[name].disconnect()
    await trio.sleep(0.01)  # no two lives read the clock at the same nanosecond
    return outcome


@contextmanager
def full_disk(directory):
    """Nothing more can be written to the spool or the database in this volume directory."""
    write, free_bytes, commit = Spool._write, Spool.free_bytes, Database.commit

    def full_write(self, *args):
        if self.directory.parent == directory.path:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(self, *args)

    def no_free_bytes(self):
        return -1 if self.directory.parent == directory.path else free_bytes(self)

    def full_commit(self, *args):
        return self.path.parent != directory.path and commit(self, *args)

    with (
        mock.patch.multiple(Spool, _write=full_write, free_bytes=no_free_bytes),
        mock.patch.object(Database, "commit", full_commit),
    ):
        yield
