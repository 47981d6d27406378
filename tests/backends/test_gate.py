"""The printed gate as a program: its command line, full disks, kills and sessions at once."""

import ast
import itertools
import os
import struct
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from backends.gate.printing import gate_source
from backends.gate.times import format_time, now_us, parse_time
from backends.helper import string
from backends.sftp import packets
from tests.backends.gated import AT_END, CREATING, WRITING, Refused, Session, tree_of, view

INIT = packets.HEADER.pack(5, packets.INIT, 3)


def command(root, *arguments):
    gate = root.parent / "corefs-gate"
    if not gate.exists():
        gate.write_text(gate_source())
    return [sys.executable, "-I", "-S", gate, root, *arguments]


def run(root, *arguments, expect=0, requests=b""):
    done = subprocess.run(command(root, *arguments), input=requests, capture_output=True)
    assert done.returncode == expect and b"Traceback" not in done.stderr, done.stderr
    return done


def begin(root):
    """Put the gate before a member. Return its tree, and a time at which it had it."""
    (root / "blocks").mkdir(parents=True)
    for number in range(40):
        (root / "blocks" / str(number)).write_bytes(os.urandom(50_000))
    run(root, "--keep", "1d")
    return tree_of(root), format_time(now_us())


def request(kind, *parts):
    body = b"".join(parts)
    return packets.HEADER.pack(5 + len(body), kind, 1) + body


def test_the_file_defines_each_name_once_and_needs_only_the_standard_library():
    tree = ast.parse(gate_source())
    names = Counter(node.name for node in tree.body if hasattr(node, "name"))
    targets = [each for node in tree.body for each in getattr(node, "targets", [])]
    names.update(each.id for node in targets for each in ast.walk(node) if hasattr(each, "id"))
    assert names.most_common(1)[0][1] == 1
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    modules = {getattr(node, "module", node.names[0].name).split(".")[0] for node in imports}
    assert modules <= sys.stdlib_module_names


def test_times_are_local_unless_they_say(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1")
        time.tzset()
        texts = ["2027-03-01T14:30", "2027-03-01 13:30:00Z", "20270301T0800-05:30"]
        times, text = set(map(parse_time, texts)), format_time(1_803_907_800_250_000)
    time.tzset()
    assert times == {1_803_907_800 * 10**6}
    assert text == "2027-03-01T14:30:00.250000+01:00"
    assert parse_time(text) == 1_803_907_800_250_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--keep", "14"], b"not a duration"),
        (["--rewind", "yesterday"], b"not a time"),
        (["--rewind", "2027-02-30"], b"not a time"),
        (["--rewind", "2001-01-01"], b"goes back only to"),
        (["--rewind", "9999-01-01"], b"yet to come"),
    ],
)
def test_bad_arguments_change_nothing(tmp_path, arguments, message):
    tree, _ = begin(root := tmp_path / "root")
    assert message in run(root, *arguments, expect=1).stderr
    assert tree_of(root) == tree


def test_it_keeps_out_of_directories_that_are_not_for_it(tmp_path):
    line = command(root := tmp_path / "root", "--keep", "1d")
    refusal = subprocess.run([*line[:4], tmp_path, *line[5:]], input=INIT, capture_output=True)
    assert b"clients could change" in refusal.stderr and not refusal.stdout
    root.mkdir()  # as the mount point of a disk that is away
    run(root, "--keep", "1d", requests=INIT + request(packets.STAT, string(bytes(root))))
    assert b"no history" in run(root, "--rewind", format_time(now_us()), expect=1).stderr
    assert os.listdir(root) == []


def test_it_frees_what_has_expired_and_nothing_else(tmp_path):
    def kept():
        return len(os.listdir(root / ".corefs-gate/kept"))

    begin(root := tmp_path / "root")
    removals = [request(packets.REMOVE, string(bytes(path))) for path in root.glob("blocks/*")]
    run(root, "--keep", "1d", requests=INIT + b"".join(removals))
    run(root, "--keep", "1d")
    assert kept() == 40
    with subprocess.Popen(command(root, "--keep", "1s"), stdin=subprocess.PIPE) as idle:
        while kept():
            assert idle.poll() is None
            time.sleep(0.05)


