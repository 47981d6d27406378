"""Which congestion control sends to a host."""

import socket

import pytest

from backends.ssh import builtin


class Configured(socket.socket):
    """A real connection that claims an algorithm, since not every kernel has BBR."""

    algorithm = b""

    def getsockopt(self, level, option, *size):
        if option == socket.TCP_CONGESTION:
            return self.algorithm.ljust(16, b"\0")
        return super().getsockopt(level, option, *size)

    def setsockopt(self, level, option, value):
        super().setsockopt(level, option, value)
        self.algorithm = value


@pytest.mark.parametrize(
    ("configured", "near_us", "chosen"),
    [(b"bbr", 10**7, b"reno"), (b"bbr", 1, b"bbr"), (b"cubic", 10**7, b"cubic")],
)
def test_only_bbr_to_a_near_host_gives_way(configured, near_us, chosen, monkeypatch):
    monkeypatch.setattr(builtin, "_NEAR_US", near_us)
    with socket.create_server(("127.0.0.1", 0)) as server, Configured() as client:
        client.algorithm = configured
        client.connect(server.getsockname())
        builtin._suit_congestion_control(client)
        assert client.algorithm == chosen
