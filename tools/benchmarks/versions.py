"""What the figures were measured on, and beside."""

import os
import platform
import re
import subprocess
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tools.benchmarks.coding import isal_version
from tools.benchmarks.lab import Row
from tools.rig.site import Site

_PROGRAMS = {  # the command, and what comes before the version in its output
    "the hosts' Python": ("/usr/bin/python3 -V", "Python "),
    "OpenSSH": ("ssh -V", "OpenSSH_"),
    "sshfs": ("sshfs --version", "SSHFS version "),
    "PostgreSQL": ("dpkg-query -W postgresql", r"postgresql\s+"),
    "rclone": ("rclone version", "rclone v"),
    "GlusterFS": ("glusterfs --version", "glusterfs "),
}


def _version_of(command: str, before: str) -> str:
    done = subprocess.run(command, shell=True, capture_output=True, text=True, check=False)
    found = re.search(rf"{before}(\d[\w.]*)", done.stdout + done.stderr)
    return found[1] if found else "not installed"


def _isal() -> str:
    if "BENCH_ISAL" in os.environ:
        return isal_version() or "older than 2.32"
    return isal_version() or _version_of("dpkg-query -W libisal2", r"libisal2\S*\s+")


def _processor() -> str:
    fields = dict(re.findall(r"^(.+?)\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    name = fields.get("model name", platform.machine())
    family = f", family {fields['cpu family']}" if "cpu family" in fields else ""
    return f"{name}{family}, {os.cpu_count()} cores"


def _python() -> str:
    """An optimised build needs about a quarter less CPU."""
    arguments = sysconfig.get_config_var("CONFIG_ARGS") or ""
    flags = {"--enable-optimizations": "PGO", "--with-lto": "LTO", "--enable-shared": "libpython"}
    built = [name for flag, name in flags.items() if flag in arguments]
    optimised = "" if "PGO" in built else ", without PGO"
    version = f"{platform.python_version()}, {platform.python_compiler()}"
    return version + "".join(f", with {name}" for name in built) + optimised


@dataclass
class Versions:
    site: Site

    def versions(self) -> Iterator[Row]:
        system = platform.freedesktop_os_release().get("PRETTY_NAME", "Linux")
        found = {
            "processor": _processor(),
            "system": f"{system}, Linux {platform.release().partition('-')[0]}",
            "the client's Python": _python(),
            **{name: _version_of(*how) for name, how in _PROGRAMS.items()},
            "ISA-L": _isal(),
            "other work, as the load average before the run": f"{os.getloadavg()[0]:.1f}",
        }
        for name, version in found.items():
            yield {"work": name, "ours": version}
