"""The steps from one format to the next, held against the released versions."""

import shutil
import subprocess

import pytest
import trio

from corefs_fuse.daemon.session import open_service
from corefs_fuse.log import lease
from corefs_fuse.store import claim_files
from corefs_fuse.upkeep.upkeep import Upkeep
from corefs_fuse.volume.directory import VolumeDirectory
from tests.mounted.shared import assert_clean, blocks_on
from tests.mounted.trees import describe, make_tree
from tools.rig.released import FIRST_SHARING_COMMIT, REFUSAL, RELEASED_COMMIT, released
from tools.rig.site import MIB, digest_of, eventually, write_random


def in_volume(client, work):
    async def run():
        directory = VolumeDirectory(client.volume)
        async with open_service(directory, directory.main, directory.read_key(str), "test") as open:
            await work(open.volume)
            await open.volume.close()

    trio.run(run)


async def take_the_step(volume):
    await volume.committer.start()
    assert volume.meta.raise_format(2)
    assert not volume.meta.raise_format(2)


def state_of(hosts):
    return {path: path.read_bytes() for host in hosts for path in host.rglob("*") if path.is_file()}


def assert_refused(client, *command):
    assert REFUSAL in (done := released(client).run(*command, expect=None)).stderr, done
    assert done.returncode


def test_the_released_version_shares_a_volume_until_the_step_and_then_refuses_it(site):
    site.expect(REFUSAL)
    hosts = [site.directory / f"host{number}" for number in range(4)]
    client = site.init(addresses=hosts)
    released(client).mount()
    digests = {"old": write_random(client.mountpoint / "old", MIB, 1)}
    released(client).unmount()
    client.mount()
    digests["new"] = write_random(client.mountpoint / "new", MIB, 2)
    client.unmount()
    assert_clean(released(client))
    stale = site.attach(hosts[0], released(site.client()))

    daemon_log = site.directory / "daemon.log"
    with daemon_log.open("w") as output:
        daemon = subprocess.Popen(
            [*stale.program, "repair", stale.volume, "--daemon"], stderr=output
        )
    try:
        eventually(lambda: "is running" in daemon_log.read_text())

        async def raise_and_trim(volume):
            await take_the_step(volume)
            await volume.committer.sync()
            await volume.committer.logs.wait_for_stragglers()
            for host in [link.host for link in volume.hosts.up()]:
                [claim] = claim_files.claims_in(await claim_files.listing(host)).items()
                assert (await lease.fetch_claim(volume.keys, host, *claim)).version == 2
            assert len(volume.hosts.up()) == 4
            await Upkeep(volume).trimmer.write_checkpoint()
            await Upkeep(volume).trimmer.write_checkpoint()

        in_volume(client, raise_and_trim)
        eventually(lambda: REFUSAL in daemon_log.read_text())
    finally:
        daemon.terminate()
        daemon.wait()

    attached = site.attach(hosts[1])
    blocks_on(hosts[0])[0].unlink()  # work for repair
    before = state_of(hosts)
    assert_refused(client, "status")
    assert_refused(attached, "gc", "--now")
    assert_refused(stale, "gc", "--now")
    assert_refused(stale, "repair", "--now")
    assert_refused(stale, "mount", stale.mountpoint, "-o", "takeover")
    assert_refused(site.client(), "attach", hosts[2], "--key-file", site.key_file)
    assert state_of(hosts) == before

    attached.mount()
    assert {name: digest_of(attached.mountpoint / name) for name in digests} == digests


@pytest.mark.parametrize("commit", [RELEASED_COMMIT, FIRST_SHARING_COMMIT])
def test_both_releases_refuse_format_3_and_change_nothing(site, commit):
    hosts = [site.directory / f"host{number}" for number in range(3)]
    client = site.init(addresses=hosts)
    stale = site.attach(hosts[0], released(site.client(), commit))

    async def take_format_3(volume):
        await volume.committer.start()
        volume.meta.raise_format(3)
        assert not volume.meta.raise_format(2)

    in_volume(client, take_format_3)
    client.run("snapshot create", "brief")
    client.run("snapshot delete", "brief")
    before = state_of(hosts)
    for old, *command in [
        (client, "gc"),
        (stale, "gc", "--now"),
        (site.client(), "attach", hosts[1], "--key-file", site.key_file),
    ]:
        assert "format 3, which is newer" in released(old, commit).run(*command, expect=1).stderr
    assert state_of(hosts) == before


def test_hosts_that_missed_the_step_do_not_let_the_released_version_in(site):
    hosts = [site.directory / f"host{number}" for number in range(5)]
    client = site.init("-n", 4, "-k", 2, addresses=hosts)
    stale = site.attach(hosts[0])

    def away(some):
        for host in hosts:
            hidden = host.with_suffix(".away")
            source, target = (host, hidden) if host in some else (hidden, host)
            if source.exists():
                shutil.move(source, target)

    away(hosts[:2])
    in_volume(client, take_the_step)
    away(hosts[2:])
    before = state_of(hosts)
    assert "Writing needs 3 hosts" in released(stale).run("gc", "--now", expect=1).stderr
    assert state_of(hosts) == before
    away(hosts[3:])
    before = state_of(hosts)
    assert_refused(stale, "gc", "--now")
    assert_refused(site.client(), "attach", hosts[0], "--key-file", site.key_file)
    assert state_of(hosts) == before


def test_the_released_version_does_not_deliver_a_step_that_waits_on_the_client(site):
    hosts = [site.directory / "hosts" / str(number) for number in range(3)]
    client = site.init(addresses=hosts)
    hidden = shutil.move(site.directory / "hosts", site.directory / "away")
    in_volume(client, take_the_step)
    shutil.move(hidden, site.directory / "hosts")
    assert_refused(client, "gc")
    client.run("gc")
    assert_refused(site.client(), "attach", hosts[0], "--key-file", site.key_file)


def test_snapshots_of_the_released_version_live_on_beside_new_ones(site):
    hosts = [site.directory / f"host{number}" for number in range(3)]
    client = site.init(addresses=hosts)
    top, old = client.mountpoint, released(client)
    old.mount()
    make_tree(top / "tree")
    then = describe(top / "tree")
    for name in ("kept", "deleted"):
        client.run("snapshot create", name)  # the new command, to a mount that is still the old one
    shutil.rmtree(top / "tree")
    old.unmount()

    client.run("snapshot delete", "deleted")
    client.run("snapshot restore", "kept", "tree")
    assert_clean(old)  # neither took format 2
    assert "format 2" in client.run("snapshot create", "new").stderr
    assert_refused(client, "gc", "--now")

    client = site.attach(hosts[1])
    client.mount()
    top = client.mountpoint
    assert describe(top / "tree") == then
    shutil.rmtree(top / "tree")
    client.run("gc", "--now")
    for name in ("kept", "new"):
        assert describe(top / ".snapshots" / name / "tree") == then
    client.run("snapshot delete", "new")
    [kept] = client.json("snapshot list")["snapshots"]
    assert 2 * MIB < kept["unique_bytes"] < 2.1 * MIB
    assert_clean(client)
