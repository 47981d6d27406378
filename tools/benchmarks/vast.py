"""Ten million files, and a hundred terabytes: each beside a volume of a tenth of that size."""

import os
import re
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from corefs_fuse.daemon import control
from tools.benchmarks import fabricate, phantoms
from tools.benchmarks.fabricate import Recipe
from tools.benchmarks.files import MIB, noise, write_file
from tools.benchmarks.lab import Row, figure, medians, row
from tools.rig.site import Site, eventually

SCALE_VARIABLE, KEEP_VARIABLE = "BENCH_SCALE", "BENCH_KEEP"
_MINUTE_S = 60  # every background job has its turn in this time
_SETTLING_S = 40  # the first collection is over by then
_POLL_S = 0.01


class Mounted:
    """A fabricated volume, and what its daemon uses."""

    def __init__(self, site: Site, recipe: Recipe) -> None:
        keep = Path(os.environ.get(KEEP_VARIABLE) or site.directory)
        self.top = keep / re.sub(r"\W+", "-", recipe.name.replace(",", ""))
        self.recipe = recipe
        self.client = fabricate.fabricate(self.top, recipe)
        self.path = self.client.mountpoint
        self.hold_ups_ms: dict[str, float] = {}
        self.longest_wait_ms = 0.0
        site.clients.append(self.client)

    def mount(self) -> None:
        self.client.mount()
        self.pid = self.ask("about")["pid"]
        self._unused = iter(sorted(filter(str.isdigit, os.listdir(self.path)), key=int))

    def ask(self, command: str, **arguments: object) -> dict[str, int]:
        answer: dict[str, int] = control.request(self.client.volume, command, arguments)
        return answer

    def cpu_s(self) -> float:
        return time.clock_gettime(~self.pid << 3 | 2)  # the clock of that process, in Linux

    def cost_ms(self, work: Callable[[], object]) -> float:
        before_s = self.cpu_s()
        work()
        return (self.cpu_s() - before_s) * 1000

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024

    def _loop_ms(self) -> float:
        return int(Path(f"/proc/{self.pid}/task/{self.pid}/schedstat").read_text().split()[0]) / 1e6

    @contextmanager
    def watched(self, work: str) -> Iterator[None]:
        """Call statfs again and again, and note the most CPU that the loop used during one."""
        done = threading.Event()

        def poll() -> None:
            os.nice(-10)  # this thread only; while it waits for a core, the loop goes on
            while not done.wait(_POLL_S):
                started, before_ms = time.monotonic(), self._loop_ms()
                os.statvfs(self.path)
                used_ms, waited_s = self._loop_ms() - before_ms, time.monotonic() - started
                self.hold_ups_ms[work] = max(self.hold_ups_ms.get(work, 0), used_ms)
                self.longest_wait_ms = max(self.longest_wait_ms, waited_s * 1000)

        thread = threading.Thread(target=poll)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def next_directory(self) -> Path:
        """One that no run has touched. It loses its number, so a kept volume serves many runs."""
        if not (name := next(self._unused, None)):
            raise SystemExit(f"tools/bench: {self.top} is used up. Delete it.")
        return (self.path / name).rename(self.path / f"used-{name}")

    def deleted_blocks_mark(self) -> int:
        files = map(phantoms.deletions_file, fabricate.hosts_of(self.top))
        return sum(file.stat().st_size for file in files if file.exists())

    def delete_a_little(self) -> None:
        """As much as frees a few segments at most."""
        directory, recipe = self.next_directory(), self.recipe
        if recipe.extents_per_file == 1:
            return shutil.rmtree(directory)
        os.truncate(directory / "0", (recipe.extents_per_file - 24) * recipe.extent_bytes)

    def write_and_collect(self) -> None:
        write_file(self.path / "written", noise(8 * MIB))
        self.ask("gc", at_once=True)

    def delete_under_a_snapshot(self) -> None:
        """`gc` returns only when all their rows are swept."""
        removed, emptied = self.next_directory(), self.next_directory()
        with self.watched("taking a snapshot"):
            self.ask("snapshot create", name=removed.name)
        with self.watched("rm and truncation of what a snapshot has"):
            shutil.rmtree(removed)
            for name in os.listdir(emptied):
                os.truncate(emptied / name, 0)
            self.ask("gc", at_once=True)
        mark = self.deleted_blocks_mark()
        with self.watched("deleting that snapshot, and gc"):
            self.ask("snapshot delete", name=removed.name)
            self.ask("gc", at_once=True)
        assert self.deleted_blocks_mark() > mark, "nothing was freed"

    def lose_a_host(self) -> None:
        host = fabricate.hosts_of(self.top)[1]
        away = host.rename(host.with_suffix(".away"))
        try:
            eventually(lambda: str(self.ask("status")["state"]) == "degraded", 300)
        finally:
            away.rename(host)
        eventually(lambda: str(self.ask("status")["state"]) == "healthy", 300)


