"""What programs hold across a merge: directories and descriptors."""

import fcntl
import os
from contextlib import ExitStack
from functools import partial

from tools.rig.sharers import sync
from tools.rig.site import eventually
from tools.rig.uplink import Uplink

LOGS = ("idle.log", "busy.log", "fcntl.log")
THEIRS = b"".join(b"desk %04d\n" % number for number in range(200))


def test_what_an_offline_mount_holds_open_stays_its_own(site):
    rig = site.start_hosts(4, relay=False)
    laptop = site.init("-n", 4, "-k", 2)
    site.expect_outage(*(host.name for host in rig.hosts))
    site.expect("Another client has written", "wait on this client", "Too few hosts answer")
    top = laptop.mountpoint
    laptop.mount()
    for name in LOGS:
        (top / name).write_bytes(b"base\n")
    laptop.unmount()
    desk = site.attach(rig.addresses[0])
    with ExitStack() as stack:

        def hold(path, flags, **options):
            stack.callback(os.close, descriptor := os.open(path, flags, **options))
            return descriptor

        uplink = stack.enter_context(Uplink())
        laptop.configure({"ssh.config": uplink.ssh_config(rig, laptop.volume.parent)})
        uplink.cut()
        laptop.mount("-o", "offline", warm=True)
        stack.callback(laptop.unmount)
        (top / "mine").mkdir()
        (top / "mine/notes").write_text("laptop")
        mine, notes = hold(top / "mine", os.O_RDONLY), hold(top / "mine/notes", os.O_RDWR)
        idle, busy = (hold(top / f"{n}.log", os.O_WRONLY | os.O_APPEND) for n in ("idle", "busy"))
        fcntl.fcntl(late := hold(top / "fcntl.log", os.O_WRONLY), fcntl.F_SETFL, os.O_APPEND)
        os.write(busy, b"before\n")
        numbers = [os.fstat(each).st_ino for each in (mine, notes)]

        desk.mount()
        (desk.mountpoint / "theirs").mkdir()
        (desk.mountpoint / "theirs/notes").write_text("desk")
        assert [(desk.mountpoint / n).stat().st_ino for n in ("theirs", "theirs/notes")] == numbers
        for name in LOGS:
            with open(desk.mountpoint / name, "ab") as log:
                log.write(THEIRS)
        desk.unmount()
        uplink.mend()
        eventually((top / "theirs").exists)

        for log in (idle, busy, late):
            os.write(log, b"after\n")
        assert (top / "fcntl.log").read_bytes() == b"base\n" + THEIRS + b"after\n"
        os.pwrite(notes, b"L", 0)
        with open("notes", "a", opener=partial(os.open, dir_fd=mine)) as file:
            file.write(", still")
        os.mkdir("more", dir_fd=mine)
        sync(top)
        assert sorted(os.listdir(mine)) == ["more", "notes"]
        assert [(top / name).stat().st_ino for name in ("mine", "mine/notes")] == numbers
        assert (top / "theirs").stat().st_ino not in numbers
        assert (top / "theirs/notes").read_text() == "desk"
    desk.mount()
    top = desk.mountpoint
    assert [(top / name / "notes").read_text() for name in ("mine", "theirs")] == [
        "Laptop, still",
        "desk",
    ]
    assert (top / "idle.log").read_bytes() == b"base\n" + THEIRS + b"after\n"
    assert (top / "busy.log").read_bytes() == b"base\n" + THEIRS
    [aside] = top.glob("corefs-conflicts/*/*")
    assert aside.read_bytes() == b"base\nbefore\nafter\n"
