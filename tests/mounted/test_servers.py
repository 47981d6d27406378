"""The whole life of a volume, on each SSH server that hosts are known to run."""

import shutil

import pytest

from tools.rig import faults
from tools.rig.faults import contents
from tools.rig.site import MIB, write_random

OVERWRITING = {"settings": {"AllowOverwrite": "on"}}
CACHING = {"flags": ["--vfs-cache-mode", "writes", "--vfs-write-back", "200ms"]}
UNCACHED = {"flags": ["--dir-cache-time", "0"]}

# The transport, and the kinds of the volume's four hosts. The first is lost, the second damaged.
SERVERS = {
    "openssh": ("paramiko", [{}] * 4),
    "dropbear": ("paramiko", [{}] * 4),
    "proftpd": ("openssh", [OVERWRITING, {}, {}, OVERWRITING]),
    "rclone": ("paramiko", [UNCACHED, UNCACHED, {}, CACHING]),
}


@pytest.mark.parametrize("server", SERVERS)
def test_a_whole_life(site, server):
    transport, kinds = SERVERS[server]
    rig = site.start_hosts(0)
    lost, damaged, *_ = [rig.add_host(server=server, **kind) for kind in kinds]
    client = site.init("--code", "ia", "-n", 4, "-k", 2, "--ssh", transport)
    if server == "rclone":  # A bucket forgets its empty directories.
        (damaged.directory / "blocks").rmdir()
        done = client.run("gc", "--now")
        assert damaged.name not in done.stdout + done.stderr

    client.mount()
    expected = {"big": write_random(client.mountpoint / "big", 5 * MIB)}
    expected |= faults.write_small_files(client.mountpoint, 5, size_bytes=100)
    write_random(client.mountpoint / "garbage", 8 * MIB, seed=9)
    client.remount()
    (client.mountpoint / "garbage").unlink()
    assert contents(client.mountpoint) == expected
    client.unmount()
    assert "does not take the log" not in client.log

    spare = rig.add_host(server=server)
    lost.stop()
    client.run("host replace", lost.name, spare.address)
    client.run("repair")
    assert set() < set(faults.block_digests([spare])) <= set(faults.block_digests([lost]))

    stored_bytes = faults.stored_bytes([damaged])
    client.run("gc", "--now")
    assert faults.stored_bytes([damaged]) < stored_bytes - 3 * MIB

    before = faults.block_digests([damaged])
    faults.flip_bit(max(faults.blocks_on(damaged).values(), key=lambda path: path.stat().st_size))
    assert client.json("scrub")["damaged_blocks"] == 1
    assert faults.block_digests([damaged]) == before

    shutil.rmtree(client.volume)
    with faults.stopped(rig.hosts[2:4]):
        other = site.attach(spare.address)
        other.mount("-o", "ro")
        assert contents(other.mountpoint) == expected
