"""How long ago something happened, on a machine whose clock may be set at any time."""

import math

import trio

from corefs_fuse import runtime

_SLACK_S = 60.0  # clients disagree by this much without any clock being wrong


def age_s(then_s: float) -> float:
    """The age of something that is done again when it is old. A time in the future is ancient."""
    age_s = runtime.now_s() - then_s
    return math.inf if age_s < -_SLACK_S else max(age_s, 0.0)


class Waits:
    """Measures waits that began at a stored time, so that no jump of the clock ends them."""

    def __init__(self) -> None:
        self._first_offset_s = runtime.now_s() - trio.current_time()
        self._started: dict[int, float] = {}  # by the monotonic clock

    def waited_s(self, key: int, since_s: float) -> float:
        now = trio.current_time()
        if key not in self._started:
            # The time was stored either before or after any jump, so take the shorter wait.
            now_s = min(runtime.now_s(), now + self._first_offset_s)
            self._started[key] = now - max(now_s - since_s, 0.0)
        return now - self._started[key]

    def end(self, key: int) -> None:
        self._started.pop(key, None)
