"""One writer at a time, and readers that follow it."""

import errno
import os
import signal
from contextlib import contextmanager

import pytest

from corefs_fuse.daemon import control
from tests.mounted.shared import (
    assert_clean,
    fails_with,
    module_site,
    mount_as_another_machine,
    sync,
)
from tools.rig.site import MIB, corefs, digest_of, eventually, write_random


@pytest.fixture(scope="module")
def two_clients(tmp_path_factory):
    with module_site(tmp_path_factory) as site:
        site.expect("already mounted for writing", "open for writing by process")
        site.expect("taken over", "claim is gone", "Another client has written")
        site.expect("cannot follow the writer")  # for a moment, when the log is cut off
        yield site.init(), site.attach(site.rig.addresses[1])


@pytest.fixture
def clients(two_clients):
    yield two_clients
    for client in two_clients:
        client.close()


@contextmanager
def suspended(client):
    pid = control.running_processes(client.volume)[0].pid
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def test_a_second_writer_is_refused_until_the_first_unmounts(clients, tmp_path):
    first, second = clients
    mount_as_another_machine(first)
    assert "already mounted" in corefs("mount", first.volume, tmp_path, expect=1).stderr
    refusal = second.mount(expect=1).stderr
    assert "elsewhere" in refusal and "-o takeover" in refusal
    digest = write_random(first.mountpoint / "handed over", MIB)
    first.unmount()
    second.mount()
    assert digest_of(second.mountpoint / "handed over") == digest
    second.unmount()


def test_a_writer_that_was_taken_over_commits_nothing_more(clients):
    first, second = clients
    mount_as_another_machine(first)
    digest = write_random(first.mountpoint / "before", MIB)
    with suspended(first):
        second.mount("-o", "takeover")
        later = write_random(second.mountpoint / "later", MIB, seed=1)
    with fails_with(errno.EIO, errno.EROFS):
        (first.mountpoint / "before").unlink()
        sync(first.mountpoint)
    with fails_with(errno.EROFS):
        (first.mountpoint / "refused").touch()
    assert "taken over" in first.run("gc", "--now", expect=1).stderr
    first.kill()
    assert_clean(second)
    second.unmount()
    mount_as_another_machine(first)
    assert digest_of(first.mountpoint / "before") == digest
    assert digest_of(first.mountpoint / "later") == later

    first.kill()  # only its own machine can know that it is dead
    assert "-o takeover" in second.mount(expect=1).stderr
    second.mount("-o", "takeover")
    second.unmount()


def test_a_read_only_mount_follows_the_writer(clients):
    writer, reader = clients
    writer.mount()
    ours, theirs = writer.mountpoint / "followed", reader.mountpoint / "followed"
    digest = write_random(ours, MIB)
    reader.mount("-o", "ro")
    assert digest_of(theirs) == digest
    for change in (theirs.unlink, theirs.touch, (reader.mountpoint / "new").mkdir):
        with fails_with(errno.EROFS):
            change()

    with open(theirs, "rb", buffering=0) as held:
        assert held.read(4) != b"edit"
        with open(ours, "r+b") as file:
            file.write(b"edit")  # not synced: it must leave by itself
        eventually(lambda: os.pread(held.fileno(), 4, 0) == b"edit")

    # A checkpoint cuts off the log that the reader was following.
    with suspended(reader):
        for seed in range(4):
            digest = write_random(ours, 50_000, seed)
        ours.rename(ours.with_name("renamed"))
        writer.run("gc", "--now")
    eventually(lambda: not theirs.exists())
    assert digest_of(theirs.with_name("renamed")) == digest
    reader.unmount()
    writer.unmount()
