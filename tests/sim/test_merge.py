"""The rules of a merge, one at a time. The story `offline` plays them together."""

import stat

import pytest
import trio

from corefs_fuse.daemon import commands
from corefs_fuse.meta.conflicts import CONFLICTS_NAME
from corefs_fuse.mount.nodes import Nodes
from corefs_fuse.vfs.calls import Refusal, Renumbered
from tests.sim.model import inode_at
from tests.sim.offline import content_of, survey
from tests.sim.stage import Stage
from tests.sim.world import run_world

BASE = bytes(range(256)) * 12


class Shell:
    """One client's files, by their paths."""

    def __init__(self, process):
        self.process, self.fs = process, process.fs

    def inode(self, path):
        return inode_at(self.fs, path.encode().split(b"/") if path else [])

    def _name(self, path):
        parent, _, name = path.rpartition("/")
        return self.inode(parent).ino, name.encode()

    async def mkdir(self, path, mode=0o755):
        await self.fs.create(*self._name(path), stat.S_IFDIR | mode, 1, 1)

    async def create(self, path, data):
        await self.fs.create(*self._name(path), stat.S_IFREG | 0o644, 1, 1)
        await self.write(path, data)

    async def write(self, path, data, appends=True):
        file = self.fs.open(self.inode(path).ino, True, appends)
        await self.fs.write(file, 0, data)
        self.fs.release(file)

    async def move(self, old, new):
        await self.fs.rename(*self._name(old), *self._name(new))

    def remove(self, path):
        self.fs.remove(*self._name(path), stat.S_ISDIR(self.inode(path).mode))

    def chmod(self, path, mode):
        self.fs.setattr(self.inode(path).ino, mode=mode)

    async def move_all_bytes(self):
        for command in (commands.ChangeCode("ia", 4, 2), commands.Recode(), commands.Gc(True)):
            await self.process.service.carry_out(command)

    async def files(self):
        """Each path's contents, and whether others can read them. Conflicts are in `aside`."""
        found = {}
        for each in (await survey(self.fs)).values():
            for path in each.paths if each.content is not None else ():
                names = (b"aside", *path[2:]) if path[0] == CONFLICTS_NAME else path
                found[b"/".join(names).decode()] = each.content, "others" in each.readers
        return found


class Apart(Stage):
    """Two clients that have `private/doc` and `open/doc`. The laptop reaches no host."""

    def reach(self, reachable):
        for host in self.hosts:
            (host.cut_off.discard if reachable else host.cut_off.add)("first")
            host.disconnect("first")

    async def part(self):
        shell = Shell(await self.init(("rs", 4, 2), 4, gc_delay_s=0))
        for name, mode in (("private", 0o700), ("open", 0o755)):
            await shell.mkdir(name, mode)
            await shell.create(f"{name}/doc", BASE)
        await shell.mkdir("private/inner")
        await self.unmount(shell.process)
        self.reach(False)
        self.laptop = Shell(await self.mount(shell.process.directory))
        self.desk = Shell(await self.attach(self.hosts[0]))

    async def merge(self):
        """Return the files that are not as they began."""
        await self.unmount(self.desk.process)
        self.reach(True)
        await trio.sleep(11)
        files, start = await self.laptop.files(), {"private/doc": False, "open/doc": True}
        assert (await self.laptop.process.upkeep.fsck(quick=True)).clean
        gone = dict.fromkeys(start.keys() - files.keys())
        return gone | {p: each for p, each in files.items() if each != (BASE, start.get(p))}


def apart(script):
    """Make a test of `async def script(laptop, desk, stage)`."""

    def test():
        async def play(world):
            stage = Apart(world)
            await stage.part()
            await script(stage.laptop, stage.desk, stage)

        run_world(play)

    test.__name__ = script.__name__
    return test


@apart
async def test_a_save_by_rename_does_not_displace_their_version(laptop, desk, stage):
    await laptop.create("private/draft", b"ours")
    await laptop.move("private/draft", "private/doc")
    await desk.write("private/doc", b"+")
    assert await stage.merge() == {
        "private/doc": (BASE + b"+", False),
        "aside/private/doc": (b"ours", False),
    }


