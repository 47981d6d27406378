"""One seed in which shared mounts write the same data, clone it, delete it and collect it."""

from functools import partial

import trio

from corefs_fuse.meta.conflicts import CONFLICTS_NAME
from corefs_fuse.meta.schema import ROOT_INO, SNAPSHOTS_INO, TREE_SPAN
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.cloning import RangeCopy
from tests.sim.arena import read_tree
from tests.sim.mishaps import LONGEST_WITH_LOCK_SERVICE_S
from tests.sim.sharers import FILE, Sharers
from tests.sim.world import Violation


class Repeaters(Sharers):
    """Each file gets a new name, and is written once. So its name tells what it must hold."""

    def __init__(self, world, story):
        super().__init__(world, story)
        self.settings.dedup, self.settings.compression = True, self.random.random() < 0.5
        draw = self.random.randbytes
        self.pool = [draw(1024), draw(1024), draw(8) * 128, bytes(1024), draw(300)]
        self.contents = {}  # of the files that were written to their end, by name
        self.unsynced = {}  # their names, by the process that wrote them
        self.synced = set()
        self.deleted = set()  # from the first attempt on

    async def make(self, client, fill):
        fs, name = client.fs, b"made%d" % self.world.next_number()
        inode = await fs.with_locks(lambda: fs.create(ROOT_INO, name, FILE, 0, 0))
        file = fs.open(inode.ino, for_writing=True)
        try:
            self.contents[name] = await fill(file)
        finally:
            fs.release(file)
        self.unsynced.setdefault(client.process.pid, []).append(name)
        return name

    async def repeat(self, client):
        fs, random = client.fs, self.random
        data = b"".join(random.choices(self.pool, k=random.randint(1, 6)))
        size = random.choice([512, 700, 4096])

        async def fill(file):
            for at in range(0, len(data), size):
                await fs.with_locks(partial(fs.write, file, at, data[at : at + size]))
                if random.random() < 0.1:
                    client.process.volume.committer.end_transaction()
            return data

        return await self.make(client, fill)

    def whole_files(self, fs, directory=ROOT_INO):
        """Those that their writer has fsynced, so that whoever sees them sees all of them."""
        return [
            (name, each.ino) for name, each, _ in fs.listing(directory, 2) if name in self.synced
        ]

    async def clone(self, client):
        fs = client.fs
        roots = [ROOT_INO, *(inode.ino for _, inode, _ in fs.listing(SNAPSHOTS_INO, 2))]
        if not (files := self.whole_files(fs, self.random.choice(roots))):
            return None
        name, ino = self.random.choice(files)
        source = fs.open(ino, for_writing=False)

        async def fill(file):
            await fs.copy_range(copy := RangeCopy(source, 0, file, 0, 2**30))
            return self.contents[name][: copy.done]  # a snapshot may have only its beginning

        try:
            return name, await self.make(client, fill)
        except Refusal:
            if name not in self.deleted and ino < TREE_SPAN and not self.troubled(0):
                raise
        finally:
            fs.release(source)

    async def delete(self, client, count=1):
        """A file is emptied first, as an absent mount keeps one that has only lost its name."""
        fs, names = client.fs, [name for name, _ in self.whole_files(client.fs)]
        self.deleted.update(names := self.random.sample(names, min(count, len(names))))

        async def remove(name):
            fs.require_locks([ROOT_INO])
            if ino := client.process.volume.meta.tree.find(ROOT_INO, name):
                fs.setattr(ino, size=0)
                fs.remove(ROOT_INO, name, as_directory=False)

        for name in names:
            await fs.with_locks(partial(remove, name))
        return names

    def go_on_without(self, client):
        other = self.random.choice([each for each in self.clients if each is not client])

        async def clear():
            with self.attempt(other, "clear"):
                self.world.trace(f"{other.name}: clears {await self.delete(other, 99)}")
                await self.collect(other)

        if not other.busy:
            self.spawn(other, clear)

    async def mishap(self):
        """Often, a client is paused just as it has made references."""
        client, referred = self.random.choice(self.clients), trio.Event()
        if self.random.random() < 0.3:
            return await super().mishap()
        await trio.sleep(self.random.uniform(3, 10))
        if client.busy:
            return None
        client.busy, transactions = True, client.process.volume.transactions
        drop = transactions.drop_upload
        transactions.drop_upload = lambda segment: (drop(segment), referred.set())
        with trio.move_on_after(5):
            while not referred.is_set():
                self.set_out(client)
                with trio.move_on_after(1):
                    await referred.wait()
        with self._trouble(f"{client.name} is paused"), self.world.paused(client.process.pid):
            await self._out_of_touch(
                client, LONGEST_WITH_LOCK_SERVICE_S if self.lock_service else 56
            )
        client.busy, client.rested_at = False, trio.current_time() + 3
        return None

    async def fsync(self, client):
        names = list(self.unsynced.get(client.process.pid, ()))
        await super().fsync(client)
        self.synced.update(names)

    def steps(self):
        return [self.repeat, self.fsync] * 4 + [self.clone, self.delete] * 3 + [self.command] * 2

    def set_out(self, client):
        async def repeat():
            with self.attempt(client, "save"):
                await self.repeat(client)
                client.process.volume.committer.end_transaction()

        self.spawn(client, repeat)

    async def check_end(self):
        await super().check_end()
        tree = await read_tree(self.clients[0].fs, ROOT_INO)
        files = {path: data for path, data in tree.items() if path[0] != b".snapshots"}
        for name in sorted(self.synced - self.deleted):
            versions = [data for path, data in files.items() if path[-1] == name]
            if self.contents[name] not in versions:
                raise Violation(f"{name} was fsynced, and is {'wrong' if versions else 'lost'}")
        for path in files:
            name = path[-1].removesuffix(b".incomplete")
            if (
                path[0] == CONFLICTS_NAME
                and name != path[-1]
                and name in self.contents.keys() - self.deleted
            ):
                raise Violation(f"{name} was written whole, and a merge has lost some of it")
