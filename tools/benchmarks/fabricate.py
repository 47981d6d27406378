"""Very large volumes, made by writing rows into the database of an empty one.

Their blocks are `phantoms`, and all else is real. Work that was stopped goes on where it was.
"""

import sqlite3
import stat
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import msgspec
import trio

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.daemon.session import open_service
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.tree import NEXT_NUMBER
from corefs_fuse.store.chunks import MAX_RUN_BYTES, Run
from corefs_fuse.store.inventory import Layout
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.segment import DIGEST_BYTES, SegmentRef, Shape
from corefs_fuse.upkeep.space.appraise import COUNTED_TO
from corefs_fuse.volume.directory import VolumeDirectory
from tools.benchmarks import phantoms
from tools.benchmarks.phantoms import segment_id
from tools.rig.site import Client

PROGRAM = (sys.executable, "-m", "tools.benchmarks.phantoms")
_FIRST_INO = 1000
_TIME_NS = 1_700_000_000 * 10**9
_EXTENTS_PER_COMMIT = 500_000
_NUMBERS = "WITH RECURSIVE n (i) AS (VALUES (:first) UNION ALL SELECT i + 1 FROM n WHERE i < :last)"


@dataclass(frozen=True)
class Recipe:
    """The root has directories `0`, `1` and so on. Each has files with those names."""

    name: str
    hosts: int
    code: CodeSpec
    directories: int
    files_per_directory: int
    extents_per_file: int
    extent_bytes: int
    extents_per_segment: int

    @property
    def extents(self) -> int:
        return self.directories * self.files_per_directory * self.extents_per_file

    @property
    def stored_extent_bytes(self) -> int:
        return Run(0, 0, self.extent_bytes, b"").stored_bytes

    @property
    def segment_bytes(self) -> int:
        return self.extents_per_segment * self.stored_extent_bytes


def many_files(scale: float) -> Recipe:
    """Ten million files of 10 KB. A directory fills one segment."""
    directories = max(round(scale * 10**7 / 1250), 8)
    name = f"{directories * 1250:,} files"
    return Recipe(name, 6, CodeSpec("ia", 6, 3), directories, 1250, 1, 10_000, 1250)


def much_data(scale: float) -> Recipe:
    """A hundred terabytes on 60 hosts, in files of 420 GB. At a small scale they are smaller."""
    extents = scale * 10**14 / MAX_RUN_BYTES
    files = max(round(extents / 100_000), 20)
    each = 6 * max(round(extents / files / 6), 10)
    name = f"{scale * 100:g} TB"
    return Recipe(name, 60, CodeSpec("ia", 12, 6), files, 1, each, MAX_RUN_BYTES, 6)


@contextmanager
def _without_triggers(db: sqlite3.Connection) -> Iterator[None]:
    """Those of the catalog keep its totals. The others have nothing to do for new files."""
    sql = "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = 'extent'"
    triggers = db.execute(sql).fetchall()
    for name, _ in triggers:
        db.execute(f"DROP TRIGGER {name}")
    yield
    for _, definition in triggers:
        db.execute(definition)


def _add_tree(db: sqlite3.Connection, recipe: Recipe, directories: range) -> None:
    """A directory's inode is followed by those of its files. An entry's cookie is its inode."""
    values = {
        "first": directories.start * (recipe.files_per_directory + 1),
        "last": directories.stop * (recipe.files_per_directory + 1) - 1,
        "stride": recipe.files_per_directory + 1,
        "size": recipe.extents_per_file * recipe.extent_bytes,
    }
    ino, is_file, time = f"{_FIRST_INO} + i", "i % :stride", f"{_TIME_NS} + i * 1234567"
    db.execute(
        f"{_NUMBERS} INSERT INTO inode SELECT {ino}, "
        f"iif({is_file}, {stat.S_IFREG | 0o644}, {stat.S_IFDIR | 0o755}), 0, 0, "
        f"iif({is_file}, 1, 2), iif({is_file}, :size, 0), iif({is_file}, :size, 0), "
        f"{time}, {time}, {time}, {time}, 0, iif({is_file}, 0, {ROOT_INO}), x'' FROM n",
        values,
    )
    db.execute(
        f"{_NUMBERS} INSERT INTO entry SELECT iif({is_file}, {ino} - i % :stride, {ROOT_INO}), "
        f"CAST(iif({is_file}, i % :stride - 1, i / :stride) AS BLOB), {ino}, {ino} FROM n",
        values,
    )
    db.execute("UPDATE inode SET nlink = nlink + ? WHERE ino = ?", (len(directories), ROOT_INO))


def _add_extents(db: sqlite3.Connection, recipe: Recipe, numbers: range) -> None:
    file, length = f"(i / {recipe.extents_per_file})", recipe.extent_bytes
    db.execute(
        f"{_NUMBERS} INSERT INTO extent SELECT "
        f"{_FIRST_INO + 1} + {file} + {file} / {recipe.files_per_directory}, "
        f"i % {recipe.extents_per_file} * {length}, {length}, "
        f"(i / {recipe.extents_per_segment} + 1) * {segment_id(1)}, "
        f"i % {recipe.extents_per_segment} * {recipe.stored_extent_bytes}, {length}, x'', 0, x'' "
        "FROM n",
        {"first": numbers.start, "last": numbers.stop - 1},
    )


