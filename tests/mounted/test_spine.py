"""The main job: store a tree, lose hosts, keep reading, repair."""

import hashlib
import json.decoder
import os
import random
import subprocess
from pathlib import Path

import pytest

from tools.rig import faults
from tools.rig.faults import contents, filled, measured, stopped
from tools.rig.site import MIB, write_random


def test_a_copied_tree_is_hidden_from_the_hosts_and_outlives_any_three(site):
    source = site.directory / "source"
    source.mkdir()
    library = Path(json.decoder.__file__).parent.parent
    subprocess.run(["cp", "-a", library / "json", library / "email", source], check=True)
    write_random(source / "payroll-of-the-year", 26 * MIB)
    (source / "link").symlink_to("a-revealing-target")
    client, hosts = site.init(), site.rig.hosts
    client.mount()
    subprocess.run(["cp", "-a", source, client.mountpoint], check=True)
    client.remount()
    assert contents(client.mountpoint / "source") == contents(source)
    client.unmount()

    data_bytes = sum(path.lstat().st_size for path in source.rglob("*") if path.is_file())
    assert 2 * data_bytes < faults.stored_bytes(hosts) <= 2.1 * data_bytes
    sample = (source / "payroll-of-the-year").read_bytes()[MIB : MIB + 16]
    secrets = [b"payroll", b"revealing", b"decoder.py", b"JSONDecodeError", sample]
    assert faults.found_on_hosts(hosts, [*secrets, b"corefs-identity"]) == {b"corefs-identity"}

    for lost in (hosts[:3], hosts[3:], hosts[::2]):
        with stopped(lost):
            client.mount()
            assert contents(client.mountpoint / "source") == contents(source)
            client.unmount()


@pytest.mark.parametrize("transport", ["paramiko", "openssh"])
def test_hosts_that_stop_in_mid_write_and_mid_read_give_no_error(site, transport):
    client, hosts = site.init("--ssh", transport), site.rig.hosts
    data = random.Random(0).randbytes(48 * MIB)
    client.mount()
    hosts[0].limit_rate(80e6)
    with open(client.mountpoint / "big", "wb", buffering=0) as file:
        for at in range(0, len(data), MIB):
            file.write(data[at : at + MIB])
            if at == 30 * MIB:
                faults.eventually(lambda: hosts[0].received_bytes > MIB)
                hosts[0].stop()
        os.fsync(file.fileno())
    assert len(faults.blocks_on(hosts[0])) < len(faults.blocks_on(hosts[1]))
    client.remount()
    digest = hashlib.sha256()
    with open(client.mountpoint / "big", "rb", buffering=0) as file:
        for number in range(48):
            digest.update(file.read(MIB))
            if number in (6, 20):
                hosts[1 if number == 6 else 2].stop()
    assert digest.digest() == hashlib.sha256(data).digest()


@pytest.mark.parametrize(
    ("code", "n", "k", "shares"),
    [
        ("ia", 6, 3, {1: 5 / 9, 2: 8 / 9}),
        ("pm", 7, 4, {1: 6 / 12, 2: 10 / 12, 3: 1}),
        ("rs", 5, 3, {1: 1}),
    ],
)
def test_repair_downloads_its_share_and_restores_every_bit(site, code, n, k, shares):
    rig = site.start_hosts(n)
    client, expected = filled(site, 24, "--code", code, "-n", n, "-k", k)
    client.unmount()
    before = faults.block_digests(rig.hosts)
    for lost, share in shares.items():
        faults.wipe_and_replace(client, rig.hosts[:lost])
        with measured(rig) as cost:
            report = client.json("repair")
        assert cost.down_bytes == pytest.approx(share * 24 * MIB, rel=0.03)
        assert report["downloaded_bytes"] == pytest.approx(cost.down_bytes, rel=0.03)
        assert report["lower_bound_bytes"] == report["downloaded_bytes"]
        assert report["conventional_bytes"] == pytest.approx(24 * MIB, rel=0.01)
        assert report["rebuilt_bytes"] == pytest.approx(lost * 24 * MIB / k, rel=0.01)
        assert faults.block_digests(rig.hosts) == before
    with stopped(rig.hosts[k:]):
        client.mount()
        assert contents(client.mountpoint) == expected
