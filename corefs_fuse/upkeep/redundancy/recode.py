"""Changing a volume's code, and moving its data to the new code or key.

Moving is compaction of every segment that has another code, or a retired key. So files move only to
a copy that is on all n hosts (invariant 6), and the old copy is collected like any garbage. The
catalog tells what is left to do, which is all that a crash could lose track of.
"""

import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain

import trio

from corefs_fuse.coding.capacity import capacity_bytes
from corefs_fuse.coding.spec import CodeError, CodeSpec, choose_next
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.formats import format_for, format_raised
from corefs_fuse.meta.extents import END_OF_FILE
from corefs_fuse.meta.schema import CHECKPOINT_INO
from corefs_fuse.meta.values import SharedValue
from corefs_fuse.reports import CodeReport, RecodePlan, RecodeReport
from corefs_fuse.store.placement import takers, zone_warnings
from corefs_fuse.store.rooms import best_rooms, room_bytes, with_zones
from corefs_fuse.store.segment import target_bytes
from corefs_fuse.units import format_size
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.copying import (
    Copier,
    NewRun,
    in_batches,
    stored_size,
    without_dead_bytes,
)
from corefs_fuse.upkeep.health.paths import paths_in
from corefs_fuse.upkeep.hosts.membership import Members
from corefs_fuse.upkeep.jobs import Job, Progress
from corefs_fuse.upkeep.redundancy.policy import segments_in
from corefs_fuse.upkeep.redundancy.retired import REENCRYPT_DUE, RetiredData
from corefs_fuse.upkeep.space.collect import Collector
from corefs_fuse.upkeep.space.trim import Trimmer

log = logging.getLogger(__name__)

RECODE_DUE = SharedValue("recode_due", bool, False)  # old data is to follow the volume's code
_ROUND_BYTES = 256 * 2**20  # moved between two collections, or less if room is short
_ROUND_SEGMENTS = 4096
_LOOK_S = 3.0
_REST_AFTER_DAMAGE_S = 600.0
_FILES_NAMED = 100


