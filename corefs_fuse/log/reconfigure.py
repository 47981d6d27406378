"""The records that a writer adds by itself, to finish a change of members."""

from corefs_fuse import runtime
from corefs_fuse.log.suffix import MEMBERSHIP
from corefs_fuse.meta.journal import ORIGIN_BYTES, Body, Transaction, txn_id
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.steps import pack_steps, unpack_steps
from corefs_fuse.store.hosts import Hosts


def _changes_wait(meta: Metadata) -> bool:
    return any(MEMBERSHIP.left_by(unpack_steps(txn.packed_steps)) for txn in meta.journal.txns())


async def follow_up(meta: Metadata, hosts: Hosts) -> Body | None:
    """Return the body of a record that must follow the one just committed, having applied it.

    Once the old members hold a change of members, they are needed no more. And a writer that has
    sent changes to members at new addresses records that they have moved.
    """
    hosts.addresses.prove_moves()
    due = hosts.membership.witnesses or hosts.addresses.unproven
    if not due or hosts.addresses.may_be_backup or _changes_wait(meta):
        return None
    moves = await hosts.mark_moved()
    membership = hosts.membership
    if _changes_wait(meta) or not (moves or membership.witnesses):
        return None
    membership = hosts.after_moves(membership.settled, moves)
    step = MEMBERSHIP.put(membership.to_stored())
    meta.replay(step)
    hosts.set_membership(membership)
    return Body(
        [], [Transaction(txn_id(runtime.random_bytes(ORIGIN_BYTES), 0), pack_steps([step]))]
    )
