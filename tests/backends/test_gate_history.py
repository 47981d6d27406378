"""The gate against a model: random and malformed requests, expiry, rewinds and power cuts."""

import os
import random
import struct
from contextlib import ExitStack, closing, suppress

import pytest

from backends import helper
from backends.gate import history
from backends.gate.history import STORE, HostHistory
from backends.helper import string
from backends.sftp import packets
from tests.backends.gated import (
    AT_END,
    CREATING,
    EXCLUSIVE,
    TRUNCATING,
    UNFINISHED,
    WRITING,
    Clock,
    Disk,
    Refused,
    Session,
    finished,
    rewind,
    tree_of,
    view,
)

NAMES = ["a", "b", "d", "d/a", "d/e", "d/e/a", "a/b", f"a{UNFINISHED}", f"a{UNFINISHED}/a"]
KINDS = (
    ["open"] * 2 + ["write"] * 3 + ["rename"] * 2 + ["cut", "remove", "mkdir", "rmdir", "garble"]
)
WAYS_OUT = [
    "../outside",
    "d/../../outside",
    "out",
    "up/outside",
    "up/new",
    "../root2",
    "loop/../out",
]
WAYS_OUT += [f"{STORE.decode()}/state", f"d/../{STORE.decode()}/kept/1", "inner/state"]


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


