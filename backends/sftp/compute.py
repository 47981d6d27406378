"""The client of the helper."""

import contextlib
import functools
import posixpath
from collections.abc import Sequence
from importlib import resources

import trio

from backends import helper
from backends.contract import Buffer, HostDown
from backends.helper import string
from backends.sftp import packets
from backends.sftp.packets import FileStatus, ProtocolError
from backends.sftp.session import SftpReply, SftpSession
from backends.sftp.transfer import Transfer, Window, room_for
from backends.ssh.transport import Transport

_DIGEST_BYTES = 32
_COMPARISONS = 3


@functools.cache
def _source() -> bytes:
    return resources.files("backends").joinpath("helper.py").read_bytes()


def start_helper(transport: Transport, with_source: bool = True) -> SftpSession:
    """Run the host's Python, which prints a line and waits for the helper's source.

    The command suits every common shell.
    """
    session = SftpSession()
    program = f"import sys;print(flush=True);exec(sys.stdin.buffer.read({len(_source())}))"
    channel = transport.start(f"python3 -I -S -c '{program}'", session)
    session.attach(channel, _source() if with_source else b"")
    return session


async def send_source(session: SftpSession, wait_seconds: float) -> None:
    """Wait to see that the command was accepted: ProFTPD hangs up on input for one that was not.

    A forced command may print nothing, and only the source will make it give up.
    """
    with trio.move_on_after(wait_seconds), contextlib.suppress(HostDown):
        await session.first_output.wait()
    session.write(_source())


async def look_up(reply: SftpReply) -> FileStatus | None:
    """Return what a STAT found, if anything."""
    await reply.wait()
    return packets.parse_attributes(reply.body) if reply.kind == packets.ATTRS else None


async def find_directory(
    sftp: SftpSession, remote: SftpSession, directory: str, home: str
) -> str | None:
    """Return the path by which the helper reaches the directory that SFTP reaches, if any.

    SFTP may run in a chroot or a virtual tree. The directory may not exist yet, so it is the
    deepest existing directory on its path that must look the same from both sides.
    """
    for candidate in dict.fromkeys([posixpath.join(home, directory), directory]):
        for _ in range(_COMPARISONS):  # Somebody may change it between the two looks.
            pairs = [
                (sftp.request(packets.STAT, ours), remote.request(helper.STAT, theirs))
                for ours, theirs in zip(_upwards(directory), _upwards(candidate), strict=False)
            ]
            sftp.flush()
            remote.flush()
            for by_sftp, by_helper in pairs:
                seen, also_seen = await look_up(by_sftp), await look_up(by_helper)
                if seen and seen == also_seen:
                    return candidate
                if seen or also_seen:
                    break
    return None


def _upwards(path: str) -> list[bytes]:
    paths = [path]
    while (parent := posixpath.dirname(paths[-1]) or ".") != paths[-1]:
        paths.append(parent)
    return [string(path.encode(errors="surrogateescape")) for path in paths]


class HelperClient:
    """A running helper. `directory` is the host's directory as the helper knows it."""

    def __init__(self, session: SftpSession, directory: str) -> None:
        self.session = session
        self.directory = directory
        self._window = Window()

    async def digest(self, path: bytes) -> bytes:
        result = bytearray(_DIGEST_BYTES)
        reply = self.session.request(helper.DIGEST, string(path), sink=memoryview(result))
        self.session.flush()
        await self._expect_all(reply, _DIGEST_BYTES, path)
        return bytes(result)

    async def combine(
        self, path: bytes, offset: int, strips: int, symbol_bytes: int, rows: Sequence[bytes]
    ) -> Buffer:
        width = len(rows[0])
        matrix = b"".join(rows)
        sums_bytes = len(rows) * symbol_bytes
        result = room_for(strips * sums_bytes)
        asked = []
        async with Transfer(self.session, self._window, len(result)) as transfer:
            first = 0
            while first < strips and not transfer.failed:
                count = min(strips - first, max(1, await transfer.next_piece_bytes() // sums_bytes))
                sink = memoryview(result)[first * sums_bytes : (first + count) * sums_bytes]
                start = offset + first * width * symbol_bytes
                header = helper.COMBINE_HEADER.pack(start, count, symbol_bytes, width)
                reply = self.session.request(
                    helper.COMBINE, string(path) + header + matrix, sink=sink
                )
                transfer.add(reply, len(sink))
                asked.append((reply, len(sink)))
                first += count
        self.session.flush()
        for reply, size_bytes in reversed(asked):
            await self._expect_all(reply, size_bytes, path)
        return result

    async def _expect_all(self, reply: SftpReply, size_bytes: int, path: bytes) -> None:
        try:
            await reply.expect(packets.DATA, path)
            if reply.filled != size_bytes:
                raise ProtocolError("the helper's result is cut short")
        except ProtocolError as error:
            self.session.lost(error)
            raise
