"""Clients unlike the one that runs the tests: other users, paths, Pythons and installations."""

import errno
import os
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.mounted.shared import NOBODY, as_nobody, data_ranges, fails_with, fresh, run
from tools.rig.site import Site, corefs
from tools.rig.syscalls import fallocate

ROOT = Path(__file__).parents[2]
# The one privilege lets it read a Python and a checkout that lie in root's home.
AS_USER = (
    *("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"),
    *("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"),
)
OLD_LIBC = """
import os
for name in "memfd_create", "pidfd_open", "RWF_NOWAIT", "copy_file_range":
    vars(os).pop(name, None)
import corefs_fuse.__main__
"""


@pytest.fixture
def open_directory():
    """Other users cannot reach pytest's."""
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o755)
        yield Path(directory)


@pytest.fixture
def desktop(tmp_path):
    """A prefix for commands, under which /dev/fuse is open to all. Only udev makes it so."""
    script = """mount -t tmpfs none "$0" && mknod -m 666 "$0/fuse" c 10 229 &&
        mount --bind "$0/fuse" /dev/fuse && echo ready && read -r _"""
    command = ["unshare", "--mount", "sh", "-c", script, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        assert keeper.stdout.readline() == b"ready\n"
        yield "nsenter", "--mount", f"--target={keeper.pid}"


def local_volume(site):
    return site.init(addresses=[site.directory / name for name in "abc"])


@pytest.mark.parametrize("name", ["josé, 山\\田", "jos\udce9"], ids=["utf-8", "latin-1"])
def test_an_ordinary_user_mounts_under_a_home_that_is_not_ascii(open_directory, desktop, name):
    home, hosts = open_directory / name, [open_directory / host for host in "abc"]
    with Site(home) as site:
        client = site.client()
        for host in hosts:
            host.mkdir()
        run("chown", "-R", f"{NOBODY}:{NOBODY}", home, *hosts)
        as_user = (*desktop, *AS_USER, "env", f"HOME={home}")
        client.program = (*as_user, *client.program)
        client.run("init", *hosts)
        client.mount()
        script = 'cd "$0" && echo text >é && fallocate -l 1M é && sync é && stat -c %s é'
        assert run(*as_user, "sh", "-c", script, client.mountpoint) == "1048576\n"
        assert client.status()["state"] == "healthy"
        client.run("status")
        corefs("cache", "pin", client.mountpoint / "é", program=client.program)
        client.unmount()
        client.run("export", home / "out")
        assert (home / "out/é").read_bytes().rstrip(b"\0") == b"text\n"


def test_allow_root_keeps_other_users_from_the_shims_requests_too(open_directory):
    with Site(open_directory) as site:
        client = local_volume(site)
        client.mount("-o", "allow_root")
        client.mountpoint.chmod(0o777)
        client.mountpoint.stat()  # the kernel now knows all that it needs to let anyone in
        os.listxattr(client.mountpoint)
        os.seteuid(NOBODY)
        try:
            with fails_with(errno.EACCES):
                os.open(client.mountpoint, os.O_TMPFILE | os.O_WRONLY)
        finally:
            os.seteuid(0)


def test_a_python_built_against_an_old_c_library(site):
    client = local_volume(site)
    client.program = (sys.executable, "-c", OLD_LIBC)
    client.use_defaults()
    client.mount()
    (client.mountpoint / "file").write_bytes(content := os.urandom(300_000))
    client.remount(warm=True)
    assert (client.mountpoint / "file").read_bytes() == content
    client.unmount()
    client.run("export", site.directory / "out")
    assert (site.directory / "out/file").read_bytes() == content


def test_without_the_shim_it_mounts_and_says_what_is_off(site):
    client, copy = local_volume(site), site.directory / "installed"
    for package in ("backends", "corefs_fuse"):
        shutil.copytree(ROOT / package, copy / package, ignore=shutil.ignore_patterns("*.so"))
    client.program = ("env", f"PYTHONPATH={copy}", sys.executable, "-P", "-m", "corefs_fuse")
    site.expect("The compiled part of corefs is not in use")
    assert "So fallocate" in client.mount().stderr
    with open(client.mountpoint / "file", "wb", buffering=0) as file:
        with fails_with(errno.EOPNOTSUPP):
            fallocate(file.fileno(), 0, 0, 100)
        os.posix_fallocate(file.fileno(), 0, 100_000)
        assert os.fstat(file.fileno()).st_blocks == 0
        file.write(b"text")
        assert data_ranges(file.fileno()) == [(0, 100_000)]
    with fails_with(errno.EOPNOTSUPP):
        os.open(client.mountpoint, os.O_TMPFILE | os.O_RDWR)
    run("cp", client.mountpoint / "file", client.mountpoint / "copy")
    client.remount()
    assert (client.mountpoint / "copy").read_bytes() == b"text".ljust(100_000, b"\0")


def test_another_users_append_on_a_shared_mount_takes_a_files_privileges(site):
    client = local_volume(site)
    client.mount("-o", "shared,allow_other")
    file = client.mountpoint / "program"
    file.touch()
    file.chmod(0o6777)
    os.setxattr(file, "security.capability", struct.pack("<5I", 0x02000000, 1, 0, 0, 0))
    assert not as_nobody(client.mountpoint, "echo text >>program")
    assert (fresh(file, "a"), os.listxattr(file)) == ("777", [])
