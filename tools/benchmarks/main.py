"""Measure corefs beside its peers, and print the figures as Markdown. It needs root."""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from tools.benchmarks import cpu, vast
from tools.benchmarks.parts import BEDS, PARTS, PEERS, USUAL_PARTS
from tools.benchmarks.publish import publish
from tools.rig.released import FIRST_SHARING_COMMIT

_DOCS = Path(__file__).parents[2] / "docs"
_ISOLATED = (
    *("setpriv", "--pdeathsig", "KILL"),
    *("unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"),
    # The shell stays as the namespace's first process, to reap the daemons that end in it.
    *("sh", "-c", '"$@"; exit', "sh"),
)


def _run_isolated(parts: list[str], options: argparse.Namespace) -> bool:
    """Tell whether all went well. However it ends, no process, mount or file is left."""
    environment = os.environ | ({"BENCH_ISAL": str(options.isal.resolve())} if options.isal else {})
    environment[cpu.PLAN_VARIABLE] = json.dumps(_cpu_plan(options))
    environment[vast.SCALE_VARIABLE] = str(options.scale)
    environment[vast.KEEP_VARIABLE] = str(options.keep.resolve()) if options.keep else ""
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory(prefix="corefs-bench-", dir=options.directory) as scratch:
        program = [sys.executable, "-m", "tools.benchmarks.parts"]
        command = [*_ISOLATED, *program, scratch, options.json or os.devnull, *parts]
        child = subprocess.Popen(command, env=environment, start_new_session=True)
        try:
            return child.wait() == 0
        finally:
            if child.returncode is None:
                _end_namespace(child)


def _cpu_plan(options: argparse.Namespace) -> cpu.Plan:
    settings = dict(each.partition("=")[::2] for each in options.set)
    works = options.only or list(cpu.WORKS)
    return cpu.Plan(options.beside, works, options.scale, options.rounds, options.init, settings)


def _end_namespace(unshare: "subprocess.Popen[bytes]") -> None:
    """Its first process takes all others along, and only then does `unshare` end."""
    while unshare.poll() is None:
        with suppress(OSError, subprocess.TimeoutExpired):
            for pid in Path(f"/proc/{unshare.pid}/task/{unshare.pid}/children").read_text().split():
                os.kill(int(pid), signal.SIGKILL)
            unshare.wait(1)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__)
    add = parser.add_argument
    add(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"any of {', '.join(PARTS)}; all but idle by default",
    )
    add("--directory", type=Path, default="/var/tmp", help="on a disk with 40 GB free")
    add("--isal", type=Path, metavar="LIBRARY", help="a libisal.so to use in place of the system's")
    add("--json", type=Path, metavar="FILE", help="add a line to this file as each part ends")
    add("--publish", action="store_true", help="measure nothing; put that file's figures in docs/")
    add("--scale", type=float, default=1.0, help="of `cpu`, `dedup`, `names` and `terabytes`")
    add("--keep", type=Path, metavar="DIR", help="keep fabricated volumes here, and use them again")
    add = parser.add_argument_group("for the part `cpu`").add_argument
    add("--beside", default=FIRST_SHARING_COMMIT, metavar="COMMIT", help="or a checkout; 0.2")
    add("--only", action="append", choices=cpu.WORKS, help="a row to measure; may be repeated")
    add("--rounds", type=int, default=3, help="the least of so many trials counts")
    add("--init", default="", metavar="FLAGS", help="for `corefs init`, on this side only")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="on this side only")
    options = parser.parse_args()
    if options.scale <= 0 or options.rounds <= 0:
        parser.error("--scale and --rounds must be above 0")
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if options.publish and not (options.json and options.json.is_file()):
        parser.error("--publish needs --json with the file of a run")
    if options.json and not options.json.parent.is_dir():
        parser.error(f"there is no directory {options.json.parent}")
    if options.isal and not options.isal.is_file():
        parser.error(f"there is no library {options.isal}")
    if not options.directory.is_dir():
        parser.error(f"there is no directory {options.directory}")
    return options


def _require_peers(parts: list[str]) -> None:
    if os.geteuid():
        sys.exit("tools/bench: run this as root, for namespaces and for dropping caches.")
    wanted = {program: package for part in parts for program, package in PEERS.get(part, ())}
    wanted["tc"] = "iproute2"
    if missing := [package for program, package in wanted.items() if not shutil.which(program)]:
        sys.exit(f"tools/bench: peers are missing. Run: apt-get install {' '.join(missing)}")


def main() -> None:
    options = _options()
    if options.publish:
        return publish(options.json, _DOCS)
    parts = ["versions", *(options.parts or USUAL_PARTS)]
    _require_peers(parts)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit("tools/bench: interrupted."))
    failed = []
    for offered in BEDS.values():
        chosen = [part for part in offered if part in parts]
        if chosen and not _run_isolated(chosen, options):
            failed += chosen
    if failed:
        sys.exit(f"tools/bench: not all of these came to an end: {' '.join(failed)}")


if __name__ == "__main__":
    main()
