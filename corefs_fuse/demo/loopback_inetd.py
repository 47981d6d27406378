"""The inetd behind `LoopbackHosts`. It owns the ports and runs one `sshd -i` per connection.

Holding the ports here means that a stopped host keeps its port, that every sshd is our child,
and that the kernel's own counters on each socket tell how many bytes crossed the wire.
"""

import contextlib
import json
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# bytes_received, bytes_sent and bytes_retrans in Linux's struct tcp_info.
_TCP_INFO = struct.Struct("=128xQ64xQQ")


@contextlib.contextmanager
def control_path(directory: Path) -> Iterator[str]:
    """Name the control socket by a path short enough for a socket, however deep it lies."""
    fd = os.open(directory, os.O_PATH)
    try:
        yield f"/proc/self/fd/{fd}/control"
    finally:
        os.close(fd)


def ask(directory: Path, order: str, **arguments: Any) -> Any:
    """Have the inetd of `directory` run one of its `do_` methods, and return the result."""
    with socket.socket(socket.AF_UNIX) as sock, control_path(directory) as path:
        sock.connect(path)
        sock.sendall(json.dumps([order, arguments]).encode() + b"\n")
        with sock.makefile() as answer:
            succeeded, result = json.loads(answer.read() or '[false, "it has ended"]')
    if not succeeded:
        raise OSError(f"the inetd of the loopback hosts failed: {result}")
    return result


def _kill_tree(pid: int) -> None:
    """Kill a process and its descendants: sshd puts each session in a group of its own."""
    with contextlib.suppress(OSError):
        os.kill(pid, signal.SIGSTOP)
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            _kill_tree(int(child))
    with contextlib.suppress(OSError):
        os.kill(pid, signal.SIGKILL)


def _counters(sock: socket.socket) -> tuple[int, int]:
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    received, sent, sent_again = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))
    return sent - sent_again, received


class Port:
    """One host's port and its connections."""

    def __init__(self, command: list[str], ip: str) -> None:
        self.command = command
        self.connections = 0
        self._address = (ip, 0)
        # Bound for good but never listening: it reserves the port, and connections are refused.
        self._reservation = self._bind()
        self.number: int = self._reservation.getsockname()[1]
        self._address = (ip, self.number)
        self._listener: socket.socket | None = None
        self._lock = threading.Lock()
        self._open: dict[socket.socket, subprocess.Popen[bytes]] = {}
        self._closed_bytes = (0, 0)

    def start(self) -> None:
        if self._listener is None:
            self._listener = self._bind()
            self._listener.listen(128)
            threading.Thread(target=self._accept, args=[self._listener], daemon=True).start()

    def stop(self) -> None:
        with self._lock:
            if self._listener:
                self._listener.shutdown(socket.SHUT_RDWR)
                self._listener = None
            for sock, process in self._open.items():
                if process.poll() is None:
                    _kill_tree(process.pid)
                with contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)

    def counters(self) -> dict[str, int]:
        with self._lock:
            pairs = [self._closed_bytes, *map(_counters, self._open)]
            sent, received = map(sum, zip(*pairs, strict=True))
            return {
                "sent": sent,
                "received": received,
                "connections": self.connections,
                "open": len(self._open),
            }

    def launch(self, sock: socket.socket) -> subprocess.Popen[bytes]:
        """Start the sshd that serves a connection."""
        return subprocess.Popen(self.command, stdin=sock.fileno(), stdout=sock.fileno())

    def finish(self, sock: socket.socket) -> None:
        """Called once a connection's sshd has ended."""
        with contextlib.suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)

    def _bind(self) -> socket.socket:
        sock = socket.socket(socket.AF_INET6 if ":" in self._address[0] else socket.AF_INET)
        # The reservation gets the option only once it has a port that nobody else is using.
        if not self._address[1]:
            sock.bind(self._address)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if self._address[1]:
            sock.bind(self._address)
        return sock

    def _accept(self, listener: socket.socket) -> None:
        with listener, contextlib.suppress(OSError):
            while True:
                sock, _ = listener.accept()
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with self._lock:
                    if self._listener is not listener:
                        sock.close()
                        return
                    self.connections += 1
                    self._open[sock] = process = self.launch(sock)
                threading.Thread(target=self._reap, args=[sock, process], daemon=True).start()

    def _reap(self, sock: socket.socket, process: subprocess.Popen[bytes]) -> None:
        process.wait()
        self.finish(sock)
        with self._lock, sock:
            sent, received = _counters(sock)
            self._closed_bytes = (self._closed_bytes[0] + sent, self._closed_bytes[1] + received)
            del self._open[sock]


class Inetd:
    """Serves orders until it is told to quit or, unless detached, until its stdin closes."""

    def __init__(self) -> None:
        self.ports: dict[str, Port] = {}
        self._watched: list[Any] = [sys.stdin]
        self._running = True

    def make_port(self, command: list[str], ip: str) -> Port:
        return Port(command, ip)

    def run(self, directory: Path) -> None:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        with socket.socket(socket.AF_UNIX) as control, control_path(directory) as path:
            control.bind(path)
            control.listen(64)
            print("ready", flush=True)
            try:
                while self._running:
                    if control not in select.select([control, *self._watched], [], [])[0]:
                        break
                    with control.accept()[0] as sock, contextlib.suppress(OSError):
                        self._obey(sock)
            finally:
                self.do_quit()

    def _obey(self, sock: socket.socket) -> None:
        try:
            with sock.makefile() as request:
                order, arguments = json.loads(request.readline())
            answer = [True, getattr(self, f"do_{order}")(**arguments)]
        except Exception as error:
            answer = [False, repr(error)]
        sock.sendall(json.dumps(answer).encode())

    def do_ping(self) -> None:
        """Answering is all that is asked."""

    def do_add(self, name: str, command: list[str], ip: str) -> int:
        self.ports[name] = self.make_port(command, ip)
        self.ports[name].start()
        return self.ports[name].number

    def do_start(self, name: str) -> None:
        self.ports[name].start()

    def do_stop(self, name: str) -> None:
        self.ports[name].stop()

    def do_counters(self, name: str) -> dict[str, int]:
        return self.ports[name].counters()

    def do_detach(self) -> None:
        self._watched = []

    def do_quit(self) -> None:
        self._running = False
        for port in self.ports.values():
            port.stop()


if __name__ == "__main__":
    Inetd().run(Path(sys.argv[1]))
