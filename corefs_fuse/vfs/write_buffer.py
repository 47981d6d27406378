"""The latest writes to one file, until they get extents."""

_KEPT_BYTES = 64 * 1024  # a write this long costs more to copy than to keep


class WriteBuffer:
    """Consecutive bytes of a file, from `start` on.

    Long writes at its end stay as the kernel gave them until `data` is asked for. A buffer that
    grew with each would be moved again and again.
    """

    __slots__ = ("_joined", "_kept", "size_bytes", "start")

    def __init__(self, start: int, data: bytearray) -> None:
        self.start = start
        self.size_bytes = len(data)
        self._joined = data
        self._kept: list[bytes] = []

    @property
    def end(self) -> int:
        return self.start + self.size_bytes

    @property
    def data(self) -> bytearray:
        if kept := self._kept:
            if len(kept) == 1:
                self._joined += kept[0]
            else:
                self._joined = bytearray().join([self._joined, *kept])
            self._kept = []
        return self._joined

    def write(self, start: int, data: bytes) -> int:
        """Take a write that begins within it or at its end. Return by how much it has grown."""
        before, at = self.size_bytes, start - self.start
        if at < before:
            self.data[at : at + len(data)] = data
        elif len(data) < _KEPT_BYTES:
            self.data.extend(data)
        else:
            self._kept.append(bytes(data))
        self.size_bytes = max(before, at + len(data))
        return self.size_bytes - before

    def drop(self, start: int, end: int) -> int:
        """Drop a range of the file that does not split it in two. Return by how much it shrank."""
        before, data = self.size_bytes, self.data
        del data[max(start - self.start, 0) : max(end - self.start, 0)]
        self.size_bytes = len(data)
        if start <= self.start:
            self.start = max(self.start, end)
        return before - self.size_bytes