@apart
async def test_nor_does_a_save_that_keeps_a_backup(laptop, desk, stage):
    await laptop.move("private/doc", "open/doc~")
    await laptop.create("private/doc", b"ours")
    await desk.write("private/doc", b"+")
    assert await stage.merge() == {
        "private/doc": (BASE + b"+", False),
        "open/doc~": (BASE, False),
        "aside/private/doc": (b"ours", False),
    }


@apart
async def test_nor_does_replacing_its_directory(laptop, desk, stage):
    await laptop.move("private", "old")
    await laptop.mkdir("private")
    await laptop.create("private/doc", b"ours")
    await desk.write("private/doc", b"+")
    assert await stage.merge() == {
        "private/doc": (BASE + b"+", False),
        "aside/private/doc": (b"ours", True),
    }


@apart
async def test_a_directory_that_got_a_file_does_not_make_way(laptop, desk, stage):
    laptop.remove("private/doc")
    laptop.remove("private/inner")
    laptop.remove("private")
    await laptop.create("private", b"ours")
    await desk.create("private/new", b"theirs")
    assert await stage.merge() == {
        "private/doc": None,
        "private/new": (b"theirs", False),
        "aside/private": (b"ours", True),
    }


@apart
async def test_their_changes_follow_a_directory_that_was_only_renamed(laptop, desk, stage):
    await laptop.move("open", "renamed")
    await desk.write("open/doc", b"+")
    assert await stage.merge() == {"open/doc": None, "renamed/doc": (BASE + b"+", True)}


@pytest.mark.parametrize("how", ["chmod", "move"])
def test_opening_a_directory_does_not_expose_what_they_put_in_it(how):
    async def script(laptop, desk, stage):
        await desk.create("private/inner/secret", b"theirs")
        if how == "chmod":
            laptop.chmod("private", 0o755)
        else:
            await laptop.move("private/inner", "open/inner")
        assert await stage.merge() == {"private/inner/secret": (b"theirs", False)}
        assert "names or permissions" in laptop.process.volume.warnings[-1]

    apart(script)()


@apart
async def test_a_private_directory_is_not_joined_to_an_open_one(laptop, desk, stage):
    await laptop.mkdir("new", 0o700)
    await laptop.create("new/secret", b"ours")
    await desk.mkdir("new")
    assert await stage.merge() == {"aside/new/secret": (b"ours", False)}


@apart
async def test_our_file_stays_private_in_a_directory_that_they_opened(laptop, desk, stage):
    await laptop.create("private/secret", b"ours")
    desk.chmod("private", 0o755)
    assert await stage.merge() == {"private/doc": (BASE, True), "private/secret": (b"ours", False)}


@apart
async def test_our_version_does_not_expose_a_file_that_they_have_hidden(laptop, desk, stage):
    await laptop.write("open/doc", b"+")
    desk.chmod("open/doc", 0o600)
    assert await stage.merge() == {
        "open/doc": (BASE, False),
        "aside/open/doc": (BASE + b"+", False),
    }


@pytest.mark.parametrize("change", ["tag", "rename", "append", "overwrite", "delete"])
@pytest.mark.parametrize("snapshot", [False, True])
def test_bytes_that_only_moved_are_not_gone(change, snapshot):
    async def script(laptop, desk, stage):
        await laptop.write("open/doc", b"+")
        if snapshot:
            await desk.process.volume.snapshots.create("kept")
        if change == "tag":
            await desk.fs.setxattr(desk.inode("open/doc").ino, b"user.tag", b"1")
        elif change == "rename":
            await desk.move("open/doc", "open/renamed")
        elif change == "delete":
            desk.remove("open/doc")
        else:
            await desk.write("open/doc", b"desk", appends=change == "append")
        await desk.move_all_bytes()
        aside = {path: each[0] for path, each in (await stage.merge()).items() if "aside" in path}
        if snapshot or change in ("tag", "rename"):
            assert aside == {"aside/open/doc": BASE + b"+"}
        else:  # Nothing shows which bytes are as they were, so the name warns.
            old = {"append": BASE, "overwrite": b"desk" + BASE[4:], "delete": bytes(len(BASE))}
            assert aside == {"aside/open/doc.incomplete": old[change] + b"+"}

    apart(script)()


