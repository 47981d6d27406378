"""Joins the socket on stdin to the port that a server names in its log. Run as: bridge.py LOG"""

import contextlib
import os
import re
import socket
import sys
import threading
import time

_START_SECONDS = 60


def _port(log: str) -> int:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(FileNotFoundError), open(log) as file:
            if found := re.search(r"listening on 127\.0\.0\.1:(\d+)\n", file.read(1 << 16)):
                return int(found[1])
        time.sleep(0.05)
    sys.exit(f"the server did not start; see {log}")


def _copy(source: socket.socket, target: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 18):
            target.sendall(data)
    os._exit(0)


if __name__ == "__main__":
    client = socket.socket(fileno=0)
    server = socket.create_connection(("127.0.0.1", _port(sys.argv[1])))
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=_copy, args=[client, server]).start()
    _copy(server, client)
