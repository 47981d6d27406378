"""Checks made on the hosts' disks themselves, behind the engine's back."""

import hashlib

from corefs_fuse.store.segment import block_path
from corefs_fuse.upkeep.redundancy.policy import all_segments
from tests.sim.world import Violation


def promised_quorum(k, hosts):
    """More than k, and a majority."""
    return max(k + 1, hosts // 2 + 1)


def check_stored(volume, machines, excused, members, codes=()):
    """Just after an fsync: the log and every segment in use are durable on a quorum.

    The log may have the quorum of any of the `codes` that the volume has had.
    """
    codes = codes or [volume.hosts.membership.code]
    journal = volume.meta.journal
    frames = journal.frames(journal.first_seq(), volume.committer._tenure.writer.committed_seq)

    def has_log(machine):
        log = b"".join(machine.durable(name) or b"" for name in machine.files if name[:4] == "log/")
        return all(frame in log for frame in frames)

    holders = {machine.name for machine in machines if has_log(machine)}
    if len(holders | excused) < min(promised_quorum(code.k, members) for code in codes):
        raise Violation(f"fsync returned with the log durable on {sorted(holders)} only")
    for segment in filter(volume.meta.extents.uses, all_segments(volume.meta.catalog)):
        code = volume.inventory.get(segment)[0].shape.code
        paths = [block_path(segment, index) for index in range(code.n)]
        holders = {m.name for m in machines if any(m.durable(path) for path in paths)}
        if len(holders | excused) < promised_quorum(code.k, code.n):
            raise Violation(f"fsync returned with segment {segment:x} on {sorted(holders)} only")


def check_whole(volume, machines):
    """Each segment has its n sound blocks on n members, and the members have nothing else."""
    left = {
        (link.url, name): content
        for link in volume.hosts.up()  # a volume with spares is healthy without one that failed
        for name, content in machines[link.url].files.items()
        if name.startswith("blocks/")
    }
    for segment in all_segments(volume.meta.catalog):
        ref, _ = volume.inventory.get(segment)
        holders = set()
        for index, digest in enumerate(ref.digests):
            copies = [key for key in left if key[1] == block_path(segment, index)]
            if len(copies) != 1 or hashlib.sha256(left.pop(copies[0])).digest()[:16] != digest:
                raise Violation(
                    f"block {index} of segment {segment:x} is not whole, once: {copies}"
                )
            holders.add(copies[0][0])
        if len(holders) < len(ref.digests):
            raise Violation(f"a host holds two blocks of segment {segment:x}")
    if left:
        raise Violation(f"leaked: {sorted(left)}")
