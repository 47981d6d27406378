"""Keep one mount busy over real sshd while hosts fail, and watch its data and its resources."""

import argparse
import csv
import hashlib
import os
import random
import shutil
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TextIO

from corefs_fuse.daemon import control
from tools.rig.faults import repeating
from tools.rig.site import Site, eventually, write_random
from tools.rig.trial import trial_site
from tools.rig.workload import BrokenPromise, Workload, read_cold

# Together more than the mount caches, so reading them back reaches the cache and the hosts.
_ARCHIVE_FILES, _ARCHIVE_FILE_BYTES = 12, 8 * 2**20
_CACHE_SIZE = "64MiB"
_RECOVERY_S = 600
# At full pace: between two changes of a worker, and about the work in one episode.
_PAUSE_S, _EPISODE_S = 0.1, 5.0
# Every kind of episode must have taken its buffers within the first quarter.
_SHORTEST_JUDGED_S = 1800
_FREEZE_S = 20  # long enough for the connection to be given up


class Usage(NamedTuple):
    memory_mib: float
    descriptors: float
    threads: float


# The swing of a mount that does not leak: its buffers, connections and idle threads come and go.
_ALLOWED_GROWTH = Usage(memory_mib=5, descriptors=6, threads=6)
_MAX_MEMORY_MIB = 600


def usage_of(pid: int) -> Usage:
    process = Path(f"/proc/{pid}")
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    memory_kib = sum(int(status[field].split()[0]) for field in ("VmRSS", "VmSwap"))
    return Usage(memory_kib / 1024, len(list((process / "fd").iterdir())), int(status["Threads"]))


