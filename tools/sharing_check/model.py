"""What several machines must see: the model is a directory on the local disk.

Calls are made one after another, each on a machine's mount and on the model, and must come out the
same. There is one excuse. While another machine has changes that it has not synced, a call that
changes nothing, because it only looks or because it fails, may go by an earlier state. It is then
made again after that sync, and has no excuse left. A look through a descriptor or `..` asks no
other machine, so it keeps that excuse until its machine has won a lock file or opened something.
"""

import errno
import os
import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tools.rig.site import eventually
from tools.rig.syscalls import sync
from tools.rig.workload import BrokenPromise
from tools.sharing_check import calls
from tools.sharing_check.calls import Call, Calls, Kind, Seat, describe

# What an earlier state can explain.
_REFUSALS = {"ENOENT", "EEXIST", "ENOTDIR", "EISDIR", "ELOOP", "ENOTEMPTY", "EINVAL", "EPERM"}


class Outcome(NamedTuple):
    error: str | None
    result: object = None

    def __str__(self) -> str:
        return self.error or f"success ({self.result})"


def outcome_of(call: Call, seat: Seat) -> Outcome:
    try:
        return Outcome(None, call.make(seat))
    except OSError as error:
        return Outcome(errno.errorcode[error.errno or 0])


class Model:
    """One tree, as each machine has it and as it should be. Machines go by their numbers."""

    def __init__(
        self, places: Sequence[Path], local: Path, source: random.Random, log: list[str]
    ) -> None:
        local.mkdir()
        self.local = local
        self.seats = [Seat(place) for place in places]
        self.twins = [Seat(local) for _ in places]
        self.calls = Calls(source)
        self._random = source
        self._log = log
        self._machine = 0
        self._unsynced: set[int] = set()
        self._unheard: set[tuple[int, int]] = set()  # who may not know of whose changes

    def close(self) -> None:
        for seat in (*self.seats, *self.twins):
            seat.close()

    def play(self, count: int, machines: Sequence[int] = ()) -> None:
        """Make random calls, a few on each machine in a row."""
        machines, chance = machines or range(len(self.seats)), self._random.random
        for _ in range(count):
            if self._machine not in machines or chance() < 0.3:
                self._machine = self._random.choice(machines)
            machine = self._machine
            self.check(machine, self.calls.draw(self.twins[machine]))
            self._let_go(machine)
            if chance() < 0.1:
                self.sync(machine)
            elif chance() < 0.05:
                self._machine = self._random.choice(machines)
                self._pass_lock_file(machine, self._machine)

    def check(self, machine: int, call: Call) -> None:
        """Make a call on both sides."""
        seat = self.seats[machine]
        if (
            call.kind is Kind.HOLD
            or call.function is calls.clone
            or self._is_idle_rename(seat, call)
        ):
            self._catch_up(machine, call)
        self._log.append(f"machine {machine} in {seat.top.name}: {call}")
        moves_directory = self._moves_directory(self.twins[machine], call)
        from_deleted = self._starts_in_deleted(machine, call)
        expected, found = outcome_of(call, self.twins[machine]), outcome_of(call, seat)
        self._log[-1] += f": {found}"
        if found != expected and self._is_excused(machine, call, found, moves_directory):
            self._catch_up(machine, call)
            found = outcome_of(call, seat)
            self._log.append(f"machine {machine} tries again: {found}")
        if found != expected and not (from_deleted and expected.error and found.error == "ESTALE"):
            raise BrokenPromise(f"on machine {machine}, {call} gave {found}, not {expected}")
        self._note(machine, call, expected)

    def check_unless_refused(self, machine: int, call: Call) -> bool:
        """As `check`, on a machine that is cut off. Return False if the call gave EIO."""
        found = outcome_of(call, self.seats[machine])
        self._log.append(f"machine {machine} in {self.local.name}: {call}: {found}")
        if found.error == "EIO":
            return False
        if found != (expected := outcome_of(call, self.twins[machine])):
            raise BrokenPromise(f"on machine {machine}, {call} gave {found}, not {expected}")
        self._note(machine, call, expected)
        return True

    def _note(self, machine: int, call: Call, outcome: Outcome) -> None:
        if not outcome.error:
            self.calls.note(call)
            if call.kind in (Kind.CHANGE, Kind.CHANGES):
                self._unsynced.add(machine)
                self._unheard |= {(each, machine) for each in self._others(machine)}

    def _others(self, machine: int) -> list[int]:
        return [each for each in range(len(self.seats)) if each != machine]

    def _is_excused(self, machine: int, call: Call, found: Outcome, moves_directory: bool) -> bool:
        unheard = {each for each in self._others(machine) if (machine, each) in self._unheard}
        if call.kind is Kind.PEEK and not found.error:
            return bool(unheard)
        changed_nothing = found.error in _REFUSALS if found.error else call.kind is Kind.LOOK
        # The kernel repeats a call once, and can need that for a directory that has moved.
        changed_nothing |= moves_directory and found.error == "ESTALE"
        return changed_nothing and bool(unheard if call.goes_up else unheard & self._unsynced)

    @staticmethod
    def _is_idle_rename(seat: Seat, call: Call) -> bool:
        """The kernel ends a rename by itself if it finds one file under both names."""
        if call.function is not calls.rename:
            return False
        try:
            return os.path.samestat(*(os.lstat(route.in_full(seat)) for route in call.routes))
        except OSError:
            return False

    @staticmethod
    def _moves_directory(seat: Seat, call: Call) -> bool:
        paths = [route.in_full(seat) for route in call.routes]
        return call.function is calls.rename and any(map(os.path.isdir, paths))

    def _starts_in_deleted(self, machine: int, call: Call) -> bool:
        """Such a directory gives ESTALE after a while."""
        held = self.twins[machine].directories
        starts = [each.start for each in call.routes]
        return any(start is not None and not os.fstat(held[start]).st_nlink for start in starts)

    def _let_go(self, machine: int) -> None:
        seat, twin = self.seats[machine], self.twins[machine]
        for ours, theirs in ((seat.files, twin.files), (seat.directories, twin.directories)):
            if ours and self._random.random() < 0.05:
                os.close(ours.pop(0))
                os.close(theirs.pop(0))

    def sync(self, machine: int) -> None:
        self._log.append(f"machine {machine} syncs")
        sync(self.seats[machine].top)
        self._unsynced.discard(machine)

    def sync_all(self) -> None:
        for machine in sorted(self._unsynced):
            self.sync(machine)

    def _catch_up(self, machine: int, call: Call) -> None:
        """Leave a call no excuse. An open sees all that was fsynced before it."""
        seat = self.seats[machine]
        for other in sorted(self._unsynced - {machine}):
            self.sync(other)
        if call.kind is Kind.PEEK:
            calls.read(f"/proc/self/fd/{seat.files[call.args[0].place]}")
        elif call.goes_up:
            os.listdir(seat.top)

    def _pass_lock_file(self, giver: int, taker: int) -> None:
        """Whoever wins a lock file knows all that its last holder did, though nobody has synced."""
        self._log.append(f"machine {giver} and then machine {taker} hold a lock file")
        for machine in (giver, taker):
            top = self.seats[machine].top
            take_lock_file(lock := top.with_name(f"{top.name}.lock"))
            lock.unlink()
            self._unsynced.add(machine)
        self._unheard.discard((taker, giver))

    def compare(self, machines: Sequence[int] = ()) -> None:
        """Sync, and see that the machines have the model's tree and open files."""
        self.sync_all()
        expected = describe(self.local)
        for machine in machines or range(len(self.seats)):
            require_same(f"machine {machine}", describe(self.seats[machine].top), expected)
            for place in range(len(self.seats[machine].files)):
                self.check(machine, Call(Kind.PEEK, calls.peek, (calls.Held(place),)))


def take_lock_file(path: Path) -> None:
    def won() -> bool:
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    eventually(won, within_s=300)


def require_same(where: str, found: dict[str, object], expected: dict[str, object]) -> None:
    differing = [
        f"{path} is {found.get(path)}, not {expected.get(path)}"
        for path in sorted(found.keys() | expected.keys())
        if found.get(path) != expected.get(path)
    ]
    if differing:
        raise BrokenPromise(f"on {where}, {'; '.join(differing)}")
