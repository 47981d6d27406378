"""Small named values, each of a declared type."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import msgspec

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.steps import Put, Step, decode, unpack_steps

T = TypeVar("T")


@dataclass(frozen=True)
class LocalValue(Generic[T]):
    """A value that stays on this client."""

    name: str
    type: Any
    default: T


@dataclass(frozen=True)
class SharedValue(Generic[T]):
    """A value that the log carries to every client. It is part of the stored format."""

    name: str
    type: Any
    default: T

    def put(self, value: T) -> Put:
        return Put("setting", [(self.name, msgspec.msgpack.encode(value))])

    def left_by(self, steps: list[Step]) -> T | None:
        """What these steps set the value to, if they set it."""
        puts = [step for step in steps if isinstance(step, Put) and step.table == "setting"]
        packed = {name: value for put in puts for name, value in put.rows}.get(self.name)
        return None if packed is None else decode(packed, self.type)

    def left_in(self, packed_steps: bytes) -> T | None:
        """As `left_by`. Steps that do not have the value's name in them are not unpacked."""
        named = self.name.encode() in packed_steps
        return self.left_by(unpack_steps(packed_steps)) if named else None


class Values:
    def __init__(self, db: Database) -> None:
        self._db = db

    def get(self, key: LocalValue[T] | SharedValue[T]) -> T:
        table = "note" if isinstance(key, LocalValue) else "setting"
        packed = self._db.value(f"SELECT value FROM {table} WHERE key = ?", key.name)
        if packed is None:
            return key.default
        try:
            value: T = msgspec.msgpack.decode(packed, type=key.type)
        except (msgspec.DecodeError, TypeError) as error:
            raise self._db.damaged(error) from error
        return value

    def shared_names(self, prefix: str) -> list[str]:
        sql = "SELECT key FROM setting WHERE substr(key, 1, ?) = ?"
        return [name for (name,) in self._db.query(sql, len(prefix), prefix)]

    def set(self, key: LocalValue[T] | SharedValue[T], value: T) -> None:
        packed = msgspec.msgpack.encode(value)
        if isinstance(key, LocalValue):
            self._db.write("INSERT OR REPLACE INTO note VALUES (?, ?)", key.name, packed)
        else:
            self._db.put("setting", (key.name, packed))