def test_sessions_that_race_and_are_killed_leave_the_past_whole(tmp_path):
    tree, moment = begin(root := tmp_path / "root")
    paths = [string(bytes(root / "blocks" / str(number))) for number in range(40)]
    sessions = []
    for step in (1, 3, 7):
        work = [INIT]
        for number, (path, other) in enumerate(zip(paths, paths[step:], strict=False), 1):
            work += [
                request(packets.OPEN, path, struct.pack(">II", WRITING | CREATING | AT_END, 0)),
                request(packets.WRITE, string(b"%d" % number), bytes(8), string(b"more")),
                request(packets.EXTENDED, string(packets.POSIX_RENAME), path, other),
            ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        sessions.append(subprocess.Popen(command(root, "--keep", "1d"), **pipes))
        sessions[-1].stdin.write(b"".join(work))
    for session in sessions:
        session.stdin.flush()
    for replies, session in zip((600, 900, 1200), sessions, strict=True):
        with session:
            session.stdout.read(replies)
            session.kill()
    assert tree_of(root) != tree == view(root, parse_time(moment))
    run(root, "--rewind", moment)
    assert tree_of(root) == tree


def attack_and_fill(root):
    with Session(root) as session:
        for number in range(40):
            session.write(session.open(f"blocks/{number}", WRITING | AT_END), 0, b"x")
            if number % 2:
                session.ask(packets.REMOVE, session.path(f"blocks/{number}"))
        for number, size_bytes in enumerate([100_000, 1000, *[0] * 500]):
            with suppress(Refused):
                handle = session.open(f"junk{number}", WRITING | CREATING | AT_END)
                while size_bytes:
                    session.write(handle, 0, bytes(size_bytes))
                session.ask(packets.CLOSE, handle)
        with pytest.raises(Refused, match="No space"):
            session.ask(packets.MKDIR, session.path("more"), bytes(4))
    take_what_is_left(root)


def take_what_is_left(root):
    """As other users of the disk may."""
    with suppress(OSError), open(root / ".corefs-gate/other", "ab", buffering=0) as file:
        while file.write(bytes(4096)):
            pass
    with suppress(OSError):
        for number in itertools.count():
            (root / ".corefs-gate" / f"other{number}").touch()
    assert (os.statvfs(root).f_bavail, os.statvfs(root).f_favail) == (0, 0)


def fill_and_rewind(root):
    """This runs in a mount namespace, with a small disk at `root`."""
    tree, moment = begin(root)
    attack_and_fill(root)
    destroyed = tree_of(root)
    assert view(root, parse_time(moment)) == tree
    undo = run(root, "--rewind", moment).stdout.split()[5].decode()
    assert tree_of(root) == tree
    run(root, "--rewind", undo)
    assert tree_of(root) == destroyed

    for path in root.glob(".corefs-gate/reserve/*"):
        path.rename(path.parent.with_name(f"taken{path.name}"))
    take_what_is_left(root)
    assert b"--no-undo" in run(root, "--rewind", moment, expect=1).stderr
    run(root, "--rewind", moment, "--no-undo")
    assert tree_of(root) == tree
    assert os.statvfs(root).f_bavail > os.statvfs(root).f_blocks / 5


def test_a_rewind_needs_neither_room_nor_inodes(tmp_path):
    (root := tmp_path / "root").mkdir()
    call = f"from {__name__} import *; fill_and_rewind(Path({str(root)!r}))"
    script = 'mount -t tmpfs -o size=8m,nr_inodes=600 none "$0" && exec "$1" -c "$2"'
    unshare = ["unshare", "-m" if os.geteuid() == 0 else "-rm"]
    top = Path(__file__).parents[2]
    subprocess.run([*unshare, "sh", "-c", script, root, sys.executable, call], check=True, cwd=top)


@pytest.mark.parametrize("options", [[], ["--no-undo"]])
def test_a_rewind_passes_by_what_the_account_may_not_touch(tmp_path, options):
    (root := tmp_path / "root").mkdir()
    (root / "lost+found").mkdir()
    (root / "readme").touch(0o400)
    tree, moment = begin(root)
    with Session(root) as session:
        session.ask(packets.REMOVE, session.path("blocks/1"))
    (root / "lost+found").chmod(0)
    without_privileges = ["unshare", "-U"] * (os.geteuid() == 0)
    done = subprocess.run([*without_privileges, *command(root, "--rewind", moment, *options)])
    (root / "lost+found").chmod(0o700)
    assert (done.returncode, tree_of(root)) == (0, tree)


def test_no_client_plants_a_history_in_a_member_below_the_gate(tmp_path):
    """`attach` prints the member's directory. A rewind there would go past the real history."""
    tree, moment = begin(root := tmp_path / "root")
    with Session(root) as session, pytest.raises(Refused, match="serves only"):
        session.ask(packets.MKDIR, session.path("blocks/.corefs-gate"), bytes(4))
    line = command(root, "--rewind", moment)
    refusal = subprocess.run([*line[:4], root / "blocks", *line[5:]], capture_output=True)
    assert b"no history" in refusal.stderr and tree_of(root) == tree


def test_a_rewind_tells_of_changes_that_went_past_the_gate(tmp_path):
    _, moment = begin(root := tmp_path / "root")
    assert not run(root, "--rewind", moment).stderr
    os.utime(root / ".corefs-gate/state", (0, 0))  # so the blocks are newer than its last change
    assert b"without the gate" in run(root, "--rewind", moment).stderr
