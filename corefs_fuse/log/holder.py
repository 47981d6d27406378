"""Who holds a claim, and whether that process is certainly dead."""

import os
import socket
from pathlib import Path
from typing import NamedTuple

_SHARED = "|shared"


class Holder(NamedTuple):
    hostname: str
    # The machine's id, then the namespaces in which `pid` and `started` mean something, then the
    # lock file that the process holds, and "shared" for a shared mount; "|" between them.
    # corefs 0.1 gives the first alone.
    machine: str
    pid: int
    started: str  # the boot id, and when the process began: a later one may have the same pid

    @property
    def shares(self) -> bool:
        """Whether it lets go when asked, and may be taken over when it is silent."""
        return self.machine.endswith(_SHARED)

    @property
    def machine_id(self) -> str:
        return self.machine.partition("|")[0]

    @property
    def lock_id(self) -> str:
        """It tells volume directories on one machine apart."""
        return "".join(self.machine.split("|")[2:3])

    def sharing(self) -> "Holder":
        return self._replace(machine=self.machine + _SHARED)


def _text_of(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace").strip()
    except OSError:
        return ""


def _file_id(path: Path | str) -> str:
    try:
        status = os.stat(path)
    except OSError:
        return ""
    return f"{status.st_dev}:{status.st_ino}"


def _stat_fields(process: str) -> list[str]:
    """From the third field of /proc/PID/stat on."""
    return _text_of(f"/proc/{process}/stat").rpartition(")")[2].split()


def this_process(lock: Path) -> Holder:
    """`lock` is the file whose lock keeps other processes out of this one's workspace."""
    namespaces = " ".join(_file_id(f"/proc/self/ns/{kind}") for kind in ("pid", "time"))
    machine = "|".join([_text_of("/etc/machine-id"), namespaces, _file_id(lock)])
    started = " ".join([_text_of("/proc/sys/kernel/random/boot_id"), *_stat_fields("self")[19:20]])
    return Holder(socket.gethostname(), machine, os.getpid(), started)


def _has_ended(pid: int, start: str) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        pass
    # /proc may hide other users' processes, or show those of another namespace.
    ours = _text_of("/proc/self/stat").partition(" ")[0] == str(os.getpid())
    fields = _stat_fields(str(pid)) if ours else []
    return bool(fields) and (fields[0] == "Z" or fields[19] != start)


def known_dead(holder: Holder, me: Holder) -> bool:
    """When in doubt it is not, and the user decides."""
    my_machine, my_namespaces, my_lock, *_ = me.machine.split("|")
    machine, namespaces, lock, *_ = [*holder.machine.split("|"), None, None]
    boot, _space, start = holder.started.partition(" ")
    same_machine = (holder.hostname, machine) == (me.hostname, my_machine)
    same_lock = bool(lock) and lock == my_lock
    if boot != me.started.partition(" ")[0]:
        # A restart ends every process. A host name alone does not prove that this is one.
        return same_machine and (bool(machine) or same_lock or lock is None)
    if same_lock:
        return True  # this process has the lock now
    return same_machine and namespaces in (my_namespaces, None) and _has_ended(holder.pid, start)
