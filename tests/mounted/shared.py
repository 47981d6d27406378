"""Helpers for tests that share one volume, or that look at the hosts from outside."""

import errno
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tools.rig.site import MIB, Site, eventually
from tools.rig.syscalls import sync as sync

NOBODY = 65534


@contextmanager
def module_site(tmp_path_factory):
    directory = tmp_path_factory.mktemp("site")
    with Site(directory) as site:
        yield site
    shutil.rmtree(directory)


@contextmanager
def fails_with(*numbers):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno in numbers, caught.value


def data_ranges(descriptor):
    """The start and end of all that lies between a file's holes."""
    ranges, end = [], 0
    with fails_with(errno.ENXIO):
        while True:
            start = os.lseek(descriptor, end, os.SEEK_DATA)
            ranges.append((start, end := os.lseek(descriptor, start, os.SEEK_HOLE)))
    return ranges


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def as_nobody(directory, script, groups=()):
    """Return what the shell complained of. It needs no access to the directory's parents."""
    return subprocess.run(
        ["sh", "-c", script],
        cwd=directory,
        user=NOBODY,
        group=NOBODY,
        extra_groups=groups,
        env={"PATH": "/usr/bin:/bin"},
        capture_output=True,
        text=True,
    ).stderr


def fresh(path, field):
    """An attribute as corefs has it now, and not as the kernel remembers it."""
    return run("stat", "--cached=never", f"--printf=%{field}", path)


def assert_clean(client):
    report = client.json("fsck", expect=None)
    assert report["clean"] and not report["degraded_segments"], report


def blocks_on(directory):
    return sorted(directory.glob("blocks/*/*-[0-9][0-9]"))


def all_blocks(rig):
    return {path for host in rig.hosts for path in blocks_on(host.directory)}


def stored_bytes(rig):
    """All that the hosts hold, by the count of `du`, which fails if a file is renamed under it."""
    command = ["du", "--total", "--summarize", "--bytes", *(host.directory for host in rig.hosts)]

    def count():
        done = subprocess.run(command, capture_output=True)
        return not done.returncode and done.stdout.split()[-2]

    return int(eventually(count))


def flip(path, every_bytes=4096):
    content = bytearray(path.read_bytes())
    for offset in range(min(100, len(content) - 1), len(content), every_bytes):
        content[offset] ^= 0x10
    path.write_bytes(content)


def put_back(host, copy):
    """Have a host that no client is using return with an earlier state."""
    shutil.rmtree(host.directory)
    shutil.copytree(copy, host.directory)


def mount_as_another_machine(client, *args):
    rename = 'hostname elsewhere && exec "$@"'
    command = [sys.executable, "-m", "corefs_fuse", "mount", client.volume, client.mountpoint]
    run("unshare", "--uts", "sh", "-c", rename, "sh", *command, *args, stdin=subprocess.DEVNULL)


@contextmanager
def small_disk(path, size_bytes):
    path.mkdir(parents=True, exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", f"size={size_bytes}", "none", path)
    try:
        yield path
    finally:
        run("umount", "--lazy", path)


def fill(directory):
    """Take the last byte of a disk, as another user of it might."""
    with fails_with(errno.ENOSPC), open(directory / "filler", "wb", buffering=0) as file:
        while True:
            file.write(bytes(MIB))
    return directory / "filler"
