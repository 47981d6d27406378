"""Two repair daemons on real hosts. In the simulator they also stop midway."""

from contextlib import ExitStack

from tools.rig import faults
from tools.rig.faults import block_digests, blocks_on, contents, measured
from tools.rig.released import released
from tools.rig.site import eventually

SEGMENTS = 24


def test_two_daemons_share_a_repair_and_their_marks_do_not_trouble_the_released_version(site):
    owner, expected = faults.with_segments(site, SEGMENTS)
    rig, lost = site.rig, site.rig.hosts[0]
    before = block_digests([lost])
    # Each of five hosts sends a third of a block.
    needed_bytes = sum(path.stat().st_size for path in blocks_on(lost).values()) * 5 / 3
    marks = set()

    def all_rebuilt():
        marks.update(lost.directory.glob("claims/repair-*"))
        return len(blocks_on(lost)) == len(before)

    with ExitStack() as stack:
        daemons = []
        for _ in range(2):
            client = site.attach(rig.hosts[1].address)
            client.configure({"repair.bandwidth": "1.5MB/s"})
            daemons.append(stack.enter_context(faults.repair_daemon(client)))
        with measured(rig) as cost:
            faults.wipe_and_replace(owner, [lost])
            eventually(all_rebuilt, 120)
            for daemon in daemons:
                assert any("repair rebuilt" in line for line in daemon.stderr)
    assert block_digests([lost]) == before
    assert cost.down_bytes < 1.25 * needed_bytes
    assert len({mark.name.split("-")[2] for mark in marks}) == 2

    for mark in marks:  # as if both had been killed
        mark.touch()
    old = released(owner)
    old.mount()
    assert contents(old.mountpoint) == expected
    old.run("gc", "--now")
    assert old.json("fsck")["clean"]
    assert old.status()["state"] == "healthy"
    old.unmount()