class Vast:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._scale = float(os.environ.get(SCALE_VARIABLE, 1))
        phantoms.install()

    def names(self) -> Iterator[Row]:
        return self._compare(fabricate.many_files)

    def terabytes(self) -> Iterator[Row]:
        return self._compare(fabricate.much_data)

    def _compare(self, recipe: Callable[[float], Recipe]) -> Iterator[Row]:
        both = [Mounted(self._site, recipe(self._scale * share)) for share in (1, 0.1)]
        large, small = both

        def compared(work: str, costs: list[float], unit: str) -> Row:
            work, beside = f"{work}, {large.recipe.name}", small.recipe.name
            return row(work, beside, costs[0], costs[1], unit, None) | {"limit": 1.5}

        def minutes_ms(count: int, work: Callable[[Mounted], object]) -> list[float]:
            before_s, until = [each.cpu_s() for each in both], time.monotonic() + count * _MINUTE_S
            for each in both:
                work(each)
            time.sleep(max(until - time.monotonic(), 0))
            return [(each.cpu_s() - s) * 1000 for each, s in zip(both, before_s, strict=True)]

        def command_ms(command: str, runs: int) -> list[float]:
            def trial(each: Mounted) -> float:
                time.sleep(1)  # or status would go by its last survey
                return each.cost_ms(partial(each.ask, command))

            return medians(*(partial(trial, each) for each in both), runs=runs)

        for each in both:
            each.mount()
        with large.watched("just after mounting"), small.watched("just after mounting"):
            time.sleep(_SETTLING_S)
        idle_ms = minutes_ms(1, lambda _: None)
        yield compared("an idle hour", [ms * 60 / 1000 for ms in idle_ms], "s")
        marks = [each.deleted_blocks_mark() for each in both]
        collecting_ms = minutes_ms(1, Mounted.delete_a_little)
        assert all(e.deleted_blocks_mark() > mark for e, mark in zip(both, marks, strict=True))
        yield compared("a minute with a small deletion", collecting_ms, "ms")
        yield compared("status", command_ms("status", 7), "ms")
        for each in both:
            with each.watched("status, a write and gc"):
                each.ask("status")
                each.write_and_collect()
        yield compared("gc with nothing to free", command_ms("gc", 3), "ms")
        for each in both:
            with each.watched("a host's outage and return"):
                each.lose_a_host()
            each.delete_under_a_snapshot()
        for work in large.hold_ups_ms:
            worst_ms = max(each.hold_ups_ms.get(work, 0) for each in both)
            yield figure(f"hold-up: {work}", worst_ms, "ms", 100)
        print(f"(the longest call took {max(e.longest_wait_ms for e in both):.0f} ms by the clock)")
        yield figure("the daemon's peak memory", max(each.peak_mib() for each in both), "MiB", 600)
        for each in both:
            each.client.unmount()
        yield figure("local database", (large.client.volume / "meta.db").stat().st_size / 1e9, "GB")
