"""The commands that an open volume takes: the name, arguments and result of each.

An argument that has its default is not sent, so a daemon of an earlier release takes a command
that has since gained one. This module is light to import.
"""

from typing import Any, ClassVar, Generic, TypeVar, get_args

from msgspec import Struct, ValidationError, convert

from corefs_fuse import reports
from corefs_fuse.errors import CorefsError

R = TypeVar("R")


class Command(Struct, Generic[R], omit_defaults=True, forbid_unknown_fields=True):
    """Its fields are the arguments of the `Service` method that carries it out."""

    NAME: ClassVar[str]

    def decode_result(self, plain: object) -> R:
        (base,) = vars(type(self))["__orig_bases__"]
        (result_type,) = get_args(base)
        result: R = checked(plain, result_type, f"answer to `{self.NAME}`")
        return result


def checked(plain: object, kind: type[R], what: str) -> R:
    """Decode what came from another corefs process, which may be of another version."""
    try:
        return convert(plain, kind)
    except ValidationError as error:
        raise CorefsError(
            f"The {what} is not understood: {error}. If corefs was upgraded while a mount or "
            "repair daemon was running, start that again."
        ) from None


def decode(name: str, args: dict[str, Any]) -> Command[Any]:
    kinds = {kind.NAME: kind for kind in Command.__subclasses__()}
    return checked(args, kinds[name], f"request `{name}`")


class About(Command[reports.ProcessReport]):
    NAME = "about"


class Status(Command[reports.StatusReport]):
    NAME = "status"
    without: list[str] = []
    only_reading: bool = False  # whether all that runs on this client is read-only mounts


class Reload(Command[None]):
    NAME = "reload"


class Sync(Command[None]):
    NAME = "sync"


class Unmount(Command[list[str] | None]):
    NAME = "unmount"
    mountpoint: str


class PinPaths(Command[None]):
    NAME = "cache pin"
    paths: list[str]  # from the volume's root


class UnpinPaths(Command[None]):
    NAME = "cache unpin"
    paths: list[str]


class ListCache(Command[reports.CacheListing]):
    NAME = "cache list"


class ClearCache(Command[None]):
    NAME = "cache clear"


class Repair(Command[reports.RepairReport]):
    NAME = "repair"
    at_once: bool = False


class Scrub(Command[reports.ScrubReport]):
    NAME = "scrub"


class Gc(Command[reports.GcReport]):
    NAME = "gc"
    at_once: bool = False


class Fsck(Command[reports.FsckReport]):
    NAME = "fsck"
    quick: bool = False


class PlanRecode(Command[reports.RecodePlan]):
    NAME = "plan recode"
    name: str | None = None
    n: int | None = None
    k: int | None = None
    new_data_only: bool = False
    reencrypt: bool = False


class ChangeCode(Command[reports.RecodePlan]):
    NAME = "change code"
    name: str | None = None
    n: int | None = None
    k: int | None = None
    new_data_only: bool = False


class Recode(Command[reports.RecodeReport]):
    NAME = "recode"
    reencrypt: bool = False


class AddHost(Command[reports.HostChange]):
    NAME = "host add"
    host: str
    zone: str = ""


class DrainHost(Command[reports.DrainReport]):
    NAME = "host drain"
    host: str


class ReplaceHost(Command[reports.HostChange]):
    NAME = "host replace"
    old: str
    new: str
    force: bool = False


class SetZone(Command[reports.HostChange]):
    NAME = "host zone"
    host: str
    zone: str


class SetHost(Command[reports.HostChange]):
    NAME = "host set"
    host: str
    limit_bytes: int | None = None  # 0 for no limit
    read_last: bool | None = None


class CreateSnapshot(Command[reports.SnapshotTaken | str]):
    """A mount of corefs 0.1 answers with the name alone."""

    NAME = "snapshot create"
    name: str | None = None


class ListSnapshots(Command[list[reports.Snapshot]]):
    NAME = "snapshot list"


class DiffSnapshot(Command[reports.SnapshotDiff]):
    NAME = "snapshot diff"
    name: str
    other: str | None = None


class DeleteSnapshot(Command[None]):
    NAME = "snapshot delete"
    name: str


class RestoreSnapshot(Command[reports.RestoreReport]):
    NAME = "snapshot restore"
    name: str
    path: str
    to: str | None = None


class SetPassphrase(Command[list[str]]):
    """The result is warnings."""

    NAME = "passphrase"
    wrapped_key: str  # empty for no passphrase
    generation: int = 0  # of the key that it holds


class ProtectFiles(Command[list[str]]):
    """For a follower, after the passphrase has come or gone. The result is warnings."""

    NAME = "protect files"


class Rekey(Command[list[str]]):
    """The result is warnings."""

    NAME = "rekey"
    key: str
    wrapped_key: str  # empty for no passphrase


class SettleKey(Command[int]):
    """The result is the generation of the key that holds."""

    NAME = "key"
