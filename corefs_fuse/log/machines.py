"""Which machines have written to the volume. Each says so in the log, along with its changes."""

import hashlib
import math
from functools import cache
from importlib import metadata

import msgspec

from corefs_fuse import runtime
from corefs_fuse.log.holder import Holder
from corefs_fuse.meta.values import SharedValue, Values

_PREFIX = "machine "
_RENEWAL_S = 60.0


class Signature(msgspec.Struct, array_like=True):
    hostname: str
    machine_id: str
    release: str
    written_s: float

    def is_of(self, holder: Holder) -> bool:
        return (self.hostname, self.machine_id) == (holder.hostname, holder.machine_id)


@cache
def _release() -> str:
    try:
        return metadata.version("corefs")
    except metadata.PackageNotFoundError:
        return ""


class Signer:
    """Each volume directory has a setting of its own, so that no two writers' changes clash."""

    def __init__(self, values: Values, me: Holder) -> None:
        place = f"{me.hostname}|{me.machine_id}|{me.lock_id}".encode(errors="replace")
        name = _PREFIX + hashlib.sha256(place).hexdigest()[:16]
        self._setting = SharedValue[Signature | None](name, Signature, None)
        self._values, self._me = values, me
        self._signed_s = -math.inf

    def sign(self) -> None:
        """Call this for a transaction that has changes, so that an idle writer adds nothing."""
        me, now_s = self._me, runtime.now_s()
        if abs(now_s - self._signed_s) >= _RENEWAL_S:
            self._signed_s = now_s
            self._values.set(
                self._setting, Signature(me.hostname, me.machine_id, _release(), now_s)
            )


def signatures(values: Values) -> list[Signature]:
    """The last of each machine, the latest first."""
    names = values.shared_names(_PREFIX)
    found = [values.get(SharedValue[Signature | None](name, Signature, None)) for name in names]
    latest: dict[tuple[str, str], Signature] = {}
    for each in sorted(filter(None, found), key=lambda each: -each.written_s):
        latest.setdefault((each.hostname, each.machine_id), each)
    return list(latest.values())
