"""An inetd that stands between each connection and its sshd, to hold up or slow the bytes."""

import contextlib
import queue
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

from corefs_fuse.demo.loopback_inetd import Inetd, Port

UP, DOWN = 0, 1
CHUNK_BYTES = 1 << 18
QUEUED_CHUNKS = 256
SLICE_SECONDS = 0.005

Chunks = queue.Queue[tuple[float, bytes]]  # each with the time at which it is due


class Rate:
    """A link's capacity in each direction, shared by all who use it."""

    def __init__(self) -> None:
        self.bits_per_second: list[float | None] = [None, None]  # up and down
        self._free_at = [0.0, 0.0]
        self._lock = threading.Lock()

    def slice_bytes(self, direction: int) -> int:
        rate = self.bits_per_second[direction]
        return max(1024, int(rate / 8 * SLICE_SECONDS)) if rate else CHUNK_BYTES

    def carry(self, direction: int, size_bytes: int) -> None:
        if rate := self.bits_per_second[direction]:
            with self._lock:
                # A little credit makes up for sleeps that overrun.
                start = max(self._free_at[direction], time.monotonic() - SLICE_SECONDS)
                done = self._free_at[direction] = start + size_bytes * 8 / rate
            time.sleep(max(0, done - time.monotonic()))


def _tcp_pair() -> tuple[socket.socket, socket.socket]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        pair = socket.create_connection(listener.getsockname()), listener.accept()[0]
    for end in pair:
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return pair


class RelayedPort(Port):
    def __init__(self, command: list[str], ip: str, shared_rate: Rate) -> None:
        super().__init__(command, ip)
        self.delay_seconds = 0.0
        self.rate = Rate()
        self.flowing = threading.Event()
        self.flowing.set()
        # The other servers insist on addresses, which a cheaper kind of socket does not have.
        self._is_sshd = any(word.endswith("/sshd") for word in command)
        self._rates = (self.rate, shared_rate)
        self._relays: dict[socket.socket, tuple[socket.socket, list[threading.Thread]]] = {}

    def launch(self, sock: socket.socket) -> subprocess.Popen[bytes]:
        near, far = socket.socketpair() if self._is_sshd else _tcp_pair()
        with far:
            process = super().launch(far)
        threads = []
        for direction, source, target in ((UP, sock, near), (DOWN, near, sock)):
            chunks = Chunks(QUEUED_CHUNKS)
            threads += [
                threading.Thread(target=self._take, args=[source, chunks], daemon=True),
                threading.Thread(target=self._give, args=[direction, chunks, target], daemon=True),
            ]
        for thread in threads:
            thread.start()
        self._relays[sock] = (near, threads)
        return process

    def finish(self, sock: socket.socket) -> None:
        near, threads = self._relays.pop(sock)
        threads[-1].join()  # What sshd said last must still arrive.
        super().finish(sock)
        for thread in threads:
            thread.join()
        near.close()

    def _take(self, source: socket.socket, chunks: Chunks) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(CHUNK_BYTES):
                chunks.put((time.monotonic() + self.delay_seconds / 2, data))
                self.flowing.wait()
        chunks.put((0, b""))

    def _give(self, direction: int, chunks: Chunks, target: socket.socket) -> None:
        while True:
            due, data = chunks.get()
            if (wait_seconds := due - time.monotonic()) > 0:
                time.sleep(wait_seconds)
            self.flowing.wait()
            with contextlib.suppress(OSError):
                if not data:
                    target.shutdown(socket.SHUT_WR)
                rest = memoryview(data)
                while rest:
                    piece = rest[: min(rate.slice_bytes(direction) for rate in self._rates)]
                    for rate in self._rates:
                        rate.carry(direction, len(piece))
                    self.flowing.wait()
                    target.sendall(piece)
                    rest = rest[len(piece) :]
            if not data:
                return


class Relay(Inetd):
    def __init__(self) -> None:
        super().__init__()
        self._shared_rate = Rate()
        self._daemons: list[subprocess.Popen[bytes]] = []

    def make_port(self, command: list[str], ip: str) -> RelayedPort:
        return RelayedPort(command, ip, self._shared_rate)

    def do_shape(self, name: str, **changes: Any) -> None:
        port = self.ports[name]
        assert isinstance(port, RelayedPort)
        port.delay_seconds = changes.get("delay_seconds", port.delay_seconds)
        if "bits_per_second" in changes:
            port.rate.bits_per_second = [changes["bits_per_second"]] * 2
        if "frozen" in changes:
            (port.flowing.clear if changes["frozen"] else port.flowing.set)()

    def do_run_daemon(self, command: list[str]) -> None:
        """Start a server that listens for itself. It ends with this process."""
        self._daemons.append(subprocess.Popen(["setpriv", "--pdeathsig", "KILL", *command]))

    def do_limit_shared(self, up: float | None, down: float | None) -> None:
        self._shared_rate.bits_per_second = [up, down]


if __name__ == "__main__":
    Relay().run(Path(sys.argv[1]))
