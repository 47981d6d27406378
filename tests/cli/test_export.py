"""Getting data out: from copies of hosts, with no FUSE, and with nothing written to a host."""

import os
import shutil
import socket
import stat
import struct
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest
import trio

from corefs_fuse.daemon.session import open_service
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.vfs import export
from corefs_fuse.vfs.acl import ACCESS, DEFAULT
from corefs_fuse.vfs.export_target import Target
from corefs_fuse.vfs.filesystem import new_inode
from corefs_fuse.volume.directory import VolumeDirectory
from tests.cli.support import HOSTILE, HOSTILE_SPELT
from tests.mounted.shared import blocks_on, flip, module_site, run, small_disk
from tests.mounted.trees import describe, make_tree
from tools.rig.site import MIB, digest_of, write_random

_BLOCKED = "import sys; sys.modules['pyfuse3'] = None; import corefs_fuse.__main__"
WITHOUT_PYFUSE3 = (sys.executable, "-c", _BLOCKED)
# u::rw, u:4444:rw, g::r, m::rw, o::-
_ENTRIES = (1, 6, -1), (2, 6, 4444), (4, 4, -1), (16, 6, -1), (32, 0, -1)
SHARED_WITH_ONE_USER = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *e) for e in _ENTRIES)


@contextmanager
def read_only(directory):
    run("mount", "--bind", "-o", "ro", directory, directory)
    try:
        yield
    finally:
        run("umount", "--lazy", directory)


def copy_hosts(hosts, to):
    return [shutil.copytree(host, to / f"disk{number}") for number, host in enumerate(hosts)]


