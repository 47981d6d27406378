"""Finding damage: by scrub, on a schedule, and by reading."""

from tools.rig import faults
from tools.rig.faults import block_digests, contents, filled, measured
from tools.rig.logs import DAMAGE
from tools.rig.site import MIB, eventually


def test_scrub_moves_next_to_nothing_and_heals_data_parity_and_headers(site):
    client, _ = filled(site, 36)
    client.unmount()
    hosts = site.rig.hosts
    before = block_digests(hosts)
    with measured(site.rig) as cost:
        report = client.json("scrub")
    assert (report["checked_blocks"], report["damaged_blocks"]) == (len(before), 0)
    assert cost.down_bytes + cost.up_bytes < 0.01 * faults.stored_bytes(hosts)

    first, second, third, *_ = faults.segments_on(hosts).values()
    faults.flip_bit(first[1][2])
    faults.flip_bit(second[4][2])
    faults.flip_bit(third[0][2], 30)
    faults.flip_bit(third[5][2], 70)  # among the checksums
    assert client.json("scrub")["damaged_blocks"] == 4
    assert block_digests(hosts) == before


def test_a_scrub_that_was_killed_goes_on_where_it_was(site):
    client, _ = faults.with_segments(site, 36)
    hosts = site.rig.hosts
    before = block_digests(hosts)
    client.run("config", "scrub.bandwidth=6MiB")
    with measured(site.rig) as cost, faults.started(client, "scrub"):
        # Well past the first batch, since the database is saved only every few seconds.
        faults.await_progress(client, 58e6)
    assert cost.seconds > 58e6 / (6 * MIB)

    segments = list(faults.segments_on(hosts).values())
    passed, ahead = segments[0][0][2], segments[-1][0][2]
    faults.flip_bit(passed, 5000)
    faults.flip_bit(ahead, 5000)
    client.run("config", "scrub.bandwidth=0")
    report = client.json("scrub")
    assert (report["checked_blocks"], report["damaged_blocks"]) == (len(before), 1)
    assert [name for name, _ in set(before) - set(block_digests(hosts))] == [passed.name]


def test_a_mount_heals_what_a_read_finds_and_what_a_scheduled_scrub_finds(site):
    site.expect(DAMAGE)
    client, expected = filled(site, 6)
    client.unmount()
    hosts = site.rig.hosts
    before = block_digests(hosts)
    blocks = next(iter(faults.segments_on(hosts).values()))
    faults.flip_bit(blocks[0][2])
    client.mount()
    assert contents(client.mountpoint) == expected
    eventually(lambda: block_digests(hosts) == before)

    faults.flip_bit(blocks[5][2])
    client.run("config", "scrub.interval=2s")
    client.remount()
    eventually(lambda: block_digests(hosts) == before)
