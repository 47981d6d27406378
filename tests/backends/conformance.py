"""The host contract as tests, which use nothing but the contract.

To run them on another kind of host, subclass `HostConformance` under a name that starts with
`Test`, and provide an async fixture `host` whose directory does not exist yet.
"""

import hashlib

import pytest
import trio

from backends.contract import TEMPORARY_SUFFIX, HostDown, HostError, NotFound
from tests.backends.support import MIB, expected_sums, noise


class HostConformance:
    async def test_directories(self, host):
        with pytest.raises(NotFound):
            await host.list("")
        with pytest.raises(NotFound):
            await host.mkdir("inner")
        for _ in range(2):
            await host.mkdir("")
            await host.mkdir("inner")
        await host.put("inner/file", [b"abc"])
        assert set(await host.list("")) == {"inner"}
        assert await host.list("inner") == {"file": 3}
        with pytest.raises(HostError):
            await host.rmdir("inner")
        with pytest.raises(HostError):
            await host.mkdir("inner/file")
        with pytest.raises(HostError):
            await host.put("inner", [b"not over a directory"])
        for _ in range(2):
            await host.remove("inner/file")
        await host.rmdir("inner")
        assert await host.list("") == {}
        space = await host.space()
        assert space is None or 0 < space.free_bytes <= space.total_bytes
        assert await host.machine() == await host.machine() != ""

    async def test_what_is_put_is_read(self, host):
        await host.mkdir("")
        data = noise(MIB + 17)
        await host.put("big", [data[:5], b"", bytearray(data[5:70000]), memoryview(data)[70000:]])
        assert await host.size("big") == len(data)
        assert await host.digest("big") == hashlib.sha256(data).digest()
        for ranges in (
            [(0, len(data))],
            [(len(data) - 1, 1)],
            [(10, 5), (15, 300000), (7, 0), (3, 20), (3, 20)],
            [],
        ):
            assert await host.read("big", ranges) == b"".join(data[a : a + n] for a, n in ranges)
        for ranges in ([(len(data), 1)], [(0, len(data) + 1)], [(0, 1), (2**40, 1)], [(-1, 1)]):
            with pytest.raises(HostError) as caught:
                await host.read("big", ranges)
            assert not isinstance(caught.value, HostDown | NotFound)
        odd = 'it\'s "ödd" $(x) *\n'
        await host.put(odd, [])
        assert await host.list("") == {"big": len(data), odd: 0}
        assert await host.digest(odd) == hashlib.sha256().digest()

    async def test_missing_files_and_bad_names(self, host):
        await host.mkdir("")
        for call in (
            lambda: host.read("none", [(0, 1)]),
            lambda: host.read("none", []),
            lambda: host.size("none"),
            lambda: host.digest("none"),
            lambda: host.put("none/file", [b"x"]),
            lambda: host.list("none"),
            lambda: host.rmdir("none"),
        ):
            with pytest.raises(NotFound):
                await call()
        with pytest.raises(NotFound if await host.can_append() else HostError):
            await host.append("none", 0, b"x", "guard")
        for name in ("../outside", "/outside", "a\0b"):
            with pytest.raises(HostError, match="inside"):
                await host.put(name, [b"x"])
        assert await host.list("") == {}

    async def test_a_replaced_or_removed_file_is_never_served(self, host):
        await host.mkdir("")
        for content in (b"first", b"other"):
            await host.put("file", [content])
            assert await host.read("file", [(0, 5)]) == content
            if await host.can_append():
                await host.append("file", 5, b"+", "guard")
            else:
                await host.put("file", [content, b"+"])
            assert await host.read("file", [(0, 6)]) == content + b"+"
        assert await host.list("") == {"file": 6}
        await host.remove("file")
        with pytest.raises(NotFound):
            await host.read("file", [(0, 5)])
        with pytest.raises(NotFound if await host.can_append() else HostError):
            await host.append("file", 6, b"+", "guard")

    async def test_append_tells_of_the_guard_or_leaves_the_file_alone(self, host):
        await host.mkdir("")
        await host.put("log", [b"head"])
        if not await host.can_append():
            for data in (b"", b"more"):
                with pytest.raises(HostError, match="cannot append"):
                    await host.append("log", 4, data, "claim")
            assert await host.list("") == {"log": 4}
            assert await host.read("log", [(0, 4)]) == b"head"
            return
        long = noise(600_000)
        assert await host.append("log", 4, b"", "claim") is False
        assert await host.append("log", 4, b"xx", "claim") is False
        await host.put("claim", [])
        assert await host.append("log", 6, long, "claim") is True
        await host.remove("claim")
        assert await host.append("log", 600_006, b"", "claim") is False
        assert await host.list("") == {"log": 600_006}
        assert await host.read("log", [(0, 600_006)]) == b"headxx" + long

    async def test_an_append_anywhere_but_at_the_end_changes_nothing(self, host):
        await host.mkdir("")
        await host.put("log", [b"head"])
        for offset in (0, 3, 5, 5000):
            for data in (b"", b"x"):
                with pytest.raises(HostError) as caught:
                    await host.append("log", offset, data, "claim")
                assert not isinstance(caught.value, HostDown)
        assert await host.digest("log") == hashlib.sha256(b"head").digest()

    async def test_combine(self, host):
        await host.mkdir("")
        data = noise(900_000)
        await host.put("block", [b"header", data])
        if not host.can_compute:
            with pytest.raises(HostError, match="cannot compute"):
                await host.combine("block", 6, 1, 1, [b"\1"])
            return
        for strips, symbol_bytes, rows in (
            (1, 1, [b"\x02"]),
            (70, 4096, [b"\x01\x8e\xff", b"\0\0\0", b"\0\1\0"]),
            (2, 200_001, [b"\x1d\x80"]),
            (1, 64, [bytes(range(256))]),
        ):
            result = await host.combine("block", 6, strips, symbol_bytes, rows)
            assert result == expected_sums(data, strips, symbol_bytes, rows)
        with pytest.raises(NotFound):
            await host.combine("none", 0, 1, 1, [b"\1"])
        with pytest.raises(HostError, match="past the end"):
            await host.combine("block", 7, 9, 100_000, [b"\1"])
        assert host.can_compute

    async def test_calls_overlap_and_survive_the_cancellation_of_others(self, host):
        await host.mkdir("")
        versions = [noise(300_000, seed) for seed in range(2)]
        await host.put("shared", [versions[0]])

        async def own_file(index):
            data = noise(40_000 * index, index)
            await host.put(f"file{index}", [data])
            assert await host.read(f"file{index}", [(0, len(data))]) == data

        async def cancelled(index):
            with trio.move_on_after(index * 0.002):
                await host.put("shared", [versions[index % 2]])
            with trio.move_on_after(index * 0.0003):
                await host.read("steady", [(0, 300_000)])

        await host.put("steady", [versions[0]])
        async with trio.open_nursery() as nursery:
            for index in range(8):
                nursery.start_soon(own_file, index)
            for index in range(8):
                await cancelled(index)
        with trio.fail_after(20):
            quiet_looks = 0
            while quiet_looks < 5:  # one look may fall between two steps of a replacement
                quiet_looks = 0 if host.silence() else quiet_looks + 1
                await trio.sleep(0.02)
        assert await host.read("shared", [(0, 300_000)]) in versions
        names = {name for name in await host.list("") if not name.endswith(TEMPORARY_SUFFIX)}
        assert names == {"shared", "steady", *(f"file{index}" for index in range(8))}

    async def test_only_a_gate_shows_the_past(self, host):
        await host.mkdir("")
        await host.put("file", [b"before"])
        await trio.sleep(0.001)
        if not (gate := await host.gate()):
            with pytest.raises(HostError):
                await host.go_back(0)
            return
        await trio.sleep(0.001)
        await host.remove("file")
        assert (await host.gate()).held_bytes == len(b"before")
        await host.go_back(gate.now_us)
        assert await host.list("") == {"file": 6}
        assert await host.digest("file") == hashlib.sha256(b"before").digest()
        for change in (lambda: host.put("new", []), lambda: host.remove("file")):
            with pytest.raises(HostError):
                await change()

    async def test_every_call_fails_after_closing(self, host):
        await host.mkdir("")
        await host.put("file", [b"abc"])
        await host.read("file", [(0, 1)])
        await host.aclose()
        for call in (
            lambda: host.read("file", [(0, 1)]),
            lambda: host.size("file"),
            lambda: host.put("file", [b"x"]),
            lambda: host.append("file", 0, b"x", "guard"),
            lambda: host.list(""),
            lambda: host.mkdir("inner"),
            lambda: host.remove("file"),
            lambda: host.rmdir("inner"),
            host.space,
            host.machine,
            lambda: host.digest("file"),
            lambda: host.combine("file", 0, 1, 1, [b"\1"]),
        ):
            with pytest.raises(HostDown):
                await call()
        assert host.silence() == 0
