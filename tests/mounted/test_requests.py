"""How many requests the kernel makes for common calls, and that saving some changes no outcome."""

import mmap
import os
import random
import stat
import sys
from collections import Counter
from contextlib import contextmanager, suppress

import pytest

from tests.mounted import counting
from tests.mounted.shared import NOBODY, module_site, run
from tools.rig.site import eventually

CONTENT = random.Random(0).randbytes(13_000)
STORED = [f"stored{number}" for number in range(20)]  # too much for the log to carry
CAPABILITIES = "security.capability", bytes([0, 0, 0, 2, 1, *[0] * 15])


class Mount:
    def __init__(self, client, notes):
        self.client, self.top, self._notes = client, client.mountpoint, notes

    def noted(self):
        return Counter(self._notes.read_text().split())

    def settle(self):
        """The kernel releases a file some time after it is closed."""
        eventually(lambda: (n := self.noted())["release"] == n["open"] + n["create"])

    @contextmanager
    def requests(self):
        """Without those of the first call in a directory, or after a pause."""
        with suppress(FileNotFoundError):
            os.stat(self.top / "warming up")
        self.settle()
        before, made = self.noted(), Counter()
        yield made
        self.settle()
        made.update(self.noted() - before)
        del made["forget"]  # it comes whenever memory is short


def counted_mount(tmp_path_factory, options):
    with module_site(tmp_path_factory) as site:
        client = site.init(addresses=[site.directory / f"h{number}" for number in range(4)])
        client.use_defaults()
        client.mount()
        for name in STORED:
            (client.mountpoint / name).write_bytes(CONTENT)
        client.unmount()
        (notes := site.directory / "requests").touch()
        program, client.program = client.program, (sys.executable, counting.__file__, str(notes))
        client.mount("-o", options, warm=True)
        client.program = program
        client.mountpoint.chmod(0o777)
        yield Mount(client, notes)
        client.unmount()


@pytest.fixture(scope="module")
def mount(tmp_path_factory):
    yield from counted_mount(tmp_path_factory, "allow_other")


@pytest.fixture(scope="module")
def shared_mount(tmp_path_factory):
    yield from counted_mount(tmp_path_factory, "allow_other,shared")


@pytest.fixture(params=["mount", "shared_mount"])
def any_mount(request):
    """On the shared one, appends go past the page cache."""
    return request.getfixturevalue(request.param)


def test_a_cached_small_file_comes_with_its_open(mount):
    with mount.requests() as made:
        assert (mount.top / STORED[0]).read_bytes() == CONTENT
    assert made == Counter(lookup=1, open=1, release=1)


def test_it_does_not_while_another_has_the_file_open(mount):
    path = mount.top / STORED[1]
    with mount.requests() as made, open(path, "r+b"):
        assert path.read_bytes() == CONTENT
    assert made["read"] == 1


def test_unpacking_a_file(mount):
    with mount.requests() as made:
        file = os.open(mount.top / "unpacked", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        for part in (CONTENT[:5000], CONTENT[5000:]):
            os.write(file, part)
        os.utime(file, (1, 1))
        os.fchown(file, 0, 0)
        os.fchmod(file, 0o644)
        os.close(file)
    most = Counter(lookup=1, create=1, write=3, setattr=3, getxattr=3, getattr=1, release=1)
    assert made["create"] == 1 and made <= most


@pytest.mark.parametrize("append", [0, os.O_APPEND])
@pytest.mark.parametrize(
    ("open_flags", "write_flags", "syncs"),
    [(0, 0, 0), (os.O_SYNC, 0, 1), (os.O_DSYNC, 0, 1), (0, os.RWF_DSYNC, 1)],
)
def test_a_write_syncs_however_that_is_asked_for(any_mount, append, open_flags, write_flags, syncs):
    with any_mount.requests() as made:
        file = os.open(any_mount.top / "synced", os.O_WRONLY | os.O_CREAT | append | open_flags)
        os.pwritev(file, [b"kept"], 0, write_flags)
        os.close(file)
    assert made["fsync"] == syncs


def test_a_name_is_asked_for_once_whether_or_not_it_exists(mount):
    with mount.requests() as made:
        for _ in range(100):
            assert (mount.top / STORED[2]).exists() and not (mount.top / "missing").exists()
    assert 2 <= made.total() < 20  # a missing name is remembered for a second only


def test_renaming_and_deleting(mount):
    os.stat(mount.top / STORED[3])
    with mount.requests() as made:
        os.rename(mount.top / STORED[3], mount.top / "renamed")
        os.unlink(mount.top / "renamed")
    assert made["unlink"] == 1 and made <= Counter(lookup=1, rename=1, unlink=1, getattr=2)


def test_a_missing_name_shows_once_a_command_has_made_it(mount):
    path, snapshot = mount.top / STORED[4], mount.top / ".snapshots/then"
    assert not snapshot.exists()
    mount.client.run("snapshot create", "then")
    assert snapshot.exists()
    path.unlink()
    assert not path.exists()
    mount.client.run("snapshot restore", "then", path.name)
    assert path.read_bytes() == CONTENT


def test_pages_that_were_handed_over_follow_every_change(mount):
    path, dice, model = mount.top / STORED[5], random.Random(1), bytearray(CONTENT)
    for _ in range(200):
        assert path.read_bytes() == model
        at, data = dice.randrange(20_000), dice.randbytes(dice.randrange(1, 6000))
        if dice.random() < 0.3:
            os.truncate(path, at)
            model = model[:at].ljust(at, b"\0")
            continue
        file = os.open(path, dice.choice([os.O_WRONLY, os.O_RDWR]))
        os.pwrite(file, data, at)
        os.utime(file, (1, 1))  # a new time would have the kernel drop the pages anyway
        os.close(file)
        model = model.ljust(at, b"\0")
        model[at : at + len(data)] = data


def test_a_write_only_descriptor_and_a_mapping_share_their_pages(mount):
    """If they did not, the mapping's page could be written over the other's bytes."""
    path = mount.top / "followed"
    with open(path, "wb", buffering=0) as writer:
        writer.write(CONTENT)
        with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
            assert memory[:] == CONTENT
            memory[:3] = b"one"
            reads = mount.noted()["read"]
            os.pwrite(writer.fileno(), b"two", 3)
            assert memory[:] == b"onetwo" + CONTENT[6:]
            assert mount.noted()["read"] == reads
    assert path.read_bytes() == b"onetwo" + CONTENT[6:]


@pytest.mark.parametrize(("uid", "mode"), [(NOBODY, 0o755), (0, 0o6755)])
def test_an_append_takes_away_privileges_that_came_after_the_open(any_mount, uid, mode):
    path = any_mount.top / f"privileged{uid}"
    with open(path, "ab") as file:
        path.chmod(0o6755)
        os.setxattr(path, *CAPABILITIES)
        run("sh", "-c", "echo >&0", stdin=file, user=uid, group=uid)
        assert run("stat", "--cached=default", "--printf=%a", path) == f"{mode:o}"
        assert stat.S_IMODE(path.stat().st_mode) == mode
        assert not os.listxattr(path)