@apart
async def test_what_one_merge_put_aside_finds_its_moved_bytes_in_the_next(laptop, desk, stage):
    await laptop.write("open/doc", b"+")
    await desk.write("open/doc", b"desk")
    await desk.fs.fsync()
    for host in stage.hosts[:2]:  # enough to read, and too few to write
        host.cut_off.clear()
    await trio.sleep(70)
    assert "aside/open/doc" in await laptop.files()
    await desk.move_all_bytes()
    assert (await stage.merge())["aside/open/doc"] == (BASE + b"+", True)


@apart
async def test_a_deleted_file_that_is_open_outlasts_a_merge(laptop, desk, stage):
    await laptop.create("scratch", b"ours")
    files = [laptop.fs.open(laptop.inode(path).ino, True) for path in ("scratch", "open/doc")]
    for path in ("scratch", "open/doc"):
        laptop.remove(path)
    await desk.create("theirs", b"theirs")
    assert await stage.merge() == {"open/doc": None, "theirs": (b"theirs", True)}
    assert [await content_of(laptop.fs, file) for file in files] == [b"ours", BASE]
    for file in files:
        laptop.fs.release(file)
    assert laptop.process.volume.meta.tree.orphans() == []


@apart
async def test_so_does_a_temporary_file_that_has_no_data_yet(laptop, desk, stage):
    fs, root = laptop.fs, laptop.inode("").ino
    file = fs.open((await fs.create_unnamed(root, stat.S_IFREG | 0o644, 1, 1)).ino, True)
    await fs.fallocate(file, 0, 0, 6)
    await desk.create("theirs", b"theirs")
    await stage.merge()
    await fs.write(file, 0, b"ours")
    await fs.link(file.ino, root, b"named")
    assert (await laptop.files())["named"] == (b"ours\0\0", True)


@apart
async def test_a_descriptor_never_reads_the_holes_of_an_incomplete_file(laptop, desk, stage):
    await laptop.write("open/doc", b"+")
    file = laptop.fs.open(laptop.inode("open/doc").ino, True)
    await desk.write("open/doc", b"desk", appends=False)
    await desk.move_all_bytes()
    await stage.merge()
    for call in (content_of(laptop.fs, file), laptop.fs.write(file, 0, b"late")):
        with pytest.raises(Refusal, match="ESTALE"):
            await call


@apart
async def test_a_node_id_is_never_given_to_a_second_file(laptop, desk, stage):
    nodes = Nodes(laptop.fs)
    await laptop.mkdir("mine")
    nodes.count_lookup(mine := laptop.inode("mine"))
    await desk.mkdir("theirs")
    await stage.merge()
    theirs = laptop.inode("theirs")
    assert theirs.ino == mine.ino
    for _ in ("held", "forgotten"):
        assert nodes.id_of(laptop.inode("mine")) == mine.ino != nodes.id_of(theirs)
        assert nodes.ino_of(mine.ino) == laptop.inode("mine").ino
        assert nodes.ino_of(nodes.id_of(theirs)) == theirs.ino
        nodes.forget(mine.ino, 1)


@apart
async def test_a_call_that_waits_through_a_merge_starts_over(laptop, desk, stage):
    await laptop.mkdir("mine")
    await desk.mkdir("theirs")
    admission = laptop.process.volume.admission
    admission.try_admit, admission.admit = lambda _: False, lambda _: stage.merge()
    with pytest.raises(Renumbered):
        await laptop.mkdir("mine/inner")
    assert len(list(laptop.fs.listing(laptop.inode("theirs").ino, 2))) == 0
