"""A lost client, hosts that return with the wrong bytes, and formats from the future."""

import errno
import os
import random
import shutil
import struct
import zlib

import pytest

from backends.contract import TEMPORARY_SUFFIX
from corefs_fuse.log import records
from corefs_fuse.store import identity
from corefs_fuse.store.keys import Keys
from corefs_fuse.volume.directory import VolumeDirectory
from tests.mounted.shared import (
    assert_clean,
    blocks_on,
    fails_with,
    flip,
    module_site,
    put_back,
    sync,
)
from tools.rig.logs import DAMAGE
from tools.rig.site import MIB, digest_of, write_random

SIZES = {"tiny": 100, "small": 100_000, "large": 3 * MIB, "twin": 3 * MIB}


def write_files(top, seed):
    return {name: write_random(top / name, size, f"{name}{seed}") for name, size in SIZES.items()}


def read_files(top):
    return {path.name: digest_of(path) for path in top.iterdir()}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """An unmounted volume, with copies of each host as it is and as it once was."""

    def copy_hosts(name):
        for host in site.rig.hosts:
            # A host beyond the quorum may still be receiving.
            unfinished = shutil.ignore_patterns(f"*{TEMPORARY_SUFFIX}")
            shutil.copytree(host.directory, host.home / name, ignore=unfinished)

    with module_site(tmp_path_factory) as site:
        client = site.init()
        client.mount()
        write_files(client.mountpoint, seed=1)
        write_random(client.mountpoint / "deleted", 1000)
        copy_hosts("old")
        # Enough log for gc to write a checkpoint.
        for number in range(4):
            write_random(client.mountpoint / "deleted", 50_000, number)
        (client.mountpoint / "deleted").unlink()
        client.run("gc", "--now")
        site.digests = write_files(client.mountpoint, seed=2)
        os.setxattr(client.mountpoint / "tiny", "user.note", b"secret value")
        client.unmount()
        copy_hosts("new")
        shutil.copytree(client.volume, site.directory / "volume")
        yield site


@pytest.fixture
def volume(stored):
    for host in stored.rig.hosts:
        put_back(host, host.home / "new")
        host.start()
    shutil.rmtree(stored.clients[0].volume)
    shutil.copytree(stored.directory / "volume", stored.clients[0].volume)
    yield stored
    for client in stored.clients:
        client.close()


def files_of(host):
    return blocks_on(host.directory) + sorted(host.directory.glob("log/*"))


def without_database(site):
    """The first client, with nothing but the hosts to go by."""
    client = site.clients[0]
    (client.volume / "meta.db").unlink()
    return client


def test_hosts_hold_no_names_and_no_contents(volume):
    secrets = [b"large", b"user.note", b"secret value"]
    secrets += [random.Random(f"{name}2").randbytes(16) for name in SIZES]
    for host in volume.rig.hosts:
        for path in filter(os.path.isfile, host.directory.rglob("*")):
            stored = os.fsencode(path.name) + path.read_bytes()
            assert not [secret for secret in secrets if secret in stored]


def test_attach_works_with_n_minus_k_hosts_gone(volume):
    hosts = volume.rig.hosts
    hosts[0].stop()
    hosts[2].stop()
    hosts[4].wipe()
    client = volume.attach(hosts[5].address)
    client.mount()
    assert read_files(client.mountpoint) == volume.digests
    (client.mountpoint / "late").write_text("late")
    with fails_with(errno.EIO):
        sync(client.mountpoint)
    hosts[0].start()
    sync(client.mountpoint)
    client.unmount()


def return_old(hosts):
    for host in hosts:
        put_back(host, host.home / "old")


def flip_bits(hosts):
    for path in (path for host in hosts for path in files_of(host)):
        flip(path)


def cut_short(hosts):
    for share, host in zip((0, 0.5, 0.999), hosts, strict=True):
        for path in files_of(host):
            os.truncate(path, int(path.stat().st_size * share))


def swap(hosts):
    """Two hosts trade their blocks of each segment. The third mixes up files of like size."""
    pairs = list(zip(blocks_on(hosts[0].directory), blocks_on(hosts[1].directory), strict=True))
    by_size = sorted(files_of(hosts[2]), key=os.path.getsize, reverse=True)
    for one, other in [*pairs, *zip(by_size[::2], by_size[1::2], strict=False)]:
        content = one.read_bytes()
        one.write_bytes(other.read_bytes())
        other.write_bytes(content)


@pytest.mark.parametrize("spoil", [return_old, flip_bits, cut_short, swap])
def test_bad_hosts_never_change_what_is_read(volume, spoil):
    volume.expect(DAMAGE)
    hosts = volume.rig.hosts
    spoil(hosts[:3])
    client = volume.attach(hosts[0].address) if spoil is return_old else without_database(volume)
    client.mount()
    assert read_files(client.mountpoint) == volume.digests
    client.run("scrub")
    write_random(client.mountpoint / "more", 10)
    assert_clean(client)


def test_beyond_tolerance_there_are_errors_and_no_wrong_bytes(volume):
    volume.expect(DAMAGE)
    client = volume.clients[0]
    for host in volume.rig.hosts[:4]:
        for path in blocks_on(host.directory):
            flip(path)
    client.mount()
    with fails_with(errno.EIO):
        digest_of(client.mountpoint / "large")
    assert digest_of(client.mountpoint / "tiny") == volume.digests["tiny"]
    for host in volume.rig.hosts[:4]:
        shutil.copytree(host.home / "new/blocks", host.directory / "blocks", dirs_exist_ok=True)
    client.run("scrub")
    assert read_files(client.mountpoint) == volume.digests


def state_of(hosts):
    return {path: path.read_bytes() for host in hosts for path in files_of(host)}


def test_newer_directories_are_refused(volume):
    volume.expect("Upgrade corefs")
    hosts, client = volume.rig.hosts, volume.clients[0]
    for host in hosts:
        path = host.directory / identity.IDENTITY_FILE
        text = path.read_bytes().replace(b"format 1", b"format 2").partition(b"check")[0]
        path.write_bytes(text + b"check %08x\n" % zlib.crc32(text))
    before = state_of(hosts)
    assert "Upgrade corefs" in client.mount(expect=1).stderr
    options = ["--key-file", volume.key_file, "--ssh-config", volume.rig.ssh_config]
    refusal = volume.client().run("attach", hosts[0].address, *options, expect=1)
    assert "Upgrade corefs" in refusal.stderr
    assert state_of(hosts) == before


def test_a_newer_record_is_refused_and_not_taken_for_a_torn_one(volume):
    volume.expect("Upgrade corefs")
    hosts, client = volume.rig.hosts, volume.clients[0]
    keys = Keys(VolumeDirectory(client.volume).read_key(pytest.fail))
    plaintext = b"what a later corefs might write"
    header = struct.pack(">8sHI", b"corefsLG", 4, len(plaintext) + records.SEAL_OVERHEAD_BYTES)
    for host in hosts:
        with max(host.directory.glob("log/*")).open("ab") as log:
            log.write(header + keys.seal(b"record", plaintext, header))
    before = state_of(hosts)
    assert "Upgrade corefs" in client.mount(expect=1).stderr
    assert state_of(hosts) == before
