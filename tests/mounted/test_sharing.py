"""Three mounts with `-o shared`, which take turns or write at once through PostgreSQL."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, suppress

import psycopg
import pytest

from tests.mounted.shared import fails_with, module_site, run, sync
from tools.acceptance_checks.sharing import commit_on_two, git
from tools.rig.postgres import Postgres
from tools.rig.sharers import sharers
from tools.rig.site import MIB, corefs, digest_of, eventually, write_random
from tools.sharing_check import stories
from tools.sharing_check.main import check
from tools.sharing_check.model import take_lock_file

DATABASE_AWAY = "The database cannot be used"
OVERTAKEN = ("Another client has written", "were overtaken", "out of touch", "has been silent")


@pytest.fixture(scope="module")
def database():
    with Postgres(tcp=True) as server:
        yield server


@pytest.fixture(scope="module")
def together(tmp_path_factory, database):
    with module_site(tmp_path_factory) as site, sharers(site, 3, database) as machines:
        yield machines


@pytest.fixture(scope="module")
def in_turns(tmp_path_factory):
    with module_site(tmp_path_factory) as site, sharers(site, 3, None) as machines:
        yield machines


@pytest.fixture(params=["in_turns", "together"])
def machines(request):
    return request.getfixturevalue(request.param)


def on_each(work, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(work, items))


def save(path, data):
    path.write_bytes(data)
    sync(path)


def test_an_open_sees_what_was_fsynced_whatever_the_kernel_has_cached(machines):
    here, there, _ = machines.places("fresh")
    (here / "a" / "b").mkdir(parents=True)
    file = "a/b/file"
    assert not (there / file).exists()
    for content in (b"one", b"two", os.urandom(200_000), b"short"):
        save(here / file, content)
        assert (there / file).read_bytes() == content
    (here / "new").write_bytes(b"other")
    (here / "new").rename(here / file)
    sync(here)
    assert (there / file).read_bytes() == b"other"
    (here / "a").rename(here / "old")
    (here / "a" / "b").mkdir(parents=True)
    save(here / file, b"third")
    assert (there / file).read_bytes() == b"third"
    assert sorted(os.listdir(there)) == ["a", "old"]
    (here / file).unlink()
    sync(here)
    os.close(os.open(there / file, os.O_CREAT | os.O_EXCL))


def test_an_open_finds_a_file_below_a_directory_that_was_replaced(machines):
    here, there, _ = machines.places("expired")
    for name in ("now", "next"):
        (here / name).mkdir()
        save(here / name / "file", name.encode())
    assert (there / "now" / "file").read_bytes() == b"now"
    (here / "now" / "file").unlink()
    sync(here)
    (there / "now").stat()
    (here / "next").rename(here / "now")
    sync(here)
    assert (there / "now" / "file").read_bytes() == b"next"


def release(top, name):
    """Make a directory with a file, and let the link `now` lead to it."""
    (top / name).mkdir()
    (top / name / "file").write_text(name)
    (top / "new").symlink_to(name)
    (top / "new").rename(top / "now")
    sync(top)


def test_an_open_is_current_after_a_stat(machines):
    here, there, _ = machines.places("repeated")
    release(here, "first")
    assert (there / "now" / "file").read_text() == "first"
    meanwhile = [lambda top: None, lambda top: os.lstat(top / "now"), os.listdir]
    for number, in_another_thread in enumerate(meanwhile):
        release(here, f"old{number}")
        (there / "now" / "file").stat()
        on_each(in_another_thread, [there])
        release(here, f"new{number}")
        assert (there / "now" / "file").read_text() == f"new{number}"
        (there / "now" / "file").stat()


def test_a_stat_does_not_vouch_for_another_path(machines):
    here, there, _ = machines.places("other path")
    for name in ("d", "next", "one"):
        release(here, name)
    (there / "d").stat()
    assert (there / "now" / "file").read_text() == "one"
    (here / "d").rename(here / "old")
    (here / "next").rename(here / "d")
    release(here, "two")
    (there / "now" / "file").stat()
    assert (there / "d" / "file").read_text() == "next"


def test_an_open_finds_a_file_whose_forerunner_is_cached_by_another_name(machines):
    here, there, _ = machines.places("hard link")
    for name in ("d", "next"):
        release(here, name)
    (here / "other").hardlink_to(here / "d" / "file")
    sync(here)
    for name in ("other", "d"):
        (there / name).stat()
    (here / "d" / "file").unlink()
    (here / "next").rename(here / "d")
    sync(here)
    assert (there / "d" / "file").read_text() == "next"


def test_no_call_goes_by_a_stale_path(machines):
    here, there, _ = machines.places("stale")

    def replace_all(number):
        """Return with the other kernel's caches warm, and wrong."""
        for name in ("d", "f", "link"):
            with suppress(FileNotFoundError):
                (there / name).stat()
                (there / name / "f").read_bytes() if name != "f" else (there / name).read_bytes()
        with suppress(FileNotFoundError):
            (here / "d").rename(here / f"old{number}")
        for name in ("d", f"target{number}"):
            (here / name).mkdir()
            (here / name / "f").write_bytes(b"%d" % number)
        (here / "d" / f"only{number}").touch()
        (here / "new").write_bytes(b"%d" % number)
        (here / "new").rename(here / "f")
        (here / "new").symlink_to(f"target{number}")
        (here / "new").rename(here / "link")
        sync(here)

    replace_all(0)
    replace_all(1)
    assert (there / "link" / "f").read_bytes() == b"1"
    (there / "d" / "only1").stat()
    assert (there / "f").read_bytes() == b"1"
    replace_all(2)
    (there / "d" / "f").unlink()
    (there / "d" / "made").mkdir()
    (there / "f").chmod(0o604)
    assert (here / "old2" / "f").exists()
    sync(there)
    assert sorted(os.listdir(here / "d")) == ["made", "only2"]
    with open(here / "f") as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == 0o604
    directory = os.open(there / "d" / "made", os.O_RDONLY)
    (here / "d" / "made").rmdir()
    sync(here)
    with fails_with(errno.ENOENT):
        os.open("file", os.O_CREAT, dir_fd=directory)
    os.close(directory)