def attached(site, *hosts):
    client = site.client()
    client.program = WITHOUT_PYFUSE3
    client.stderr = client.run("attach", *hosts, "--key-file", site.key_file).stderr
    return client


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A volume with IA (4,2) whose client is gone, and whose hosts have moved to `hosts`."""
    with module_site(tmp_path_factory) as site:
        originals = [site.directory / "gone" / name for name in "abcd"]
        client = site.init(addresses=originals)
        client.mount()
        top = client.mountpoint
        make_tree(top / "tree")
        site.then = describe(top / "tree")
        client.run("snapshot create", "then")
        (top / "tree/small").write_text("changed")
        write_random(top / HOSTILE, 3 * MIB)  # in a segment of its own
        site.now = describe(top)
        client.unmount()
        site.hosts = copy_hosts(originals, site.directory / "moved")
        shutil.rmtree(site.directory / "gone")
        yield site


def test_any_k_copies_on_read_only_disks_are_enough(stored, tmp_path):
    disks = copy_hosts(stored.hosts[:1:-1], tmp_path / "usb")
    with read_only(tmp_path / "usb"):
        client = attached(stored, *disks)
        client.run("export", tmp_path / "all")
        client.run("export", tmp_path / "then", "/tree/", "--snapshot", "then")
        client.run("export", tmp_path / "one", "tree/large")
        assert "pyfuse3" in client.mount(expect=1).stderr
    assert describe(tmp_path / "all") == stored.now
    assert describe(tmp_path / "then") == stored.then
    assert os.listdir(tmp_path / "one") == ["large"]
    assert (tmp_path / "all/tree/sparse").stat().st_blocks * 512 < MIB


def test_looking_writes_to_no_host_and_bad_requests_are_refused(stored, tmp_path):
    def on_hosts():
        paths = sorted(stored.directory.glob("moved/**/*"))
        return [(path, path.stat().st_ctime_ns) for path in paths]

    before = on_hosts()
    client, out = attached(stored, *stored.hosts), tmp_path / "out"
    client.run("export", out)
    (tmp_path / "file").touch()
    for text, *args in (
        ("no /absent in the volume", out, "absent"),
        ("no /tree/symlink/x", out, "tree/symlink/x"),
        ("without '..'", out, "../tree"),
        ("no snapshot", out, "--snapshot", "never"),
        ("not a directory", tmp_path / "file"),
        ("the volume itself", stored.hosts[0] / "out"),
        ("the volume itself", client.volume),
    ):
        assert text in client.run("export", *args, expect=1).stderr
    twin = shutil.copytree(stored.hosts[0], tmp_path / "twin")
    attach = ["attach", stored.hosts[0], twin, "--key-file", stored.key_file]
    assert "the same member" in stored.client().run(*attach, expect=1).stderr
    assert on_hosts() == before


def test_it_goes_on_past_damage_and_resumes(stored, tmp_path):
    disks = copy_hosts(stored.hosts[:2], tmp_path / "usb")
    client, out = attached(stored, *disks), tmp_path / "out"
    block = blocks_on(disks[0])[-1]
    sound = block.read_bytes()
    flip(block)
    assert f"/{HOSTILE_SPELT}: " in client.run("export", out, expect=1).stderr
    assert describe(out) == {path: each for path, each in stored.now.items() if path != HOSTILE}

    block.write_bytes(sound)
    kept = (out / "tree/large").stat().st_ino
    os.truncate(out / "tree/sparse", 5)
    client.run("export", out)
    assert describe(out) == stored.now
    assert (out / "tree/large").stat().st_ino == kept


def test_a_user_who_is_not_root_gets_all_the_data_and_can_resume(stored, tmp_path):
    client, out = attached(stored, *stored.hosts), tmp_path / "out"
    client.program = ("setpriv", "--bounding-set=-all", "--inh-caps=-all", *client.program)
    wanted = {path: each for path, each in stored.then.items() if path != "device"}
    for _ in range(2):
        done = client.run("export", out, "tree", "--snapshot", "then", expect=None)
        assert done.returncode == ("device" in stored.then) == ("/tree/device: " in done.stderr)
        found = describe(out)
        assert {path: each[2:] for path, each in found.items()} == {
            path: each[2:] for path, each in wanted.items()
        }
        if found["large"].owner != wanted["large"].owner:
            assert stat.S_IMODE(found["large"].mode) == 0o755
            assert "The owner of" in done.stderr
        shutil.rmtree(out / "deep/er")  # from a directory that its owner may not write to


def test_a_full_target_stops_it_and_a_large_file_is_continued(stored, tmp_path):
    client = attached(stored, *stored.hosts)
    with small_disk(tmp_path / "small", 2 * MIB + 8192) as out:
        assert "No space" in client.run("export", out, HOSTILE, expect=1).stderr
        [partial] = out.glob(".corefs-export/*")
        with partial.open("r+b") as file:
            first = file.read(1)
            os.pwrite(file.fileno(), bytes([first[0] ^ 1]), 0)  # shows that it is not written anew
        run("mount", "-o", "remount,size=8M", out)
        client.run("export", out, HOSTILE)
        with (out / HOSTILE).open("r+b") as file:
            assert file.read(1) != first
            os.pwrite(file.fileno(), first, 0)
        assert digest_of(out / HOSTILE) == stored.now[HOSTILE].content
        assert os.listdir(out) == [HOSTILE]


def test_no_name_or_link_leads_outside_the_target(stored, tmp_path):
    client, out, outside = attached(stored, *stored.hosts), tmp_path / "out", tmp_path / "outside"
    (outside / "directory").mkdir(parents=True)
    (outside / "file").write_text("untouched")
    (out / "tree").mkdir(parents=True)
    (out / ".corefs-export").symlink_to(outside / "directory")
    (out / "tree/deep").symlink_to(outside / "directory")
    (out / "tree/small").symlink_to(outside / "file")
    os.link(outside / "file", out / "tree/large")
    before, failures = describe(outside), []
    bad_names = [b"..", b".", b"", b"../outside/file", os.fsencode(outside / "new"), b"a\0b"]

    async def export_a_forged_tree():
        directory = VolumeDirectory(client.volume)
        async with open_service(directory, directory.main, directory.read_key(str), "") as service:
            meta, reading = service.volume.meta, service.volume.reading
            for name in bad_names:
                mode = stat.S_IFDIR if name == b".." else stat.S_IFREG
                meta.tree.save(inode := new_inode(meta.tree.new_number(), mode, 0, 0))
                meta.tree.set_entry(ROOT_INO, name, inode.ino)
            job = export.Export(meta.tree, meta.extents, reading, lambda _: None, failures.append)
            await job.run(meta.tree.get(ROOT_INO), b"", out, [])

    trio.run(export_a_forged_tree)
    assert len(failures) == len(bad_names)
    assert describe(out) == stored.now
    assert describe(outside) == before


def test_files_gain_no_access_list_from_the_target(stored, tmp_path):
    client, out = attached(stored, *stored.hosts), tmp_path / "out"
    out.mkdir()
    os.setxattr(out, DEFAULT, SHARED_WITH_ONE_USER)
    client.run("export", out)
    assert describe(out) == stored.now


def test_the_group_gains_nothing_where_access_lists_cannot_be_kept(tmp_path):
    run("mount", "-t", "ramfs", "none", tmp_path)
    try:
        with closing(Target(tmp_path, [b"file"], [])) as target:
            os.close(target.open_staged(b"label"))
            inode = new_inode(3, stat.S_IFREG | 0o660, 0, 0)
            target.dress(b"label", inode, {ACCESS: SHARED_WITH_ONE_USER})
            target.publish(b"label", target.top, b"file")
        assert stat.S_IMODE((tmp_path / "file").stat().st_mode) == 0o640
    finally:
        run("umount", "--lazy", tmp_path)


def test_a_staging_directory_that_was_there_is_made_private(tmp_path):
    staging = tmp_path / ".corefs-export"
    staging.mkdir()
    staging.chmod(0o777)
    if os.geteuid() == 0:
        os.chown(staging, 4444, -1)
    Target(tmp_path, [], []).close()
    assert (staging.stat().st_uid, stat.S_IMODE(staging.stat().st_mode)) == (os.geteuid(), 0o700)


def test_the_other_commands_need_no_pyfuse3(stored, tmp_path):
    client = attached(stored, *copy_hosts(stored.hosts, tmp_path))
    for command in ("status", "snapshot create", "fsck"):
        client.run(command)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(120)
        command = [*WITHOUT_PYFUSE3, "repair", client.volume, "--daemon"]
        environment = os.environ | {"NOTIFY_SOCKET": systemd.getsockname()}
        with subprocess.Popen(command, env=environment) as daemon:
            try:
                assert systemd.recv(100) == b"READY=1"
            finally:
                daemon.terminate()
    assert daemon.returncode == 0


def test_snapshots_on_the_hosts_undo_a_client_that_deletes_everything(local, site, tmp_path):
    """The steps of docs/recovery.md. A read-only copy stands for a snapshot of a host's disk."""
    site.key_file = tmp_path / "corefs.key"
    site.key_file.write_text(local.run("key").stdout)
    hosts = [tmp_path / f"h{number}" for number in range(1, 5)]
    local.mount()
    make_tree(local.mountpoint / "tree")
    local.run("snapshot create", "no-help")
    before = describe(local.mountpoint)
    local.run("export", tmp_path / "while-mounted")
    assert describe(tmp_path / "while-mounted") == before
    local.unmount()
    frozen = copy_hosts(hosts, tmp_path / "snapshots")

    local.mount()
    shutil.rmtree(local.mountpoint / "tree")
    local.run("snapshot delete", "no-help")
    local.run("gc", "--now")
    local.unmount()
    assert sum(path.stat().st_size for path in blocks_on(hosts[0])) < MIB // 4

    with read_only(tmp_path / "snapshots"):
        rescuer = attached(site, frozen[1], frozen[3])
        assert "left out: h1, h3" in rescuer.stderr
        rescuer.run("export", tmp_path / "rescued")
    assert describe(tmp_path / "rescued") == before

    for host, snapshot in zip(hosts, frozen, strict=True):  # the other way: roll all back
        shutil.rmtree(host)
        shutil.copytree(snapshot, host)
    successor = site.attach(hosts[0])
    successor.mount("-o", "takeover")
    assert describe(successor.mountpoint) == before
    write_random(successor.mountpoint / "new", 1000)
    assert successor.json("fsck")["clean"]


def test_a_tree_is_exported_though_it_is_deeper_than_files_can_be_open(tmp_path_factory, tmp_path):
    with module_site(tmp_path_factory) as site:
        client = site.init(addresses=[site.directory / name for name in "abcd"])
        client.mount()
        (client.mountpoint / ("d/" * 400)).mkdir(parents=True)
        for depth in (1, 250, 400):  # they come after the directory beside them
            (client.mountpoint / ("d/" * depth) / "file").write_text(str(depth))
        client.unmount()
        client.program = ("prlimit", "--nofile=256", *client.program)
        client.run("export", tmp_path / "out")
    for depth in (1, 250, 400):
        assert (tmp_path / "out" / ("d/" * depth) / "file").read_text() == str(depth)
