"""What befalls the machines while they make their calls. Each story leaves them all well."""

import errno
import os
import random
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from corefs_fuse.daemon import control
from tools.rig.faults import status_of
from tools.rig.sharers import Sharers
from tools.rig.site import eventually
from tools.rig.syscalls import AT_CWD, opened, sync
from tools.rig.workload import BrokenPromise
from tools.sharing_check.calls import Kind, clone, describe
from tools.sharing_check.model import Model, require_same, take_lock_file

_PATIENCE_S = 300
_SAVED_AFTER_S = 6  # by then a change is in the volume directory


class History:
    """One seed's directories, and the calls made in them."""

    def __init__(self, sharers: Sharers, seed: int, length: int, log: list[str]) -> None:
        self.sharers = sharers
        self.random = random.Random(seed)
        self.length = length  # in calls
        self.log = log
        self.name = f"seed{seed}"
        self.places = sharers.places(self.name)
        self.machines = list(range(len(self.places)))
        self.victim = self.random.choice(self.machines)
        self.others = [each for each in self.machines if each != self.victim]
        self._local = sharers.site.directory / self.name
        self._local.mkdir()
        self._models = ExitStack()

    def model(self, name: str = "tree") -> Model:
        """Begin a tree. Its calls do not depend on those in any other."""
        (self.places[self.victim] / name).mkdir()
        sync(self.places[self.victim])
        places, source = [each / name for each in self.places], random.Random(self.random.random())
        model = Model(places, self._local / name, source, self.log)
        return self._models.enter_context(closing(model))

    def ask(self, machine: int, command: str, **args: object) -> object:
        self.log.append(f"machine {machine} runs {command} {args}")
        return control.request(self.sharers.clients[machine].volume, command, args)

    def await_recovery(self, *machines: int) -> None:
        """Return once these machines, or all, reach every host and have delivered what they had."""

        def is_well(machine: int) -> bool:
            status = status_of(self.sharers.clients[machine])
            is_up = all(host["state"] in ("up", "slow") for host in status["hosts"])
            return is_up and not (status["write_problem"] or status["pending_bytes"])

        eventually(lambda: all(map(is_well, machines or self.machines)), _PATIENCE_S)

    def close(self) -> None:
        self._models.close()

    def remove(self) -> None:
        """The volume must have needed no file to be put aside."""
        top = self.places[self.victim].parent
        if (top / "corefs-conflicts").exists():
            raise BrokenPromise(f"put aside: {sorted(describe(top / 'corefs-conflicts'))}")
        for directory in (self._local, top / self.name):
            shutil.rmtree(directory)
        sync(top)


