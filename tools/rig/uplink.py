"""One client's own way to the rig's servers, which can be cut while the others go on.

with Uplink() as uplink:
    client.configure({"ssh.config": uplink.ssh_config(site.rig, client.volume.parent)})
    uplink.cut()
"""

import socket
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

from tools.rig import Rig

_LOOPBACK = "127.0.0.1"


class Uplink:
    """Threads of this process pass the bytes on. It needs no privileges."""

    def __init__(self) -> None:
        self._is_cut = False
        self._listeners: list[socket.socket] = []
        self._connections: set[socket.socket] = set()
        self._lock = threading.Lock()

    def port_to(self, port: int) -> int:
        """Open a port that leads to another on loopback."""
        self._listeners.append(listener := socket.create_server((_LOOPBACK, 0)))
        threading.Thread(target=self._accept, args=[listener, port], daemon=True).start()
        return int(listener.getsockname()[1])

    def ssh_config(self, rig: Rig, directory: Path) -> str:
        """Write a file that leads to the rig's present hosts by this way, and return its path."""
        ways = [
            f"Host {host.name}\n    Port {self.port_to(host.port)}\n"
            f"    HostKeyAlias [{_LOOPBACK}]:{host.port}\n"
            for host in rig.hosts
        ]
        path = directory / "ssh_config"
        path.write_text("".join(ways) + "Host *\n" + rig.ssh_config.read_text())
        return str(path)

    def cut(self) -> None:
        """End all connections, and each new one until `mend`."""
        with self._lock:
            self._is_cut = True
            _shut(*self._connections)

    def mend(self) -> None:
        self._is_cut = False

    def _accept(self, listener: socket.socket, port: int) -> None:
        with listener, suppress(OSError):
            while True:
                near, _ = listener.accept()
                threading.Thread(target=self._join, args=[near, port], daemon=True).start()

    def _join(self, near: socket.socket, port: int) -> None:
        with near, suppress(OSError), socket.create_connection((_LOOPBACK, port)) as far:
            with self._lock:
                if self._is_cut:
                    return
                self._connections.add(near)
            (back := threading.Thread(target=_copy, args=[far, near], daemon=True)).start()
            _copy(near, far)
            back.join()
            with self._lock:
                self._connections.remove(near)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.cut()
        _shut(*self._listeners)


def _copy(source: socket.socket, target: socket.socket) -> None:
    with suppress(OSError):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(2**18):
            target.sendall(data)
    _shut(source, target)


def _shut(*sockets: socket.socket) -> None:
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
