"""The times that writers agree on. Safety rests on their order, which is checked on import.

Mounts of different releases share a volume, so a time that another client counts on must stay.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from backends.lock_service import IDLE_TIMEOUT_S

HEARTBEAT_S = 5.0  # a shared holder commits a record this often, if only an empty one
POLL_S = 2.0  # between a shared mount's looks at the hosts
# Where there are shared mounts, no writer's fsync returns this soon after its claim. So whoever has
# seen the lease free need not look again for as long.
QUIET_S = 0.6
WITHDRAWAL_S = 3.0  # in which a candidate that has met a rival takes its claim back
LONGEST_TURN_S = 3 * HEARTBEAT_S  # of upkeep, while others ask for the lease


class Term(NamedTuple):
    """The conditions on which a process has the lease."""

    shares: bool  # whether it lets go when asked
    proven_s: float  # it makes no change unless it has begun a commit this recently
    silence_s: float  # it takes over from a shared holder that has committed nothing for this long


IN_TURNS = Term(True, 4 * HEARTBEAT_S, 9 * HEARTBEAT_S)
WITH_LOCKS = Term(True, 2.4 * HEARTBEAT_S, 3 * HEARTBEAT_S)  # a leader that is fenced loses nothing
SOLE = Term(False, math.inf, IN_TURNS.silence_s)

SESSION_GRACE_S = IDLE_TIMEOUT_S  # the leader ends a session that is disconnected for this long
LOCKS_GOOD_S = 0.6 * SESSION_GRACE_S  # a client uses its locks for this long after an exchange
EXCHANGE_S = LOCKS_GOOD_S / 4  # so it makes one this often
LOCK_PATIENCE_S = 2 * IN_TURNS.silence_s  # for a lock, or for the leader

NOTE_RENEWAL_S = 120.0  # of a shared mount's note on the hosts
NOTE_LAPSE_S = NOTE_RENEWAL_S + 600.0  # so its open files outlast an absence of ten minutes


def require_order(reason: str, *times_s: float) -> None:
    if not all(earlier < later for earlier, later in pairwise(times_s)):
        raise ValueError(f"{reason}, so these times must rise: {times_s}")


for _term in (IN_TURNS, WITH_LOCKS):
    require_order(
        "A holder must miss a heartbeat before it stops, and stop before it is taken over",
        2 * HEARTBEAT_S,
        _term.proven_s,
        _term.silence_s,
    )
require_order(
    "A client must miss an exchange before it stops, and stop before its locks go to another",
    2 * EXCHANGE_S,
    LOCKS_GOOD_S,
    min(SESSION_GRACE_S, IDLE_TIMEOUT_S),
)
require_order(
    "A change must outwait a leader that has vanished",
    IDLE_TIMEOUT_S + SESSION_GRACE_S + WITH_LOCKS.silence_s + LONGEST_TURN_S,
    LOCK_PATIENCE_S,
)