def test_a_walk_is_repeated_once_through_links_and_from_a_descriptor(machines):
    here, there, _ = machines.places("walks")
    for name in ("now", "next"):
        (here / f"{name}.txt").write_text(name)
        (here / name).mkdir()
        (here / name / "link").symlink_to(f"../{name}.txt")
    (here / "from").mkdir()
    (here / "from" / "file").touch()
    sync(here)
    source = os.open(there / "from", os.O_RDONLY)
    assert (there / "now" / "link").read_text() == "now"
    (here / "now").rename(here / "old")
    (here / "next").rename(here / "now")
    sync(here)
    assert (there / "now" / "link").read_text() == "next"
    os.rename("file", there / "now" / "file", src_dir_fd=source)
    os.close(source)
    assert sorted(os.listdir(there / "now")) == ["file", "link"]


def test_whoever_wins_a_lock_file_sees_what_the_last_holder_did(machines):
    here, there, _ = machines.places("lock file")
    save(here / "state", b"")
    save(here / "in place", b"0")
    with open(there / "in place", "rb", buffering=0) as held:
        for size in (1, 2):
            assert (there / "state").stat().st_size == size - 1
            assert os.pread(held.fileno(), 9, 0) == b"%d" % (size - 1)
            with open(here / "lock", "xb") as lock:
                lock.write(bytes(size))
            (here / "in place").write_bytes(b"%d" % size)
            (here / "lock").rename(here / "state")
            take_lock_file(there / "lock")
            assert (there / "state").stat().st_size == size
            assert os.pread(held.fileno(), 9, 0) == b"%d" % size
            (there / "lock").unlink()
            sync(there)