def _segment_rows(
    recipe: Recipe, plan: phantoms.Plan, ids_by_slot: dict[int, int], serials: range
) -> Iterator[tuple[int, bytes, bytes, int]]:
    """Salts and digests are all zero, so a checkpoint is smaller than a real one."""
    code, length = recipe.code, recipe.segment_bytes
    shape, digests = Shape.fitting(code, length), (bytes(DIGEST_BYTES),) * code.n
    stand_in = 2**62
    template = SegmentRef(stand_in, bytes(16), length, shape, digests).pack()
    before, _, after = template.partition(msgspec.msgpack.encode(stand_in))
    layouts: dict[tuple[int, ...], bytes] = {}
    for serial in serials:
        if (homes := tuple(plan.homes(serial))) not in layouts:
            held = frozenset(enumerate(ids_by_slot[slot] for slot in homes))
            layouts[homes] = Layout(code, homes, held).pack()
        segment = segment_id(serial)
        yield segment, before + msgspec.msgpack.encode(segment) + after, layouts[homes], length


def _fill(directory: VolumeDirectory, recipe: Recipe, plan: phantoms.Plan) -> None:
    members = directory.read_members(Keys(directory.read_key(str)).volume_id)[0].members
    ids_by_slot = {int(Path(member.url).name): member.id for member in members}
    assert all(ids_by_slot[member.slot] == member.id for member in members)
    per_directory = recipe.extents // recipe.directories
    step = max(_EXTENTS_PER_COMMIT // per_directory, 1)
    with closing(sqlite3.connect(directory.main.database, isolation_level=None)) as db:
        db.executescript("PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = OFF")
        db.execute("PRAGMA cache_size = -262144")
        [(done,)] = db.execute("SELECT count(*) FROM entry WHERE parent = ?", (ROOT_INO,))
        for first in range(done, recipe.directories, step):
            batch = range(first, min(first + step, recipe.directories))
            extents = range(batch.start * per_directory, batch.stop * per_directory)
            low, high = (at // recipe.extents_per_segment for at in (extents.start, extents.stop))
            db.execute("BEGIN")
            with _without_triggers(db):
                _add_tree(db, recipe, batch)
                _add_extents(db, recipe, extents)
            rows = _segment_rows(recipe, plan, ids_by_slot, range(low + 1, high + 1))
            db.executemany("INSERT INTO segment VALUES (?, ?, ?, ?, NULL)", rows)
            db.execute("COMMIT")
        next_number = _FIRST_INO + recipe.directories * (recipe.files_per_directory + 1)
        db.execute("REPLACE INTO setting VALUES (?, ?)", NEXT_NUMBER.put(next_number).rows[0])
        db.execute("PRAGMA journal_mode = WAL")
    directory.main.seal()


async def _write_checkpoint(directory: VolumeDirectory) -> None:
    """After this the hosts have the rows too, and a new client can attach."""
    key = directory.read_key(str)
    async with open_service(directory, directory.main, key, "bench") as service:
        await service.volume.committer.start()
        meta = service.volume.meta
        meta.values.set(COUNTED_TO, meta.catalog.last_id())  # as on the client that wrote them
        await service.upkeep.trimmer.write_checkpoint()
        await service.volume.close()


def hosts_of(top: Path) -> list[Path]:
    return sorted(path for path in (top / "hosts").iterdir() if path.is_dir())


def client_in(top: Path) -> Client:
    """One that sees the phantoms. Its directory may exist."""
    if (top / "mnt").is_dir():
        (top / "mnt").rmdir()
    client = Client(top)
    client.program = PROGRAM
    return client


def fabricate(top: Path, recipe: Recipe) -> Client:
    """Make the volume in `top`, unless it is there already."""
    client, filled, done = client_in(top), top / "filled", top / "done"
    directory = VolumeDirectory(client.volume)
    segments = recipe.extents // recipe.extents_per_segment
    block_bytes = Shape.fitting(recipe.code, recipe.segment_bytes).block_bytes
    plan = phantoms.Plan(segments, recipe.hosts, recipe.code.n, block_bytes)
    plan_file = top / "hosts" / phantoms.PLAN_FILE
    if not plan_file.exists():
        plan_file.parent.mkdir()
        hosts, code = [plan_file.with_name(f"{at:02d}") for at in range(recipe.hosts)], recipe.code
        plain = client_in(top)
        plain.program = (sys.executable, "-m", "corefs_fuse")
        plain.run("init", *hosts, "--code", code.name, "-n", code.n, "-k", code.k)
        plain.configure({"gc.delay": "0", "scrub.interval": "0"})
        plan_file.write_bytes(msgspec.json.encode(plan))
    if not filled.exists():
        _fill(directory, recipe, plan)
        filled.touch()
    if not done.exists():
        directory.main.seal()
        trio.run(_write_checkpoint, directory)
        done.touch()
    return client
