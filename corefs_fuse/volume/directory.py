"""The volume directory on the client, and who may use which part of it."""

import enum
import fcntl
import json
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec

from corefs_fuse import runtime
from corefs_fuse.durable import write_atomically
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.files import database_files, remove_database
from corefs_fuse.small_files import read_json, read_small
from corefs_fuse.store.addresses import AddressBook
from corefs_fuse.store.members import Membership, StoredMembership
from corefs_fuse.volume import keyfile

_MAX_FOLLOWERS = 64
_STAMP_BYTES = 48
_MAX_KEY_BYTES = 64 * 1024
_MAX_MEMBERS_BYTES = 4 * 2**20  # a thousand hosts with the longest addresses
_SCRATCH_NAMES = ("archive", "checked", "earlier", "copied", "converted")


class Condition(enum.Enum):
    """How a workspace's database was left."""

    CLOSED = enum.auto()
    CRASHED = enum.auto()  # nothing has touched its files since
    DISTURBED = enum.auto()  # restored or copied, perhaps in part, or there is no telling


class _MembersFile(StoredMembership, frozen=True, kw_only=True):
    volume: str


class Workspace:
    """A database, a spool and a control socket, used by one process at a time.

    The volume directory itself is the main workspace. Read-only mounts and the repair daemon
    follow the log in workspaces of their own, so they never stand in a writer's way.
    """

    def __init__(self, path: Path, follower: bool = False) -> None:
        self.path = path
        self.follower = follower
        self.database = path / "meta.db"
        self.rebuilt = path / "rebuilt.db"  # while the database is made anew from the hosts
        self.spool = path / "spool"
        self.lock_file = path / "lock"
        self.condemned = path / "condemned"  # if it exists, the database must be rebuilt
        self._seal = path / "closed"
        self._voucher = path / "in-use"
        self._vouched = b""
        self._lock: int | None = None

    def try_lock(self) -> bool:
        self.path.mkdir(mode=0o700, exist_ok=True)
        descriptor = os.open(self.lock_file, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            return False
        self._lock = descriptor
        return True

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _stamp(self) -> bytes:
        """No copy or restore can give a file its old ctime."""
        status = self.database.stat()
        return f"{status.st_size} {status.st_ctime_ns}".encode()

    def seal(self) -> None:
        """Note that the database was closed in good order."""
        with suppress(OSError):
            self._seal.write_bytes(self._stamp())

    def vouch(self) -> None:
        """Note that the database's main file is as this process left it, in case of a crash."""
        with suppress(OSError):
            if (stamp := self._stamp()) != self._vouched:
                # In place, so that it needs no room on a full disk.
                descriptor = os.open(self._voucher, os.O_WRONLY | os.O_CREAT, 0o600)
                with open(descriptor, "wb", buffering=0) as file:
                    file.write(stamp.ljust(_STAMP_BYTES))
                self._vouched = stamp

    def _has_stamp(self, path: Path) -> bool:
        try:
            return read_small(path, _STAMP_BYTES).strip() == self._stamp()
        except OSError:
            return False

    def is_sealed(self) -> bool:
        return self._has_stamp(self._seal) and not database_files(self.database)[0].exists()

    def unseal(self) -> Condition:
        closed = self.is_sealed()
        self._seal.unlink(missing_ok=True)
        self._vouched = b""
        if closed:
            return Condition.CLOSED
        return Condition.CRASHED if self._has_stamp(self._voucher) else Condition.DISTURBED

    def remove_scratch_files(self, resuming: bool = False) -> None:
        """A crash may have left the databases of a merge or a check."""
        paths = [self.path / f"{name}.db" for name in _SCRATCH_NAMES]
        for path in paths if resuming else [*paths, self.rebuilt]:
            with suppress(OSError):
                remove_database(path)

    def set_aside(self) -> Path:
        """Move the database and the spool out of the way, and return where they went."""
        place = self.path / f"set-aside-{runtime.now_ns()}"
        place.mkdir(mode=0o700)
        for path in [*database_files(self.database), self.spool]:
            with suppress(FileNotFoundError):
                path.rename(place / path.name)
        if self.follower:
            shutil.rmtree(place)
        return place


class VolumeDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.config = self.path / "corefs.toml"
        self.key_file = self.path / "key"
        self.pins = self.path / "pins.json"
        self.log_file = self.path / "corefs.log"
        # Present while `init` or `attach` is at work. It lists the ids of unborn volumes, whose
        # traces on the hosts the next `init` may clear.
        self.unfinished = self.path / "unfinished"
        self.main = Workspace(self.path)
        self._members = self.path / "members.json"

    def require(self) -> None:
        if not self.config.is_file():
            raise CorefsError(
                f"{self.path} is not a corefs volume: it has no {self.config.name}. "
                "Make one with `corefs init` or `corefs attach`."
            )
        self.unfinished.unlink(missing_ok=True)  # left by an `init` that was killed as it ended

    def workspaces(self) -> list[Workspace]:
        """All that there are, and those that were set aside. None is locked through these."""
        others = sorted([*self.path.glob("follower-*"), *self.path.glob("set-aside-*")])
        return [Workspace(path) for path in [self.path, *others]]

    def lock_follower(self) -> Workspace:
        for number in range(1, _MAX_FOLLOWERS + 1):
            if (workspace := Workspace(self.path / f"follower-{number}", True)).try_lock():
                return workspace
        raise CorefsError(f"{_MAX_FOLLOWERS} processes follow this volume already. Stop one.")

    def _key_text(self) -> str:
        try:
            return keyfile.decode_text(read_small(self.key_file, _MAX_KEY_BYTES)).strip()
        except FileNotFoundError:
            raise CorefsError(f"{self.key_file} is missing. Put the recovery key there.") from None
        except OSError as error:
            raise CorefsError(
                f"{self.key_file} cannot be read: {error.strerror}. Put the recovery key there."
            ) from None

    def wrapped_key(self) -> str | None:
        text = self._key_text()
        return text if keyfile.is_wrapped(text) else None

    def read_key(self, ask_passphrase: Callable[[], str]) -> bytes:
        if wrapped := self.wrapped_key():
            return keyfile.unwrap_key(wrapped, ask_passphrase())
        return keyfile.parse_key(self._key_text())

    def wrong_key(self) -> CorefsError:
        return CorefsError(
            f"{self.key_file} holds another volume's key, or one from before or after a rekey. "
            "If a rekey has just run here, try again. "
            "Else put back the right one, or give the newest to `corefs key VOLUME --import FILE`."
        )

    def volume_id(self) -> str:
        """In hexadecimal. Call `read_members` first, which tells if the file is damaged."""
        return str(read_json(self._members, _MAX_MEMBERS_BYTES)["volume"])

    def read_members(self, volume_id: bytes | None) -> tuple[Membership, AddressBook]:
        """The members as last known, and the addresses by which only this client knows some.

        The log is the authority; this file is how to reach it when the database is gone.
        """
        try:
            content = read_json(self._members, _MAX_MEMBERS_BYTES)
            stored = msgspec.convert(content, _MembersFile)
            if volume_id and stored.volume != volume_id.hex():
                raise self.wrong_key()
            return Membership.from_stored(stored), msgspec.convert(content, AddressBook)
        except (OSError, ValueError, msgspec.ValidationError) as error:
            raise CorefsError(
                f"{self._members} cannot be read ({error}). Make a new volume directory with "
                f"`corefs attach`, giving {self.key_file} as the key."
            ) from None

    def write_members(self, volume_id: bytes, membership: Membership, book: AddressBook) -> None:
        parts = msgspec.to_builtins([membership.to_stored(), {"volume": volume_id.hex()}, book])
        content = {name: value for part in parts for name, value in part.items()}
        write_atomically(self._members, json.dumps(content, indent=1) + "\n")