def append(path):
    with open(path, "ab") as file:
        file.write(b"more")


def test_a_change_goes_by_names_that_another_machine_has_not_synced(machines):
    here, there, _ = machines.places("unsynced")
    changes = {
        "overwrite": lambda path: path.write_bytes(b"new"),
        "append": append,
        "chmod": lambda path: path.chmod(0o600),
    }
    for name, change in changes.items():
        save(here / name, b"old")
        with open(there / name, "rb"):  # so that the change might be one to a descriptor
            (here / name).rename(here / f"{name}.bak")
            (here / name).write_bytes(b"next")
            change(there / name)
        sync(there)
        assert (here / f"{name}.bak").read_bytes() == b"old"
        assert (here / f"{name}.bak").stat().st_mode & 0o777 != 0o600
    assert [(here / name).read_bytes() for name in changes] == [b"new", b"nextmore", b"next"]
    assert (here / "chmod").stat().st_mode & 0o777 == 0o600
    (here / "append").unlink()
    save(there / "append", b"again")
    assert (here / "append").read_bytes() == b"again"


def test_a_call_on_a_descriptor_outlives_the_name_that_was_last_looked_up(machines):
    here, there, _ = machines.places("descriptor")
    save(here / "file", b"")
    with open(there / "file", "rb") as file:
        (there / "file").stat()
        (here / "file").rename(here / "moved")
        os.fchmod(file.fileno(), 0o600)
    assert (there / "moved").stat().st_mode & 0o777 == 0o600


def test_a_descriptor_reads_the_latest_bytes_after_a_change_of_mode(machines):
    here, there, _ = machines.places("pages")
    save(here / "file", b"old")
    with open(there / "file", "rb", buffering=0) as file:
        assert file.read() == b"old"
        (here / "file").write_bytes(b"new")
        os.fchmod(file.fileno(), 0o600)
        assert os.pread(file.fileno(), 9, 0) == b"new"


def test_a_directory_that_another_machine_has_moved_has_its_new_parent(machines):
    here, there, _ = machines.places("moved")
    for path in ("a/entered", "a/seen", "a/next", "b/old", "c"):
        (here / path).mkdir(parents=True)
    sync(here)
    assert len(os.listdir(there / "a")) == 3
    with chdir(there / "a" / "entered"):
        (here / "a" / "entered").rename(here / "b" / "entered")
        os.mkdir("../made")
    (there / "a" / "seen").stat()
    (here / "a" / "seen").rename(here / "b" / "seen")
    sync(here)
    (there / "b" / "seen").rename(there / "c" / "seen")
    (here / "a" / "next").rename(here / "b" / "old")
    (there / "b" / "old").rename(there / "c" / "next")
    found = {name: sorted(os.listdir(there / name)) for name in "abc"}
    assert found == {"a": [], "b": ["entered", "made"], "c": ["next", "seen"]}
    with chdir(there / "c" / "seen"):
        sync(there)
        (here / "c" / "seen").rename(here / "seen")
        (here / "c").rename(here / "seen" / "c")
        sync(here)
        assert os.listdir("c") == ["next"]


def test_other_changes_show_by_themselves_even_in_an_open_file(machines):
    here, there, _ = machines.places("later")
    save(here / "file", b"before")
    with open(there / "file", "rb", buffering=0) as file:
        assert file.read() == b"before"
        (here / "file").write_bytes(b"behind")
        (here / "file").chmod(0o604)
        eventually(lambda: os.pread(file.fileno(), 9, 0) == b"behind")
        eventually(lambda: os.fstat(file.fileno()).st_mode & 0o777 == 0o604)


