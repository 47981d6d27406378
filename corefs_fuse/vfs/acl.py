"""POSIX access control lists, in the form that Linux gives them as extended attributes.

The kernel enforces them. Keeping them in step with the mode, and handing them down, is ours.
"""

import errno
import struct
from typing import NamedTuple, Self

from corefs_fuse.vfs.calls import Refusal

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"

_HEADER = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")
_OWNER, _GROUP, _MASK, _OTHERS = 0x01, 0x04, 0x10, 0x20
_IN_EVERY_LIST = {_OWNER, _GROUP, _OTHERS}


class _Entry(NamedTuple):
    tag: int
    permissions: int
    id: int


class Acl(NamedTuple):
    entries: list[_Entry]

    @classmethod
    def unpack(cls, value: bytes) -> Self:
        body = value[len(_HEADER) :]
        if not value.startswith(_HEADER) or len(body) % _ENTRY.size:
            raise Refusal(errno.EINVAL)
        entries = [_Entry(*fields) for fields in _ENTRY.iter_unpack(body)]
        if not {entry.tag for entry in entries} >= _IN_EVERY_LIST:
            raise Refusal(errno.EINVAL)
        return cls(entries)

    def pack(self) -> bytes:
        return _HEADER + b"".join(_ENTRY.pack(*entry) for entry in self.entries)

    @property
    def extended(self) -> bool:
        """Whether it says more than a mode can."""
        return len(self.entries) > len(_IN_EVERY_LIST)

    def _shifts(self) -> dict[int, int]:
        """Where the mode shows an entry, by its tag. A mask takes the place of the group."""
        return {_OWNER: 6, _MASK if self.extended else _GROUP: 3, _OTHERS: 0}

    @property
    def mode(self) -> int:
        """The nine permission bits."""
        shifts = self._shifts()
        return sum(
            each.permissions << shifts[each.tag] for each in self.entries if each.tag in shifts
        )

    @property
    def group_bits(self) -> int:
        """What the file's group may do before the mask, as bits of a mode."""
        return next(each.permissions for each in self.entries if each.tag == _GROUP) << 3

    def with_mode(self, mode: int) -> "Acl":
        shifts = self._shifts()
        return Acl(
            [
                each._replace(permissions=mode >> shifts[each.tag] & 7)
                if each.tag in shifts
                else each
                for each in self.entries
            ]
        )
