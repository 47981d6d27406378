"""What goes wrong with hosts, and a true account of it for the checks.

An impairment passes and leaves the host's data whole. Harm loses or changes what the host had
promised to keep, and counts until the volume has been healed.
"""

import math

import trio

from tests.sim.memory import CAPACITY_BYTES

IMPAIRMENTS = [
    "stop",
    "stop",
    "freeze",
    "stall",
    "lag",
    "flap",
    "fill",
    "power",
    "blackout",
    "lost replies",
    "read-only",
    "partition",
]
HARMS = ["wipe", "rollback", "flip", "truncate", "swap", "delete", "omit", "lose"]
# The engine may take this long to notice that a host is back.
RECOVERY_S = 20.0


class Faults:
    def __init__(self, world, harm_limit):
        self.world = world
        self.harm_limit = harm_limit
        self.harmed = set()
        self.paused = False
        self.filled = False
        self._random = world.random("faults")
        self._impaired = {}  # name: the scope of its present fault
        self._well_since = {}
        self._images = {}

    def troubled(self, since):
        """The hosts that may have failed the engine at some time from `since` on."""
        lately = {name for name, at in self._well_since.items() if at > since - RECOVERY_S}
        return self.harmed | lately

    def may_harm(self, name):
        """Ask for leave to harm a host, and count it as harmed if leave is given."""
        if name in self.harmed or len(self.harmed) < self.harm_limit:
            self.harmed.add(name)
            return True
        return False

    def forget(self):
        self.harmed = set()
        self._well_since = {}

    def calm(self, spare=0):
        """End all impairments but `spare` of them, and begin no more until `paused` is cleared."""
        self.paused = True
        for name in list(self._impaired)[max(spare, 0) :]:
            self._impaired[name].cancel()
            self._recover(self.world.machines[name])

    def stop_all(self):
        """As the client sees it when it has no network, until `calm`."""
        self.calm()
        for machine in self.world.machines.values():
            self._impaired[machine.name] = trio.CancelScope()
            self._well_since[machine.name] = math.inf
            self._impair(machine, "stop")

    def strike(self):
        """Begin one fault now."""
        random = self._random
        machine = random.choice(list(self.world.machines.values()))
        self._images.setdefault(machine.name, []).append(machine.image())
        if self.paused:
            return
        kind = random.choice(HARMS if random.random() < 0.3 else IMPAIRMENTS)
        if kind in HARMS and not self.may_harm(machine.name):
            return
        if kind == "blackout":
            self.world.trace("every host loses power")
            for each in self.world.machines.values():
                each.cut_power()
                if each.name not in self._impaired:
                    self._well_since[each.name] = trio.current_time()
        elif kind in HARMS and kind != "omit":
            self.world.trace(f"{machine.name}: {kind}")
            self._harm(machine, kind)
        elif machine.name not in self._impaired:
            seconds = random.choice([0.3, 2, 5, 12, 25])
            self.world.trace(f"{machine.name}: {kind} for {seconds} s")
            self._impaired[machine.name] = scope = trio.CancelScope()
            self._well_since[machine.name] = math.inf
            self._impair(machine, kind)
            self.world.nursery.start_soon(self._last, machine, kind, seconds, scope)

    def _impair(self, machine, kind):
        if kind in ("stop", "flap", "power"):
            machine.running = False
            machine.cut_power() if kind == "power" else machine.disconnect()
        elif kind == "freeze":
            machine.frozen = True
        elif kind == "stall":
            machine.stalling = True
        elif kind == "lag":
            machine.delay_s = self._random.choice([0.2, 2.0])
        elif kind == "fill":
            self.filled = True
            used_bytes = CAPACITY_BYTES - machine.free_bytes()
            machine.limit_bytes = 1 + used_bytes + self._random.choice([0, 500, 3000])
        elif kind == "read-only":
            machine.read_only = True
        elif kind == "partition":  # it is cut off from some clients, and serves the others
            machine.cut_off = set(self._random.sample(["client", "near the hosts", "setup"], 2))
            machine.disconnect()
        elif kind == "lost replies":
            machine.lost_replies = 0.2
        elif kind == "omit":
            machine.omissions = 0.4

    async def _last(self, machine, kind, seconds, scope):
        with scope:
            for _ in range(4 if kind == "flap" else 0):
                await trio.sleep(seconds / 5)
                if scope.cancel_called:
                    return
                machine.running = not machine.running
                machine.disconnect()
            await trio.sleep(seconds / 5 if kind == "flap" else seconds)
            if not scope.cancel_called:
                self._recover(machine)

    def _recover(self, machine):
        self.world.trace(f"{machine.name}: well again")
        del self._impaired[machine.name]
        self._well_since[machine.name] = trio.current_time()
        machine.running, machine.frozen, machine.limit_bytes = True, False, None
        machine.delay_s = machine.lost_replies = machine.omissions = 0.0
        machine.stalling, machine.read_only, machine.cut_off = False, False, set()
        machine.thawed.fire()

    def _harm(self, machine, kind):
        random = self._random
        if kind in ("wipe", "rollback"):
            machine.restore(
                (set(), {}) if kind == "wipe" else random.choice(self._images[machine.name])
            )
            if random.random() < 0.7:
                machine.disconnect()
            return
        if kind == "lose":
            return machine.lose(random.choice(["log", "claims", "blocks", "corefs-"]))
        names = sorted(name for name, content in machine.files.items() if "/" in name and content)
        for name in random.sample(names, min(len(names), random.choice([1, 3, 20]))):
            content = machine.files[name]
            at = random.randrange(len(content) or 1)
            if kind == "flip":
                flipped = content[at] ^ 1 << random.randrange(8)
                machine.files[name] = content[:at] + bytes([flipped]) + content[at + 1 :]
            elif kind == "truncate":
                machine.files[name] = content[:at]
            elif kind == "swap":
                other = random.choice(names)
                machine.files[name], machine.files[other] = machine.files[other], content
            else:
                del machine.files[name]

    async def run(self, mean_gap_s):
        while True:
            await trio.sleep(self._random.expovariate(1 / mean_gap_s))
            self.strike()
