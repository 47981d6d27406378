"""Snapshots: taking, listing, deleting and restoring them, on request and on a schedule."""

import itertools
import logging
import math
import os
from contextlib import suppress
from datetime import UTC, datetime

import trio

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.formats import format_raised
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.write_set import EVERYTHING
from corefs_fuse.meta import usage
from corefs_fuse.meta.database import DamagedDatabase
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import MAX_SNAPSHOTS, SNAPSHOTS_INO, TREE_SPAN
from corefs_fuse.meta.tree import Inode
from corefs_fuse.reports import RestoreReport, Snapshot, SnapshotDiff, SnapshotTaken
from corefs_fuse.retention import Retention
from corefs_fuse.settings import Settings
from corefs_fuse.vfs.diff import diff
from corefs_fuse.vfs.files import Files
from corefs_fuse.vfs.filesystem import NAME_MAX, Filesystem
from corefs_fuse.vfs.paths import snapshot_root, split_path
from corefs_fuse.vfs.restore import OnStale, Restore
from corefs_fuse.vfs.schedule import SCHEDULES, kept_by_any, restated
from corefs_fuse.vfs.space import Admission
from corefs_fuse.vfs.sweeper import Sweeper

log = logging.getLogger(__name__)

SAFETY_NAME = "before-restore"

_SWEEP_INTERVAL_S = 30.0
_SWEEP_REST_S = 0.001


def _time_as_name() -> str:
    return f"{datetime.fromtimestamp(runtime.now_s(), UTC):%Y-%m-%dT%H%M%SZ}"


