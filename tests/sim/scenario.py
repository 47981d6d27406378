"""What a seed picks, and what the tree may be at each moment."""

import math
from contextlib import contextmanager

import trio
import trio.testing

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import CorefsError
from corefs_fuse.settings import Settings
from corefs_fuse.vfs.filesystem import Refusal
from tests.sim import model, truth
from tests.sim.faults import Faults
from tests.sim.memory import Machine
from tests.sim.world import Violation

CODES = [
    *[("ia", 4, 2)] * 4,
    *[("ia", 6, 3)] * 3,
    *[("pm", 5, 3), ("rs", 3, 2), ("rs", 4, 2)] * 2,
    *[("ia", 5, 2), ("ia", 7, 3), ("ia", 8, 4), ("pm", 7, 4), ("rs", 6, 4)],
]
CLAY_CODES = [("clay", 4, 2), ("clay", 5, 3), ("clay", 6, 4), ("clay", 6, 3), ("clay", 7, 4)]
# No call may take longer. Lagging hosts make honest work slow, so this is far above the deadlines.
HANG_S = 300


class Scenario:
    def __init__(self, world):
        self.world, self.tripwire = world, world.tripwire
        self.random = random = world.random("workload")
        draw, code = world.random("codes"), random.choice(CODES)
        # The first is the volume's code. With a second, it is recoded to and fro.
        self.codes = [CodeSpec(*draw.choice(CLAY_CODES) if draw.random() < 0.12 else code)]
        if draw.random() < 0.3:
            self.codes.append(CodeSpec(*draw.choice(draw.choice([CODES, CLAY_CODES]))))
        self.members = max(code.n for code in self.codes) + random.choice([0, 0, 1, 2])
        self.tolerable = random.random() < 0.88
        # What is promised is what the weaker code promises.
        self.parity = min(code.n - code.k for code in self.codes)
        self.margin = min(truth.promised_quorum(code.k, code.n) - code.k for code in self.codes)
        self.faults = Faults(world, self.margin if self.tolerable else math.inf)
        self.settings = Settings(
            compression=random.random() < 0.5,
            spool_limit_bytes=random.choice([12_000, 100_000]),
            repair_grace_s=random.choice([1, 8, 900]),
            repair_max_delay_s=random.choice([10, 900]),
            gc_delay_s=random.choice([0, 0, 5]),
            repair_bandwidth=draw.choice([0, 5000]) if self.codes[1:] else 0,
            scrub_interval_s=random.choice([0, 0, 15]),
            cache_size_bytes=world.random("cache").choice([0, 0, 30_000, 2**20]),
            spool_max_wait_s=world.random("pace").choice([0, 1, 4]),
            dedup=world.random("dedup").random() < 0.4,
            upload_defer=world.random("defer").random() < 0.25,
        )
        self.helpers = random.choice([0, 0.5, 1, 1])
        self.state = {}
        self.possible = [self.state]  # what a recovery may find
        self.ever = [self.state]
        self.fewest_members = self.members
        self.process = self.successor = self.old_image = None
        self.others = []  # repair daemons and writers that were taken over
        self.adoptions = 0
        self.step_scope = trio.CancelScope()

    @property
    def code(self):
        return self.process.volume.hosts.membership.code if self.process else self.codes[0]

    def new_machine(self):
        number = self.world.next_number()
        can_compute, tells_space = self.random.random() < self.helpers, self.random.random() < 0.8
        machine = Machine(f"/h{number}", f"{self.world.seed} {number}", can_compute, tells_space)
        machine.can_append = self.random.random() < 0.85
        machine.late_requests = self.world.nursery
        self.world.machines[machine.name] = machine
        return machine.name

    def become(self, state):
        self.state = state
        self.possible.append(state)
        self.ever.append(state)

    def follow_adoptions(self):
        """Until it has the lease, a mount may learn of records that an earlier process left."""
        if self.adoptions != self.process.adoptions:
            self.adoptions = self.process.adoptions
            self.state = model.recognise(
                self.process.fs, self.possible if self.tolerable else self.ever
            )

    @contextmanager
    def attempt(self, what, spare, patience=1):
        """Let `what` fail only if more than `spare` hosts were in trouble, and never hang."""
        started, volume = trio.current_time(), self.process.volume
        with trio.move_on_after(patience * HANG_S) as scope:
            try:
                yield
            except (CorefsError, Refusal) as error:
                self.world.trace(f"  {what} failed: {error}")
                if isinstance(error, Refusal) and volume.committer.accepts_changes:
                    raise
                excused = self.successor or volume.committer._tenure.stopped or not self.tolerable
                if len(self.faults.troubled(started)) <= spare and not excused:
                    raise Violation(f"{what} failed within the tolerance") from error
        if scope.cancelled_caught:
            raise Violation(f"{what} hangs")

    def write_spare(self):
        """How many hosts in trouble a write must survive. One full host may refuse it."""
        if self.faults.filled:
            return 0
        members = len(self.process.volume.hosts.membership.members)
        return min(
            hosts - truth.promised_quorum(code.k, hosts)
            for code in self.codes
            for hosts in (members, code.n)
        )
