import errno
import functools
import os
import stat

import pytest

from backends.contract import HostError, HostFull
from tools.rig.connect import connected


@pytest.fixture
def steps(monkeypatch):
    """The syncs, renames and writes made, in order."""
    made = []

    def spy(real, first, *rest):
        is_directory = real.__name__ == "fsync" and stat.S_ISDIR(os.fstat(first).st_mode)
        made.append("sync directory" if is_directory else real.__name__)
        return real(first, *rest)

    for name in ("pwrite", "fsync", "fdatasync", "rename"):
        monkeypatch.setattr(os, name, functools.partial(spy, getattr(os, name)))
    return made


def fail(monkeypatch, name, code):
    def failing(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, name, failing)


async def test_everything_is_synced_in_order(tmp_path, steps):
    async with connected(tmp_path / "a" / "b") as host:
        await host.mkdir("")
        await host.put("log", [b"x"])
        before_the_probe = len(steps)
        assert await host.can_append()
        del steps[before_the_probe:]
        await host.append("log", 1, b"y", "claim")
    assert steps == [
        *["sync directory"] * 2,
        *["pwrite", "fsync", "rename", "sync directory"],
        *["pwrite", "fdatasync"],
    ]


@pytest.mark.parametrize("step", ["pwrite", "fsync", "rename"])
@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT, errno.EIO])
async def test_a_failed_put_keeps_the_old_file_and_leaves_no_other(
    tmp_path, monkeypatch, step, code
):
    (tmp_path / "file").write_bytes(b"old")
    fail(monkeypatch, step, code)
    async with connected(tmp_path) as host:
        with pytest.raises(HostError) as caught:
            await host.put("file", [b"newer"])
        assert isinstance(caught.value, HostFull) == (code != errno.EIO)
        assert await host.list("") == {"file": 3}


async def test_a_filesystem_that_cannot_sync_directories_says_so(tmp_path, monkeypatch):
    fail(monkeypatch, "fsync", errno.EINVAL)
    async with connected(tmp_path) as host:
        await host.mkdir("inner")
        assert not host.can_sync
        assert "cannot sync" in host.notes[0]
