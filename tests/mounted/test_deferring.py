"""`upload.defer` with real hosts."""

from tools.rig.faults import stopped
from tools.rig.site import MIB, digest_of, write_random


def test_deferred_blocks_are_reported_and_then_repaired(site):
    site.expect("upload.defer")
    client = site.init()
    # The caps make the line slower than the writer, and keep the mount's own repair from ending.
    caps = {"upload.bandwidth": "8MiB/s", "repair.bandwidth": "1KiB/s"}
    client.configure({"upload.defer": "true", **caps})
    client.mount()
    digest = write_random(client.mountpoint / "large", 26 * MIB)
    status = client.status()
    assert (status["state"], status["can_lose"]) == ("degraded", 1)
    assert "upload.defer" in client.unmount().stderr
    client.configure(dict.fromkeys(caps, "unlimited"))
    client.run("repair")
    assert client.status()["can_lose"] == 3
    with stopped(site.rig.hosts[:3]):
        client.mount("-o", "ro")
        assert digest_of(client.mountpoint / "large") == digest
        client.unmount()