@pytest.fixture
def root(tmp_path, clock, monkeypatch):
    """A member that was there before the gate."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(history, "_NOTES_PER_LINK", 3)
    root = tmp_path / "root"
    (root / "d").mkdir(parents=True)
    for name in ("b", "d/a"):
        (root / name).write_bytes(b"from before")
    HostHistory(bytes(root)).begin()
    return root


class Attacker:
    """Sends random requests, and keeps the tree that those which succeed should make."""

    def __init__(self, sessions, draw):
        self._sessions, self._draw = sessions, draw
        self.tree = tree_of(sessions[0].root)
        self._handles = []

    def step(self):
        draw, tree = self._draw, self.tree
        session, name, other = draw.choice(self._sessions), *draw.choices(NAMES, k=2)
        kind = draw.choice(KINDS)
        if kind == "open":
            flags = WRITING | draw.choice([0, CREATING, CREATING, CREATING | EXCLUSIVE])
            flags |= draw.choice([0, 0, AT_END, TRUNCATING])
            self._handles.append((session, session.open(name, flags), name))
            tree[name] = b"" if flags & TRUNCATING else tree.get(name, b"")
        elif kind in ("write", "cut") and self._handles:
            session, handle, name = draw.choice(self._handles[-3:])
            size = len(tree.get(name) or b"")
            offset = draw.choice([size, size, size, size // 2, size + 1])
            if kind == "write":
                session.write(handle, offset, data := draw.randbytes(draw.randrange(9)))
                tree[name] += data
            else:
                session.ask(packets.FSETSTAT, handle, packets.size_attribute(offset))
                tree[name] = tree[name][:offset]
        elif kind == "rename":
            session.rename(name, other)
            tree[other] = tree.pop(name)
        elif kind == "mkdir":
            session.ask(packets.MKDIR, session.path(name), bytes(4))
            tree[name] = None
        elif kind in ("remove", "rmdir"):
            session.ask(packets.REMOVE if kind == "remove" else packets.RMDIR, session.path(name))
            del tree[name]
        elif kind == "garble":
            for _ in range(10):
                self._garble(session, draw.choice([name, *WAYS_OUT]))
            self.tree = tree_of(session.root)

    def _garble(self, session, name):
        draw = self._draw
        fields = [
            session.path(name),
            session.path(draw.choice(NAMES + WAYS_OUT)),
            *(handle for _, handle, _ in self._handles[-1:]),
            string(draw.choice([packets.POSIX_RENAME, b"hardlink@openssh.com", b"copy-data"])),
            string(b"/\0"),
            draw.randbytes(draw.randrange(30)),
            struct.pack(">II", draw.randrange(64), draw.choice([0, 1, 4, 2**32 - 1])),
            helper.COMBINE_HEADER.pack(0, *draw.choices([0, 1, 2**32 - 1], k=3)) + b"\1",
        ]
        kind = draw.choice([*range(1, 22), *[200] * 4, helper.DIGEST, helper.COMBINE, 255])
        body = b"".join([draw.choice(fields[:4]), *draw.choices(fields, k=draw.randrange(3))])
        body = body[: draw.choice([None, None, None, 3, -1])]
        length = draw.choice([5 + len(body)] * 8 + [0, 4, 6 + len(body), 2**18 + 1, 2**32 - 1])
        answer, reply = session.feed(packets.HEADER.pack(length, kind, 1) + body)
        assert b"secret" not in reply
        assert (answer == packets.VERSION) == (length != 5 + len(body))


@pytest.mark.parametrize("seed", range(12))
def test_every_past_view_is_what_the_model_had(seed, root, clock, monkeypatch):
    draw, top = random.Random(seed), root.parent
    monkeypatch.chdir(top)
    (top / "outside").write_bytes(b"secret")
    for name, target in {"out": "../outside", "up": "..", "loop": "loop", "inner": STORE}.items():
        os.symlink(target, root / name)
    with ExitStack() as stack:
        attacker = Attacker([stack.enter_context(Session(root)) for _ in range(3)], draw)
        past = {clock.tick(): finished(attacker.tree)}
        for step in range(1, 161):
            with suppress(Refused):
                attacker.step()
            if step % 40 == 0:
                past[clock.tick()] = finished(attacker.tree)
                rewind(root, time_us := draw.choice(list(past)))
                attacker.tree = dict(past[time_us])
            assert tree_of(root) == attacker.tree
            past[clock.tick()] = finished(attacker.tree)
            if step == 100:
                too_early, floor_us = list(past)[29:31]
                HostHistory(bytes(root)).expire(floor_us)
                past = {time_us: tree for time_us, tree in past.items() if time_us >= floor_us}
    assert len({repr(tree) for tree in past.values()}) > 10
    for time_us, tree in past.items():
        assert view(root, time_us) == tree
    with pytest.raises(Refused, match="goes back only to"):
        view(root, too_early)
    assert sorted(os.listdir(top)) == ["outside", "root"]
    assert (top / "outside").read_bytes() == b"secret"

    rewind(root, floor_us, undoable=False)
    HostHistory(bytes(root)).expire(clock.tick())
    assert tree_of(root) == past[floor_us]
    assert [path.name for path in (root / STORE.decode()).rglob("*") if path.is_file()] == ["state"]


def test_a_view_stays_as_it_is_and_cannot_be_changed(root, clock):
    with Session(root) as live, Session(root, clock.tick()) as past:
        handle = past.open("b")
        live.write(live.open("b", WRITING | AT_END), 0, b", and more")
        live.rename("b", "a")
        assert past.ask(packets.READ, handle, struct.pack(">QI", 5, 99)) == string(b"before")
        for change in (
            lambda: past.open("b", WRITING),
            lambda: past.rename("d/a", "c"),
            lambda: past.ask(packets.REMOVE, past.path("d/a")),
            lambda: past.ask(packets.MKDIR, past.path("c"), bytes(4)),
        ):
            with pytest.raises(Refused, match="cannot be changed"):
                change()


def test_a_look_at_the_past_costs_the_same_after_many_changes(root, clock, monkeypatch):
    time_us, reads, pread = clock.tick(), [], os.pread
    with Session(root) as session:
        handle = session.open("b", WRITING | AT_END)
        for _ in range(1000):
            session.write(handle, 0, b"x")
    monkeypatch.setattr(os, "pread", lambda *arguments: reads.append(1) or pread(*arguments))
    assert view(root, time_us)["b"] == b"from before"
    assert len(reads) < 40


def test_a_name_that_keeps_changing_has_its_old_notes_dropped(root, clock):
    with Session(root) as session:
        handle, times = session.open("b", WRITING | AT_END), []
        for _ in range(20):
            session.write(handle, 0, b"x")
            times.append(clock.tick())
    HostHistory(bytes(root)).expire(times[15])
    assert [path.stat().st_size for path in root.glob("*/notes/*/b")] == [4 * 16]
    assert view(root, times[15])["b"] == b"from before" + b"x" * 16


def test_no_client_uses_up_the_links_that_a_rewind_needs(root, clock, monkeypatch):
    monkeypatch.setattr(history, "_MOST_LINKS", 5)
    time_us, before = clock.tick(), tree_of(root)
    with Session(root) as session, pytest.raises(Refused, match="too often"):
        for old, new in ["ba", "ab"] * 5:
            session.rename(old, new)
    rewind(root, time_us)
    assert tree_of(root) == before


def test_changes_that_bypassed_the_gate_shorten_what_it_vouches_for(root, clock):
    gate = HostHistory(bytes(root))
    began_us = gate.state().unbroken_us
    clock.now_us *= 2
    gate.begin()
    assert gate.state().unbroken_us == began_us
    os.utime(root / "d", (0, (root / "b").stat().st_mtime + 3600))
    gate.begin()
    assert gate.state()[:2] == (began_us, clock.now_us)


def test_a_slow_change_is_not_taken_for_one_that_bypassed_the_gate(root, clock):
    gate = HostHistory(bytes(root))
    began_us = gate.state().unbroken_us
    with gate.changing():
        os.utime(root / STORE.decode() / "state", (0, 0))  # as it began long ago
    clock.now_us *= 2
    gate.begin()
    assert gate.state().unbroken_us == began_us


def test_a_power_cut_at_any_step_leaves_every_view(root, clock, tmp_path):
    def put(name):
        session.write(session.open(name + UNFINISHED, WRITING | CREATING), 0, b"new")
        session.sync(name + UNFINISHED)
        session.rename(name + UNFINISHED, name)

    def change(kind, name):
        session.ask(kind, session.path(name), bytes(4))

    first_us, cuts = clock.tick(), tmp_path / "cuts"
    past = {first_us: tree_of(root)}
    steps = [
        lambda: put("a"),
        *[lambda: session.write(session.open("a", WRITING | AT_END), 0, b"+")] * 3,
        lambda: put("b"),
        lambda: session.ask(
            packets.FSETSTAT, session.open("a", WRITING), packets.size_attribute(2)
        ),
        lambda: session.rename("d/a", "a"),
        lambda: change(packets.RMDIR, "d"),
        lambda: session.open("d", WRITING | CREATING),
        lambda: change(packets.REMOVE, "b"),
        lambda: rewind(root, list(past)[3]),
        lambda: HostHistory(bytes(root)).expire(list(past)[4]),
    ]
    cuts.mkdir()
    with Session(root) as session, closing(Disk(root)) as disk:
        for step in steps:
            disk.watch(step)
            now_us = clock.tick()
            for left in disk.aftermaths(cuts):
                floor_us = HostHistory(bytes(left)).state().floor_us
                times = [time_us for time_us in past if time_us >= floor_us]
                assert set(times) >= set(list(past)[4:])
                for time_us in {times[0], times[len(times) // 2], times[-1]}:
                    assert view(left, time_us) == past[time_us]
                rewind(left, times[-1])
                assert tree_of(left) == past[times[-1]]
            # What the client has not synced may be lost, as without the gate.
            disk.watch(lambda: [session.sync(name) for name in ["", *tree_of(root)]])
            past[now_us] = tree_of(root)
    assert len(os.listdir(cuts)) > 500