class Recoder(Part):
    """Chooses a code, and moves data to it as the writer. A cancelled call can be resumed."""

    def __init__(self, context: Context, members: Members, collector: Collector) -> None:
        super().__init__(context)
        self._members = members
        self._copier = Copier(context)
        self._retired = RetiredData(context)
        self._collector = collector
        self._moving = trio.Lock()

    def _bytes_outside(self, code: CodeSpec) -> int:
        sizes = self._policy.census.bytes_by_code()
        return sizes.total() - sizes[code]

    def left_bytes(self) -> int:
        """The stored data whose code is not the volume's."""
        return self._bytes_outside(self._hosts.membership.code)

    def _due(self) -> bool:
        return self._meta.values.get(RECODE_DUE) or self._meta.values.get(REENCRYPT_DUE)

    def _due_bytes(self) -> int:
        """What is to move. Where both the code and the key are old, the larger share counts."""
        if not self._meta.values.get(REENCRYPT_DUE):
            return self.left_bytes()
        recoding = self._meta.values.get(RECODE_DUE)
        return max(self._retired.size_bytes(), self.left_bytes() if recoding else 0)

    def _absent(self) -> str:
        names = ", ".join(link.member.name for link in self._hosts.links.values() if not link.up)
        return f" These members do not answer: {names}." if names else ""

    def _require_takers(self, code: CodeSpec) -> None:
        if len(takers(self._hosts.up())) < code.n:
            raise Unavailable(
                f"{code} needs {code.n} hosts, and {len(takers(self._hosts.up()))} can take blocks."
                f"{self._absent()} Bring hosts back, add some, or recode to a narrower code."
            )

    def _require_quorum(self, code: CodeSpec) -> None:
        quorum = replace(self._hosts.membership, code=code).quorum
        if len(self._hosts.up()) < quorum:
            raise Unavailable(
                f"Even with {code}, writing needs {quorum} of the {len(self._hosts.links)} members."
                f"{self._absent()} Bring them back, or first use `corefs host replace`: a "
                "directory on this machine will do as a host until you drain it."
            )

    def _require_room_behind_gates(self, code: CodeSpec, size_bytes: int) -> None:
        """A gate keeps the old blocks, so running out of room would stop writes for days."""
        rooms = {h: room_bytes(h) if h.gate else math.inf for h in takers(self._hosts.up())}
        if (short_bytes := size_bytes - capacity_bytes(code, with_zones(rooms))) > 0:
            raise NoSpace(
                f"The {format_size(size_bytes)} to move would not fit beside the old blocks, which "
                f"the gate keeps: room for {format_size(short_bytes)} more is needed. Add hosts, "
                "or take the gate away until the data has moved."
            )

    def _require_room(self, code: CodeSpec) -> None:
        freed, size_bytes = self._policy.census.stored_bytes(code), self._bytes_outside(code)
        rooms = {h: room_bytes(h) + freed[h.member.id] for h in takers(self._hosts.up())}
        capacity = capacity_bytes(code, with_zones(rooms)) - self._committer.pending_bytes
        # A segment frees its room only once all of it has been copied.
        segment_bytes = self._policy.census.segment_bytes(but_for=code)
        short_bytes = max(size_bytes - capacity, segment_bytes - self._copier.room_bytes(code))
        if size_bytes and short_bytes > 0:
            raise NoSpace(
                f"The {format_size(size_bytes)} to move would not fit in {code}: room for "
                f"{format_size(short_bytes)} more is needed. Delete files and run `corefs gc "
                "--now`, add hosts, or choose a code with less parity."
            )
        self._require_room_behind_gates(code, size_bytes)

    def _choose(
        self, name: str | None, n: int | None, k: int | None, new_data_only: bool
    ) -> tuple[CodeSpec, bool]:
        """The code, and whether data is to move. Raise if the hosts cannot take it."""
        code = current = self._hosts.membership.code
        matches = (name or code.name, n or code.n, k or code.k) == (code.name, code.n, code.k)
        resumes = matches and (self.left_bytes() or (name, n, k) == (None, None, None))
        if not resumes or 0 in (n, k):
            try:
                code = choose_next(current, len(takers(self._hosts.up())), name, n, k)
            except CodeError as error:
                raise CorefsError(f"{error}.{self._absent()}") from None
        moves = not new_data_only and (code != current or bool(self.left_bytes()))
        if moves or code != current:
            self._require_takers(code)
            self._require_quorum(code)
        # Half-way, the garbage of the work itself would count against it.
        if moves and not (code == current and self._meta.values.get(RECODE_DUE)):
            self._require_room(code)
        return code, moves

    def _plan(self, code: CodeSpec, previous: CodeSpec, new_data_only: bool) -> RecodePlan:
        warnings = []
        if code.n - code.k < previous.n - previous.k:
            warnings.append(
                f"{code} survives fewer lost hosts: {code.n - code.k}, where {previous} survives "
                f"{previous.n - previous.k}. To keep that, recode again."
            )
        if absent := self._absent():
            warnings.append(f"{absent.strip()} If they are gone, drain them after the recoding.")
        old_bytes = self._bytes_outside(code)
        move_bytes = 0 if new_data_only else old_bytes
        return RecodePlan(
            code=CodeReport.of(code),
            previous_code=CodeReport.of(previous),
            old_bytes=old_bytes,
            download_bytes=move_bytes,
            upload_bytes=move_bytes * code.n // code.k,
            warnings=warnings,
        )

    async def preview(
        self,
        name: str | None,
        n: int | None,
        k: int | None,
        new_data_only: bool,
        reencrypt: bool = False,
    ) -> RecodePlan:
        """What `change` would do, or with `reencrypt` what `run` would. This changes nothing."""
        await self._wait_for_hosts()
        if reencrypt:
            code, size_bytes = self._hosts.membership.code, self._retired.size_bytes()
            shown, upload_bytes = CodeReport.of(code), size_bytes * code.n // code.k
            return RecodePlan(shown, shown, size_bytes, size_bytes, upload_bytes, [])
        code, _ = self._choose(name, n, k, new_data_only)
        plan = self._plan(code, self._hosts.membership.code, new_data_only)
        plan.warnings += zone_warnings(code, self._hosts.membership.members)
        if format_for(code) > self._meta.format:
            plan.warnings.append(
                f"{code} needs format {format_for(code)}, and there is no way back."
            )
        return plan

    async def change(
        self, name: str | None, n: int | None, k: int | None, new_data_only: bool
    ) -> RecodePlan:
        """Have new data take a code, and tell what is to be moved. Without arguments, resume."""

        def decide() -> CodeSpec:
            code, moves = self._choose(name, n, k, new_data_only)
            if code != self._hosts.membership.code:
                # Its old code may need more hosts than will ever answer again.
                self._volume.transactions.respool(code, lambda upload: not upload.stored)
            self._meta.values.set(RECODE_DUE, moves)
            return code

        await self._wait_for_hosts()
        previous, old_format = self._hosts.membership.code, self._meta.format
        warnings = await self._members.set_code(decide)
        if self._meta.format > old_format:
            warnings.append(format_raised(self._meta.format))
        plan = self._plan(self._hosts.membership.code, previous, new_data_only)
        plan.warnings[:0] = warnings
        return plan

    def job(self) -> Job:
        def due() -> bool:
            return bool(
                self._due()
                and self._committer.can_lead
                and not self._committer.obstacle()
                and len(takers(self._hosts.up())) >= self._hosts.membership.code.n
            )

        async def step() -> None:
            report = await self._committer.as_writer_if_free(self._run)
            if report and report.unmoved_files:
                log.warning("recode: parts of %r cannot be read, and stay", report.unmoved_files)
                await trio.sleep(_REST_AFTER_DAMAGE_S)

        return Job("recode", step, _LOOK_S, when=due)

    async def run(self, reencrypt: bool = False) -> RecodeReport:
        """Move all that can be read to the volume's code, unless that is called off.

        With `reencrypt`, or once that was asked for, also to the present key.
        """
        await self._hosts.wait_for_logins(len(self._hosts.links))
        await self._committer.start()
        if reencrypt:
            await self._committer.as_writer(self._begin_reencrypting)
        return await self._committer.as_writer(partial(self._run, self._due_bytes()))

    async def _begin_reencrypting(self) -> None:
        await self._committer.sync()  # what was sealed before a rekey is in the catalog after this
        if self._retired.size_bytes():
            code = self._hosts.membership.code
            self._require_takers(code)
            if not self._meta.values.get(REENCRYPT_DUE):
                self._require_room_behind_gates(code, self._retired.segment_bytes())
            self._meta.values.set(REENCRYPT_DUE, True)

    async def _run(self, before_bytes: int = 0) -> RecodeReport:
        async with self._moving:
            # Whatever was being stored with the old code is in the catalog after this.
            async with self._context.trimming, self._context.collecting:
                await self._committer.sync()
            unreadable: set[int] = set()
            with self._activities.track("recode", 0) as progress:
                while self._due() and await self._round(unreadable, progress):
                    pass
            if self._meta.values.get(REENCRYPT_DUE) and self._retired.log_bytes():
                await self._write_checkpoint()
            waiting_bytes, left_bytes = await self._collect(sweep=True), self._due_bytes()
            if self._meta.values.get(REENCRYPT_DUE) and not self._retired.size_bytes():
                self._meta.values.set(REENCRYPT_DUE, False)
                await self._committer.sync()
                log.info("all data is under the present key")
            if self._meta.values.get(RECODE_DUE) and not self.left_bytes():
                self._meta.values.set(RECODE_DUE, False)
                await self._committer.sync()
                log.info("all data has the code %s", self._hosts.membership.code)
        return RecodeReport(
            moved_bytes=max(before_bytes - left_bytes, 0),
            left_bytes=left_bytes,
            waiting_bytes=waiting_bytes,
            unmoved_files=paths_in(self._meta, sorted(unreadable), _FILES_NAMED),
        )

    async def _collect(self, sweep: bool) -> int:
        """Collect garbage, at once if room is short. Return the bytes that wait for `gc.delay`."""
        code = self._hosts.membership.code
        rooms = with_zones(best_rooms(takers(self._hosts.up())))
        tight = capacity_bytes(code, rooms) < 2 * _ROUND_BYTES
        async with self._context.collecting:
            return (await self._collector.run(sweep, at_once=tight)).waiting_bytes

    async def _pick(self, skipped: set[int]) -> dict[int, list[NewRun]]:
        """The next segments to move, with their copies: at least one, if any is left."""
        code = self._hosts.membership.code
        budget_bytes = min(_ROUND_BYTES, self._copier.room_bytes(code) / 2)
        picked: dict[int, list[NewRun]] = {}
        for segment in await self._candidates(code, skipped):
            if segment in skipped or segment in picked:
                continue
            copies = without_dead_bytes(self._meta.extents.in_segment(segment))
            budget_bytes -= stored_size(copies)
            if picked and (budget_bytes < 0 or len(picked) == _ROUND_SEGMENTS):
                break
            picked[segment] = copies
        return picked

    async def _candidates(self, code: CodeSpec, skipped: set[int]) -> Iterable[int]:
        """Those with another code first, the least protected leading."""
        values, retired = self._meta.values, []
        if values.get(REENCRYPT_DUE):
            retired = await self._retired.segments(_ROUND_SEGMENTS, skipped)
        if not values.get(RECODE_DUE):
            return retired
        short = await self._policy.select(lambda found: found.layout.code != code)
        groups = chain((each for each, _ in short), self._policy.census.settled_outside(code))
        return chain(
            (each for group in groups for each in segments_in(self._meta.catalog, group)), retired
        )

    async def _write_checkpoint(self) -> None:
        async with self._context.trimming:
            await Trimmer(self._context).write_checkpoint()

    async def _round(self, unreadable: set[int], progress: Progress) -> bool:
        """Move some segments and free them. Tell whether there were any."""
        extents, code = self._meta.extents, self._hosts.membership.code
        if not (picked := await self._pick(unreadable)):
            return False
        self._require_takers(code)
        progress.total_bytes = progress.done_bytes + self._due_bytes()
        await self._make_room(sum(map(stored_size, picked.values())))
        # The log points at the checkpoint's segments, so only a new checkpoint can replace them.
        of_checkpoint = {
            each.segment for each in extents.overlapping(CHECKPOINT_INO, 0, END_OF_FILE)
        }
        if of_checkpoint & picked.keys():
            await self._write_checkpoint()
        copies = [copy for each in picked if each not in of_checkpoint for copy in picked[each]]
        for batch in in_batches(copies, target_bytes(code)):
            size_bytes = stored_size(batch)
            await self._context.repair_throttle.spend(size_bytes * (code.k + code.n) // code.k)
            if code != self._hosts.membership.code or not self._due():
                break
            await self._copier.copy(batch)
            progress.done_bytes += size_bytes
        else:
            unreadable.update(filter(extents.uses, picked))
        extents.shrunk_segments.update(picked)
        await self._committer.sync()
        await self._collect(sweep=False)
        return True

    async def _make_room(self, size_bytes: int) -> None:
        code = self._hosts.membership.code
        if size_bytes > self._copier.room_bytes(code):
            await self._collect(sweep=True)
            await self._hosts.probe(2.0)
        if size_bytes > self._copier.room_bytes(code):
            raise NoSpace(
                f"The hosts have no room to move the next {format_size(size_bytes)} to {code}. "
                "Delete files or add a host, and run `corefs recode` again."
            )