class Snapshots:
    def __init__(
        self,
        meta: Metadata,
        files: Files,
        admission: Admission,
        committer: Committer,
        settings: Settings,
        machine: str,
    ) -> None:
        """`machine` tells this client's schedule from those of the others."""
        self._machine = machine
        self._meta = meta
        self._tree = meta.tree
        self._files = files
        self._admission = admission
        self._sweeper = Sweeper(meta.tree, files, committer)
        self._committer = committer
        self._settings = settings
        self._restoring = trio.Lock()  # the snapshots that a restore uses must stay
        self._sweeping = trio.Lock()
        self._last_turn: tuple[float, float] | None = None

    def _roots(self) -> dict[str, Inode]:
        """By name, in the order in which they were taken."""
        return {
            os.fsdecode(name): root
            for name, ino in self._tree.children(SNAPSHOTS_INO)
            if (root := self._tree.get(ino))
        }

    def _scheduled(self) -> dict[str, Inode]:
        is_scheduled = self._meta.past.is_scheduled
        roots = self._roots().items()
        return {name: root for name, root in roots if is_scheduled(root.ino // TREE_SPAN)}

    async def _bring_up_to_date(self, lock: int) -> None:
        """Have the tables show what other clients have stored, and the writes in memory here."""
        await self._committer.refresh(lock)
        if self._committer.accepts_changes:
            with suppress(NoSpace):  # they are then a little out of date
                self._committer.end_transaction()

    async def listing(self) -> list[Snapshot]:
        await self._bring_up_to_date(SNAPSHOTS_INO)
        roots, scheduled = self._roots(), self._scheduled()
        with self._meta.frozen() as state:
            held = await runtime.compute(lambda: usage.held_bytes(state))
        listing, together = [], 0
        for name, root in sorted(roots.items(), key=lambda each: each[1].ino):
            number, taken_s = root.ino // TREE_SPAN, root.born_ns / 1e9
            together += held.last[number]
            listing.append(Snapshot(name, taken_s, name in scheduled, held.alone[number], together))
        return listing

    def last_taken_s(self) -> float | None:
        root = self._tree.last_snapshot()
        return root.born_ns / 1e9 if root else None

    async def diff(self, name: str, other: str | None = None) -> SnapshotDiff:
        await self._bring_up_to_date(EVERYTHING)
        return await diff(self._meta, name, other)

    def _count(self, change: int) -> None:
        directory = self._tree.get(SNAPSHOTS_INO)
        assert directory
        directory.nlink += change
        directory.mtime_ns = directory.ctime_ns = runtime.now_ns()
        self._tree.save(directory)

    async def _begin(self) -> None:
        """Fail now, with nothing changed, if there is no lease or earlier changes are stuck."""
        await self._committer.start()
        await self._committer.sync()

    async def _commit(self, taken: SnapshotTaken | None = None) -> None:
        try:
            await self._committer.sync()
        except (Unavailable, NoSpace) as error:
            sentences = ["The change is made here, and waits for the hosts.", str(error)]
            raise type(error)(" ".join(sentences + (taken.warnings if taken else []))) from None

    def _free_name(self, stem: str) -> str:
        names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        return next(name for name in names if not self._tree.find(SNAPSHOTS_INO, name.encode()))

    def _take(self, name: str, scheduled: bool = False) -> SnapshotTaken:
        """It does not wait, and costs the same for any tree."""
        if self._tree.find(SNAPSHOTS_INO, os.fsencode(name)):
            raise CorefsError(
                f"A snapshot named {name!r} exists. Delete it, or choose another name."
            )
        if self._tree.snapshots_taken >= MAX_SNAPSHOTS:
            raise CorefsError("This volume can number no more snapshots. Copy it to a new one.")
        if self._files.unswept():
            raise CorefsError("This mount can make no changes now. See `corefs status`.")
        self._files.flush_all()
        warnings = [format_raised(2)] if self._meta.raise_format(2) else []
        root = self._tree.take_snapshot(runtime.now_ns(), scheduled)
        self._tree.set_entry(SNAPSHOTS_INO, os.fsencode(name), root)
        self._count(+1)
        return SnapshotTaken(name, warnings)

    async def create(self, name: str | None = None, scheduled: bool = False) -> SnapshotTaken:
        """Without a name, the time in UTC serves. Only a `scheduled` one is ever pruned."""
        if name is not None and (
            name in ("", ".", "..") or {"/", "\0"} & set(name) or len(os.fsencode(name)) > NAME_MAX
        ):
            raise CorefsError(
                f"{name!r} cannot name a snapshot. Use a name that a directory could have."
            )
        await self._begin()
        await self._sweeper.finish(dying_too=False)
        taken = self._take(name or self._free_name(_time_as_name()), scheduled)
        await self._commit(taken)
        return taken

    def _drop(self, name: str) -> None:
        self._tree.drop_snapshot(snapshot_root(self._tree, name))
        self._tree.remove_entry(SNAPSHOTS_INO, os.fsencode(name))
        self._count(-1)

    async def delete(self, name: str) -> None:
        await self._committer.start()
        await self._committer.wait_for_lease()
        async with self._restoring:
            self._drop(name)
            log.info("deleted the snapshot %s", name)
        await self._commit()
        await self._sweep()

    def _surplus(self, retention: Retention) -> list[str]:
        """The scheduled snapshots that neither this rule keeps, nor that of another machine."""
        scheduled, rules = self._scheduled(), self._meta.values.get(SCHEDULES)
        retentions = [retention, *(each.keep for each in rules if each.machine != self._machine)]
        kept = kept_by_any(retentions, [root.born_ns / 1e9 for root in scheduled.values()])
        return [name for at, name in enumerate(scheduled) if at not in kept]

    async def prune(self, retention: Retention) -> None:
        async with self._restoring:
            pruned = self._surplus(retention)
            for name in pruned:
                self._drop(name)
                log.info("pruned the snapshot %s", name)
        if pruned:
            await self._commit()
            await self._sweep()

    async def follow_schedule(self) -> float:
        """Take a snapshot if one is due, and prune. Return the seconds until the next is due."""
        committer, settings = self._committer, self._settings
        every_s, keep = settings.snapshot_every_s, settings.snapshot_keep
        if not committer.can_lead:
            return every_s or math.inf

        def is_due() -> bool:
            latest = list(self._scheduled().values())[-1:]
            taken = any(root.born_ns / 1e9 // every_s == turn[1] for root in latest)
            return not taken and self._tree.changed_since_snapshot()

        async def take() -> None:
            if is_due():  # another client may have come first
                await self.create(scheduled=True)

        if committer.shared or committer.leads:  # offline, it would only make for a merge
            await self._state_rule()
        # Turns are counted from 1970, so hourly snapshots are taken on the hour.
        if every_s and (turn := (every_s, runtime.now_s() // every_s)) != self._last_turn:
            if is_due():
                await committer.alone(take)
            self._last_turn = turn
        if any(keep) and self._surplus(keep):
            await committer.alone(lambda: self.prune(keep))
        return every_s - runtime.now_s() % every_s if every_s else math.inf

    async def _state_rule(self) -> None:
        """Tell the other machines of this one's schedule, if they do not know it."""
        values = self._meta.values

        async def state() -> None:
            values.set(SCHEDULES, restated(values.get(SCHEDULES), self._machine, self._settings))
            await self._committer.sync()

        if restated(rules := values.get(SCHEDULES), self._machine, self._settings) != rules:
            await self._committer.alone(state)

    async def _sweep(self) -> None:
        """Delete the rows that no snapshot shows any more, between other work."""
        meta = self._meta
        async with self._sweeping:
            for segments in meta.past.sweep() if meta.past.sweep_due else ():
                meta.extents.shrunk_segments |= segments
                if not meta.change_count:  # or else the next transaction saves it all
                    meta.save()
                await trio.sleep(_SWEEP_REST_S)

    async def keep_sweeping(self) -> None:
        """For snapshots that another client deleted, or a process that did not live to sweep."""
        with suppress(DamagedDatabase):
            while True:
                await trio.sleep(_SWEEP_INTERVAL_S)
                await self._sweep()

    async def _wait_for_room(self) -> None:
        await self._admission.admit(0)
        await self._committer.hold({EVERYTHING})

    async def restore(
        self, fs: Filesystem, name: str, path: str, to: str | None, on_stale: OnStale | None
    ) -> RestoreReport:
        """Make `to`, by default `path`, just as `path` is in a snapshot.

        If it is stopped, some files are restored and the others are as they were.
        """
        names = split_path(path)
        new_names = names if to is None else split_path(to)
        async with self._restoring:
            await self._begin()
            await self._wait_for_room()
            await self._sweeper.finish(dying_too=False)
            work = Restore(self._meta, fs, on_stale, name, names, new_names)
            safety = self._take(self._free_name(SAFETY_NAME)) if work.overwrites else None
            try:
                safety_root = snapshot_root(self._tree, safety.name) if safety else None
                await work.run(safety_root, self._wait_for_room)
            except CorefsError as error:
                undo = f" The snapshot {safety.name} has the tree from before." if safety else ""
                raise type(error)(
                    f"The restore stopped part of the way. {error} Then run it again.{undo}"
                ) from None
        await self._commit(safety)
        return RestoreReport(safety, work.left_alone)
