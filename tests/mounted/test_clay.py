"""What Clay costs on the wire and on the disks, with hosts that offer only SFTP."""

import os
import random

import pytest

from corefs_fuse.daemon import control
from tests.mounted.shared import module_site
from tools.rig import faults
from tools.rig.faults import contents, filled, measured, stopped
from tools.rig.released import REFUSAL, released
from tools.rig.site import MIB, eventually, write_random

SIZE_MIB = 16
# Strips to download for one lost host, for two in one row, and for two in different rows.
STRIPS = {(6, 4): (2.5, 4, 4), (9, 6): (2.67, 4.67, 5.11), (12, 8): (2.75, 5, 5.75)}


@pytest.fixture(scope="module")
def hosts_site(tmp_path_factory):
    with module_site(tmp_path_factory) as site:
        site.start_hosts(12, sftp_only=True)
        yield site


def code_of(path):
    return path.read_bytes()[42:44]


@pytest.mark.parametrize(("n", "k"), STRIPS)
def test_repair_and_degraded_reads(hosts_site, n, k):
    rig = hosts_site.rig
    hosts = rig.hosts[:n]
    for host in hosts:
        host.wipe()
    addresses = [host.address for host in hosts]
    client, expected = filled(hosts_site, SIZE_MIB, "--code", "clay", addresses=addresses)
    expected["small"] = write_random(client.mountpoint / "small", 100_000)
    eventually(lambda: faults.whole(hosts, n))
    segments = list(faults.segments_on(hosts).values())
    assert code_of(segments[-1][0][2]) == b"rs"
    held_bytes = sum(path.stat().st_size for blocks in segments for _, _, path in blocks)
    assert held_bytes == pytest.approx(n / k * (SIZE_MIB * MIB + 100_000), rel=0.03)

    # A timed commit can leave any one segment short.
    blocks = max(segments, key=lambda blocks: blocks[0][2].stat().st_size)
    assert code_of(blocks[0][2]) == b"cl"
    block_bytes, digests = blocks[0][2].stat().st_size, faults.block_digests(hosts)
    one, one_row, two_rows = STRIPS[n, k]
    for lost, strips in ([0], one), ([n - 1], one), ([0, 1], one_row), ([1, k], two_rows):
        for index in lost:
            blocks[index][2].unlink()
        with measured(rig) as cost:
            control.request(client.volume, "repair")
        assert cost.down_bytes == pytest.approx(strips * block_bytes, rel=0.03)
        assert faults.block_digests(hosts) == digests
    client.unmount()

    source = random.Random(0)
    data = b"".join(source.randbytes(MIB) for _ in range(SIZE_MIB))
    start, end = faults.range_in_block(hosts, segments.index(blocks), 1, k)
    with stopped([blocks[1][1]]):
        client.mount_patiently()
        faults.await_quiet(rig)
        with open(client.mountpoint / "big", "rb", buffering=0) as file, measured(rig) as cost:
            at = (start + end) // 2 // 4096 * 4096
            assert os.pread(file.fileno(), 4096, at) == data[at : at + 4096]
        assert cost.down_bytes < 2 * k * 32 * 1024
        client.remount()
        with measured(rig) as cost:
            assert contents(client.mountpoint) == expected
        assert cost.down_bytes < 1.05 * len(data)
        client.unmount()
    assert REFUSAL in released(client).run("fsck", expect=1).stderr