def race_on_names(place, tag, count):
    """Return what this client won. Each name can be won once, and each token taken once."""
    won = []

    def attempt(name, call, *lost):
        try:
            call()
            won.append(name)
        except OSError as error:
            if error.errno not in lost:
                raise

    (own := place / f"own-{tag}").write_bytes(b"")
    for n in range(count):
        excl, made, link, token = (place / f"{kind}{n}" for kind in ("x", "d", "l", "token"))
        attempt(excl.name, lambda p=excl: p.open("x").close(), errno.EEXIST)
        attempt(made.name, made.mkdir, errno.EEXIST)
        attempt(link.name, lambda p=link: p.hardlink_to(own), errno.EEXIST)
        attempt(token.name, lambda p=token: p.rename(f"{p}-{tag}"), errno.ENOENT)
    sync(place)
    return won


def lay_tokens(place, count):
    for n in range(count):
        (place / f"token{n}").touch()
    sync(place)


def test_names_are_won_once_and_appends_all_land(machines):
    directories, count = machines.places("races"), 12
    lay_tokens(directories[0], count)

    def race(number):
        place = directories[number]
        with open(place / "log", "ab", buffering=0) as log:
            for line in range(count):
                log.write(b"%d %d\n" % (number, line))
        return race_on_names(place, number, count)

    won = [name for names in on_each(race, range(3)) for name in names]
    assert len(won) == len(set(won)) == 4 * count
    lines = (directories[1] / "log").read_bytes().splitlines()
    assert sorted(lines) == sorted(b"%d %d" % (n, line) for n in range(3) for line in range(count))


def test_upkeep_snapshots_and_recoding_work_from_any_client(machines):
    first, second, third = machines.clients
    directories = machines.places("upkeep")
    digests = on_each(lambda n: write_random(directories[n] / str(n), 2 * MIB, n), range(3))
    with open(directories[2] / "0", "rb") as deleted:
        (directories[1] / "0").rename(directories[1] / "kept")
        second.run("snapshot create", "before")
        save(directories[0] / "1", b"spoilt")
        third.run("snapshot restore", "before", "upkeep/1")
        for name in ("before", "before-restore"):
            first.run("snapshot delete", name)
        (directories[0] / "kept").unlink()
        (directories[0] / "2").unlink()
        assert first.json("gc", "--now")["freed_bytes"] >= 4 * MIB
        assert second.json("recode", "--code", "rs")["left_bytes"] == 0
        assert digest_of(f"/proc/self/fd/{deleted.fileno()}") == digests[0]
    assert [digest_of(each / "1") for each in directories] == [digests[1]] * 3
    status = third.status()
    assert (status["state"], status["code"]["name"]) == ("healthy", "rs")
    assert sorted(each["here"] for each in status["clients"]) == [False, False, True]
    assert "shared by" in first.run("status").stdout


def test_a_mount_that_does_not_share_and_one_that_does_refuse_each_other(site, tmp_path):
    first = site.init(addresses=[tmp_path / f"host{n}" for n in range(4)])
    second = site.attach(tmp_path / "host0")
    site.expect("open for writing by process")
    first.mount()
    assert "open for writing" in second.mount("-o", "shared", expect=1).stderr
    first.unmount()
    second.mount("-o", "shared")
    stop = threading.Event()

    def write():
        while not stop.wait(0.2):
            (second.mountpoint / "file").write_bytes(b"x")

    save(second.mountpoint / "file", b"")
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(write)
        try:
            assert "-o shared" in first.mount(expect=1).stderr
        finally:
            stop.set()
        writing.result()


def test_git_on_two_machines_loses_no_commit(machines):
    assert [figure for figure in commit_on_two(machines, 6) if not figure.holds] == []


@pytest.mark.parametrize(
    ("machines", "story", "length"),
    [
        ("in_turns", stories.calm, 24),
        ("in_turns", stories.counter, 20),
        ("together", stories.calm, 200),
        ("together", stories.counter, 80),
        ("together", stories.rotation, 60),
        ("together", stories.lost_database, 40),
    ],
    indirect=["machines"],
)
def test_random_histories_agree_with_the_model(machines, story, length):
    if story is stories.lost_database:
        machines.site.expect(DATABASE_AWAY)
    check(machines, 1, story, length)


