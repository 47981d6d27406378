"""Who has written to the volume, and how its key stands, for status."""

import shlex

from corefs_fuse import runtime
from corefs_fuse.log.machines import signatures
from corefs_fuse.reports import Advice, KeyStatus, MachineStatus, StatusReport
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.redundancy.retired import REENCRYPT_DUE, RetiredData

_MACHINES_LISTED = 100


class Access(Part):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._retired = RetiredData(context)

    def add_to(self, report: StatusReport) -> None:
        volume = self._volume
        report.machines = self._machines()
        report.key = KeyStatus(
            generation=volume.keys.generation,
            earlier_bytes=self._retired.size_bytes(),
            reencrypting=self._meta.values.get(REENCRYPT_DUE),
        )
        command = shlex.join(["corefs", "key", str(volume.directory.path)])
        if volume.keys.successor:
            text = "A change of key was cut short. Settle it, and save the key that holds."
            report.advice.insert(0, Advice(text, command))
        elif volume.key_store.unsaved:
            text = "The key is new, and the saved one opens the volume no more. Save the new one."
            report.advice.insert(0, Advice(text, command))

    def _machines(self) -> list[MachineStatus]:
        claims, leads = self._volume.claims, self._committer.leads
        holder = claims.me if leads else claims.last_holder
        machines = [
            MachineStatus(
                hostname=each.hostname,
                release=each.release or None,
                last_contact=runtime.now_s() if leads and each.is_of(claims.me) else each.written_s,
                has_lease=bool(holder and each.is_of(holder)),
                here=each.is_of(claims.me),
            )
            for each in signatures(self._meta.values)
        ]
        if holder and not any(each.has_lease for each in machines):
            # It has changed nothing yet, or runs a release that leaves no signature.
            machines.append(MachineStatus(holder.hostname, None, None, True, leads))
        return sorted(machines, key=lambda each: not each.has_lease)[:_MACHINES_LISTED]
