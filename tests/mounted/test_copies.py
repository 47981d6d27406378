"""Backups of hosts, and hosts that move, through the real commands."""

import shutil

import pytest

from tools.rig.site import digest_of, write_random


def contents(*directories):
    files = (path for top in directories for path in top.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files}


def digests(client):
    return {path.name: digest_of(path) for path in client.mountpoint.iterdir()}


@pytest.fixture
def stored(site):
    """An unmounted volume on four hosts, with a copy of each in `site.copies`."""
    rig = site.start_hosts(4)
    client = site.init()
    client.mount()
    site.files = {"thesis": write_random(client.mountpoint / "thesis", 600_000)}
    client.unmount()
    site.copies = [shutil.copytree(host.directory, host.home / "copy") for host in rig.hosts]
    return client


def attach_copies(site, count):
    client = site.client()
    pairs = zip(site.rig.hosts[:count], site.copies, strict=False)
    options = ["--key-file", site.key_file, "--ssh-config", site.rig.ssh_config]
    return client, client.run("attach", *(f"{h.name}:{path}" for h, path in pairs), *options)


def test_a_backup_is_tried_out_with_nothing_written_anywhere(site, stored):
    everywhere = [*site.copies, *(host.directory for host in site.rig.hosts)]
    before = contents(*everywhere)
    drill, attached = attach_copies(site, 3)
    assert "-o ro" in attached.stdout
    drill.run("scrub")
    site.expect("was given copies")
    assert "was given copies of host1, host2, host3" in drill.mount(expect=1).stderr
    drill.mount("-o", "ro")
    assert digests(drill) == site.files
    drill.unmount()
    assert contents(*everywhere) == before


def test_hosts_that_moved_are_written_to_and_the_old_client_follows(site, stored):
    for host in site.rig.hosts[:3]:
        shutil.rmtree(host.directory)
    mover, attached = attach_copies(site, 3)
    assert "-o ro\n" not in attached.stdout and not attached.stderr
    mover.mount()
    site.files["new"] = write_random(mover.mountpoint / "new", 300_000)
    mover.unmount()
    site.expect_outage("host1", "host2", "host3")
    stored.mount()
    assert digests(stored) == site.files
    assert stored.status()["state"] == "healthy"


def test_a_file_that_was_recoded_after_the_backup_is_recovered(site, stored):
    stored.run("recode", "--code", "rs", "-n", 4, "-k", 3)
    stored.run("gc", "--now")
    for host, copy in zip(site.rig.hosts, site.copies, strict=True):
        shutil.rmtree(host.directory)
        copy.rename(host.directory)
    assert "last copy" in stored.run("gc", "--now", expect=None).stderr
    stored.run("repair")
    stored.mount()
    assert digests(stored) == site.files
    assert stored.status()["state"] == "healthy"
