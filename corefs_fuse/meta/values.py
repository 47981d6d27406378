"""Small named values."""

from typing import Any

import msgpack

from corefs_fuse.meta.database import Database, Step

MEMBERSHIP = "membership"
CHECKPOINT = "checkpoint"


class Values:
    """Settings are shared through the log; notes stay on this client."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def setting(self, key: str, default: Any = None) -> Any:
        packed = self._db.value("SELECT value FROM setting WHERE key = ?", key)
        return default if packed is None else msgpack.unpackb(packed)

    def set_setting(self, key: str, value: Any) -> None:
        self._db.put("setting", (key, msgpack.packb(value)))

    def note(self, key: str, default: Any = None) -> Any:
        packed = self._db.value("SELECT value FROM note WHERE key = ?", key)
        return default if packed is None else msgpack.unpackb(packed)

    def set_note(self, key: str, value: Any) -> None:
        self._db.write("INSERT OR REPLACE INTO note VALUES (?, ?)", key, msgpack.packb(value))


def settings_in(steps: list[Step]) -> dict[str, Any]:
    """The settings that these steps leave changed."""
    puts = [step[2] for step in steps if tuple(step[:2]) == ("put", "setting")]
    return {key: msgpack.unpackb(value) for rows in puts for key, value in rows}
