import os
from contextlib import closing

from corefs_fuse.meta.database import Database


def test_a_durable_commit_is_synced_though_a_reader_holds_back_the_checkpoint(
    tmp_path, monkeypatch
):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append(os.readlink(f"/proc/self/fd/{fd}")))
    with closing(Database(tmp_path / "meta.db")) as database:
        assert database.commit(durable=True)
        with database.frozen():
            database.write("INSERT INTO note VALUES ('a', 1)")
            assert database.commit(durable=True)
        assert synced == [f"{database.path}-wal", str(tmp_path)]


def test_a_durable_commit_whose_sync_fails_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: os.fstat(-1))
    with closing(Database(tmp_path / "meta.db")) as database, database.frozen():
        database.write("INSERT INTO note VALUES ('a', 1)")
        assert not database.commit(durable=True)
