"""What reads cost on the wire when hosts are down, with no helper on any host."""

import random

from tools.rig import faults
from tools.rig.faults import contents, filled, measured, stopped
from tools.rig.site import MIB


def test_a_lost_block_costs_less_than_its_stripes_and_a_whole_file_no_more_than_ever(site):
    rig = site.start_hosts(6, sftp_only=True)
    client, expected = filled(site, 36)
    source = random.Random(0)
    data = b"".join(source.randbytes(MIB) for _ in range(36))
    client.remount()
    with measured(rig) as healthy:
        assert contents(client.mountpoint) == expected
    assert healthy.down_bytes < 1.02 * len(data)
    client.unmount()

    # A timed commit can leave any one segment short.
    segments = enumerate(faults.segments_on(rig.hosts).values())
    number, blocks = next(each for each in segments if each[1][0][2].stat().st_size >= 4 * MIB)
    start, end = faults.range_in_block(rig.hosts, number, 1)
    for indexes in ([1], [1, 4], [0, 1, 5]):
        t = len(indexes)
        with stopped([blocks[index][1] for index in indexes]):
            client.mount_patiently()
            with measured(rig) as cost:
                assert faults.read_range(client.mountpoint / "big", start, end) == data[start:end]
                faults.await_quiet(rig)
            assert end - start < cost.down_bytes <= 1.1 * ((t + 1) * 3 - t) / 3 * (end - start)
            client.remount()
            with measured(rig) as cost:
                assert contents(client.mountpoint) == expected
            assert cost.down_bytes <= 1.1 * healthy.down_bytes
            client.unmount()