def commit_some(place, tag, midway):
    """Return the commits that were fsynced. Git's own locks turn some attempts away."""
    subjects = []
    with suppress(OSError):
        for attempt in range(8):
            if attempt == 1:
                midway.set()
            (place / "repo" / tag).write_text(subject := f"{tag} {attempt}")
            if not any(
                git(place, *args).returncode for args in (["add", tag], ["commit", "-m", subject])
            ):
                sync(place)
                subjects.append(subject)
            if len(subjects) == 2:
                break
    midway.set()
    return subjects


def test_git_and_names_outlive_the_death_of_each_client_and_of_the_database(together, database):
    together.site.expect(DATABASE_AWAY, *OVERTAKEN)
    clients, directories = together.clients, together.places("git")
    run("git", "init", "-q", directories[0] / "repo")
    stored = []
    for number, victim in enumerate([*clients, database]):
        (directories[0] / f"race{number}").mkdir()
        lay_tokens(directories[0] / f"race{number}", 4)
        midway = threading.Event()

        def work(n, number=number, midway=midway, victim=victim):
            subjects = commit_some(directories[n], f"file{number}-{n}", midway)
            if clients[n] is victim:
                return subjects, []
            return subjects, race_on_names(directories[n] / f"race{number}", n, 4)

        with ThreadPoolExecutor(3) as pool:
            results = [pool.submit(work, n) for n in range(3)]
            midway.wait()
            victim.kill()
            if victim is database:
                database.wipe()
            results = [each.result() for each in results]
        if victim is not database:
            victim.close()
            victim.mount("-o", "shared")
            sync(victim.mountpoint)
        won = [name for _, names in results for name in names]
        assert len(won) == len(set(won)) == 16
        stored += [subject for subjects, _ in results for subject in subjects]
        for lock in (directories[0] / "repo" / ".git").rglob("*.lock"):
            lock.unlink()  # as after any crash of git
        stored += commit_some(directories[0], f"alone{number}", midway)
    assert len(stored) >= 8
    for place in directories:
        checked = git(place, "fsck", "--full")
        assert checked.returncode == 0, checked.stderr
        assert set(stored) <= set(git(place, "log", "--format=%s").stdout.splitlines())
    assert clients[1].json("fsck")["clean"]


def test_the_database_sees_no_names_and_its_password_stays_out_of_sight(together, database):
    together.site.expect(DATABASE_AWAY)
    first, second, _ = together.clients
    here, there, _ = together.places("tell-tale-name")
    save(there / "tell-tale-file", b"tell-tale content")
    with psycopg.connect(database.url) as connection:
        frames = connection.execute("SELECT decode(frame, 'base64') FROM corefs_news").fetchall()
        rest = [connection.execute(f"TABLE corefs_{t}").fetchall() for t in ("client", "lock")]
    assert frames and all(rest)
    assert "tell-tale" not in repr([frames, rest])
    first.run("config", "hosts.patience=1s")
    database.stop()
    try:
        eventually(lambda: DATABASE_AWAY in (first.status()["write_problem"] or ""))
        with fails_with(errno.EIO):
            (here / "refused").touch()
        assert (here / "tell-tale-file").read_bytes() == b"tell-tale content"
        shown = [first.run(*each, expect=None) for each in (["status"], ["config"])]
        shown.append(first.run("config", f"shared.database={database.url}@x", expect=1))
        shown.append(corefs("config", first.volume, database.url, expect=2))
    finally:
        database.start()
    texts = [first.log, second.log, *(done.stdout + done.stderr for done in shown)]
    assert not any(database.password in text for text in texts)
    assert "libpq" in first.run("config", f"shared.database={database.url}?x=y", expect=1).stderr
    first.run("config", "hosts.patience=30s")
    save(here / "taken", b"again")
    assert (there / "taken").read_bytes() == b"again"