def calm(history: History) -> None:
    """Nothing goes wrong."""
    model = history.model()
    for _ in range(2):
        model.play(history.length // 2)
        model.compare()


def counter(history: History) -> None:
    """All machines at once count under a lock file, as git keeps its refs."""
    rounds = history.length // 20
    (history.places[0] / "count").touch()
    sync(history.places[0])

    def count(place: Path) -> None:
        with open(place / "tally", "ab", buffering=0) as tally, open(place / "tally", "rb") as held:
            for _ in range(rounds):
                (place / "count").stat()
                take_lock_file(place / "lock")
                by_name, by_descriptor = (place / "count").stat(), os.fstat(held.fileno())
                content = (place / "count").read_bytes()
                if not by_name.st_size == by_descriptor.st_size == len(content):
                    sizes = f"{by_name.st_size} by stat and {by_descriptor.st_size} by fstat"
                    (place / "lock").unlink()
                    raise BrokenPromise(f"under the lock file, {len(content)} was {sizes}")
                tally.write(b"1")
                (place / "lock").write_bytes(content + b"1")
                (place / "lock").rename(place / "count")
                sync(place)

    with ThreadPoolExecutor() as pool:
        list(pool.map(count, history.places))
    if (found := len((history.places[0] / "count").read_bytes())) != rounds * len(history.places):
        raise BrokenPromise(f"{rounds} rounds on each machine counted to {found}")


def rotation(history: History) -> None:
    """Two machines append to a log by its name, while the third keeps renaming it."""
    rotated, lines = [0], history.length // 4
    ended = threading.Event()
    pauses = [history.random.random() / 10 for _ in range(lines)]

    def append(machine: int) -> list[bytes]:
        written = []
        for number, pause_s in enumerate(pauses):
            written.append(line := b"%d %d %d" % (rotated[0], machine, number))
            with open(history.places[machine] / "log", "ab") as log:
                log.write(line + b"\n")
            time.sleep(pause_s)
            before = rotated[0]
            while number % 4 == 0 and rotated[0] == before and not ended.wait(0.02):
                pass  # so that the next line follows a rename that nobody has synced
        sync(history.places[machine])
        return written

    place = history.places[history.victim]
    with ThreadPoolExecutor() as pool, ExitStack() as stack:
        stack.callback(ended.set)
        appenders = [pool.submit(append, machine) for machine in history.others]
        while not all(each.done() for each in appenders):
            (place / "log").touch()
            (place / "log").rename(place / str(rotated[0]))
            rotated[0] += 1
            time.sleep(0.3)
    written, found = [line for each in appenders for line in each.result()], []
    for path in place.iterdir():
        for line in path.read_bytes().splitlines():
            found.append(line)
            if path.name != "log" and int(line.split()[0]) > int(path.name):
                raise BrokenPromise(f"the line {line!r} went to log {path.name}, after its rename")
    if sorted(found) != sorted(written):
        raise BrokenPromise(f"of {len(written)} lines, {len(found)} are in the logs")


def upkeep(history: History) -> None:
    """One machine recodes and collects garbage meanwhile."""
    model = history.model()
    model.play(history.length // 2)
    code = history.random.choice(["rs", "ia", "clay"])

    def tidy() -> None:
        history.ask(history.victim, "change code", name=code, n=4, k=2)
        history.ask(history.victim, "recode")
        history.ask(history.victim, "gc", at_once=True)

    with ThreadPoolExecutor() as pool:
        tidying = pool.submit(tidy)
        model.play(history.length // 2)
        tidying.result()
    model.compare()


def snapshot(history: History) -> None:
    """A snapshot has every machine's changes, synced or not, and is restored under their calls."""
    model, name, (first, second) = history.model(), history.name, history.others
    model.play(history.length // 2)
    history.ask(history.victim, "snapshot create", name=name)
    taken = describe(model.local)
    model.play(history.length // 2)
    kept = history.places[first].parent / ".snapshots" / name / name / "tree"
    require_same("the snapshot", describe(kept), taken)
    history.ask(second, "snapshot restore", name=name, path=f"{name}/tree", to=f"{name}/copy")
    require_same("the restored copy", describe(history.places[first] / "copy"), taken)
    history.ask(first, "snapshot delete", name=name)
    model.compare()


def lost_host(history: History) -> None:
    """A host is out of everybody's reach."""
    model, host = history.model(), history.random.choice(history.sharers.site.rig.hosts)
    model.play(history.length // 3)
    history.log.append(f"{host.name} stops")
    host.stop()
    model.play(history.length // 2)
    model.compare()
    host.start()
    history.await_recovery()
    history.ask(history.victim, "repair", at_once=True)


def outage(history: History) -> None:
    """All machines briefly lose their network, and the database is killed or wiped."""
    model, database = history.model(), history.sharers.database
    model.play(history.length // 2)
    history.log.append("the network fails")
    for uplink in history.sharers.uplinks:
        uplink.cut()
    if database:
        database.kill()
        history.random.choice([database.start, database.wipe])()
    for uplink in history.sharers.uplinks:
        uplink.mend()
    history.await_recovery()
    model.play(history.length // 2)
    model.compare()


def lost_database(history: History) -> None:
    """The database alone is killed or wiped, and the calls go on at once."""
    model, database = history.model(), history.sharers.database
    model.play(history.length // 2)
    if database:
        model.sync_all()  # others may overtake a machine that is slow to come back
        history.log.append("the database is killed")
        database.kill()
        history.random.choice([database.start, database.wipe])()
    model.play(history.length // 2)
    model.compare()


def crash(history: History) -> None:
    """A mount is killed. It leaves a tree that existed, no older than its last fsync."""
    model, own, victim = history.model(), history.model("own"), history.victim
    client = history.sharers.clients[victim]
    model.play(history.length // 3)
    model.sync(victim)
    own.play(history.length // 4, [victim])
    own.sync(victim)
    trees = [describe(own.local)]
    while len(trees) < 10:
        if (call := own.calls.draw(own.twins[victim])).kind is Kind.CHANGE:
            own.check(victim, call)
            trees.append(describe(own.local))
    time.sleep(history.random.choice([0, 0, 0.3, 5]))
    history.log.append(f"machine {victim} is killed")
    client.close()
    _drop_held(victim, model, own)
    if history.random.random() < 0.5:
        model.play(history.length // 4, history.others)
    client.mount("-o", "shared", warm=True)
    history.await_recovery()
    if (found := describe(own.seats[history.others[0]].top)) not in trees:
        require_same("a machine after the crash, no tree that existed", found, trees[-1])
    model.play(history.length // 4)
    model.compare()


def cut_off(history: History) -> None:
    """A machine loses its network in mid-work, and the others go on without it."""
    model, own, victim = history.model(), history.model("own"), history.victim
    model.play(history.length // 3)
    model.sync(victim)
    own.play(history.length // 4, [victim])
    with _apart(history):
        _play_apart(own, victim, history.length // 4)
        model.play(history.length // 3, history.others)
    history.await_recovery()
    _check_merged(history, own)
    model.play(history.length // 4)
    model.compare()


def offline(history: History) -> None:
    """A machine works on an offline mount, and comes back while the others share."""
    model, own, victim = history.model(), history.model("own"), history.victim
    client = history.sharers.clients[victim]
    model.play(history.length // 3)
    _drop_held(victim, model)
    model.sync_all()
    client.unmount()
    with _apart(history):
        client.mount("-o", "offline", warm=True)
        _play_apart(own, victim, history.length // 2)
        model.play(history.length // 3, history.others)
        model.sync_all()
    history.await_recovery(victim)
    _check_merged(history, own)
    _drop_held(victim, own)
    client.unmount()
    client.mount("-o", "shared", warm=True)
    history.await_recovery()
    model.play(history.length // 4)
    model.compare()


def copies(history: History) -> None:
    """A machine copies files and is cut off or killed. Another collects the originals."""
    victim, other, dice = history.victim, history.others[0], history.random
    client, own = history.sharers.clients[victim], history.places[victim] / "own"
    contents = {name: dice.randbytes(dice.randrange(100_000, 3_000_000)) for name in "abc"}
    own.mkdir()
    for name, content in contents.items():
        (history.places[victim] / name).write_bytes(content)
    sync(own)
    with opened(str(own / "c"), os.O_WRONLY | os.O_CREAT) as held:
        clone(AT_CWD, str(own.with_name("a")), AT_CWD, str(own / "a"), 0, 0)
        (own / "b").write_bytes(contents["b"])
        time.sleep(dice.choice([0, 2.5]))
        os.write(held, contents["c"])
    with _apart(history):
        if killed := dice.random() < 0.5:
            time.sleep(_SAVED_AFTER_S)
            history.log.append(f"machine {victim} is killed")
            client.close()
        for name in contents:
            eventually(partial(_empties, history.places[other] / name), _PATIENCE_S)
        history.ask(other, "gc", at_once=True)
    if killed:
        client.mount("-o", "shared", warm=True)
    history.await_recovery()
    found = {path.name: path.read_bytes() for path in (history.places[other] / "own").iterdir()}
    if wrong := [name for name, content in contents.items() if found.get(name) != content]:
        raise BrokenPromise(f"the copies {wrong} did not outlast their originals")


def _empties(path: Path) -> bool:
    """Deleting it would not do, as the absent machine might have it open."""
    try:
        os.truncate(path, 0)
    except OSError as error:
        if error.errno != errno.EIO:  # as long as the absent machine may have a lock
            raise
        return False
    return True


@contextmanager
def _apart(history: History) -> Iterator[None]:
    history.log.append(f"machine {history.victim} is cut off")
    history.sharers.uplinks[history.victim].cut()
    yield
    history.log.append(f"machine {history.victim} is back")
    history.sharers.uplinks[history.victim].mend()


def _drop_held(machine: int, *models: Model) -> None:
    for model in models:
        model.seats[machine].close()
        model.twins[machine].close()


def _play_apart(model: Model, machine: int, count: int) -> None:
    """Make calls until the machine finds that it may make no more changes."""
    while count:
        call = model.calls.draw(model.twins[machine])
        if call.kind in (Kind.CHANGE, Kind.HOLD) and not model.check_unless_refused(machine, call):
            return
        count -= 1


def _check_merged(history: History, own: Model) -> None:
    """Nobody else has touched this tree, so all of it is there, and what is held still works."""
    own.compare()
    own.play(history.length // 4, [history.victim])
    own.compare()


Story = Callable[[History], None]
WITHOUT_FAULTS: list[Story] = [calm, counter, rotation, upkeep, snapshot]
STORIES: list[Story] = [
    *WITHOUT_FAULTS,
    lost_host,
    outage,
    lost_database,
    crash,
    cut_off,
    offline,
    copies,
]
