"""A long log goes to and from a host in bounded pieces."""

from contextlib import contextmanager
from unittest import mock

import pytest
import trio

from corefs_fuse.errors import CorefsError
from corefs_fuse.log import backlog, reader, records, replica
from corefs_fuse.log.records import LogFile, parse_file_name, scan
from corefs_fuse.meta.schema import ROOT_INO
from tests.sim.long_logs import with_long_log
from tests.sim.memory import MemoryHost


@contextmanager
def log_puts(host, after_each=lambda: None):
    """The sizes of the log files that a host gets."""
    sizes, put = [], MemoryHost.put

    async def counting_put(self, name, parts):
        await put(self, name, parts)
        if self._machine is host and name.startswith("log/"):
            sizes.append(sum(map(len, parts)))
            after_each()

    with mock.patch.object(MemoryHost, "put", counting_put):
        yield sizes


def log_files(host):
    return sorted(filter(None, (parse_file_name(name.removeprefix("log/")) for name in host.files)))


def head_on(stage, host):
    return scan(stage.writer.volume.keys, host.files[log_files(host)[-1].path]).chain[-1].seq


@with_long_log()
async def test_a_host_that_keeps_dropping_gets_a_long_log_once_and_in_pieces(stage):
    host, journal = stage.hosts[0], stage.writer.volume.meta.journal
    await stage.only(stage.hosts, *stage.hosts[1:])
    await stage.change(3)
    await stage.trimmer.write_checkpoint(whole=False)
    await stage.change(40)
    with log_puts(host, lambda: len(sizes) < 4 and host.disconnect()) as sizes:
        await stage.only(stage.hosts, *stage.hosts)
        await trio.sleep(100)
    stage.check_logs()
    assert max(sizes) <= replica._TRANSFER_BYTES < journal.size_bytes / 5
    assert sum(sizes) <= journal.size_bytes
    assert min(file.first_seq for file in log_files(host)) == journal.first_seq()


@with_long_log()
async def test_a_log_that_is_sent_again_never_seems_shorter_than_it_was(stage):
    await stage.change(40)
    await stage.settle()
    host, heads = stage.hosts[0], []
    before = head_on(stage, host)
    del host.files[log_files(host)[2].path]
    with log_puts(host, lambda: heads.append(head_on(stage, host))) as sizes:
        assert await stage.writer.volume.committer.logs.check()
    assert len(sizes) > 5 and set(heads) == {before}
    stage.check_logs()


@with_long_log()
async def test_a_foreign_file_under_a_log_name_is_read_no_further_than_a_stretch(stage):
    lengths, read = [], MemoryHost.read

    async def counting_read(self, name, ranges):
        lengths.extend(length for _, length in ranges)
        return await read(self, name, ranges)

    for start in (b"", b"corefsLG\0\1\xff\xff\xff\xff"):  # the second claims to be a record
        stage.hosts[0].files[LogFile(2**128 - 1, 0, 1).path] = start + bytes(2**20)
        lengths.clear()
        with (
            mock.patch.object(MemoryHost, "read", counting_read),
            mock.patch.object(reader, "STRETCH_BYTES", 8192),
        ):
            await stage.check()
        assert max(lengths) == 8192 and lengths.count(8192) < 10


@with_long_log()
async def test_a_file_has_the_same_records_whatever_the_stretch(stage):
    await stage.change(20)
    volume, host = stage.writer.volume, stage.hosts[0]
    frames = volume.meta.journal.frames(0, volume.committer.head_seq)
    link = next(each for each in volume.hosts.up() if each.url == host.name)
    file, middle = LogFile(0, 0, 1), len(b"".join(frames[:10]))
    for damaged_at in (None, middle + 40):
        content = bytearray(b"".join(frames))
        if damaged_at:
            content[damaged_at] ^= 1
        host.files[file.path] = bytes(content)
        for stretch_bytes in (20, 300, 1000, 5000):
            with mock.patch.object(reader, "STRETCH_BYTES", stretch_bytes):
                found = await reader.scan_file(volume.keys, link, file, 0, len(content))
            expected = (frames[:10], frames[11:]) if damaged_at else (frames, [])
            assert tuple([record.frame for record in each] for each in found) == expected


@with_long_log(files=0)
async def test_a_long_backlog_goes_out_in_short_records(stage):
    volume = stage.writer.volume
    await stage.only(stage.hosts)
    first_seq = volume.committer.head_seq + 1
    with mock.patch.object(backlog, "_RECORD_BYTES", 3000):
        for _ in range(60):
            await stage.add_file()
            volume.committer.end_transaction()
        await stage.only(stage.hosts, *stage.hosts)
        await stage.check()
    sizes = list(map(len, volume.meta.journal.frames(first_seq, volume.committer.head_seq)))
    assert max(sizes) < 3000 and len(sizes) < 30


@with_long_log(files=0)
async def test_so_does_one_that_an_earlier_mount_left(stage):
    await stage.only(stage.hosts)
    first_seq = stage.writer.volume.committer.head_seq + 1
    for number in range(60):
        await stage.add_file()
        if number in (10, 30):
            await stage.put(stage.writer, b"%d" % number, 1000)
        if number == 32:  # so no record can end with the last two transactions
            stage.writer.fs.remove(ROOT_INO, b"30", False)
        stage.writer.volume.committer.end_transaction()
    await stage.unmount(stage.writer)
    with mock.patch.object(backlog, "_RECORD_BYTES", 3000):
        await stage.only(stage.hosts, *stage.hosts)
        await stage.start_writer(stage.writer.directory)
        await stage.check()
    volume = stage.writer.volume
    sizes = list(map(len, volume.meta.journal.frames(first_seq, volume.committer.head_seq)))
    assert max(sizes) < 6000


@with_long_log(files=0)
async def test_changes_that_fit_in_no_record_stay_in_the_backlog(stage):
    for _ in range(10):
        await stage.add_file()
    with mock.patch.object(records, "_MAX_BODY_BYTES", 2000):
        with pytest.raises(CorefsError, match="too large for one record"):
            await stage.writer.fs.fsync()
        assert await stage.unmount(stage.writer)
    await stage.start_writer(stage.writer.directory)
    await stage.check()
