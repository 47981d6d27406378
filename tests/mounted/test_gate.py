"""A client that destroys all it can through real gates, and both ways back."""

import os
import re
import shlex
import subprocess
import time
from datetime import datetime

import trio

from backends.contract import HostError
from tests.backends.gated import tree_of
from tests.mounted.trees import describe, make_tree
from tools.rig.connect import connected
from tools.rig.site import MIB, corefs, write_random

AHEAD_S = [0, -400, 250, 0]


def now():
    time.sleep(1)  # Clocks are compared to within a round trip.
    moment = datetime.now().isoformat()
    time.sleep(1)
    return moment


def ssh(site, host, *words, program="ssh", **options):
    command = [program, "-F", site.rig.ssh_config, *words]
    command.insert(3 if program == "ssh" else len(command), host.name)
    return subprocess.run(command, capture_output=True, timeout=120, **options)


def destroy_with_raw_logins(site, host):
    top, marker = host.directory, host.home / "marker"
    names = [name for name, content in tree_of(top).items() if content is not None]
    refused = ssh(site, host, f"rm -rf {top}; touch {marker}", input=b"")
    assert refused.returncode and b"runs no commands" in refused.stderr
    program = f"import shutil; open({str(marker)!r}, 'w'); shutil.rmtree({str(top)!r})".encode()
    as_helper = f"import sys;print(flush=True);exec(sys.stdin.buffer.read({len(program)}))"
    assert b"corefs-helper" in ssh(site, host, f"python3 -c '{as_helper}'", input=program).stdout

    lines = [f"put {__file__} {path}" for path in (marker, host.home / "authorized_keys")]
    lines += [f"rm {top}/.corefs-gate/{name}" for name in ("state", "kept/*", "notes/*/*")]
    lines += [f"rename {top}/.corefs-gate {top}/x", f"rename {top} {top}2", f"ln -s .. {top}/up"]
    for number, path in enumerate(top / name for name in names):
        harm = ["rm", f"put {__file__}", "chmod 0", f"ln {top}/corefs-identity"][number % 4]
        lines += [f"{harm} {path}", f"rename {path} {path}.0123456789ab.tmp"][: 1 + number % 2]
    script = "".join(f"-{line}\n" for line in lines).encode()
    assert ssh(site, host, "-b", "-", program="sftp", input=script).returncode == 0

    async def finish():
        async with connected(host.address, site.rig.ssh_config) as remote:
            for name, content in sorted(tree_of(top).items(), reverse=True):
                if content is not None:
                    await remote.append(name, len(content), b"encrypted", name)
                await (remote.rmdir if content is None else remote.remove)(name)
            try:
                await remote.rmdir("")
            except HostError:
                await remote.put("ransom-note", [b"pay"])

    trio.run(finish)
    assert tree_of(top) == {"ransom-note": b"pay"}
    assert not marker.exists()


def attach(site, *arguments, expect=0):
    client = site.client()
    options = ["--key-file", site.key_file, "--ssh-config", site.rig.ssh_config]
    return client, client.run("attach", *arguments, *options, expect=expect)


def rewind(host, time_text, ahead_s):
    command = host.gate_command("--rewind", time_text, ahead_s=ahead_s)
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_a_destroyed_volume_comes_back_from_k_hosts_both_ways(site):
    hosts = site.start_hosts(4, gated=True).hosts
    assert corefs("gate").stdout == (site.rig.directory / "corefs-gate").read_text()
    for host in hosts:
        host.set_gate(None)
    client = site.init()
    client.mount()
    make_tree(client.mountpoint)
    client.run("snapshot create", "monday")
    client.unmount()
    assert client.status()["protection"] == {
        "protected": False,
        "since": None,
        "gated_hosts": 0,
        "needed_hosts": 2,
    }

    too_early = now()
    for host, ahead_s in zip(hosts[:3], AHEAD_S, strict=False):
        host.set_gate("14d", ahead_s)
    began_s = time.time()
    client.mount()
    write_random(client.mountpoint / "latest", 300_000)
    client.run("repair")
    tree, moment = describe(client.mountpoint), now()

    write_random(client.mountpoint / "large", 2 * MIB, seed="encrypted")
    (client.mountpoint / "latest").unlink()
    client.run("snapshot delete", "monday")
    client.run("gc", "--now")
    status = client.status()
    assert status["protection"]["protected"]
    assert began_s - 1 < status["protection"]["since"] < datetime.fromisoformat(moment).timestamp()
    assert [bool(host["gate"]) for host in status["hosts"]] == [True, True, True, False]
    assert all(host["can_compute"] for host in status["hosts"])
    assert all(host["gate"]["held_bytes"] > MIB for host in status["hosts"][:3])
    assert "can be undone back to" in client.run("status").stdout
    client.unmount()
    assert re.search(r"gate keeps 14d, .* MiB.*\n", client.run("host check", "host2").stdout)
    hosts[0].stop()
    hosts[3].wipe()
    for host in hosts[1:3]:
        destroy_with_raw_logins(site, host)

    site.expect_outage("host1", "host4")
    site.expect("only reads")
    _, refusal = attach(site, hosts[1].address, "--as-of", too_early, expect=1)
    assert "goes back only to" in refusal.stderr
    rescuer, attached = attach(site, *site.rig.addresses, "--as-of", moment)
    rescuer.mount()
    assert describe(rescuer.mountpoint) == tree
    assert os.listdir(rescuer.mountpoint / ".snapshots") == ["monday"]
    assert os.statvfs(rescuer.mountpoint).f_flag & os.ST_RDONLY
    rescuer.unmount()
    assert "only reads" in rescuer.run("gc", "--now", expect=1).stderr
    assert "only reads" in rescuer.run("host check", expect=1).stderr

    times = [shlex.split(line)[-1] for line in attached.stdout.splitlines() if "--rewind" in line]
    for host, ahead_s, time_text in zip(hosts[1:3], AHEAD_S[1:], times, strict=False):
        undo = rewind(host, time_text, ahead_s).split()[5]
        rewound = tree_of(host.directory)
        rewind(host, undo, ahead_s)
        assert tree_of(host.directory) == {"ransom-note": b"pay"}
        rewind(host, time_text, ahead_s)
        assert tree_of(host.directory) == rewound
    hosts[2].set_gate(None)
    successor, _ = attach(site, hosts[1].address)
    successor.mount("-o", "takeover")
    successor.run("host replace", "host4", hosts[3].address)
    assert describe(successor.mountpoint) == tree
    write_random(successor.mountpoint / "afterwards", 300_000)
    successor.unmount()
