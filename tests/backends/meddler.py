"""An SFTP server that is OpenSSH's with a quirk, and that logs each request it passes on.

Run as: meddler.py QUIRK LOG
"""

import os
import select
import struct
import subprocess
import sys
import threading

SFTP_SERVER = "/usr/lib/openssh/sftp-server"
REALPATH = 16
NAMES = {3: "open", 4: "close", 5: "read", 6: "write", 8: "fstat", 12: "readdir", 13: "remove"}
NAMES |= {11: "open", 14: "mkdir", 17: "stat", 18: "rename"}


def meddled_host(rig, quirk, **kind):
    """Add such a host to the rig; `requests(host)` then reads its log."""
    log = rig.directory / f"host{len(rig.hosts) + 1}" / "requests"
    command = f"sftp {sys.executable} -IS {__file__} {quirk} {log}"
    return rig.add_host(sshd={"Subsystem": command}, **kind)


def requests(host):
    """Return what was logged since the last call."""
    log = host.home / "requests"
    names = log.read_text().split()
    log.write_text("")
    return names


def fail_next(host, name):
    """Have the next request of that name fail."""
    (host.home / f"requests.fail-{name}").touch()


def open_handles(host):
    """Count the handles not yet closed, given that no open has failed."""
    names = (host.home / "requests").read_text().split()
    return names.count("open") - names.count("close")


def packets(fd):
    def take(count):
        data = b""
        while len(data) < count:
            data += os.read(fd, count - len(data)) or os._exit(0)
        return data

    while True:
        yield take(int.from_bytes(take(4)))


def string(data):
    return len(data).to_bytes(4) + data


def name_of(packet):
    if packet[0] == 200:
        return packet[9:].partition(b"@")[0].decode()
    return NAMES.get(packet[0], "other")


def main(quirk, log_path):
    server = subprocess.Popen([SFTP_SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    log = os.open(log_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    failing, denied = set(), set()
    directory_opens, directory_handles = set(), set()

    def syncs_a_directory(request):
        return request.partition(b"@openssh.com")[2] in directory_handles

    def answer():
        for reply in packets(server.stdout.fileno()):
            if reply[0] == 102:
                is_directory = reply[1:5] in directory_opens
                (directory_handles.add if is_directory else directory_handles.discard)(reply[5:])
            if reply[0] == 2 and quirk == "reorder":
                names = [b"hardlink", b"posix-rename", b"statvfs", b"fsync"]
                reply = reply[:5] + b"".join(
                    string(n + b"@openssh.com") + string(b"1") for n in names
                )
            elif reply[1:5] in denied:
                reply = b"\x65" + reply[1:5] + (3).to_bytes(4) + string(b"Denied") + string(b"")
            elif reply[1:5] in failing:
                text = b"Fail\x1b[2J\nure" if quirk == "fail-read" else b"Failure"
                reply = b"\x65" + reply[1:5] + (4).to_bytes(4) + string(text) + string(b"")
            elif reply[0] == 103 and quirk == "garble":
                reply = reply[:9] + reply[9:].replace(b"\r", b"\n")
            elif reply[0] == 103 and quirk == "long-data":
                reply = reply[:5] + string(reply[9:] + b"!")
            sys.stdout.buffer.write(string(reply))
            sys.stdout.buffer.flush()

    def pass_on(request):
        if request[0] != REALPATH:  # It keeps idle sessions alive, at any moment.
            os.write(log, f"{name_of(request)}\n".encode())
        server.stdin.write(string(request))
        server.stdin.flush()

    threading.Thread(target=answer, daemon=True).start()
    held = []
    for request in packets(0):
        name = name_of(request)
        if quirk == "short-reads" and name == "read":
            request = request[:-4] + struct.pack(">I", min(1000, int.from_bytes(request[-4:])))
        # One failure only, and not the last of its kind: the one a careless client misses.
        if quirk == f"fail-{name}" and not failing:
            failing.add(request[1:5])
        if quirk == "fsync-only-files" and name == "fsync" and syncs_a_directory(request):
            failing.add(request[1:5])
        if quirk == "no-overwriting" and name == "posix-rename":
            source, _, target = request.partition(b".tmp")
            if os.path.exists(target[4:]):
                request = source + b".off" + target
                denied.add(request[1:5])
        if quirk == "fsync-nothing" and name == "fsync":
            failing.add(request[1:5])
        if os.path.exists(order := f"{log_path}.fail-{name}"):
            os.unlink(order)
            failing.add(request[1:5])
        if quirk == "truncate" and request[0] == 3 and request[-5] & 2:
            request = request[:-5] + bytes([request[-5] | 0x10]) + request[-4:]
        if request[0] == 3 and os.path.isdir(request[9:-8]):
            directory_opens.add(request[1:5])
            if quirk == "no-directories":
                request = request[:5] + string(b"/proc/0/nothing") + request[-8:]
                failing.add(request[1:5])
        held.append(request)
        # Whatever arrives together is done in reverse, as a server with workers might.
        if quirk != "reorder" or not select.select([0], [], [], 0.002)[0]:
            while held:
                pass_on(held.pop())


if __name__ == "__main__":
    main(*sys.argv[1:])