def medians(samples: list[Usage], count: int) -> list[Usage]:
    """Of each of `count` equal parts of the run."""
    ends = [len(samples) * n // count for n in range(count + 1)]
    parts = (samples[start:end] for start, end in pairwise(ends))
    return [Usage(*map(statistics.median, zip(*part, strict=True))) for part in parts]


def growing(samples: list[Usage]) -> list[str]:
    """What rose from the first half to the second, or from the third quarter to the last."""
    steps = (medians(samples, 2), medians(samples, 4)[2:])
    return [
        name
        for field, name in enumerate(Usage._fields)
        if any(late[field] - early[field] >= _ALLOWED_GROWTH[field] for early, late in steps)
    ]


def judge(samples: list[Usage]) -> None:
    if grown := growing(samples):
        raise BrokenPromise(f"not flat: {', '.join(grown)}")
    if medians(samples, 2)[1].memory_mib >= _MAX_MEMORY_MIB:
        raise BrokenPromise(f"the mount holds {_MAX_MEMORY_MIB} MiB or more")


@contextmanager
def sampling(pid: int, record: TextIO) -> Iterator[list[Usage]]:
    samples: list[Usage] = []
    rows, start = csv.writer(record, lineterminator="\n"), time.monotonic()
    rows.writerow(["seconds", *Usage._fields])

    def sample() -> None:
        with suppress(OSError, KeyError):  # the mount has ended, which the workload reports
            samples.append(usage_of(pid))
            rows.writerow(round(each, 1) for each in (time.monotonic() - start, *samples[-1]))
            record.flush()

    with repeating(sample, 1):
        yield samples


class Soak:
    """Faults stay within the code's tolerance and the write quorum, so no call may fail."""

    def __init__(self, site: Site, seed: int, pace: float) -> None:
        self._site = site
        self._random = random.Random(seed)
        self._client = site.init()
        self._client.use_defaults()
        self._client.configure({"cache.size": _CACHE_SIZE})
        self._client.mount()
        self._rest_s = _EPISODE_S * (1 / pace - 1)
        self._hosts = list(site.rig.hosts)
        self._workload = Workload(self._client.mountpoint, seed, pause_s=_PAUSE_S / pace)
        self._archive: dict[Path, str] = {}
        for number in range(_ARCHIVE_FILES):
            self._write_archive(self._client.mountpoint / f"archive{number}")

    def _write_archive(self, path: Path) -> None:
        self._archive[path] = write_random(path, _ARCHIVE_FILE_BYTES, self._random.random())

    def _check_archive(self, count: int = 3, top: Path | None = None) -> None:
        for path in self._random.sample(sorted(self._archive), count):
            content = read_cold(top / path.name if top else path)
            if hashlib.sha256(content).hexdigest() != self._archive[path]:
                raise BrokenPromise(f"{path.name} has the wrong checksum")

    def _use_for(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        self._write_archive(self._random.choice(sorted(self._archive)))
        self._check_archive()
        time.sleep(max(0, end - time.monotonic()))

    def stop_hosts(self) -> None:
        victims = self._random.sample(self._hosts, self._random.randint(1, 2))
        for host in victims:
            host.stop()
        self._use_for(self._random.uniform(1, 6))
        for host in victims:
            host.start()

    def freeze_a_host(self) -> None:
        host = self._random.choice(self._hosts)
        host.freeze()
        self._use_for(self._random.choice([3, _FREEZE_S]))
        host.thaw()

    def wipe_a_host(self) -> None:
        host = self._random.choice(self._hosts)
        host.stop()
        host.wipe()
        host.start()
        self._use_for(2)
        self._client.run("host replace", host.address, host.address)

    def replace_a_host(self) -> None:
        old = self._hosts.pop(self._random.randrange(len(self._hosts)))
        old.stop()
        old.wipe()
        self._hosts.append(self._site.rig.add_host())
        self._client.run("host replace", old.address, self._hosts[-1].address)
        self._use_for(2)

    def damage_blocks(self) -> None:
        directory = self._random.choice(self._hosts).directory
        blocks = sorted(directory.glob("blocks/*/*-[0-9][0-9]"))
        for path in self._random.sample(blocks, len(blocks) // 2):
            try:
                with path.open("r+b") as block:
                    block.seek(self._random.randrange(path.stat().st_size))
                    block.write(self._random.randbytes(8))
            except FileNotFoundError:
                continue  # collected meanwhile
        self._check_archive()
        self._client.run("scrub")

    def snapshot_and_collect(self) -> None:
        self._client.run("snapshot create", "soak")
        self._client.run("gc", "--now")
        self._check_archive(top=self._client.mountpoint / ".snapshots/soak")
        self._client.run("snapshot delete", "soak")

    def await_background_gc(self) -> None:
        def blocks() -> set[Path]:
            return set(self._hosts[0].directory.glob("blocks/*/*-[0-9][0-9]"))

        before = blocks()
        self._client.run("config", "gc.delay=0s")
        for path in self._random.sample(sorted(self._archive), 6):
            self._write_archive(path)
        eventually(lambda: before - blocks(), _RECOVERY_S)
        self._client.run("config", "gc.delay=5m")

    def _recover(self) -> None:
        def healthy() -> bool:
            self._client.run("repair", "--now")
            return bool(self._client.status()["state"] == "healthy")

        eventually(healthy, _RECOVERY_S)
        self._client.run("gc", "--now")

    def _episodes(self) -> Iterator[str]:
        faults = [self.stop_hosts, self.freeze_a_host, self.wipe_a_host, self.replace_a_host]
        faults += [self.damage_blocks, self.snapshot_and_collect, self.await_background_gc]
        while True:
            for fault in self._random.sample(faults, len(faults)):
                fault()
                self._recover()
                self._workload.raise_errors()
                yield fault.__name__.replace("_", " ")

    def _check_from_a_new_client(self) -> None:
        client = self._client
        client.unmount()
        if "Traceback" in client.log:
            raise BrokenPromise(f"the mount logged an unexpected error:\n{client.log}")
        shutil.rmtree(client.volume)
        self._site.attach(self._hosts[0].address, client).mount()
        self._workload.check()
        self._check_archive(_ARCHIVE_FILES)
        report = client.json("fsck", expect=None)
        if not report["clean"] or report["degraded_segments"]:
            raise BrokenPromise(f"fsck is not clean: {report}")
        client.unmount()

    def run(self, seconds: float, record: TextIO) -> None:
        pid, start = control.request(self._client.volume, "about")["pid"], time.monotonic()
        with self._workload, sampling(pid, record) as samples:
            for episode in self._episodes():
                elapsed_s = time.monotonic() - start
                print(f"{elapsed_s:5.0f} s  {episode:21} {_describe(usage_of(pid))}", flush=True)
                if elapsed_s >= seconds:
                    break
                time.sleep(self._rest_s)
        for name, count in (("half", 2), ("quarter", 4)):
            for number, usage in enumerate(medians(samples, count), 1):
                print(f"Median of {name} {number}: {_describe(usage)}")
        print(f"Most memory: {max(samples).memory_mib:.0f} MiB", flush=True)
        self._workload.raise_errors()
        for worker in self._workload.workers:
            worker.sync()
        self._recover()
        self._check_from_a_new_client()
        print(f"Every checksum is right: {self._workload.summary()}.")
        if seconds < _SHORTEST_JUDGED_S:
            print(f"Growth is not judged in runs under {_SHORTEST_JUDGED_S // 60} minutes.")
        else:
            judge(samples)


def _describe(usage: Usage) -> str:
    return "{:.1f} MiB, {:.0f} descriptors, {:.0f} threads".format(*usage)


def _share(text: str) -> float:
    if not 0 < float(text) <= 1:
        raise argparse.ArgumentTypeError("it must be above 0, and at most 1")
    return float(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=120)
    parser.add_argument(
        "--pace", type=_share, default=1, help="the share of the full load, for a shared machine"
    )
    parser.add_argument(
        "--samples", type=Path, default=os.devnull, help="a CSV file that gets a line every second"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with options.samples.open("w") as record, trial_site("soak") as site:
        Soak(site, options.seed, options.pace).run(60 * options.minutes, record)
    print("Passed.")


if __name__ == "__main__":
    main()
